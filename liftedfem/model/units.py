"""A problem at unit size, mass and price, which is how every stage sees it."""

import numpy as np
from numpy.typing import ArrayLike

from liftedfem.model.arrays import Floats
from liftedfem.model.problem import Problem
from liftedfem.model.terminals import MASS_TOLERANCE, Terminals


class UnitProblem:
    """A problem moved to the origin and rescaled.

    The longer side of the terminals' bounding box is 1, the total mass is 1, and the dearest flow
    has τ = 1.

    Attributes:
        problem: The problem in the user's units.
        terminals: Its terminals, rescaled.
        points, masses, lines, support: Those of the terminals.
        origin, length, mass, price: The user's values of the origin and the three units.
    """

    def __init__(self, problem: Problem) -> None:
        given, cost = problem.terminals, problem.cost
        self.problem = problem
        self.origin: Floats = given.support.min(axis=0)
        self.length = float(np.ptp(given.support, axis=0).max())
        self.mass = given.total
        self.price = float(cost(min(self.mass, cost.largest_flow)))
        self.points, self.masses = self.to_unit(given.points), given.masses / self.mass
        ends = self.to_unit(given.lines[:, :4].reshape(-1, 2)).reshape(-1, 4)
        self.lines = np.column_stack([ends, given.lines[:, 4] / self.mass])
        least, revenues = given.least / self.mass, given.revenues / self.cost_scale
        self.terminals = Terminals(self.points, self.masses, least, revenues, self.lines, 1.0)
        self.support = self.terminals.support

    @property
    def cost_scale(self) -> float:
        """The user's value of one unit of cost."""
        return self.length * self.price

    def tau(self, mass: ArrayLike) -> Floats:
        """The rescaled τ(|mass|). A mass that is zero up to rounding is free."""
        size = np.abs(np.asarray(mass, dtype=float))
        return self.problem.cost(np.where(size > MASS_TOLERANCE, size * self.mass, 0)) / self.price

    def steps(self) -> tuple[Floats, Floats]:
        """The rescaled `Cost.steps`, which a concave cost has none of."""
        limits, prices = self.problem.cost.steps(self.mass)
        return limits / self.mass, prices / self.price

    def to_unit(self, points: ArrayLike) -> Floats:
        """Positions given in the user's units, rescaled."""
        return (np.asarray(points, dtype=float) - self.origin) / self.length

    def to_user(self, points: Floats) -> Floats:
        """Rescaled positions in the user's units, up to rounding."""
        return self.origin + self.length * points
