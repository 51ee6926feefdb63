"""A window of a layout on a raster, whose table of distances comes from the lattice."""

from collections.abc import Callable
from typing import override

import numpy as np
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from liftedfem.model.arrays import Bools, Floats
from liftedfem.network.metrics import BLOCK, UNREACHABLE
from liftedfem.network.nodes import Nodes
from liftedfem.network.raster.dijkstra import Limits
from liftedfem.network.raster.routes import reroute
from liftedfem.network.raster.terrain import PixelTerrain
from liftedfem.network.rooting import summed
from liftedfem.network.sweeps import places, top_down
from liftedfem.network.terrain.layout import STRAIGHT, Layout
from liftedfem.network.terrain.sites import Sites, scatter
from liftedfem.network.terrain.windows import Opening

_SITES_PER_JOINT, _FEWEST_SITES, _MOST_SITES = 36, 100, 900
_BOX, _TRIES = 0.1, 6
"""Sites are strewn this share beyond a window's box. Each is the cheapest of so many places."""
_MARGIN = 0.4
"""Paths stay this near to some site, over the mean weighted length of an open edge."""
_OVERLAP, _RIVAL = 0.8, 4
"""A site's field passes the others' by this share of the distance to its so-many-th neighbour."""
_STRAIGHT_LINKS = 12
"""So many neighbours are also linked straight, since sites may be closer than the pixels."""
_TINY = 1e-30
"""Stands in for a length of zero, which a graph would take for a missing link."""


