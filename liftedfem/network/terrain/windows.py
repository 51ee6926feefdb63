"""One part of a tree, set free to change its topology on a table of distances."""

import math
from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.network.terrain.layout import STRAIGHT, Layout, connecting
from liftedfem.network.terrain.metric import UNREACHABLE
from liftedfem.network.terrain.moves import SITE, regraft
from liftedfem.network.terrain.sites import Sites, choose_portals, scatter

_BATCH = 5000
"""The number of moves between two looks at the clock."""
_COOLING = 0.05
"""The last temperature over the first."""
_QUENCH = 0.15
"""The share of the moves, at the end, that must not raise the cost."""
_BOTH_ENDS = 0.4
"""The share of the moves that move both ends of the edge that is cut."""
_FINEST = 2e-3
"""The last step of a polish, over the mean length of an edge."""
_ROUNDING_LOSS = 0.03
"""The share of a window's cost that moving its nodes off the sites is hoped to win back."""


class Window:
    """Some movable branch points of a layout, and the edges at them, which are called open.

    The other edges keep their paths. Those that connect open edges still change their masses.

    Attributes:
        size: The number of movable branch points.
        cost: That of the open edges.
    """

    def __init__(self, layout: Layout, movable: Bools, random: np.random.Generator) -> None:
        self.layout, self.random = layout, random
        self.size = int(movable.sum())
        # Only an open edge is kept from drawing mass out of the spill.
        self.movable = movable | (
            layout.spilled
            & connecting(layout.order, layout.parents, movable | self._next_to(movable))
        ) & (layout.links[:, 1] >= 0)
        self.open = self._open_edges(layout)
        self.ends = self.movable | self._next_to(self.movable)
        self.core = (movable | self._next_to(movable)) & ~layout.spilled
        self.cost = float(layout.prices[self.open] @ layout.lengths[self.open])
        self.kept = np.flatnonzero(connecting(layout.order, layout.parents, self.ends))

    def _next_to(self, nodes: Bools) -> Bools:
        return np.append(nodes, False)[self.layout.links].any(axis=1)

    def _open_edges(self, layout: Layout) -> Bools:
        return (self.movable | self.movable[layout.parents]) & (layout.parents >= 0)

    def prepare(
        self, known: Floats, count: int, portals: int, exact: bool, stop: Callable[[], bool]
    ) -> bool:
        """Choose the sites and measure their distances. Returns False if stopped.

        Args:
            known: Likely places for branch points, the likeliest first.
            count: How many sites to add to the tree's nodes. Up to two thirds are known ones.
            portals: The most corners and points on borders.
            exact: Whether the branch points' present places are sites. They give the present tree
                an advantage over all others, whose branch points are rounded to sites.
            stop: Whether to give up.
        """
        layout, plane, random = self.layout, self.layout.terrain.plane, self.random
        edges = np.flatnonzero(self.open & (layout.prices > 0))
        bends = np.concatenate([STRAIGHT, *(layout.bends[edge] for edge in edges.tolist())])
        bends = random.permutation(bends)[: portals // 3]
        anchors = np.vstack([layout.points[self.core], bends[: self.size + 2]])
        reach = min(layout.lengths[edges].sum(), 2 * layout.lengths[edges].max()) / plane.least
        gates = np.vstack([bends, choose_portals(plane, anchors, reach, portals, random)])
        known = known[: 2 * count // 3]
        others = np.vstack([known, scatter(anchors, count - len(known), random)])
        held = self.ends & ~layout.spilled & (exact | ~self.movable | layout.spilling)
        self.sites = sites = Sites(plane, layout.points[held], others, gates)
        if not sites.measure(layout.terrain.points[layout.terrain.masses > 0], stop):
            return False

        self.places = np.full(len(held), -1)
        self.places[held] = sites.index[: held.sum()]
        rounded = self.ends & ~held
        self.places[rounded] = KDTree(sites.points).query(layout.points[rounded])[1]
        self.places[layout.spilled] = sites.spill
        # The present paths need not bend at portals, so the table may not know them.
        self.paths: dict[tuple[int, int], Floats] = {}
        for edge in edges[held[edges] & held[layout.parents[edges]]].tolist():
            a, b = self.places[layout.parents[edge]], self.places[edge]
            if layout.lengths[edge] <= sites.distances[a, b] * (1 + 1e-6):
                sites.distances[a, b] = sites.distances[b, a] = layout.lengths[edge]
                self.paths[a, b], self.paths[b, a] = layout.bends[edge], layout.bends[edge][::-1]
        self.floors = sites.floors()
        self.nodes, self.edges = self._tables()
        return True

    def _tables(self) -> tuple[Ints, Floats]:
        """The part of the tree that connects the open edges, in the form that `regraft` takes."""
        layout, kept = self.layout, self.kept
        local = np.full(len(layout.points) + 1, -1)
        local[kept] = np.arange(len(kept))
        lengths = np.where(self.open, -1, layout.lengths)
        # An empty edge has no path. A later round may find one if it is worth filling.
        lengths[~self.open & (layout.upward == 0)] = UNREACHABLE
        nodes = np.column_stack([local[layout.links[kept]], self.places[kept], self.movable[kept]])
        edges = np.hstack([layout.per_link(layout.upward, -1), layout.per_link(lengths, 1)])
        return nodes, edges[kept]

    def anneal(
        self, heat: float, moves: int, ceiling: float, stop: Callable[[], bool]
    ) -> Layout | None:
        """Warm the window's tree, cool it again, and polish it if it may end below a ceiling.

        Heat is measured in the window's cost per branch point.
        """
        nodes, edges, random = self.nodes.copy(), self.edges.copy(), self.random
        joints, aims = np.flatnonzero(self.movable[self.kept]), self.places[self.ends]
        for done in range(0, moves, _BATCH):
            if stop():
                return None
            size = min(_BATCH, moves - done)
            progress = (done + np.arange(size)) / (moves * (1 - _QUENCH))
            temperatures = np.where(progress < 1, heat * _COOLING**progress, 0)
            allowances = temperatures * self.cost / self.size * random.standard_exponential(size)
            regraft(
                self.sites.distances, self.floors, nodes, edges, self.layout.terrain.table,
                _draw_moves(joints, aims, size, random), allowances,
            )  # fmt: skip
        return self._laid_out(nodes, ceiling, stop)

    def _laid_out(self, nodes: Ints, ceiling: float, stop: Callable[[], bool]) -> Layout | None:
        """The layout that the annealed tables stand for."""
        old, sites, kept = self.layout, self.sites, self.kept
        links, points, places = old.links.copy(), old.points.copy(), self.places.copy()
        links[kept] = np.where(nodes[:, :3] < 0, links[kept], kept[nodes[:, :3]])
        places[kept] = nodes[:, SITE]
        points[self.movable] = np.vstack([sites.points, old.terrain.points[-1]])[
            places[self.movable]
        ]
        new = Layout(old.terrain, points, links)
        if not new.spills_soundly():
            return None

        # Two held nodes can have become neighbours, by an edge that is open too.
        same = new.parents == old.parents
        turned = (old.parents[new.parents] == np.arange(len(points))) & (new.parents >= 0)
        opened = self._open_edges(new) | ~(same | turned)
        before = np.where(same, np.arange(len(points)), new.parents)
        if (~opened & (new.prices > 0) & (old.prices[before] == 0)).any():
            return None
        new.lengths, new.bends = old.lengths[before], old.bends.copy()
        for edge in np.flatnonzero(turned & ~opened).tolist():
            new.bends[edge] = old.bends[before[edge]][::-1]

        edges = np.flatnonzero(opened & (new.prices > 0))
        pairs = places[np.column_stack([new.parents[edges], edges])]
        new.lengths[edges] = sites.distances[tuple(pairs.T)]
        if new.cost > ceiling + _ROUNDING_LOSS * self.cost:
            return None
        straight = sites.plane.lengths(sites.points, sites.homes, pairs)
        bent = straight > new.lengths[edges] * (1 + 1e-6)
        for edge, (a, b), has_bends in zip(edges.tolist(), pairs.tolist(), bent, strict=True):
            path = self.paths.get((a, b)) if has_bends else STRAIGHT
            new.bends[edge] = sites.bends(a, b) if path is None else path
        new.polish(opened, self.movable, _FINEST, stop, ceiling, int(self.random.integers(1000)))
        return new if np.isfinite(new.lengths).all() and new.cost < math.inf else None


def _draw_moves(joints: Ints, aims: Ints, count: int, random: np.random.Generator) -> Ints:
    """Random moves for `regraft`. Most look only nearby, which is cheap, and a few look far."""
    joint, cut, aim, reach, near, far = random.random((6, count))
    edges = 2 * min(len(joints), 1000)
    last = 4 * edges ** (far**1.5)
    # Without a lower limit, the next edge along would nearly always look best.
    first = 0.8 * np.minimum(last, edges) * near**2
    sites = np.where(
        aim < _BOTH_ENDS, aims[(aim / _BOTH_ENDS * len(aims)).astype(int) % len(aims)], -1
    )
    columns = [
        joints[(joint * len(joints)).astype(int)],
        3 * cut,
        sites,
        2 * edges**reach**2,
        first,
        last,
    ]
    return np.column_stack(columns).astype(np.int64)
