"""A tree of clusters of commodities, in whose Haar basis the potentials are expanded.

The commodities are ordered as a walk round the best network meets them, and a cluster is a range
of that order. Wavelet j tells the part of a cluster before place j from the part that begins
there. Wavelet 0 is the same for all commodities.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.runtime.jit import leaf_kernel
from liftedfem.verify.streets.reduction import spanning_forest
from liftedfem.verify.streets.rooted import RootedGraph


class Walk(NamedTuple):
    """The way round a tree that holds all commodities, small branches first.

    Attributes:
        nodes: The nodes as it passes them.
        order: The commodities as it meets them.
        stops: For each place in that order, where in `nodes` it does.
        gaps: For each place, how far it has come from the place before.
    """

    nodes: Ints
    order: Ints
    stops: Ints
    gaps: Floats


class Clusters(NamedTuple):
    """The wavelets, which are orthonormal in the product that the masses weight.

    Attributes:
        order, gaps: Those of the `Walk`.
        firsts, lasts: The range of places that each wavelet splits.
        parents, depths: The wavelet that made that range, and the number of all that precede it.
        sums: The mass before each place, and the total.
        parts, heights: The masses of each wavelet's two parts, and its values on them (K, 2).
    """

    order: Ints
    gaps: Floats
    firsts: Ints
    lasts: Ints
    parents: Ints
    depths: Ints
    sums: Floats
    parts: Floats
    heights: Floats


def walk_round(graph: RootedGraph, used: Bools) -> Walk:
    """Walk round the shortest spanning tree that has the used edges, as far as they are a tree."""
    count, low, high = graph.root + 1, *np.sort(graph.edges, axis=1).T
    preferred = np.lexsort((graph.lengths, ~used))
    ranks = np.unique((low * count + high)[preferred], return_index=True)[1]
    ends = low[preferred[ranks]].astype(np.int32), high[preferred[ranks]].astype(np.int32)
    tree = csgraph.minimum_spanning_tree(sparse.csr_array((ranks + 1.0, ends), (count, count)))
    links = preferred[tree.data.astype(np.int64) - 1]
    forest = spanning_forest(count, graph.edges[links], np.array([graph.root]))

    sizes = forest.beyond(np.bincount(graph.hosts, minlength=count))
    branches = np.flatnonzero(sizes[:-1])
    branches = branches[np.lexsort((sizes[branches], forest.parents[branches]))]
    starts = np.searchsorted(forest.parents[branches], np.arange(count + 1))
    nodes = np.empty(2 * len(branches) + 1, np.int64)
    _tour(forest.parents, starts[:-1].copy(), starts[1:], branches, nodes)

    visits = np.zeros(count, np.int64)
    visits[nodes[::-1]] = np.arange(len(nodes))[::-1]
    order = np.argsort(visits[graph.hosts], kind="stable")
    stops = visits[graph.hosts[order]]
    finite = np.isfinite(graph.lengths)
    lengths = np.where(finite, graph.lengths, graph.lengths[finite].sum())[links]
    outer = np.where(forest.parents[nodes[1:]] == nodes[:-1], nodes[1:], nodes[:-1])
    distances = np.append(0, lengths[forest.links[outer]].cumsum())
    return Walk(nodes, order, stops, np.diff(distances[stops], prepend=0))


def clusters_of(masses: Floats, order: Ints, gaps: Floats) -> Clusters:
    """Split the order again and again, where the gap is long and the parts are even."""
    count, masses = len(order), masses[order]
    firsts, lasts, parents, depths, queue = np.zeros((5, count), np.int64)
    _split(gaps, firsts, lasts, parents, depths, queue)
    ends = np.column_stack([firsts, np.arange(count), lasts]).ravel()
    # Differences of running sums would lose the digits of a light part.
    parts = np.add.reduceat(np.append(masses, 0), ends).reshape(-1, 3)[:, :2]
    heights = np.sqrt(parts[:, ::-1] / parts / parts.sum(axis=1, keepdims=True)) * [1, -1]
    heights[:1] = 1 / np.sqrt(parts[:1, 1:])
    sums = np.append(0, masses.cumsum())
    return Clusters(order, gaps, firsts, lasts, parents, depths, sums, parts, heights)


@leaf_kernel
def _tour(parents: Ints, nexts: Ints, ends: Ints, branches: Ints, nodes: Ints) -> None:
    """List the nodes of a walk from the last one into each of its branches in turn, and back."""
    node = len(parents) - 1
    for step in range(len(nodes)):
        nodes[step] = node
        if nexts[node] < ends[node]:
            nexts[node] += 1
            node = branches[nexts[node] - 1]
        else:
            node = parents[node]


@leaf_kernel
def _split(
    gaps: Floats, firsts: Ints, lasts: Ints, parents: Ints, depths: Ints, queue: Ints
) -> None:
    """Split each range where (gap + mean gap) times the product of the parts' sizes is largest."""
    lasts[:1], found = len(gaps), 1
    for parent in queue:
        for first, last in ((firsts[parent], parent), (parent, lasts[parent])):
            if last - first < 2:
                continue
            mean, best, middle = gaps[first + 1 : last].mean(), 0.0, (first + last) // 2
            for place in range(first + 1, last):
                score = (gaps[place] + mean) * (place - first) * (last - place)
                if score > best:
                    best, middle = score, place
            firsts[middle], lasts[middle] = first, last
            parents[middle], depths[middle] = parent, depths[parent] + 1
            queue[found] = middle
            found += 1
