"""A problem on ground, in the form that the search takes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.model.ground import constrained_delaunay
from liftedfem.model.problem import MASS_TOLERANCE
from liftedfem.model.units import UnitProblem
from liftedfem.network.terrain.plane import Plane
from liftedfem.runtime.prices import price_table

_MARGIN = 0.1
"""How far the triangulated box reaches beyond all corners and terminals, over their extent."""

_SLACK = 0.25
"""The search's tolerance at borders over the ground's own, so that what it allows is valid."""


@dataclass(frozen=True)
class Terrain:
    """The ground, the terminals and the cost, at unit size, mass and weight.

    Attributes:
        plane: The ground.
        points, masses: The terminals. Two get a third without mass, since the search changes only
            the edges at branch points.
        cost: τ of a signed mass.
        table: The same as a `price_table`.
        parts: The connected piece of ground that each real terminal lies on.
        spills: Whether the sources can give more than is needed. The last terminal is then the
            spill, a sink far off the ground that takes what the sources do not use, for nothing.
    """

    plane: Plane
    points: Floats
    masses: Floats
    cost: Callable[[ArrayLike], Floats]
    table: Floats
    parts: Ints
    spills: bool = False

    @classmethod
    def of(cls, unit: UnitProblem) -> "Terrain":
        """The setting of a problem."""
        plane, parts = _plane(unit), unit.problem.ground.parts
        points, masses = _on_free_ground(unit, plane), unit.masses
        spills = False
        if unit.problem.supply == "capacity":
            masses = np.minimum(masses, np.bincount(parts, (-masses).clip(0))[parts])
            if spills := bool(masses.sum() > MASS_TOLERANCE):
                points = np.vstack([points, 2 * plane.points.max(axis=0) + 1])
                masses = np.append(masses, -masses.sum())
        if len(points) == 2:
            points, masses = points[[0, 1, 0]], np.append(masses, 0)
        return cls(plane, points, masses, unit.tau, price_table(unit.tau), parts, spills)

    def tau(self, mass: ArrayLike) -> Floats:
        """τ(|mass|), which is zero for a mass that is zero up to rounding."""
        return self.cost(mass)

    def at_spill(self, points: Floats) -> Bools:
        """Which of some nodes stand at the spill."""
        return (points[:, 0] == self.points[-1, 0]) & self.spills

    def balanced(self, wanted: Floats) -> Floats:
        """Masses of the real terminals that balance in each part, near the wanted supplies."""
        limits = self.masses[: len(self.parts)]
        masses = np.where(limits > 0, wanted.clip(0, limits.clip(0)), limits)
        missing = -np.bincount(self.parts, masses)[self.parts]
        room = np.where(missing > 0, limits - masses, masses) * (limits > 0)
        return masses + missing * room / np.bincount(self.parts, room).clip(1e-300)[self.parts]


def weight_unit(unit: UnitProblem) -> float:
    """The weight that the search counts as 1: the greatest at a terminal."""
    return float(unit.problem.ground.weight_at(unit.problem.points).max())


def _plane(unit: UnitProblem) -> Plane:
    """A triangulation of the borders alone. Without the terminals in it, walks are short."""
    borders = unit.problem.ground.borders
    used, segments = np.unique(borders.segments, return_inverse=True)
    low, high = borders.points.min(axis=0), borders.points.max(axis=0)
    (left, bottom), (right, top) = (low, high) + _MARGIN * (high - low).max() * np.array(
        [[-1], [1]]
    )
    box = [[left, bottom], [right, bottom], [right, top], [left, top]]
    points = np.vstack([borders.points[used], box])
    frame = len(used) + np.array([[0, 1], [1, 2], [2, 3], [3, 0]])
    cells = constrained_delaunay(points, np.vstack([segments.reshape(-1, 2), frame]))
    corners = points[cells]
    weights = borders.area_weights(corners[:, 0] + (corners - corners[:, :1]).mean(axis=1))
    weights = weights / weight_unit(unit)
    return Plane(unit.to_unit(points), cells, weights, _SLACK * borders.rounding / unit.length)


def _on_free_ground(unit: UnitProblem, plane: Plane) -> Floats:
    """The terminals. One that lies on forbidden ground by rounding is moved onto the border."""
    borders, points = unit.problem.ground.borders, unit.points.copy()
    strays = plane.homes(points) < 0
    points[strays] = unit.to_unit(borders.snapped(unit.problem.points[strays]).points)
    return points
