"""What all kinds of certificate share: a value, divided by the worst ratio on any cell."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..exact import EPS, power_of_two
from ..mesh import Mesh
from ..reading import Array

_NEGLIGIBLE = 2.0**-200


@dataclass(eq=False)
class Bound(ABC):
    """A certificate that has been read.

    Attributes:
        mesh: Its mesh.
        value: At most what it proves if it meets every limit.
        unit: The user's cost that `value` is a multiple of.
        detours: The cost of the moves that put the terminals where the proof needs them.
        scale: What turns the ratios into those of the fields as stored.
    """

    mesh: Mesh
    value: float
    unit: float
    detours: float
    scale: float

    @abstractmethod
    def ratios(self, cells: Array) -> Array:
        """For the cells with those indices, at least the largest ratio of a field to its limit."""

    def sharp_ratios(self, cells: Array, claim: float) -> Array:
        """Like `ratios`, but only the largest has to be sharp, enough so to confirm a claim."""
        return self.ratios(cells)

    def bound(self, ratio: float) -> float:
        """No network costs less, given the largest of all cells' ratios."""
        if not ratio > 0:
            return 0.0
        proven = self.value / ratio * self.unit * (1 - 64 * EPS)
        return max(float(proven - self.detours * (1 + 1e-11)), 0.0)


def normalised(potentials: Array) -> tuple[Array, float]:
    """Potentials over a power of two, so that the largest is near 1, and that power.

    Any potentials prove something, so those whose differences could underflow may become zero.
    """
    scale = power_of_two(np.abs(potentials).max(initial=0))
    scaled = potentials / scale
    return np.where(np.abs(scaled) < _NEGLIGIBLE, 0.0, scaled), scale
