"""What a set of moves gives the search, which knows nothing else of its solutions."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.model.flows import RelaxedFlow
from liftedfem.model.problem import Problem
from liftedfem.model.units import UnitProblem
from liftedfem.network.graph import Network
from liftedfem.runtime.ranks import Comm, size_of

NOWHERE: Floats = np.empty((0, 2))


class Team(NamedTuple):
    """The ranks of a search, and their clock.

    Attributes:
        stop: Whether this rank wants to stop.
        comm: The ranks.
        seconds: How long a search that begins now should take at most, on idle cores. Collective.
    """

    stop: Callable[[], bool] = lambda: False
    comm: Comm = None
    seconds: Callable[[], float] = lambda: math.inf

    def stopped(self, done: bool = False) -> bool:
        """Whether any rank is done or wants to stop. Collective."""
        done = self.stop() or done
        return done if self.comm is None else any(self.comm.allgather(done))

    def shared[T](self, tasks: Sequence[Callable[[], T]]) -> list[T]:
        """The outcomes of tasks, which the ranks take in turn. Collective."""
        if self.comm is None or (size := size_of(self.comm)) == 1:
            return [task() for task in tasks]
        outcomes = self.comm.allgather([task() for task in tasks[self.comm.rank :: size]])
        return [outcomes[k % size][k // size] for k in range(len(tasks))]


class Plan(NamedTuple):
    """How much work a search does. The moves choose its unit, such as a trial move.

    Attributes:
        chain_work: That of all chains together. With 0 there are none.
        chains: How many hot chains a full search runs. A brief one runs two for each start.
        batches, width: How many batches of windows follow, and how many windows each has. More
            ranks than `width` anneal one window each.
        window_work: What each window is given.
        patience: Unless it is 0, the batches end once so many in a row have gained next to nothing.
    """

    chain_work: float = 0.0
    chains: int = 0
    batches: int = 0
    width: int = 8
    window_work: float = 0.0
    patience: int = 0


class Window(NamedTuple):
    """The part of a solution that serves about `size` terminals round a point."""

    centre: Floats
    size: int


class Fitted[S](NamedTuple):
    """What the moves make of a user's network.

    Attributes:
        solutions: Valid solutions that resemble it. There may be none.
        changes: The places (m, 2) where the problem has changed since, in unit coordinates.
        valid: The network itself, if it solves the problem. No dearer one is then returned.
    """

    solutions: Sequence[S] = ()
    changes: Floats = NOWHERE
    valid: Network | None = None


class Moves[S](ABC):
    """The ways to make and change solutions S of the problems that one kind of ground poses.

    Solutions are always valid, are never changed in place, and can be pickled. `rounded`, `chain`
    and `window` run on one rank: they may ask `team.stop`, and must change nothing in the moves.
    All ranks call the other methods with the same arguments, and must get the same answers.

    A *heat* is a temperature in a unit of the moves' choice, in which trunks melt at about 1/2.
    """

    def __init__(self, unit: UnitProblem, team: Team) -> None:
        self.unit, self.team = unit, team

    @staticmethod
    @abstractmethod
    def covers(problem: Problem) -> bool:
        """Whether these moves can search for the problem's networks."""

    @abstractmethod
    def first_solutions(self, effort: float, seed: int) -> list[S]:
        """Starts for the hot chains. There is at least one, however early the team stops."""

    @abstractmethod
    def rounded(self, flow: RelaxedFlow) -> S:
        """A solution that follows a relaxation's flow."""

    @abstractmethod
    def fitted(self, network: Network) -> Fitted[S]:
        """Solutions that follow a network in the user's units, which need not fit the problem."""

    @abstractmethod
    def objective(self, solution: S) -> float:
        """The cost and the forgone revenue, in units of `unit.cost_scale`. It is asked often."""

    @abstractmethod
    def network(self, solution: S) -> Network:
        """A solution in the user's units."""

    @abstractmethod
    def plan(self, effort: float, thorough: bool, hints: Floats) -> Plan:
        """The work of a full search, or of a brief one near its starts and hints."""

    @abstractmethod
    def chain(self, start: S, heat: float, work: float, seed: int) -> S:
        """Warm a whole solution and cool it again. The outcome may be dearer."""

    def hot_chain(self, start: S, heat: float, work: float, seed: int) -> S:
        """A `chain` of a full search, which need keep nothing of its start."""
        return self.chain(start, heat, work, seed)

    def windows(
        self, best: S, hints: Floats, count: int, random: np.random.Generator
    ) -> list[Window]:
        """Where the next batch works. With no windows, the batches end."""
        centres = self.unit.points[random.integers(len(self.unit.points), size=count)]
        return [Window(centre, len(self.unit.points)) for centre in centres]

    @abstractmethod
    def window(self, start: S, window: Window, heat: float, work: float, seed: int) -> S:
        """Like `chain`, within a window."""

    @abstractmethod
    def fused(self, solutions: Sequence[S]) -> S:
        """A solution made of the best parts of several. It is no dearer than any of them."""

    def polished(self, solution: S, fine: bool) -> S:
        """The solution after a descent: a quick one after each batch, a fine one after a phase."""
        return solution

    def constructed(self, best: S, met: Sequence[S], hints: Floats, seed: int) -> list[S]:
        """Solutions that another method than annealing builds from the chains' outcomes."""
        return []

    def standard_form(self) -> "Moves[S]":
        """The moves with which a full search begins, if copies of a problem share a form."""
        return self

    def restored(self, solution: S) -> S:
        """For the moves of a standard form: their solution as one of the problem itself."""
        return solution
