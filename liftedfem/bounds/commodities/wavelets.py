"""The Haar basis of a tree of clusters, in which the terminals' potentials are expanded.

Each wavelet splits a cluster of terminals into two parts, and is constant on each. Wavelet 0
splits the sources from the sinks. Adding one function to all sources' potentials and taking it from
all sinks' changes nothing, so that wavelet is zero on the side with fewer terminals.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from liftedfem.bounds.commodities.clustering import Distances, clusters
from liftedfem.bounds.plan import amounts
from liftedfem.bounds.rounding import rooted
from liftedfem.mesh.ground import has_borders
from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.model.flows import Graph
from liftedfem.model.units import UnitProblem
from liftedfem.runtime.jit import leaf_kernel

_SURROUNDINGS = 0.8
"""A disc reaches beyond its cluster by this share of its radius."""
_NEIGHBOURS = 3
"""It reaches farther by the distance to this many other terminals."""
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

    @property
    def skips(self) -> Ints:
        """How far each wavelet is from the next that does not lie within it."""
        return self.ranges[:, 2] - self.ranges[:, 0] - 1

    def leading(self, patches: int) -> Bools:
        """The wavelets that matter most, and divide the terminals into so many patches."""
        parts = self.masses.reshape(-1, 2)
        savings = self.norms * parts.prod(axis=1) / parts.sum(axis=1) * self.radii
        savings[0] = np.inf
        _raise_parents(self.parents, savings, np.zeros(len(savings)))
        kept = np.zeros(len(savings), bool)
        kept[np.argsort(-savings, kind="stable")[: patches - 1]] = True
        return kept

    def middles(self, points: Floats, kept: Bools) -> Ints:
        """Of each patch that some wavelets leave, the terminal nearest to its centroid."""
        starts = np.unique(self.ranges[kept, :2])
        sizes, places = np.diff(starts, append=len(points)), points[self.order]
        patch = np.arange(len(starts)).repeat(sizes)
        offsets = places - (np.add.reduceat(places, starts) / sizes[:, None])[patch]
        return np.sort(self.order[np.lexsort((np.hypot(*offsets.T), patch))[starts]])

    def discs(self, reach: float, kept: Bools) -> Floats:
        """The radii of the discs outside which the wavelets' coefficients vanish.

        Args:
            reach: How far a disc extends beyond its cluster, in radii plus spacings.
            kept: The wavelets that have any.
        """
        radii = self.radii + reach * (_SURROUNDINGS * self.radii + self.spacings)
        radii[(self.radii <= _COINCIDENT) | ~kept] = 0
        radii[0] = np.inf
        apart = np.hypot(*(self.centres - self.centres[self.parents // 2]).T)
        _raise_parents(self.parents, radii, apart)
        return radii


def wavelets(
    unit: UnitProblem, network: Graph, check: Callable[[], None] = lambda: None
) -> Wavelets:
    """Cluster each side. ``check`` is called now and then, and may raise."""
    count, sources = len(unit.points), int(np.sum(unit.masses > 0))
    distances = Distances(network)
    sides = [clusters(distances, a, b, check) for a, b in ((0, sources), (sources, count))]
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
    discs = np.empty((len(ranges), 4))
    _enclose(points, np.ascontiguousarray(apart), ranges, discs)
    if has_borders(unit.problem.ground):
        bends = _farthest_bends(network, count, order[ranges[:, :2]], discs[:, :2])
        discs[:, 2] = np.maximum(discs[:, 2], bends)
    minor = ((firsts >= sources) != major).astype(np.int64)
    shapes = discs[:, :2].copy(), discs[:, 2], discs[:, 3]
    return Wavelets(order, ranges, parents, masses, heights.ravel(), minor, norms, *shapes)


@leaf_kernel
def _enclose(points: Floats, spacings: Floats, ranges: Ints, discs: Floats) -> None:
    """Write each cluster's centre, its radius and its largest spacing."""
    for k in range(len(ranges)):
        left = bottom = np.inf
        right = top = -np.inf
        for at in range(ranges[k, 0], ranges[k, 2]):
            left, right = min(left, points[at, 0]), max(right, points[at, 0])
            bottom, top = min(bottom, points[at, 1]), max(top, points[at, 1])
        x, y, square, spacing = (left + right) / 2, (bottom + top) / 2, 0.0, 0.0
        for at in range(ranges[k, 0], ranges[k, 2]):
            square = max(square, (points[at, 0] - x) ** 2 + (points[at, 1] - y) ** 2)
            spacing = max(spacing, spacings[at])
        discs[k, 0], discs[k, 1], discs[k, 2], discs[k, 3] = x, y, np.sqrt(square), spacing


@leaf_kernel
def _raise_parents(parents: Ints, values: Floats, margins: Floats) -> None:
    """Make each wavelet's value at least that of a positive child plus the child's margin."""
    for k in range(len(values) - 1, 0, -1):
        if values[k] > 0:
            values[parents[k] >> 1] = max(values[parents[k] >> 1], values[k] + margins[k])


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
