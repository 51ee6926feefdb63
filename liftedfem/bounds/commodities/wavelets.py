"""The Haar basis of a tree of clusters, in which the terminals' potentials are expanded.

Each wavelet splits a cluster of terminals into two parts, and is constant on each. Wavelet 0
splits the sources from the sinks. Adding one function to all sources' potentials and taking it from
all sinks' changes nothing, so that wavelet is zero on the side with fewer terminals.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from liftedfem.bounds.plan import amounts
from liftedfem.bounds.rounding import rooted
from liftedfem.mesh.ground import has_borders
from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.flows import Graph
from liftedfem.model.units import UnitProblem

_SURROUNDINGS = 0.8
"""A patch reaches beyond its cluster by this share of its radius."""
_NEIGHBOURS = 3
"""It reaches farther by the distance to this many other terminals."""
_ALONG = 0.7
"""The exponent of the distance along the best network, in the distance that is clustered by."""
_LIGHTEST = 1e-11
_COINCIDENT = 1e-10
"""A cluster of this radius is never split."""


class Wavelets(NamedTuple):
    """The wavelets, each before those within its parts. Part p of wavelet k has the index 2k + p.

    Attributes:
        order: The terminals, sources first, such that each part is a range of them.
        ranges: Where in that order the first part begins, the second begins, and it ends (K, 3).
        parents: The part that each wavelet splits.
        masses, heights: The mass of each part, and the wavelet's value on it (2K).
        minor: Whether a part lies on the side where wavelet 0 is zero (2K).
        norms: Σ mass · height² per wavelet. It is τ(m)/m for the mass m that the wavelet moves, so
            that the ADMM weighs every gradient against the size that it may have.
        centres, radii, spacings: Per cluster a disc round it, and its terminals' widest spacing.
    """

    order: Ints
    ranges: Ints
    parents: Ints
    masses: Floats
    heights: Floats
    minor: Ints
    norms: Floats
    centres: Floats
    radii: Floats
    spacings: Floats

    def patches(self, reach: float) -> Floats:
        """The radii of the discs outside which the wavelets' coefficients vanish.

        Args:
            reach: How far a disc extends beyond its cluster, in radii plus spacings.
        """
        radii = self.radii + reach * (_SURROUNDINGS * self.radii + self.spacings)
        radii[self.radii <= _COINCIDENT] = 0
        radii[0] = np.inf
        apart = np.hypot(*(self.centres - self.centres[self.parents // 2]).T)
        for k in range(len(radii) - 1, 0, -1):
            parent = self.parents[k] // 2
            radii[parent] = max(radii[parent], (radii[k] + apart[k]) * (radii[k] > 0))
        return radii


def wavelets(unit: UnitProblem, network: Graph) -> Wavelets:
    """Cluster each side by Ward's method."""
    count, sources = len(unit.points), np.count_nonzero(unit.masses > 0)
    sides = [_clusters(network, *ends) for ends in ((0, sources), (sources, count))]
    order = np.concatenate([side[0] for side in sides])
    ranges = np.vstack([np.array([0, sources, count]), *(side[1] for side in sides)])
    ranges = ranges[np.lexsort((-ranges[:, 2], ranges[:, 0]))]
    firsts, lasts = ranges[:, :2].ravel(), ranges[:, 1:].ravel()
    keys = firsts * (count + 1) + lasts
    by_key = np.argsort(keys)
    parents = np.append(
        0, by_key[np.searchsorted(keys, ranges[1:] @ [count + 1, 0, 1], sorter=by_key)]
    )

    points, each = unit.points[order], amounts(unit)[order]
    masses = np.add.reduceat(np.append(each, 0), np.column_stack([firsts, lasts]).ravel())[::2]
    parts = masses.reshape(-1, 2)
    heights = np.sqrt(parts[:, ::-1] / parts / parts.sum(axis=1, keepdims=True)) * [1, -1]
    # A load has no more mass than the sinks. So they are the major side if sources have capacities.
    major = int(2 * sources <= count or not unit.terminals.fixed)
    heights[0] = np.arange(2) == major
    moved = np.append(1, 2 * parts[1:].prod(axis=1) / parts[1:].sum(axis=1)).clip(max=1)
    norms = unit.tau(moved.clip(_LIGHTEST)) / moved.clip(_LIGHTEST)
    heights *= np.sqrt(norms)[:, None]

    apart = KDTree(points).query(points, [min(_NEIGHBOURS + 1, count)])[0][:, 0]
    discs = np.array([_disc(points[a:b], apart[a:b]) for a, _, b in ranges])
    if has_borders(unit.problem.ground):
        bends = _farthest_bends(network, count, order[ranges[:, :2]], discs[:, :2])
        discs[:, 2] = np.maximum(discs[:, 2], bends)
    minor = ((firsts >= sources) != major).astype(np.int64)
    shapes = discs[:, :2].copy(), discs[:, 2], discs[:, 3]
    return Wavelets(order, ranges, parents, masses, heights.ravel(), minor, norms, *shapes)


