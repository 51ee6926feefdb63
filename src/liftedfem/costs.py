"""Transport costs τ(m): the price of moving mass m along one unit of length."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from liftedfem.arrays import Floats


class Cost(ABC):
    """A concave, non-decreasing function with τ(0) = 0."""

    def __call__(self, mass: ArrayLike) -> Floats:
        """τ(|mass|), element by element."""
        size = np.abs(np.asarray(mass, dtype=float))
        return np.where(size > 0, self._positive(size), 0.0)

    @abstractmethod
    def _positive(self, mass: Floats) -> Floats:
        """τ where the mass is positive. Other entries are ignored."""


@dataclass(frozen=True)
class Branched(Cost):
    """Branched transport, τ(m) = m^alpha with 0 ≤ alpha ≤ 1."""

    alpha: float

    def _positive(self, mass: Floats) -> Floats:
        return mass**self.alpha


@dataclass(frozen=True)
class UrbanPlanning(Cost):
    """Urban planning, τ(m) = min(a m, m + b)."""

    a: float
    b: float

    def _positive(self, mass: Floats) -> Floats:
        return np.minimum(self.a * mass, mass + self.b)


@dataclass(frozen=True)
class Steiner(Cost):
    """The length of the network, whatever it carries: τ(m) = 1."""

    def _positive(self, mass: Floats) -> Floats:
        return np.ones_like(mass)


@dataclass(frozen=True)
class Concave(Cost):
    """A function of one's own, which takes a positive mass and returns a number."""

    function: Callable[[float], float]

    def _positive(self, mass: Floats) -> Floats:
        distinct, where = np.unique(mass, return_inverse=True)
        values = np.array([self.function(float(m)) if m > 0 else 0.0 for m in distinct], float)
        return values[where].reshape(mass.shape)
