"""Having the verifier confirm a bound in the time that there is.

A large certificate takes longer to check than a signal leaves. So earlier, smaller rounds are kept
in hand, and a long run has one of them confirmed now and then. In the end the result gets the best
round whose check fits, and the checkpoint keeps the very best for a run that resumes.
"""

import math
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from mpi4py import MPI

from liftedfem.bounds.certificate import UNCLAIMED
from liftedfem.bounds.proof import Held, Proof
from liftedfem.model.arrays import State
from liftedfem.model.errors import Stopped
from liftedfem.runtime.control import Control
from liftedfem.runtime.petsc import log_event
from liftedfem.verify import Rejected
from liftedfem.verify.effort import watched

if TYPE_CHECKING:
    from liftedfem.bounds.adaptive import AdaptiveLoop

_JOB = "checking"
_CHECKING_PER_BYTE = 1e-7
"""Nominal seconds. The kinds differ, which the first check of each corrects."""
_BRIEF = 0.05
"""A check of so few nominal seconds is made whatever the clock says."""
_LEAST_PAUSE, _PAUSE_PER_CHECK = 5.0, 25
"""The time before a check on the way, in seconds and as a multiple of the check's own."""
_MARGIN = 1.5
"""The factor on the reserve, since the round under way may have a larger certificate."""
_HOPE = 1 / 3
"""With no smaller round to fall back on, a check is tried if this share of its estimate fits."""
_GROWTH = 2
"""An earlier round stays in hand only if it is so many times larger than the one before it."""


class _Round(NamedTuple):
    """A bound at unit scale, this rank's share of its certificate, and the time of its check."""

    bound: float
    share: State
    nominal: float


class Confirmer:
    """Turns the rounds of one loop into confirmed bounds. All is collective."""

    def __init__(self, loop: "AdaptiveLoop") -> None:
        self._loop, self._kind, self._proof = loop, loop.kind, loop.kind.proof
        self._control = self._proof.control
        self._rounds: list[_Round] = []
        self._newest = self._nominal = 0.0
        self._last_check = self._control.elapsed
        self._has_confirmed = loop.best is not None

    def keep_up(self) -> None:
        """After a round: confirm what the time so far pays for, and reserve time for the rest."""
        control = self._control
        self._take_round()
        pause = control.elapsed - self._last_check
        pace = _PAUSE_PER_CHECK * control.expected(_JOB, 1.0)
        paid = [each for each in self._rounds if pace * each.nominal < pause]
        if count := control.comm.bcast(len(paid) if pause > _LEAST_PAUSE else 0):
            self._confirm(self._rounds[count - 1])
            del self._rounds[:count]
            self._last_check = control.elapsed
        control.reserve(_JOB, _MARGIN * self._nominal)

    def finish(self) -> None:
        """Confirm the best round whose check fits, and say so if that is not the very best."""
        self._take_round()
        missed = 0.0
        for candidate in reversed(self._rounds):
            with suppress(Stopped):
                self._confirm(candidate)
                break
            missed = max(missed, candidate.bound)
        if missed:
            self._proof.late = True
            self._proof.notes.append(
                f"The last round reached a gap of {100 * (1 - missed / self._proof.upper):.3g} %, "
                "but there was no time to check it. A run that resumes its checkpoint does that."
            )

    def _take_round(self) -> None:
        """Take the loop's best certificate in hand, if it is new."""
        bound, share = self._loop.bound, self._loop.best
        if share is None or bound <= self._newest:
            return
        nominal = self._control.comm.allreduce(checking_time(_bytes(share)), MPI.SUM)
        if len(self._rounds) > 1 and self._rounds[-1].nominal < _GROWTH * self._rounds[-2].nominal:
            self._rounds.pop()
        self._rounds.append(_Round(bound, share, nominal))
        self._newest, self._nominal = bound, nominal

    def _confirm(self, candidate: _Round) -> None:
        """Take a round's bound, as far as the solver and the verifier both find it."""
        proof, kind = self._proof, self._kind
        news = candidate.bound * (1 - 2 * UNCLAIMED) > proof.lower
        if not (news and (self._has_confirmed or kind.worth_keeping(candidate.bound))):
            return
        hope = _HOPE if candidate is self._rounds[0] else 1.0
        _make_sure_of_time(proof.control, hope * candidate.nominal)
        try:
            claim = candidate.bound * proof.unit.cost_scale
            confirm(proof, kind.held(candidate.share), claim, hope)
            self._has_confirmed = True
        except Rejected as cause:
            proof.stop_reason = f"the verifier refused it ({cause})"


@log_event("BoundVerify")
def confirm(proof: Proof, certificate: Held, claim: float = math.inf, hope: float = _HOPE) -> float:
    """Offer the proof what the verifier finds, up to a claim, and return it. Collective.

    Both are in the user's units. The check needs time for the share `hope` of its estimate.

    Raises:
        Rejected: If this is no certificate for the problem.
        Stopped: If the check was not begun or given up, since it would end too late.
    """
    control, nominal = proof.control, checking_time(certificate.size)
    _make_sure_of_time(control, hope * nominal)
    end = control.elapsed + control.expected(_JOB, hope * nominal)

    def watch() -> None:
        if nominal > _BRIEF and control.overdue_here(max(end - control.elapsed, 0.0)):
            raise Stopped

    with control.timed(_JOB, nominal), watched(watch):
        bound = min(certificate.bound(proof.unit.problem, control.comm), claim)
    proof.offer(bound * (1 - UNCLAIMED), certificate)
    return bound


def _make_sure_of_time(control: Control, nominal: float) -> None:
    """Release the reserve for a check, and raise `Stopped` if the check does not fit."""
    control.reserve(_JOB, 0.0)
    if nominal > _BRIEF and control.overdue(control.expected(_JOB, nominal)):
        raise Stopped


def checking_time(size: int) -> float:
    """The nominal seconds that the verifier takes for a certificate of so many bytes."""
    return _CHECKING_PER_BYTE * size


def _bytes(arrays: State) -> int:
    return sum(array.nbytes for array in arrays.values())
