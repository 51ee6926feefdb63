"""The problem as the checks see it."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from .exact import EPS, power_of_two
from .reading import Array, Rejected, require, rows

if TYPE_CHECKING:
    from .mesh import Mesh

__all__ = ["EPS", "Array", "Measure", "Rejected", "cross", "norm", "require", "rows"]

NO_MASS = 1e-12
"""A sum of masses up to this share of the total is zero. A network may leave that much unmoved."""
BALANCED = 1.1e-14
"""Totals that differ by no more than this share differ by the rounding of their terms."""
AGREEMENT = 1e-10
"""A stated figure may miss the confirmed one by this share. The verdict has the confirmed one."""


class Ground(Protocol):
    """Obstacles, weights, and a domain that is not convex."""

    @property
    def least(self) -> float:
        """The least weight anywhere."""

    def lengths(self, tails: Array, heads: Array) -> Array:
        """At least the weighted lengths of segments. One that leaves the ground is rejected."""

    def cell_weights(self, mesh: "Mesh") -> Array:
        """At most each cell's weight. A mesh that does not cover the ground is rejected."""


class Measure(NamedTuple):
    """Sources and sinks, and the price of transport between them.

    Attributes:
        points: The terminals, sources first.
        masses: Their masses, positive at sources.
        lines: The line measures as rows (x0, y0, x1, y1, signed mass).
        cost: τ for m > 0.
        capacity: Whether a source may give less than its mass, which is then at most the demand.
        ground: None on plain ground.
        dent: The share by which τ may lie below a concave function.
    """

    points: Array
    masses: Array
    lines: Array
    cost: Callable[[Array], Array]
    capacity: bool = False
    ground: Ground | None = None
    dent: float = 0.0

    @property
    def total(self) -> float:
        """The mass that has to be moved."""
        masses = np.append(self.masses, self.lines[:, 4])
        return float(-masses.clip(max=0).sum() if self.capacity else np.abs(masses).sum() / 2)

    @property
    def imbalance(self) -> float:
        """By how much the supply misses the demand."""
        excess = math.fsum([*self.masses, *self.lines[:, 4]])
        return max(-excess, 0.0) if self.capacity else abs(excess)

    @property
    def free_mass(self) -> float:
        """The most mass, beyond the imbalance, that a network can leave unmoved."""
        pieces = min(np.count_nonzero(self.masses > 0), np.count_nonzero(self.masses < 0))
        return NO_MASS * self.total if pieces > 1 or self.capacity else 0.0

    @property
    def support(self) -> Array:
        return np.vstack([self.points, self.lines[:, :2], self.lines[:, 2:4]])

    @property
    def unit_price(self) -> float:
        """A power of two near τ of the total mass."""
        return power_of_two(float(self.cost(np.array(self.total))))

    @property
    def least_weight(self) -> float:
        return 1.0 if self.ground is None else self.ground.least

    def near(self, share: float, roundings: int) -> float:
        """A distance: that share of the problem's size, plus that many last digits."""
        last_digit = np.spacing(np.abs(self.support).max())
        return float(share * np.ptp(self.support, axis=0).max() + roundings * last_digit)

    def tau(self, sums: Array) -> Array:
        """At most τ(|m|), for sums m of masses that were computed in floating point."""
        total, imbalance = self.total, self.imbalance
        error = 2 * len(self.masses) * EPS * total + imbalance * (imbalance > BALANCED * total)
        sizes = np.abs(sums) - error
        return np.where(sizes > NO_MASS * total, self.cost(sizes.clip(0)), 0.0)

    def lengths(self, tails: Array, heads: Array) -> Array:
        """The weighted lengths of segments."""
        return norm(heads - tails) if self.ground is None else self.ground.lengths(tails, heads)


def cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def norm(a: Array) -> Array:
    return np.hypot(a[..., 0], a[..., 1])
