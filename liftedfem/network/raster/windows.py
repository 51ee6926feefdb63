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
from liftedfem.network.sweeps import places
from liftedfem.network.terrain.layout import STRAIGHT, Layout
from liftedfem.network.terrain.sites import Sites, scatter
from liftedfem.network.terrain.windows import Opening

_SITES_PER_JOINT, _FEWEST_SITES, _MOST_SITES = 10, 100, 800
_MARGIN = 0.4
"""Paths stay this near to some site, over the mean weighted length of an open edge."""
_OVERLAP, _RIVAL = 1.0, 4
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
        self.distances = (
            (scale * distances[:count, :count]).clip(max=UNREACHABLE).astype(np.float32)
        )
        return True

    @override
    def bends(self, a: int, b: int) -> Floats:
        """The sites on the way, which only guide a route."""
        path = []
        while (a := self._before[b, a]) not in (b, -9999):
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

    @override
    def _chosen_sites(self, held: Floats, known: Floats, edges: Bools) -> Sites:
        layout, random = self._layout, self._random
        points, parents = places(layout.nodes), layout.nodes["parent"]
        count = int(np.clip(_SITES_PER_JOINT * self.size, _FEWEST_SITES, _MOST_SITES))
        # Points of the present paths lie on good corridors, and keep the sites connected.
        bends = random.permutation(np.concatenate([STRAIGHT, *layout.bends[edges]]))
        known = np.vstack([known[: count // 3], bends[: count // 4]])
        anchors = np.vstack([points[self.ends], bends[: self.size + 2]])
        others = np.vstack([known, scatter(anchors, count - len(known), random)])
        ends = np.stack([points[edges], points[parents[edges]]], axis=1)
        return LatticeSites(self._terrain, held, others, ends, layout.lengths[edges])

    @override
    def _laid_out(self, nodes: Nodes, ceiling: float) -> tuple[Layout | None, Bools]:
        new, opened = super()._laid_out(nodes, ceiling)
        stop = self._annealer.stop
        if new is None or stop() or not reroute(self._terrain, new, opened, stop, guided=True):
            return None, opened
        return new, opened
