"""What all kinds of certificate share. On a mesh, that is a value over the worst cell's ratio."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..exact import EPS, power_of_two
from ..mesh import Mesh
from ..reading import Array

_NEGLIGIBLE = 2.0**-200


class Proof(Protocol):
    """A certificate that has been read."""

    def prove(
        self, claim: float, share: tuple[int, int], largest: Callable[[float], float]
    ) -> tuple[float, str]:
        """Its lower bound in the user's units, and what keeps that from being higher.

        Args:
            claim: The bound that it is meant to confirm, if that decides how closely to look.
            share: The rank and the number of ranks, which may share the work.
            largest: Takes the maximum of a number over those ranks.
        """

    def tightness(self, cells: Array | slice) -> Array:
        """For some cells, how near the fields come to their limit."""


@dataclass(eq=False)
class Bound(ABC):
    """A proof by fields on a mesh of triangles.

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

    def prove(
        self, claim: float, share: tuple[int, int], largest: Callable[[float], float]
    ) -> tuple[float, str]:
        cells = np.arange(len(self.mesh.cells))[share[0] :: share[1]]
        ratios = self.sharp_ratios(cells, claim)
        mine = float(ratios.max(initial=0))
        worst = largest(math.inf if math.isnan(mine) else mine)
        where = f" in cell {cells[ratios.argmax()]}" if len(cells) else ""
        cause = f"the potentials reach {self.scale * mine:.9g} times their limit{where}"
        return self.bound(worst), cause

    def tightness(self, cells: Array | slice) -> Array:
        return self.scale * self.ratios(np.arange(len(self.mesh.cells))[cells])

    def bound(self, ratio: float) -> float:
        """No network costs less, given the largest of all cells' ratios."""
        if not ratio > 0:
            return 0.0
        proven = self.value / ratio * self.unit * (1 - 64 * EPS)
        return max(float(proven - self.detours * (1 + 1e-11)), 0.0)


def normalised(potentials: Array, scale: float | None = None) -> tuple[Array, float]:
    """Potentials over a power of two, so that the largest is near 1, and that power.

    For a part of them, the power of the whole is given as `scale`.
    Any potentials prove something, so those whose differences could underflow may become zero.
    """
    scale = scale or power_of_two(np.abs(potentials).max(initial=0))
    scaled = potentials / scale
    return np.where(np.abs(scaled) < _NEGLIGIBLE, 0.0, scaled), scale
