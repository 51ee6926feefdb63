"""What a kind of bound supplies to the one ADMM and the one adaptive loop.

Every kind maximises a linear function over a space of fields, subject to a convex constraint on
each cell. Bounds are at unit scale here, meshes and stored forms are in the user's units, and all
methods are collective.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from liftedfem.bounds.certificate import Certificate
from liftedfem.mesh import Refinement, Triangulation
from liftedfem.model.arrays import Floats, State
from liftedfem.model.flows import RelaxedFlow

type Phases = tuple[tuple[float, int], ...]
"""Pairs of a stiffness, which multiplies the ADMM's penalty, and a number of batches of steps."""


def gathered(comm: MPI.Intracomm, share: State) -> State:
    """Each array whole on every rank, from the ranks' shares of its rows."""
    return {key: np.concatenate(comm.allgather(rows)) for key, rows in share.items()}


class Schedule(NamedTuple):
    """The phases of a round. A stiff penalty trades progress for feasibility.

    Attributes:
        cold: Precede the very first round.
        warm: Raise the value. There are at least two.
        stiff: Make the field feasible. A bound is taken after each.
        least_gain: The share of the gap that twice the steps must close on the same mesh. If they
            do not, the mesh is refined although the iteration has not settled.
    """

    cold: Phases
    warm: Phases
    stiff: Phases
    least_gain: float = 0.0


class Iterate(ABC):
    """The ADMM's field and multipliers on one mesh, which begin at stiffness 1.

    Attributes:
        step_seconds: The time of a step on a nominal core. It is the same on every run and rank.
    """

    step_seconds: float

    @abstractmethod
    def screen(self) -> None:
        """List the constraints that the coming steps project on."""

    @abstractmethod
    def project(self, stiffness: float) -> None:
        """Project each cell on its constraints, update the multipliers, and assemble the loads."""

    @abstractmethod
    def solve(self) -> None:
        """Find the next field of the space from those loads."""

    @abstractmethod
    def rescale(self, factor: float) -> None:
        """Multiply the scaled multipliers, because the stiffness is divided by that factor."""

    @abstractmethod
    def value(self) -> float:
        """What the field would prove if it met all constraints."""

    @abstractmethod
    def proven(self) -> tuple[float, State]:
        """What the field proves once it is made feasible, and this rank's share of that field."""

    def close(self) -> None:  # noqa: B027
        """Free the operators, which would otherwise meet the next mesh's in memory."""


class Kind[I: Iterate](ABC):
    """A kind of bound for one problem. It holds the mesh, and the start of the next round.

    Attributes:
        name: As the result and the checkpoint state it.
        schedule: The phases of its rounds.
        mesh: The present mesh, from `begin` on.
        allowance: What the verifier will take off the bound, for detours and rounding.
    """

    name: str
    schedule: Schedule
    mesh: Triangulation
    allowance: float = 0.0

    @abstractmethod
    def begin(self, state: State | None) -> None:
        """Make the first mesh, or take the mesh and the field from a share that `proven` gave."""

    @abstractmethod
    def iterate(self) -> I:
        """The operators on the present mesh, with the remembered start."""

    @abstractmethod
    def remember(self, iterate: I) -> None:
        """Keep the field and the multipliers, for the indicators and as the next round's start."""

    @abstractmethod
    def indicators(self) -> Floats:
        """Per cell, how much of the bound a finer mesh may gain."""

    @abstractmethod
    def transfer(self, refinement: Refinement) -> None:
        """Take the refined mesh, and carry the start over to it."""

    @abstractmethod
    def bytes_per_cell(self) -> float:
        """The memory of all ranks together."""

    @abstractmethod
    def flow(self) -> RelaxedFlow:
        """The remembered multipliers as a flow for the search, the same on all ranks."""

    @abstractmethod
    def certificate(self, share: State) -> Certificate:
        """The whole certificate on every rank, from the shares that `proven` gave."""

    def recover(self, iterate: I) -> bool:
        """If the iteration has diverged and a safer one exists, switch to it and say so."""
        return False

    def enrich(self, missing: float) -> bool:
        """Enlarge the space on the same mesh if that promises more than refining, and say so.

        Args:
            missing: What the bound lacks to its goal.
        """
        return False
