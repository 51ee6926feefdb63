"""The first stage: solve the paper's lifted problem, and read flows from it."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

from liftedfem.lifting import LiftedSolution, start
from liftedfem.lifting.datum import MOST_LAYERS, Unliftable
from liftedfem.lifting.flow import threshold_flows
from liftedfem.lifting.limits import LARGE, ROUNDING, SAVING
from liftedfem.lifting.loop import adapt_under
from liftedfem.lifting.repricing import repriced
from liftedfem.lifting.scope import hull_covers
from liftedfem.lifting.sharpening import SHARP_GAP, sharpen_under
from liftedfem.lifting.solution import handle_of
from liftedfem.lifting.steps import DISCRETE_GAP, most_iterations, solve_under
from liftedfem.model.arrays import State
from liftedfem.model.errors import InputError, Stopped
from liftedfem.model.flows import RelaxedFlow
from liftedfem.model.problem import Problem
from liftedfem.model.statement import fingerprint
from liftedfem.model.units import UnitProblem
from liftedfem.runtime.control import Control
from liftedfem.runtime.petsc import log_event

RESOLUTION, _COARSE_RESOLUTION = 64, 16
_WEIGHTED_RESOLUTION = 32
"""The default on ground with regions, whose borders add cells and make most terminals interior."""

_MANY_TERMINALS, _MANY_LEVELS = 64, 100
"""With more, the default is the coarse one: a column's work grows with their square."""
_THRESHOLDS = (0.5, 0.3, 0.7, 0.15, 0.85)
"""Several, since v mixes networks that are nearly tied."""
_MORE_THRESHOLDS = (0.4, 0.6, 0.22, 0.78, 0.08, 0.92, 0.45, 0.55)
"""Further thresholds for a v that is not binary."""
_BINARY = 0.95
"""The share of the area on which v must be binary for there to be no note."""
_SHARPENING_TIME = 0.5
"""Sharpening begins only if this share of the lifted solve's time is left."""
_NOT_TIGHT = 0.02
"""The share by which the lifted energy may lie below the proven bound without a note."""


