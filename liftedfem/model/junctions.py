"""Lines as people draw them, joined into a graph where they cross, touch or nearly touch."""

from typing import NamedTuple

import numpy as np

from liftedfem.model.arrays import Bools, Floats, Ints, components
from liftedfem.model.errors import InputError, checked_number
from liftedfem.model.hull import boundary_tolerance
from liftedfem.model.proximity import crossings, feet_within, nearest_points, walks_within
from liftedfem.model.street_plan import Plan, first_match

USUAL_TOLERANCE = 1.0
"""In metres, or in the coordinates' unit if that is unknown."""

_SHARE_OF_A_LINE = 0.03
"""In an unknown unit, the tolerance is at most this share of the median line's length."""

_DETOUR = 10
"""Lines need no link if a way of this many tolerances already leads from one to the other."""


class Lines(NamedTuple):
    """Polylines in a plane.

    Attributes:
        vertices: Rows (x, y), line after line.
        line: The line that each belongs to.
        tiers: Per line: 0 on the ground, more on a bridge and less in a tunnel.
        weights: Per line. Where several lie on top of one another, the least weight stays.
    """

    vertices: Floats
    line: Ints
    tiers: Ints
    weights: Floats

    def segments(self) -> Floats:
        """The first ends of all straight stretches, and their second ones."""
        return np.stack([self.vertices[:-1], self.vertices[1:]])[:, np.diff(self.line) == 0]

    def lengths(self) -> Floats:
        """The length of each line."""
        steps = np.hypot(*np.subtract(*self.segments()).T)
        return np.bincount(self.line[1:][np.diff(self.line) == 0], steps).astype(float)

    def tolerance(self, given: float | None, metres: float | None) -> float:
        """The user's tolerance or the usual one, if the coordinates' unit is so many metres."""
        if given is not None:
            return checked_number(given, "the tolerance", 0, 1e100)
        if metres is not None:
            return USUAL_TOLERANCE / metres
        lengths = self.lengths()
        typical = np.median(lengths[lengths > 0]) if lengths.any() else 0.0
        return float(f"{min(USUAL_TOLERANCE, _SHARE_OF_A_LINE * typical):.2g}")


class Drawing(NamedTuple):
    """Lines in a problem's plane, the name of each, the gap that they may leave, and notes."""

    lines: Lines
    ids: np.ndarray
    tolerance: float
    notes: list[str]


class Joined(NamedTuple):
    """A graph whose `ids` are the numbers of its lines, and the gaps that were closed in it.

    Attributes:
        plan: The graph.
        crossings: How many junctions were put where lines cross without a common vertex.
        gaps: The width of each gap.
    """

    plan: Plan
    crossings: int
    gaps: Floats


def joined(
    lines: Lines, tolerance: float, pins: Floats | None = None, *, ends_only: bool = False
) -> Joined:
    """The graph of the lines. Only loose ends move, and repeated stretches become one.

    Lines on different tiers meet only where one of them ends.

    Args:
        lines: As drawn.
        tolerance: The widest gap that is closed.
        pins: Places that draw the loose ends within the tolerance to themselves.
        ends_only: Leave lines apart that merely cross or pass near one another.

    Raises:
        InputError: If no line has a length, or the lines are too entangled.
    """
    graph = _Graph(lines)
    graph.join_contacts()
    gaps = [graph.move_ends_to(np.zeros((0, 2)) if pins is None else pins, tolerance)]
    gaps += [graph.gather_ends(tolerance), graph.move_ends_to_lines(tolerance)]
    count = 0
    if not ends_only:
        count = graph.join_crossings()
        gaps.append(graph.link_passing_lines(tolerance))
    plan = graph.plan.only(np.ones(len(graph.plan.edges), bool))
    plan = plan._replace(charged=plan.weights * plan.chords)
    widths = np.concatenate(gaps)
    return Joined(plan, count, widths[widths > graph.rounding])


