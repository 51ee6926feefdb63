"""A problem at unit size, mass and price, which is how every stage sees it."""

import numpy as np
from numpy.typing import ArrayLike

from liftedfem.model.arrays import Floats
from liftedfem.model.problem import MASS_TOLERANCE, Problem


class UnitProblem:
    """A problem moved to the origin and rescaled.

    The longer side of the terminals' bounding box is 1, the total mass is 1, and τ(1) = 1.

    Attributes:
        problem: The problem in the user's units.
        points: The terminals' positions, in the problem's order.
        masses: Their masses, positive at sources.
        lines: The line measures as rows (x0, y0, x1, y1, signed mass).
        support: The terminals and the lines' ends.
        origin, length, mass, price: The user's values of the origin and the three units.
    """

    def __init__(self, problem: Problem) -> None:
        ends = problem.lines[:, :4].reshape(-1, 2)
        support = np.vstack([problem.points, ends])
        self.problem = problem
        self.origin: Floats = support.min(axis=0)
        self.length = float(np.ptp(support, axis=0).max())
        self.mass = problem.total_mass
        self.price = float(problem.cost(self.mass))
        self.support = self.to_unit(support)
        self.points = self.to_unit(problem.points)
        self.masses = problem.masses / self.mass
        self.lines = np.column_stack(
            [self.to_unit(ends).reshape(-1, 4), problem.lines[:, 4] / self.mass]
        )

    @property
    def cost_scale(self) -> float:
        """The user's value of one unit of cost."""
        return self.length * self.price

    def tau(self, mass: ArrayLike) -> Floats:
        """The rescaled τ(|mass|). A mass that is zero up to rounding is free."""
        size = np.abs(np.asarray(mass, dtype=float))
        return self.problem.cost(np.where(size > MASS_TOLERANCE, size * self.mass, 0)) / self.price

    def to_unit(self, points: ArrayLike) -> Floats:
        """Positions given in the user's units, rescaled."""
        return (np.asarray(points, dtype=float) - self.origin) / self.length

    def to_user(self, points: Floats) -> Floats:
        """Rescaled positions in the user's units, up to rounding."""
        return self.origin + self.length * points