def _clusters(network: Graph, first: int, last: int) -> tuple[Ints, Ints]:
    """The order of some consecutive terminals, and the ranges of their clusters' parts in it."""
    count = last - first
    if count == 1:
        return np.array([first]), np.empty((0, 3), np.int64)
    merges = linkage(_distances(network, first, last), "ward")
    leaves, pairs = leaves_list(merges), merges[:, :2].astype(np.int64)
    sizes = np.append(np.ones(count), merges[:, 3]).astype(np.int64)
    starts = np.append(np.argsort(leaves), np.zeros(count - 1, np.int64))
    for k, part in enumerate(pairs[:, 0], count):
        starts[k] = starts[part]
    ends = starts[count:] + sizes[count:]
    return first + leaves, first + np.column_stack([starts[pairs], ends])


def _distances(network: Graph, first: int, last: int) -> Floats:
    """Between some terminals, a mean of the straight distance and of that along the network."""
    size, distances, done = len(network.points), pdist(network.points[first:last]), 0
    graph = sparse.csr_array((network.lengths + 1e-300, tuple(network.edges.T)), (size, size))
    for block in np.split(np.arange(first, last), range(256, last - first, 256)):
        along = dijkstra(graph, False, block)[:, first:last][
            block[:, None] < np.arange(first, last)
        ]
        straight = distances[done : done + len(along)]
        straight[:] = (
            straight ** (1 - _ALONG) * np.where(np.isinf(along), straight + 1, along) ** _ALONG
        )
        done += len(along)
    return distances


def _disc(points: Floats, spacings: Floats) -> tuple[float, ...]:
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    return *centre, np.hypot(*(points - centre).T).max(), float(spacings.max())


def _farthest_bends(network: Graph, count: int, pairs: Ints, centres: Floats) -> Floats:
    """For pairs of the `count` terminals, how far from a centre the way between them bends.

    Two terminals on either side of a long wall need different potentials all the way round it.
    """
    size = len(network.points)
    graph = sparse.csr_array((np.ones(len(network.edges)), tuple(network.edges.T)), (size, size))
    depths, parents = rooted(graph)
    is_bend = np.bincount(network.edges.ravel(), minlength=size) == 2
    is_bend[:count] = False
    ends, farthest, pair = pairs.copy(), np.zeros(len(pairs)), np.arange(len(pairs))
    # The deeper end of each pair climbs, until the two meet or both are roots.
    while len(pair := pair[(ends[pair, 0] != ends[pair, 1]) & depths[ends[pair]].any(axis=1)]):
        deeper = depths[ends[pair]].argmax(axis=1)
        ends[pair, deeper] = nodes = parents[ends[pair, deeper]]
        distances = np.hypot(*(network.points[nodes] - centres[pair]).T)
        farthest[pair] = np.maximum(farthest[pair], distances * is_bend[nodes])
    return farthest
