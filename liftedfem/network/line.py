"""Terminals on one line, where the optimal network is known."""

import numpy as np

from liftedfem.model.ground import Plane
from liftedfem.model.hull import cross
from liftedfem.model.problem import Problem
from liftedfem.model.terminals import MASS_TOLERANCE
from liftedfem.model.units import UnitProblem
from liftedfem.network.graph import Network
from liftedfem.network.tidying import tidied

_FLAT = 1e-6
"""With a terminal farther from the line than this, the chain is not even tried."""

_ACCURACY = 1e-12
"""The share by which the chain may exceed the bound."""


def covers_line(problem: Problem) -> bool:
    """Whether the argument of `solve_collinear` holds."""
    settled = problem.terminals.fixed and not len(problem.lines)
    return isinstance(problem.ground, Plane) and problem.cost.concave and settled


def solve_collinear(unit: UnitProblem) -> Network | None:
    """The chain through the terminals if that is provably optimal, and otherwise None.

    Whatever the network, the net mass on one side of a line has to cross it, and by subadditivity
    that is cheapest in one piece. So the cost of the chain projected onto any direction is a lower
    bound. The chain is returned if it meets the bound along its own direction to 1e-12.
    """
    # Differences of the user's coordinates are exact where terminals nearly coincide.
    places = unit.problem.points
    ends = places[:, np.ptp(places, axis=0).argmax()]
    offsets = (places.astype(np.longdouble) - places[ends.argmin()]) / unit.length
    direction = offsets[ends.argmax()] / np.hypot(*offsets[ends.argmax()])
    if np.abs(cross(direction, offsets)).max() > _FLAT:
        return None
    order = np.argsort(offsets @ direction, kind="stable")
    steps = np.diff(places[order], axis=0) / unit.length
    masses = np.cumsum(unit.masses[order].astype(np.longdouble))[:-1].astype(float)
    masses[np.abs(masses) <= MASS_TOLERANCE] = 0

    prices = unit.tau(masses)
    if prices @ np.hypot(*steps.T) > (1 + _ACCURACY) * (prices @ (steps @ direction)):
        return None
    chain = Network(unit.points, np.column_stack([order[:-1], order[1:]]), masses)
    return tidied(chain, len(order))