class _Graph:
    """The lines while they are joined. Points keep their numbers, even once no edge uses them."""

    def __init__(self, lines: Lines) -> None:
        self._tiers = lines.tiers
        places = np.column_stack([lines.vertices, lines.tiers[lines.line].astype(float)])
        node, inner = first_match(places, places), np.diff(lines.line) == 0
        line, edges = lines.line[1:][inner], np.column_stack([node[:-1], node[1:]])[inner]
        nothing = np.zeros(len(line))
        columns = nothing, lines.weights[line], nothing, line, nothing.astype(bool)
        self.plan = Plan(lines.vertices + 0.0, edges, *columns)
        self._drop_repeats()
        self.rounding = boundary_tolerance(lines.vertices)
        last = np.append(~inner, True)
        self._abutments = node[(last | np.roll(last, 1)) & (places[:, 2] != 0)]
        self._pinned = self._gathered = np.zeros(0, np.int64)

    def join_contacts(self) -> None:
        """Join the vertices that lie on other lines, up to rounding."""
        plan = self.plan
        node, edge, share, _ = self._feet(np.unique(plan.edges), self.rounding)
        ends = np.isin(node, np.append(self._loose(), self._abutments))
        meets = ends | (self._node_tiers()[node] == self._tiers[plan.ids[edge]])
        at = self._split(edge[meets], share[meets], self.rounding)
        self._merge(np.column_stack([node[meets], at]), node[meets])

    def move_ends_to(self, pins: Floats, tolerance: float) -> Floats:
        """Move each loose end onto the nearest pin within the tolerance. Returns how far."""
        ends = self._loose()
        distance, pin = nearest_points(pins, self.plan.points[ends], tolerance)
        near = np.isfinite(distance)
        ends, distance, pin = ends[near], distance[near], pin[near]
        self.plan.points[ends] = pins[pin]
        twin = first_match(self.plan.points, pins[pin])
        self._pinned = np.unique(twin)
        self._merge(np.column_stack([ends, twin]), twin)
        return distance

    def gather_ends(self, tolerance: float) -> Floats:
        """Bring loose ends that are near one another to their mean. Returns the gaps."""
        ends = np.setdiff1d(self._loose(), self._pinned)
        node, edge, _, _ = self._feet(ends, tolerance)
        pairs = np.column_stack([node.repeat(2), self.plan.edges[edge].ravel()])
        pairs = pairs[np.isin(pairs[:, 1], ends) & (pairs[:, 0] < pairs[:, 1])]
        widths = np.hypot(*np.subtract(*self.plan.points[pairs.T]).T)
        pairs, widths = pairs[widths <= tolerance], widths[widths <= tolerance]
        apart = ~walks_within(self.plan, pairs[:, 0], pairs[:, 1], tolerance)
        pairs, self._gathered = pairs[apart], np.unique(pairs[apart])
        group = components(len(self.plan.points), pairs)[self._gathered]
        for column in self.plan.points.T:
            sums = np.bincount(group, column[self._gathered])
            column[self._gathered] = sums[group] / np.bincount(group)[group]
        self._merge(pairs, self._gathered)
        widest = np.zeros(len(self.plan.points))
        np.maximum.at(widest, group[np.searchsorted(self._gathered, pairs[:, 0])], widths[apart])
        return widest

    def move_ends_to_lines(self, tolerance: float) -> Floats:
        """Move each end that was loose onto the nearest line within the tolerance."""
        ends = np.setdiff1d(np.append(self._loose(), self._gathered), self._pinned)
        node, edge, share, width = self._gaps(ends, tolerance, any_tier=True)
        first = np.unique(node, return_index=True)[1]
        node, edge, share = node[first], edge[first], share[first]
        # A vertex within reach is better than a new point beside it.
        corner = self.plan.edges[edge, share.round().astype(int)]
        near = np.hypot(*(self.plan.points[corner] - self.plan.points[node]).T) <= tolerance
        at = self._split(edge, np.where(near, share.round(), share), self.rounding)
        self._merge(np.column_stack([node, at]), at)
        return width[first]

    def join_crossings(self) -> int:
        """Join the lines of one tier where they cross. Returns the number of such places."""
        plan = self.plan
        pairs, shares, _ = crossings(plan.ends, plan.ends)
        tiers = self._tiers[plan.ids[pairs]]
        meets = (pairs[:, 0] < pairs[:, 1]) & (tiers[:, 0] == tiers[:, 1])
        meets &= (plan.edges[pairs[:, 0], :, None] != plan.edges[pairs[:, 1], None]).all(
            axis=(1, 2)
        )
        if not meets.any():
            return 0
        at = self._split(pairs[meets].ravel(), shares[meets].ravel(), self.rounding)
        # Three lines through one place cross at three points that differ by rounding.
        tiny = self.plan.chords <= self.rounding
        pairs = np.vstack([at.reshape(-1, 2), self.plan.edges[tiny]])
        return len(np.unique(self._merge(pairs, np.arange(len(plan.points)))[at]))

    def link_passing_lines(self, tolerance: float) -> Floats:
        """Put one short edge between each two lines that pass within the tolerance."""
        plan = self.plan
        node, edge, share, width = self._gaps(np.unique(plan.edges), tolerance, any_tier=False)
        own = np.empty(len(plan.points), np.int64)
        own[plan.edges] = np.arange(len(plan.edges))[:, None]
        pairs = np.sort(np.column_stack([plan.ids[own[node]], plan.ids[edge]]), axis=1)
        first = np.unique(pairs, axis=0, return_index=True)[1]
        links = np.column_stack(
            [node[first], self._split(edge[first], share[first], self.rounding)]
        )
        self.plan = self.plan.with_edges(links, *(column[own[node[first]]] for column in plan[2:]))
        self._drop_repeats()
        return width[first]

    def _gaps(
        self, nodes: Ints, tolerance: float, any_tier: bool
    ) -> tuple[Ints, Ints, Floats, Floats]:
        """The feet of these points on lines that no short way leads to, the nearest first."""
        plan = self.plan
        node, edge, share, width = self._feet(nodes, tolerance)
        tier = self._node_tiers()[node]
        # A bridge may end on anything, but a dead end beneath it does not climb up.
        rows = np.flatnonzero((tier == self._tiers[plan.ids[edge]]) | (any_tier & (tier != 0)))
        reached = walks_within(
            plan, node[rows].repeat(2), plan.edges[edge[rows]].ravel(), _DETOUR * tolerance
        )
        rows = rows[~reached.reshape(-1, 2).any(axis=1)]
        rows = rows[np.argsort(width[rows], kind="stable")]
        return node[rows], edge[rows], share[rows], width[rows]

    def _feet(self, nodes: Ints, distance: float) -> tuple[Ints, Ints, Floats, Floats]:
        """As `feet_within`, for points of the graph and the edges that do not end in them."""
        row, edge, share, width = feet_within(self.plan.points[nodes], self.plan.ends, distance)
        other = (self.plan.edges[edge] != nodes[row, None]).all(axis=1)
        return nodes[row[other]], edge[other], share[other], width[other]

    def _loose(self) -> Ints:
        return np.flatnonzero(np.bincount(self.plan.edges.ravel()) == 1)

    def _node_tiers(self) -> Ints:
        """The tier of each point, which is the ground if any of its edges lies there."""
        tiers, of_edges = np.zeros(len(self.plan.points), np.int64), self._tiers[self.plan.ids]
        tiers[self.plan.edges] = of_edges[:, None]
        tiers[self.plan.edges[of_edges == 0]] = 0
        return tiers

    def _split(self, edge: Ints, share: Floats, margin: float) -> Ints:
        self.plan, at = self.plan.split(edge, self.plan.rounded(edge, share, margin))
        return at

    def _merge(self, pairs: Ints, staying: Ints) -> Ints:
        """Make one point of each pair, at one that is staying. Returns what each has become."""
        count = len(self.plan.points)
        group, moving = components(count, pairs), ~np.isin(np.arange(count), staying)
        order = np.argsort(moving, kind="stable")
        target = order[np.unique(group[order], return_index=True)[1]][group]
        self.plan = self.plan._replace(edges=target[self.plan.edges])
        self._drop_repeats()
        return target

    def _drop_repeats(self) -> None:
        plan = self.plan
        order = np.lexsort((plan.ids, plan.weights))
        low, high = np.sort(plan.edges[order], axis=1).T
        kept: Bools = np.zeros(len(order), bool)
        kept[order[np.unique(low * len(plan.points) + high, return_index=True)[1]]] = True
        kept &= plan.edges[:, 0] != plan.edges[:, 1]
        if not kept.any():
            raise InputError("no line has a length, or all are shorter than the tolerance")
        self.plan = Plan._make([plan.points, *(column[kept] for column in plan[1:])])
