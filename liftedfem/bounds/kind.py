"""What a kind of bound supplies to the one adaptive loop.

Every kind maximises a linear function over a space of fields, subject to a convex constraint on
each cell. Bounds are at unit scale here, meshes and stored forms are in the user's units, and all
methods but `covers` are collective.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

from mpi4py import MPI

import numpy as np

from liftedfem.bounds.admm import Iterate
from liftedfem.bounds.certificate import Certificate
from liftedfem.bounds.proof import Held, Proof
from liftedfem.model.arrays import State
from liftedfem.model.flows import RelaxedFlow
from liftedfem.model.problem import Problem
from liftedfem.runtime.memory import available_bytes

_MEMORY_SHARE = 0.6
"""The share of the available memory that a bound may take, which leaves room for checking it."""

type Phases = tuple[tuple[float, int], ...]
"""Pairs of the ADMM's penalty and a number of batches of steps."""


def memory_limit(comm: MPI.Intracomm) -> float:
    """The bytes up to which a bound may grow, on all ranks together."""
    return _MEMORY_SHARE * available_bytes(comm) * comm.size


def gathered(comm: MPI.Intracomm, share: State) -> State:
    """Each array whole on every rank, from the ranks' shares of its rows."""
    return {key: np.concatenate(comm.allgather(rows)) for key, rows in share.items()}


class Schedule(NamedTuple):
    """The phases of a round. A high penalty trades progress for feasibility.

    Attributes:
        cold: Come first while the field has yet to grow.
        warm: Raise the value. There are at least two.
        closing: Make the field feasible. A bound is taken after each.
        least_gain: The share of the gap that twice the steps must close in the same space. If they
            do not, the space is refined although the iteration has not settled.
        most_effort: The largest multiple of those batches that a round may take.
    """

    cold: Phases
    warm: Phases
    closing: Phases
    least_gain: float = 0.0
    most_effort: int = 32

    def continued(self) -> "Schedule":
        """For a start that is nearly a solution: no cold phases, and half of each warm one."""
        halves = tuple((penalty, -(-batches // 2)) for penalty, batches in self.warm)
        return self._replace(cold=(), warm=halves)


class Kind[I: Iterate](ABC):
    """A kind of bound for one problem. It holds the space, and the start of the next round.

    Attributes:
        name: As the checkpoint states it.
        schedule: The phases of its rounds.
        grown: Whether a round has been begun from the present start.
        allowance: What the verifier will take off the bound, for detours and rounding.
        patience: It gives way at once if the bound lacks more than so many times its `estimate`.
    """

    name: str
    schedule: Schedule
    grown = False
    allowance: float = 0.0
    patience: float = np.inf

    def __init__(self, proof: Proof) -> None:
        self.proof, self.unit, self.comm = proof, proof.unit, proof.control.comm

    @staticmethod
    @abstractmethod
    def covers(problem: Problem) -> bool:
        """Whether the kind's theorem holds for the problem's terminals, cost and ground."""

    @classmethod
    def made(cls, proof: Proof, state: State | None = None) -> Self | None:
        """The kind for a problem that it covers, or None if that is too large.

        Args:
            proof: The problem and its best network.
            state: The checkpoint that `begin` will get.
        """
        return cls(proof)

    @property
    @abstractmethod
    def cell_count(self) -> int:
        """The number of cells on all ranks."""

    @abstractmethod
    def begin(self, state: State | None) -> None:
        """Make the first space, or take the space and the field from a share that `proven` gave."""

    @abstractmethod
    def iterate(self) -> I:
        """The operators on the present space, with the remembered start."""

    @abstractmethod
    def remember(self, iterate: I) -> None:
        """Keep the field and the multipliers, for the estimate and as the next round's start."""

    @abstractmethod
    def estimate(self) -> float:
        """What `refine` could add to the bound in the end. It is asked once after each round."""

    @abstractmethod
    def refine(self) -> str | None:
        """Enlarge the space, since more steps no longer help. Or say what prevents that."""

    @abstractmethod
    def flow(self) -> RelaxedFlow:
        """The remembered multipliers as a flow for the search, the same on all ranks."""

    @abstractmethod
    def certificate(self, share: State) -> Certificate:
        """The whole certificate on every rank, from the shares that `proven` gave."""

    def held(self, share: State) -> Held:
        """The certificate in the form in which it is checked, and kept until the proof ends."""
        return self.certificate(share)

    def next_schedule(self) -> Schedule:
        """The phases of the round that now begins."""
        grown, self.grown = self.grown, True
        return self.schedule._replace(cold=()) if grown else self.schedule

    def continued(self, proof: Proof) -> Self | None:
        """The kind for the same site under another cost, begun where this one has ended.

        It is None if the kind has to start afresh.
        """
        return None

    def recover(self, iterate: I) -> bool:
        """If the iteration has diverged and a safer one exists, switch to it and say so."""
        return False

    def enrich(self, missing: float) -> bool:
        """Enlarge the space at once if that best gains what the bound is missing, and say so."""
        return False

    def wants_search(self, bound: float, stalled: bool) -> bool:
        """Whether to search along the `flow` after a round that has left the gap open."""
        return True

    def worth_keeping(self, bound: float) -> bool:
        """Whether its certificate for that bound should replace a weaker one."""
        return True
