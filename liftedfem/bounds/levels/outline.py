"""The terminals' convex hull, and where each lies on it or within."""

import numpy as np
from scipy.spatial import KDTree

from liftedfem.model.arrays import Floats
from liftedfem.model.hull import convex_hull, cross, locate, point_at, side_lengths
from liftedfem.model.units import UnitProblem

# Both lie below the verifier's limits, so that it never has a split that the solver had not.
_COINCIDENT = 1e-10
_ON_HULL = 5e-13

_ON_LINE = 2e-9
"""Beside line measures, a problem's support may be half this far from the hull."""

_FARTHEST_ANCHOR = 1e-3
"""The farthest that an anchor lies from its terminal."""

_FLAT = 1e-12
"""The width below which the two sides of a hull cannot be told apart."""


class Outline:
    """The *sites*, which are the places that become mesh nodes, and their order round the hull.

    Args:
        unit: The problem.
        anchors: Positions that stand in for the terminals', in the user's units, or None.

    Attributes:
        unit, anchors: As given.
        spacing: The distance between neighbouring floating-point coordinates, at unit size.
        points: The positions of terminals and line ends, exactly as the user gave them. Those
            that no mesh could tell apart share one.
        site: The site of each terminal.
        detours: The unit cost of taking the terminals' masses to their sites.
        hull: The corners of the sites' hull, at unit size.
        perimeter, width: Its length, and twice its area over that.
        arcs, depths: Per site, the nearest place along the hull and the distance to it.
        on_hull: Per site, whether it counts as lying there.
        rim: The terminals on the hull, counter-clockwise.
        inner: The other terminals.
    """

    def __init__(self, unit: UnitProblem, anchors: Floats | None = None) -> None:
        problem = unit.problem
        places = problem.points if anchors is None else anchors
        support = np.vstack([places, problem.lines[:, :4].reshape(-1, 2)])
        self.unit, self.anchors = unit, anchors
        self.spacing = float(np.spacing(np.abs(support).max())) / unit.length
        points = unit.to_unit(support)
        near = KDTree(points).query_ball_point(points, _COINCIDENT + 16 * self.spacing)
        leader = np.array([min(others) for others in near])
        distinct, site = np.unique(leader, return_inverse=True)
        self.points: Floats = support[distinct]
        self.site = site[: len(unit.points)]
        moves = np.hypot(*(self.points[self.site] - problem.points).T) / unit.length
        self.detours = float(unit.tau(unit.masses) @ moves)

        points = points[distinct]
        corners = convex_hull(points)
        self.hull = points[corners]
        self.perimeter = float(side_lengths(self.hull).sum())
        self.width = float(cross(self.hull, np.roll(self.hull, -1, axis=0)).sum() / self.perimeter)
        self.arcs, self.depths = self.locate(points)
        self.on_hull = self.depths <= (_ON_LINE if len(unit.lines) else _ON_HULL) + 2 * self.spacing
        if self.width <= _FLAT + 16 * self.spacing:
            along = points[:, np.ptp(points, axis=0).argmax()]
            self.on_hull = np.isin(np.arange(len(points)), [along.argmin(), along.argmax()])
        order = np.argsort(self.arcs[self.site], kind="stable")
        self.rim = order[self.on_hull[self.site[order]]]
        self.inner = np.flatnonzero(~self.on_hull[self.site])

    def moved(self, budget: float) -> "Outline":
        """With the terminals just inside put on the hull, as far as that unit cost allows."""
        unit, sites = self.unit, self.site[self.inner]
        prices = unit.tau(unit.masses[self.inner]) * self.depths[sites]
        prices[self.depths[sites] > _FARTHEST_ANCHOR] = np.inf
        order = np.argsort(prices)
        chosen = order[np.cumsum(prices[order]) <= budget]
        if not len(chosen):
            return self
        anchors = unit.problem.points
        anchors[self.inner[chosen]] = unit.to_user(point_at(self.hull, self.arcs[sites[chosen]]))
        return Outline(unit, anchors)

    def locate(self, points: Floats) -> Floats:
        """Arc lengths and depths of points at unit size."""
        return np.abs(locate(self.hull, points))

    @property
    def running_masses(self) -> Floats:
        """The signed mass of the first 0, 1, … terminals of the rim."""
        return np.append(0, np.cumsum(self.unit.masses[self.rim]))

    def line_mass(self, arcs: Floats) -> tuple[Floats, Floats]:
        """The lines' signed mass before those arc lengths, up to a constant, and its density."""
        mass, density = np.zeros((2, len(arcs)))
        starts, ends, totals = np.hsplit(self.unit.lines, [2, 4])
        middles = self.locate((starts + ends) / 2)[0]
        for middle, length, total in zip(
            middles, np.hypot(*(ends - starts).T), totals, strict=True
        ):
            # A line may run over the place where the arc length starts.
            along = 0.5 + (arcs - middle + self.perimeter * np.c_[-1:2]) / length
            mass += total * along.clip(0, 1).sum(axis=0)
            density += total / length * ((along > 0) & (along < 1)).sum(axis=0)
        return mass, density

    def image(self, arcs: Floats, lengths: Floats) -> tuple[Floats, Floats]:
        """The boundary image at both ends of pieces of the hull, given their middles and lengths.

        The image is the signed mass on the hull before a place. No site lies within a piece.
        """
        mass, density = self.line_mass(arcs)
        mass += self.running_masses[np.searchsorted(self.arcs[self.site[self.rim]], arcs)]
        return mass - density * lengths / 2, mass + density * lengths / 2
