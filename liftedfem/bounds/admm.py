"""The alternating direction method of multipliers, for every kind of bound."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from liftedfem.model.arrays import Floats, State
from liftedfem.runtime.jit import inlined
from liftedfem.runtime.lanes import store

BATCH = 10
"""Steps between two looks at all constraints. In between, only the listed ones are projected on."""


class Iterate(ABC):
    """Maximises c·Ψ subject to q = ∇Ψ and q ∈ K on every cell of one mesh. All is collective.

    Let Ω be the cells' conductances times the penalty, and u the multiplier over Ω. A step is

        z = ∇Ψ + u,   q = Π_K(z),   u = z − q,   ∇ᵀΩ∇ Ψ = c + ∇ᵀΩ(q − u).

    Attributes:
        penalty: The present factor on the conductances. Only `batch` changes it.
        step_seconds: The time of a step on a nominal core. It is the same on every run and rank.
    """

    penalty = 1.0
    step_seconds: float

    def batch(self, penalty: float, stop: Callable[[], bool] = lambda: False) -> None:
        """Do `BATCH` steps with that penalty, or fewer if `stop` says so on all ranks."""
        if penalty != self.penalty:
            for multipliers in self.scaled_multipliers():
                multipliers *= self.penalty / penalty
            self.penalty = penalty
        self.screen()
        for _ in range(BATCH):
            self.step()
            if stop():
                break

    @abstractmethod
    def scaled_multipliers(self) -> list[np.ndarray]:
        """Views of all arrays that hold multipliers divided by the penalty."""

    @abstractmethod
    def screen(self) -> None:
        """List the constraints that the coming steps project on."""

    @abstractmethod
    def step(self) -> None:
        """Project each cell on its listed constraints, and solve for the next field."""

    @abstractmethod
    def value(self) -> float:
        """What the field would prove if it met all constraints."""

    @abstractmethod
    def proven(self) -> tuple[float, State]:
        """What the field does prove, and this rank's share of the certificate that shows it."""

    def close(self) -> None:  # noqa: B027
        """Free the operators, which would otherwise meet the next round's in memory."""


@inlined
def update_multiplier(u: Floats, at: int, z: Any, q: Any) -> Any:
    """Store u = z − q in one row of lanes, and return q − u, which the next field is fitted to."""
    store(u, at, z - q)
    return q + q - z


@inlined
def overshoot(x: Any, y: Any, limit: Any) -> Any:
    """The share of the vector (x, y) that lies beyond the limit, in single precision."""
    square = x * x + y * y
    return np.float32(1) - limit / np.sqrt(square) if square > limit * limit else np.float32(0)
