"""Terminals on one line, where the optimal network is known."""

import numpy as np

from liftedfem.hull import cross
from liftedfem.network.graph import Network, tidied
from liftedfem.problem import MASS_TOLERANCE
from liftedfem.units import UnitProblem

_ACCURACY = 1e-12


def solve_collinear(unit: UnitProblem) -> Network | None:
    """The chain through the terminals if that is provably optimal, and otherwise None.

    Whatever the network, the net mass on one side of a line has to cross it, and by subadditivity
    that is cheapest in one piece. So the cost of the chain projected onto any direction is a lower
    bound. The chain is returned if it meets the bound along its own direction to 1e-12.
    """
    if len(unit.lines):
        return None
    # Differences of the user's coordinates are exact where terminals nearly coincide.
    places = unit.problem.points
    axis = int(np.ptp(places, axis=0).argmax())
    order = np.argsort(places[:, axis], kind="stable")
    steps = np.diff(places[order], axis=0) / unit.length
    direction = steps.sum(axis=0) / np.hypot(*steps.sum(axis=0))
    masses = np.cumsum(unit.masses[order].astype(np.longdouble))[:-1].astype(float)
    masses[np.abs(masses) <= MASS_TOLERANCE] = 0

    # A step backwards would mean that the order along the direction is another one.
    along, across = steps @ direction, cross(direction, steps)
    weights = unit.tau(masses)
    if along.min() < 0 or weights @ np.hypot(along, across) > (1 + _ACCURACY) * (weights @ along):
        return None
    chain = Network(unit.points, np.column_stack([order[:-1], order[1:]]), masses)
    return tidied(chain, len(order))