class LatticeSites(Sites):
    """Sites whose paths lead over one another, with a route on the lattice between neighbours.

    The detours over sites and the lattice's few directions make these paths some per cent too long.
    So the table is scaled to agree with the present edges, whose lengths are known.

    Args:
        terrain: The ground.
        held, others: The sites.
        ends, lengths: The two ends (E, 2, 2) and the weighted length of each present edge.
    """

    terrain: PixelTerrain

    def __init__(
        self, terrain: PixelTerrain, held: Floats, others: Floats, ends: Floats, lengths: Floats
    ) -> None:
        others = others[np.isfinite(terrain.lattice.access(others)[1]).any(axis=1)]
        distinct, where = np.unique(np.vstack([held, others]), axis=0, return_inverse=True)
        order = KDTree(distinct, leafsize=BLOCK // 2).indices
        self.terrain, self.points, self.index = terrain, distinct[order], np.argsort(order)[where]
        self.homes, self._lengths = terrain.locate(self.points), lengths
        self._ends = ends.reshape(-1, 2)

    @override
    def measure(self, stop: Callable[[], bool]) -> bool:
        probes, where = np.unique(self._ends, axis=0, return_inverse=True)
        count, rows = len(self.points), KDTree(self.points).query(probes)[1]
        new = (self.points[rows] != probes).any(axis=1)
        rows[new] = count + np.arange(new.sum())
        self._vertices = np.vstack([self.points, probes[new]])
        if (links := self._links(stop)) is None:
            return False
        distances, self._before = csgraph.dijkstra(links + _TINY, False, return_predecessors=True)
        found = distances[tuple(rows[where].reshape(-1, 2).T)]
        known = np.isfinite(found) & (found > _TINY)
        scale = self._lengths[known].sum() / found[known].sum() if known.any() else 1.0
        distances = np.minimum(scale * distances[:count, :count], UNREACHABLE)
        self.distances = distances.astype(np.float32)
        return True

    @override
    def bends(self, a: int, b: int) -> Floats:
        """The sites on the way, which only guide a route."""
        path = []
        while (a := self._before[b, a]) >= 0 and a != b:
            path.append(a)
        return self._vertices[path]

    def _links(self, stop: Callable[[], bool]) -> Floats | None:
        """The distances between sites whose Voronoi regions are near, or None if stopped."""
        terrain, lattice, points = self.terrain, self.terrain.lattice, self._vertices
        count, (gates, ways) = len(points), lattice.access(points)
        gaps, near = KDTree(points).query(points, range(1, min(_STRAIGHT_LINKS + 1, count) + 1))
        pairs = np.column_stack([np.arange(count).repeat(near.shape[1]), near.ravel()])
        links = np.full((count, count), np.inf)
        links[tuple(pairs.T)] = terrain.lengths(points, terrain.locate(points), pairs)
        if not self._lengths.any():
            return links

        farthest = _MARGIN * float(self._lengths.mean())
        voronoi = lattice.field(gates.ravel(), ways.ravel(), Limits(farthest=farthest))
        nearest, owners = np.full(lattice.size, -np.inf), np.empty(lattice.size, np.int32)
        nearest[voronoi.nodes], owners[voronoi.nodes] = voronoi.values, voronoi.seeds // len(ways.T)
        weight = self._lengths.sum() / np.hypot(*(self._ends[::2] - self._ends[1::2]).T).sum()
        for site, gap in enumerate(gaps[:, : _RIVAL + 1].max(axis=1)):
            if stop():
                return None
            limits = Limits(farthest=_OVERLAP * weight * gap)
            nodes, values = lattice.field(gates[site], ways[site], limits, nearest)[:2]
            np.minimum.at(links[site], owners[nodes], values + nearest[nodes])
        return links


class PixelOpening(Opening):
    """An `Opening` whose annealed forests are laid on the lattice before they are polished."""

    _terrain: PixelTerrain
    _routed: frozenset[bytes] = frozenset()

    @override
    def _chosen_sites(self, held: Floats, known: Floats, edges: Bools) -> Sites:
        layout, random = self._layout, self._random
        points, parents = places(layout.nodes), layout.nodes["parent"]
        count = int(np.clip(_SITES_PER_JOINT * self.size, _FEWEST_SITES, _MOST_SITES))
        # The present bends are no sites, since the table would then favour the present routes.
        bends = random.permutation(np.concatenate([STRAIGHT, *layout.bends[edges]]))
        anchors = np.vstack([points[self.ends], bends[: self.size + 2]])
        strewn = _strewn(self._terrain, anchors, count // 2, random)
        known = np.vstack([known[: count // 8], strewn])
        others = np.vstack([known, scatter(anchors, count // 4, random)])
        ends = np.stack([points[edges], points[parents[edges]]], axis=1)
        return LatticeSites(self._terrain, held, others, ends, layout.lengths[edges])

    @override
    def _laid_out(self, nodes: Nodes, ceiling: float) -> tuple[Layout | None, Bools]:
        new, opened = super()._laid_out(nodes, ceiling)
        stop, topology = self._annealer.stop, _topology(nodes, len(self._annealer.forests.homes))
        if new is None or stop() or topology in self._routed:
            return None, opened
        self._routed |= {topology}
        return new if reroute(self._terrain, new, opened, stop, guided=True) else None, opened


def _topology(nodes: Nodes, leaves: int) -> bytes:
    """Tells forests apart by the sets of leaves below their nodes, each a sum of random keys."""
    keys = np.zeros(len(nodes), np.int64)
    keys[:leaves] = np.random.default_rng(0).integers(2**63, size=leaves)
    return np.sort(summed(top_down(nodes)[1:], nodes["parent"], keys)).tobytes()


def _strewn(
    terrain: PixelTerrain, anchors: Floats, count: int, random: np.random.Generator
) -> Floats:
    """A cheap place in each square of a grid over the anchors, for routes far from the present."""
    low, sides = anchors.min(axis=0), np.ptp(anchors, axis=0)
    low, sides = low - _BOX * sides.max(), sides + 2 * _BOX * sides.max()
    shape = np.ceil(sides * np.sqrt(count / (sides.prod() or 1))).clip(1).astype(int)
    squares = np.argwhere(np.ones(shape))
    tries = low + (squares[:, None] + random.random((len(squares), _TRIES, 2))) * sides / shape
    ways = terrain.lattice.access(tries.reshape(-1, 2))[1].sum(axis=1).reshape(-1, _TRIES)
    return tries[np.arange(len(tries)), ways.argmin(axis=1)]
