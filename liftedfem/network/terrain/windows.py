"""One part of a layout, set free to change its topology on a table of distances."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from liftedfem.model.arrays import Bools, Floats
from liftedfem.network.annealing import Annealer, spacing
from liftedfem.network.metrics import UNREACHABLE, Table
from liftedfem.network.moves import Window
from liftedfem.network.nodes import Nodes
from liftedfem.network.sweeps import links, places
from liftedfem.network.terrain.cells import Terrain
from liftedfem.network.terrain.layout import STRAIGHT, Layout
from liftedfem.network.terrain.sites import Sites, choose_portals, scatter

CORNERS = 600
"""So many corners of obstacles can all be portals."""

_SITES_PER_JOINT, _FEWEST_SITES, _MOST_SITES = 14, 150, 1200
_PORTALS_PER_JOINT, _FEWEST_PORTALS, _MOST_PORTALS = 4, 120, 400
_MOVES_PER_JOINT = 200

_FINEST = 2e-3
"""The last step of a polish, over the mean length of an edge."""
_ROUNDING_LOSS = 0.03
"""The share of an opening's cost that moving its nodes off the sites is hoped to win back."""


class Opening:
    """The branch points of a layout in a window, and their neighbours, which stand on `Sites`.

    The edges between them are called open. The others keep their paths, but not their masses.

    Attributes:
        joints: Which nodes are those branch points.
        ends: Which nodes stand on sites. The nearest sinks that are left out do too.
        size: The number of those branch points and sinks, or 1 if there are none.
        cost: That of the open edges, and those sinks' revenue.
    """

    def __init__(
        self, terrain: Terrain, annealer: Annealer, layout: Layout, window: Window,
        random: np.random.Generator,
    ) -> None:  # fmt: skip
        self._terrain, self._annealer, self._layout, self._random = (
            terrain,
            annealer,
            layout,
            random,
        )
        nodes, forests, edges = layout.nodes, annealer.forests, links(layout.nodes)
        nearest = np.argsort(np.hypot(*(places(nodes) - window.centre).T))
        parked, branching = nodes["parked"][nearest] > 0, nodes["right"][nearest] >= 0
        joints, self.ends = np.zeros((2, len(nodes)), bool)
        joints[nearest[branching & ~parked][: window.size]] = True
        self.ends[edges[joints[edges].any(axis=1) | ~branching.any()]] = True
        waiting = nearest[parked & (nearest < len(forests.points))][: window.size // 2]
        self.joints, self.ends[waiting] = joints, True
        self._open = self.ends & self.ends[layout.nodes["parent"]]
        self.size = max(int(joints.sum()) + len(waiting), 1)
        self.cost = float(layout.prices[self._open] @ layout.lengths[self._open])
        self.cost += float(forests.revenues[waiting].sum())

    def prepare(self, known: Floats, exact: bool, stop: Callable[[], bool]) -> bool:
        """Choose the sites and measure their distances. Returns False if stopped.

        Args:
            known: Likely places for branch points, the likeliest first.
            exact: Whether the branch points' present places are sites. They give the present tree
                an advantage over all others, whose branch points are rounded to sites.
            stop: Whether to give up.
        """
        layout = self._layout
        points, parents = places(layout.nodes), layout.nodes["parent"]
        edges, held = self._open & (layout.prices > 0), self.ends & (exact | ~self.joints)
        self._sites = sites = self._chosen_sites(points[held], known, edges)
        if not sites.measure(stop):
            return False
        rows, rounded = np.full(len(held), -1), self.ends & ~held
        rows[held] = sites.index[: held.sum()]
        rows[rounded] = KDTree(sites.points).query(points[rounded])[1]
        # The present paths need not bend at portals, so the table may not know them.
        self._paths: dict[tuple[int, int], Floats] = {}
        for edge in np.flatnonzero(edges & held & held[parents]).tolist():
            a, b = rows[parents[edge]], rows[edge]
            if layout.lengths[edge] <= sites.distances[a, b] * (1 + 1e-6):
                sites.distances[a, b] = sites.distances[b, a] = layout.lengths[edge]
                self._paths[a, b], self._paths[b, a] = layout.bends[edge], layout.bends[edge][::-1]

        lengths = np.where(layout.prices > 0, layout.lengths, UNREACHABLE)
        self._table = Table(sites.distances, sites.floors(), parents.copy(), lengths)
        self._start = layout.nodes.copy()
        self._start["x"], self._start["y"] = rows, np.where(self.joints, -1, np.arange(len(rows)))
        return True

    def _chosen_sites(self, held: Floats, known: Floats, edges: Bools) -> Sites:
        """The held nodes, places for branch points (up to two thirds known ones), and portals."""
        terrain, layout, random = self._terrain, self._layout, self._random
        ends, corners = places(layout.nodes)[self.ends], terrain.corners[terrain.solid]
        boxed = int((corners == corners.clip(ends.min(axis=0), ends.max(axis=0))).all(1).sum())
        count = int(np.clip(_SITES_PER_JOINT * self.size, _FEWEST_SITES, _MOST_SITES))
        portals = int(np.clip(_PORTALS_PER_JOINT * self.size, _FEWEST_PORTALS, _MOST_PORTALS))
        portals = max(portals, min(3 * boxed // 2, CORNERS))

        bends = random.permutation(np.concatenate([STRAIGHT, *layout.bends[edges]]))[: portals // 3]
        anchors, lengths = np.vstack([ends, bends[: self.size + 2]]), layout.lengths[edges]
        reach = min(lengths.sum(), 2 * lengths.max(initial=0)) / terrain.least
        gates = np.vstack([bends, choose_portals(terrain, anchors, reach, portals, random)])
        known = known[: 2 * count // 3]
        others = np.vstack([known, scatter(anchors, count - len(known), random)])
        return Sites(terrain, held, others, gates)

    def anneal(self, heat: float, ceiling: float) -> Layout | None:
        """Warm the open edges, cool them again, and polish them if they may end below a ceiling."""
        nodes, random, annealer = self._start.copy(), self._random, self._annealer
        handles = annealer.handles(nodes)
        handles = handles[self.ends[handles]]
        length = spacing(nodes, self._layout.lengths, np.flatnonzero(self._open))
        moves, seed = _MOVES_PER_JOINT * self.size, int(random.integers(2**62))
        annealer.cool(nodes, self._table, handles, heat, length, moves, seed)
        new, opened = self._laid_out(nodes, ceiling)
        if new is not None:
            turn = int(random.integers(1000))
            new.polish(self._terrain, _FINEST, annealer.stop, opened, ceiling, turn)
        return new if new is not None and new.cost < ceiling else None

    def _laid_out(self, nodes: Nodes, ceiling: float) -> tuple[Layout | None, Bools]:
        """The layout that an annealed forest stands for, if it is promising, and its open edges."""
        old, sites, parents = self._layout, self._sites, nodes["parent"]
        prices = self._annealer.forests.prices(nodes)
        rows, kept = places(nodes).astype(np.int64).T
        opened = (prices > 0) & (rows >= 0) & (rows[parents] >= 0)
        closed = (prices > 0) & ~opened & (kept != kept[parents])
        turned = closed & (old.nodes["parent"][kept] != kept[parents])
        before = np.where(turned, kept[parents], kept)
        pairs = np.column_stack([rows[parents], rows])[opened]

        new = Layout(nodes, prices, self._annealer.forests.forgone(nodes))
        new.lengths[closed] = self._table.lengths[before[closed]]
        new.lengths[opened] = sites.distances[tuple(pairs.T)]
        lost = (closed & (before < 0)) | (turned & (old.nodes["parent"][before] != kept))
        if lost.any() or new.cost > ceiling + _ROUNDING_LOSS * self.cost:
            return None, opened
        points = np.where(kept[:, None] < 0, sites.points[rows], places(old.nodes)[kept])
        nodes["x"], nodes["y"] = points.T
        new.bends[closed] = old.bends[before[closed]]
        for edge in np.flatnonzero(turned).tolist():
            new.bends[edge] = new.bends[edge][::-1]
        straight = self._terrain.lengths(sites.points, sites.homes, pairs)
        bent = straight > new.lengths[opened] * (1 + 1e-6)
        for edge, (a, b) in zip(np.flatnonzero(opened)[bent], pairs[bent].tolist(), strict=True):
            new.bends[edge] = self._paths[a, b] if (a, b) in self._paths else sites.bends(a, b)
        return new, opened
