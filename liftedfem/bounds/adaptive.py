"""Rounds of solving and refining, each of which may raise the bound."""

from typing import Any

import numpy as np

from liftedfem.bounds.admm import BATCH, Iterate
from liftedfem.bounds.confirming import confirm
from liftedfem.bounds.kind import Kind
from liftedfem.model.arrays import State
from liftedfem.model.errors import Stopped
from liftedfem.runtime.petsc import log_event

_SETTLED = 0.3
"""The share of the gap by which a round's values may still differ, if more steps would not help."""
_WORTH_POLISHING = 1 / 50
"""Closing phases go on while they may gain this share of what the value lacks to the goal."""
_CHEAP = 0.3
"""The work that is done before the bound may count as stalled."""
_DEAR = 3.0
"""The work from which further rounds have to promise all that is missing."""
_GRACE = 0.1
"""The work that is done whatever the clock says, since a first round beats every other bound."""
_ENDING, _MOST_RESERVE = 20, 0.2
"""The batches' worth of time that ending a round takes, and its largest share of the time limit."""
_LONG_STEP = 0.01
"""After a step of so many nominal seconds the clock is asked, and not only after a batch."""
_PROVING = 20
"""The steps' worth of time that making a certificate takes, until that has been measured."""


class AdaptiveLoop:
    """Raises one kind of bound, at unit scale. All is collective.

    Args:
        kind: The kind.
        state: An earlier `best` to go on from.
        begun: Whether the kind already has its space and its start.

    Attributes:
        bound: The best bound so far.
        best: This rank's share of the certificate that gives it, in the user's units.
        estimate: What refining could add to the bound, within a factor of about two.
        late: Whether the last round was hurried to its end, by the clock or a signal.
        work: The work so far in seconds of a nominal core, which is the same on every run.
    """

    def __init__(self, kind: Kind[Any], state: State | None = None, begun: bool = False) -> None:
        self.kind, self._control, unit = kind, kind.proof.control, kind.unit
        self.bound, self.estimate, self.work = 0.0, np.inf, 0.0
        self.best, self.late = state, False
        self._effort, self._settled = 1, False
        self._repeated = self._idle = False
        self._trail: list[tuple[float, float]] = []
        if not begun:
            kind.begin(state)
        if state is not None:
            self.bound = confirm(kind.proof, kind.held(state)) / unit.cost_scale

    @log_event("BoundIterate")
    def solve(self, upper: float, goal: float) -> None:
        """Do one round, given the best known cost and the bound that is wanted."""
        kind, before = self.kind, self.bound
        self._control.check()
        iterate = kind.iterate()
        try:
            values = self._round(iterate, goal)
        except Stopped:
            values, self.late = None, True
        # Not in a `finally`: closing is collective, and an error may be one rank's alone.
        iterate.close()
        del iterate
        repeated, self._repeated, self._idle = self._repeated, False, False
        if values is None or self.bound >= goal:
            return
        self._settled = bool(np.ptp(values[-3:]) < _SETTLED * (upper - self.bound))
        self._idle = repeated and self.bound - before < kind.schedule.least_gain * (upper - before)
        self.estimate = np.inf if self.late else kind.estimate()
        self._trail.append((kind.cell_count * self._effort, self.bound))

    def stalled(self, goal: float) -> bool:
        """Whether further rounds promise too little of what is missing to the goal.

        The error falls at least in proportion to the cells' size, so all further rounds together
        gain no more than the last fourfold growth did. The dearer rounds get, the more they have
        to promise.
        """
        if self._settled and self.estimate < (goal - self.bound) / self.kind.patience:
            return True
        if not self._trail or self.work < _CHEAP:
            return False
        size = self._trail[-1][0]
        earlier = [bound for then, bound in self._trail if 4 * then <= size]
        promise = self.bound - earlier[-1] if earlier else np.inf
        if self._settled:
            promise = min(promise, 3 * self.estimate)
        return promise < (goal - self.bound) * min(self.work / _DEAR, 2)

    @log_event("BoundRefine")
    def enrich(self, goal: float) -> bool:
        """Let the kind enlarge its space at once, and say whether it has."""
        if enriched := self.kind.enrich(goal - self.bound):
            self._trail.clear()
        return enriched

    @log_event("BoundRefine")
    def advance(self) -> str | None:
        """Prepare the next round, with more steps or a finer space. Or say what prevents it."""
        if not (self._settled or self._idle) and self._effort < self.kind.schedule.most_effort:
            self._effort, self._repeated = 2 * self._effort, True
            return None
        self._effort = max(self._effort // 2, 1)
        return self.kind.refine()

    def _round(self, iterate: Iterate, goal: float) -> list[float] | None:
        """The value after each warm phase and then the bound, or None if the round is given up."""
        kind, schedule = self.kind, self.kind.next_schedule()
        values = []
        for penalty, batches in schedule.cold + schedule.warm:
            self._phase(iterate, penalty, batches)
            values.append(iterate.value() - kind.allowance)
        if not self._control.expired() and kind.recover(iterate):
            self._settled = False
            return None
        if self._control.reason == "interrupted" and self.best is not None:
            return None
        self._make_sure_of_time(iterate)
        # A high penalty blurs the multipliers, so the next round starts from here.
        kind.remember(iterate)

        reached = 0.0
        for penalty, batches in schedule.closing:
            self._phase(iterate, penalty, batches)
            value = iterate.value() - kind.allowance
            self._make_sure_of_time(iterate)
            with self._control.timed("proving", _PROVING * iterate.step_seconds):
                last, (reached, share) = reached, iterate.proven()
            reached -= kind.allowance
            if reached > self.bound:
                self.bound, self.best = reached, share
            polished = value - reached < (goal - value) * _WORTH_POLISHING
            polished |= value < goal and abs(reached - last) < (goal - value) * _WORTH_POLISHING
            if reached >= goal or polished or (self.work > _GRACE and self._control.expired()):
                break
        return [*values, reached]

    def _make_sure_of_time(self, iterate: Iterate) -> None:
        """Raise `Stopped` if it is too late to make a large certificate."""
        seconds = self._control.expected("proving", _PROVING * iterate.step_seconds)
        if iterate.step_seconds > _LONG_STEP and self._control.overdue(seconds):
            raise Stopped

    def _phase(self, iterate: Iterate, penalty: float, batches: int) -> None:
        """Do a phase's batches, or a single one once the time left is needed to end the round."""
        control = self._control
        for _ in range(batches * self._effort):
            if self.work > _GRACE and control.expired():
                return
            began = control.elapsed
            iterate.batch(penalty, lambda: iterate.step_seconds > _LONG_STEP and control.expired())
            self.work += BATCH * iterate.step_seconds
            reserve = min(_ENDING * (control.elapsed - began), _MOST_RESERVE * control.time_limit)
            self.late = self.late or (self.work > _GRACE and control.expired(reserve))
            if self.late:
                return
