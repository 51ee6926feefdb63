"""The nodes at which each wavelet has a coefficient. Elsewhere its two parts share a potential.

Patches are kept as rising keys node · K + wavelet, the same on every rank. A node that has a
wavelet has its parent too. The root and the ample sources have none: all potentials are 0 there.
"""

import heapq
from typing import NamedTuple

import numpy as np

from liftedfem.bounds.streets.clusters import Clusters, Walk
from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import kernel
from liftedfem.verify.streets.rooted import RootedGraph

_PER_STEP, _SPACINGS = 2, 10
"""A first patch has so many nodes per step of its cluster's walk, and those of so many sinks."""


class Ranges(NamedTuple):
    """For each wavelet, a range of a list of nodes."""

    firsts: Ints
    lasts: Ints
    nodes: Ints


class Patches:
    """The patches on a graph, which grow along its shortest paths.

    Args:
        graph, clusters: The graph and the wavelets.
        most: The limit on the groups of all edges together.

    Attributes:
        keys: Those of all wavelets at all nodes.
        cramped: Whether that limit has kept them from growing.
    """

    def __init__(self, graph: RootedGraph, clusters: Clusters, most: float) -> None:
        self._clusters, self._count = clusters, max(len(clusters.order), 1)
        self._edges, self._most, self.cramped = graph.edges, most, False
        self._free = np.full(graph.root + 1, len(clusters.order) > 0)
        self._free[graph.ample] = self._free[graph.root] = False
        tails, heads = graph.edges.ravel(), graph.edges[:, ::-1].ravel()
        arcs = np.flatnonzero(self._free[heads])
        arcs = arcs[np.argsort(tails[arcs], kind="stable")]
        starts = np.searchsorted(tails[arcs], np.arange(graph.root + 2))
        self._neighbours = Ranges(starts[:-1], starts[1:], heads[arcs])
        self._lengths = graph.lengths[arcs // 2]
        self.keys: Ints = np.flatnonzero(self._free) * self._count

    def widths(self) -> Ints:
        """The number of wavelets at each node."""
        return np.bincount(self.keys // self._count, minlength=len(self._free))

    def sizes(self) -> Ints:
        """The number of nodes in each patch."""
        return np.bincount(self.keys % self._count, minlength=self._count)

    def surround(self, walk: Walk) -> None:
        """Begin each patch round the part of the walk that passes its cluster.

        If that would pass the limit, the small clusters stay whole.
        """
        firsts, lasts = self._clusters.firsts, self._clusters.lasts
        seeds = Ranges(walk.stops[firsts], walk.stops[lasts - 1] + 1, walk.nodes)
        margin = _SPACINGS * len(self._free) // self._count
        sizes, smallest = _PER_STEP * (seeds.lasts - seeds.firsts) + margin, 1
        while sizes.any() and not self._grow(seeds, sizes):
            smallest *= 2
            sizes[lasts - firsts <= smallest] = 0

    def widen(self, seeds: Ints, sizes: Ints) -> bool:
        """Add so many nodes to each patch round the seeds' keys, and say if the limit allows it."""
        return self._grow(self._by_wavelet(seeds), sizes)

    def _grow(self, seeds: Ranges, sizes: Ints) -> bool:
        before, sizes = self.keys, sizes.clip(max=len(self._free))
        if sizes.sum() <= 2 * self._most:
            held = self._by_wavelet(before)
            added = _nearest(self._neighbours, self._lengths, self._free, held, seeds, sizes)
            keys = np.sort(np.append(before, added))
            self.keys = np.sort(_with_parents(keys, self._clusters.parents))
            if self.widths()[self._edges].max(axis=1).sum() <= self._most:
                return True
        self.keys, self.cramped = before, True
        return False

    def _by_wavelet(self, keys: Ints) -> Ranges:
        nodes, wavelets = np.divmod(keys, self._count)
        order = np.argsort(wavelets, kind="stable")
        starts = np.searchsorted(wavelets[order], np.arange(self._count + 1))
        return Ranges(starts[:-1], starts[1:], nodes[order])


@kernel
def _nearest(
    neighbours: Ranges, lengths: Floats, free: Ints, held: Ranges, seeds: Ranges, sizes: Ints
) -> Ints:
    """The keys of the free nodes nearest to each wavelet's seeds, outside what it holds already."""
    keys, found = np.empty(sizes.sum(), np.int64), 0
    taken = np.full(len(free), -1)
    for wavelet in range(len(sizes)):
        taken[held.nodes[held.firsts[wavelet] : held.lasts[wavelet]]] = wavelet
        heap = [(0.0, node) for node in seeds.nodes[seeds.firsts[wavelet] : seeds.lasts[wavelet]]]
        heapq.heapify(heap)
        end = found + sizes[wavelet]
        while heap and found < end:
            distance, node = heapq.heappop(heap)
            if taken[node] == wavelet or not free[node]:
                continue
            taken[node], keys[found] = wavelet, node * len(sizes) + wavelet
            found += 1
            for arc in range(neighbours.firsts[node], neighbours.lasts[node]):
                if taken[neighbours.nodes[arc]] != wavelet:
                    heapq.heappush(heap, (distance + lengths[arc], neighbours.nodes[arc]))
    return keys[:found]


@kernel
def _with_parents(keys: Ints, parents: Ints) -> Ints:
    """The rising keys and those of all their wavelets' ancestors at the same nodes, each once."""
    last_node, closed = np.full(len(parents), -1), []
    for key in keys:
        node, wavelet = divmod(key, len(parents))
        while last_node[wavelet] != node:
            closed.append(node * len(parents) + wavelet)
            last_node[wavelet], wavelet = node, parents[wavelet]
    return np.array(closed)