class Lifting:
    """The lifted solve of one call of `solve`. All methods are collective.

    Args:
        problem, control: Those of the call.
        gap: The discrete gap that the user has asked for, if any.

    Attributes:
        solution: The lifted solution, or None if there is none yet or the stage was skipped.
        notes: What the result should say about it.
    """

    def __init__(self, problem: Problem, control: Control, gap: float | None = None) -> None:
        self._problem, self._control, self._gap = problem, control, gap
        self._may_sharpen = False
        self._first: LiftedSolution | None = None
        self.solution: LiftedSolution | None = None
        self.notes: list[str] = []

    @property
    def mixed(self) -> bool:
        """Whether there is a solution, and its v is a mixture of networks."""
        return self.solution is not None and self.solution.binary_fraction < _BINARY

    def start_from(self, neighbour: LiftedSolution) -> None:
        """Begin with the grid and the fields that the same site has under another cost."""
        self._first = repriced(neighbour, self._problem.cost)

    def solve(
        self,
        given: LiftedSolution | None,
        resolution: int | None,
        state: State | None,
        on_round: Callable[[State], None],
    ) -> None:
        """Solve from the user's solution or a checkpoint's state, if there is one."""
        if given is not None:
            _check_fit(given, self._problem, self._control.comm)
        try:
            self.solution, wanted = self._solved(given, resolution, state, on_round)
        except Unliftable as cause:
            self.notes.append(f"The lifted solve was skipped: {cause}.")
            return
        except Stopped:
            self.notes.append("The lifted solve was skipped: there was no time for its first grid.")
            return
        self._control.reserve("saving v", SAVING * self.solution.unknowns, extra=True)
        self.solution._handle.retire()
        self.notes += self.solution.notes
        size, gap = self.solution.cell_size, self.solution.discrete_gap
        # The user's own solution is shown as it is, unless it was to be refined.
        self._may_sharpen = size <= wanted < np.inf
        if size > wanted or gap > (self._gap or DISCRETE_GAP):
            self.notes.append(
                f"The lifted solve stopped short, at cell size 1/{1 / size:.0f} and a discrete gap "
                f"of {100 * gap:.2g} %. The bound does not rest on it."
            )

    def round(self, unit: UnitProblem, rounding: Callable[[list[RelaxedFlow]], float]) -> None:
        """Cut the solution at several thresholds, which the ranks share out, and note the cost.

        Args:
            unit: The point masses that the flows are to carry.
            rounding: Takes each rank's flows, and returns the cost of the best network in them.
        """
        if (solution := self.solution) is None:
            return
        seconds = self._control.expected("rounding", ROUNDING * solution.unknowns)
        if solution.unknowns > LARGE and self._control.overdue(seconds):
            self.notes.append("There was no time to read a network from the lifted solution.")
            return
        thresholds = _THRESHOLDS + (_MORE_THRESHOLDS if solution.binary_fraction < _BINARY else ())
        cuts = threshold_flows(solution, thresholds, unit)
        with log_event("NetworkRound"):
            cost = rounding([RelaxedFlow(cut[0][:, 1], *cut) for cut in cuts])
        self.solution = replace(solution, rounded_cost=cost)

    def sharpen(
        self, network: Any, unit: UnitProblem, rounding: Callable[[list[RelaxedFlow]], float]
    ) -> None:
        """If v is a mixture, try to choose this network from it, and note what came of that.

        Args:
            network: The best network, in the user's units.
            unit, rounding: As in `round`.
        """
        mixed, control = self.solution, self._control
        if mixed is None or mixed.binary_fraction >= _BINARY:
            return
        sharp, reserve = mixed, _SHARPENING_TIME * control.seconds.get("lifted", 0.0)
        if self._may_sharpen and not len(mixed._unit.lines) and not control.expired(reserve):
            with contextlib.suppress(Unliftable, Stopped):
                sharp = sharpen_under(control, mixed, network, self._gap or SHARP_GAP)
        if sharp.binary_fraction < _BINARY:
            self.notes.append(
                f"The lifted solution v was not binary on {1 - mixed.binary_fraction:.0%} of the "
                "domain: it mixes fluxes whose costs it could not tell apart."
            )
            return
        self.solution = sharp
        sharp._handle.retire()
        self.round(unit, rounding)
        self.notes.append(
            f"The lifted solution first mixed networks on {1 - mixed.binary_fraction:.0%} of the "
            "domain. It went on from the best network found, and solves the lifted problem to a "
            f"discrete gap of {100 * sharp.discrete_gap:.2g} %."
        )
        control.report(f"lifting: sharpened, discrete gap {100 * sharp.discrete_gap:.2g} %")

    def compare(self, lower_bound: float) -> None:
        """Note if the lifted energy lies well below a proven bound."""
        if self.solution and self.solution.energy < lower_bound * (1 - _NOT_TIGHT):
            self.notes.append(
                "The lifted problem is not tight here: its energy is "
                f"{1 - self.solution.energy / lower_bound:.1%} below the proven bound."
            )

    def _solved(
        self,
        given: LiftedSolution | None,
        resolution: int | None,
        state: State | None,
        on_round: Callable[[State], None],
    ) -> tuple[LiftedSolution, float]:
        """The solution, and the cell size that it was to reach."""
        problem, control = self._problem, self._control
        if given is not None and resolution is None:
            if np.isnan(given.energy) or given.discrete_gap > (self._gap or np.inf):
                gap = self._gap or DISCRETE_GAP
                given = solve_under(control, given, gap, most_iterations(gap))
            return given, np.inf
        first = given or self._first
        first = first or self._start(problem, min(resolution or RESOLUTION, MOST_LAYERS))
        if resolution is None:
            many = len(problem.points) > _MANY_TERMINALS or len(first.levels) > _MANY_LEVELS
            usual = _WEIGHTED_RESOLUTION if problem.ground.regions else RESOLUTION
            resolution = _COARSE_RESOLUTION if many else usual
        if state is not None:
            first = LiftedSolution.from_state(problem, state, control.comm)
            control.report(f"lifting: resumed at cell size 1/{1 / first.cell_size:.0f}")
        last = adapt_under(control, first, resolution, self._gap, lambda end: on_round(end.state()))
        return last, 1 / resolution

    def _start(self, problem: Problem, layers: int) -> LiftedSolution:
        """The first grid: on the problem's domain, or else on the hull, which has fewer cuts."""
        try:
            return start(problem, layers=layers, comm=self._control.comm)
        except Unliftable as cause:
            if not hull_covers(problem):
                raise
            first = self._start(problem.with_domain(None), layers)
            self.notes.append(f"The lifted solve used the hull in place of the domain: {cause}.")
            return first


def _check_fit(lifted: LiftedSolution, problem: Problem, comm: MPI.Intracomm) -> None:
    """Refuse a lifted solution for other sources, sinks, costs or ranks."""
    handle, masses = handle_of(lifted), problem.total_mass * np.linspace(0, 1, 9)
    other = handle.unit.problem
    # A cost that was a function comes back from a file as a table, which is slightly lower.
    priced = np.allclose(other.cost(masses), problem.cost(masses), rtol=1e-3, atol=0)
    if not priced or fingerprint(other) != fingerprint(problem):
        raise InputError("lifted= must be a lifted solution of the same problem")
    if MPI.Comm.Compare(handle.comm, comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("lifted= must live on the same ranks as the solve")
