"""When a run has to stop, and where its progress goes.

A run has two deadlines. *Work*, which improves the result, ends at the time limit or at a signal.
The *ending*, which checks and saves the result, may go on for a few seconds more. Stages reserve
the time that their ending needs, and work ends earlier by whatever does not fit into those seconds.
"""

import functools
import math
import signal
import threading
import time
import timeit
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext

from mpi4py import MPI

from liftedfem.model.errors import InputError, Stopped, checked_number
from liftedfem.runtime.bar import Bar, is_watched
from liftedfem.runtime.petsc import log_stage

_GRACE, _GRACE_SHARE = 3.5, 0.05
"""The ending is overdue so many seconds after a signal, or those and this share after the limit."""
_PLANNED_GRACE = 1.5
"""The part of those seconds that the reserves may count on. The rest allows for wrong estimates."""
_MOST_FOR_EXTRAS = 0.25
"""The largest share of the limit that is kept for parts of the ending that can be left out."""
_BRIEF = 0.1
"""Shorter times say more about overheads than about the machine's speed."""
_GAUGE_TERMS, _GAUGE_SECONDS = 100_000, 0.0045
"""A sum of so many numbers takes a nominal core so long."""


class Control:
    """The communicator, the clock and the interrupt flag of one run.

    Args:
        comm, time_limit, progress, bar: As in `solve`.
        spent: The seconds that the run has taken already, which count towards the limit.

    Attributes:
        interrupted: Set by a signal handler, on any rank.
        reason: ``"interrupted"`` or ``"time_limit"`` once `expired` has said so.
        cut: Whether the time limit, or a stage's share of it, has ended any work on this rank.
        seconds: The time of each stage so far.
    """

    def __init__(
        self,
        comm: MPI.Intracomm = MPI.COMM_WORLD,
        time_limit: float | None = None,
        progress: Callable[[str], None] | None = None,
        bar: bool | None = None,
        spent: float = 0.0,
    ) -> None:
        if time_limit is not None:
            checked_number(time_limit, "the time limit", 0)
        if progress is not None and not callable(progress):
            raise InputError(f"progress must be a function such as print, not {progress!r:.40}")
        if not (bar is None or isinstance(bar, bool)):
            raise InputError(f"bar must be True, False or None, not {bar!r:.40}")
        self.comm = comm
        self.time_limit = math.inf if time_limit is None else time_limit
        self.interrupted = False
        self.reason: str | None = None
        self.cut = False
        self.seconds: dict[str, float] = {}
        self._progress = progress
        self._shows_bars = comm.rank == 0 and (is_watched() if bar is None else bar)
        self._bar: Bar | None = None
        self._start, self._processor_start = time.monotonic() - spent, time.process_time()
        self._spent = self._last_calm = spent
        self._share, self._insisting = 1.0, False
        self._used_up: tuple[float, float] | None = None
        self._reserves: dict[str, float] = {}
        self._extras: dict[str, float] = {}
        self._paces: dict[str, float] = {}

    @property
    def elapsed(self) -> float:
        """Seconds since the run began, on this rank."""
        return time.monotonic() - self._start

    @contextmanager
    def share(self, share: float) -> Iterator[None]:
        """Within the block, time is up once that share of the time for work has passed."""
        self._share = share
        try:
            yield
        finally:
            self._share, self.reason = 1.0, None

    @contextmanager
    def insisting(self, insist: bool = True) -> Iterator[None]:
        """Within the block, only a signal makes `check` raise or the ending `overdue`."""
        before, self._insisting = self._insisting, self._insisting or insist
        try:
            yield
        finally:
            self._insisting = before

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Within the block, SIGINT and SIGTERM only set `interrupted`."""
        previous = {}
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                previous[number] = signal.signal(
                    number, lambda *_: setattr(self, "interrupted", True)
                )
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler or signal.SIG_DFL)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Add the block's time to `seconds`, give it a bar, and make it a stage of PETSc's log."""
        began = self.elapsed
        self._bar = bar = Bar(name, began) if self._shows_bars else None
        with log_stage(name), closing(bar) if bar else nullcontext():
            yield
        self._bar = None
        self.seconds[name] = self.seconds.get(name, 0.0) + self.elapsed - began

    def expected(self, name: str, nominal: float) -> float:
        """The seconds that a job will take here, if it takes so many on an idle core of today.

        That is scaled as it was for the last job of this name that was `timed`, and before the
        first by the core's speed and by how much of it the run has been getting.
        """
        working = max(time.process_time() - self._processor_start, _BRIEF)
        busy = (self.elapsed - self._spent) / working
        return nominal * self._paces.get(name, max(busy, 1.0) * _slowness())

    @contextmanager
    def timed(self, name: str, nominal: float) -> Iterator[None]:
        """Learn from the block how long jobs of this name take here."""
        began = self.elapsed
        yield
        if (taken := self.elapsed - began) > _BRIEF or nominal > _BRIEF:
            self._paces[name] = taken / max(nominal, _BRIEF)

    @contextmanager
    def job(self, name: str, nominal: float) -> Iterator[None]:
        """Work that cannot be cut, and is begun only if it is `expected` to fit. Collective.

        Raises:
            Stopped: On all ranks, if it does not fit.
        """
        self.check(self.expected(name, nominal))
        with self.timed(name, nominal):
            yield

    def reserve(self, name: str, nominal: float, extra: bool = False) -> None:
        """Keep the time that is `expected` for a job of the ending, in place of what it had.

        An `extra` can be left out. Work makes way for it, but the rest of the ending does not.
        """
        (self._extras if extra else self._reserves)[name] = nominal

    def expired_here(self, reserve: float = 0.0) -> bool:
        """Whether this rank wants to stop. For work that one rank does alone."""
        now, end, allotment = self._look(), self._end_of_work(), (self._share, self.time_limit)
        # Estimates move the end both ways, but work that has been dropped must stay so.
        if now >= end:
            self._used_up = allotment
        late = self._used_up == allotment or now + reserve >= end
        self.cut |= late
        return self.interrupted or late

    def expired(self, reserve: float = 0.0) -> bool:
        """Whether any rank wants to stop, or has at most so many seconds left. Collective."""
        urge = self.comm.allreduce(int(self.interrupted) + int(self.expired_here(reserve)), MPI.MAX)
        self.reason = (None, "time_limit", "interrupted")[urge]
        return urge > 0

    def check(self, seconds: float = 0.0) -> None:
        """Raise `Stopped` on all ranks, unless there is time for so much more work. Collective."""
        if self.expired(seconds) and (self.reason == "interrupted" or not self._insisting):
            raise Stopped

    def overdue_here(self, seconds: float = 0.0) -> bool:
        """Whether so many seconds of the ending, and then the reserves, would end too late."""
        end = self._look() + seconds + self._total(self._reserves)
        late = not self._insisting and end > (1 + _GRACE_SHARE) * self.time_limit + _GRACE
        self.cut |= late
        return late or (self.interrupted and end > self._last_calm + _GRACE)

    def overdue(self, seconds: float = 0.0) -> bool:
        """Whether any rank is `overdue_here`. Collective."""
        return self.comm.allreduce(self.overdue_here(seconds), MPI.LOR)

    def check_alone(self) -> None:
        """Raise `Stopped` after a signal or when overdue, in a `job` that one rank does alone."""
        if self.overdue_here() or self.interrupted:
            raise Stopped

    def check_ending(self, given_up: bool = False) -> None:
        """Raise `Stopped` on all ranks, if any is `overdue_here` or has given up. Collective."""
        if self.comm.allreduce(given_up or self.overdue_here(), MPI.LOR):
            raise Stopped

    def report(self, message: str) -> None:
        """Show a line of progress, from rank 0 only."""
        if self._progress and self.comm.rank == 0:
            with self._bar.making_way() if self._bar else nullcontext():
                self._progress(f"[{self.elapsed:6.1f} s] {message}")

    def show(self, done: float = 0.0, standing: str = "") -> None:
        """Tell the stage's bar what share of the work is done, or how good the result is."""
        if bar := self._bar:
            bar.done, bar.standing = max(bar.done, done), standing or bar.standing

    def _end_of_work(self) -> float:
        if math.isinf(self.time_limit):
            return math.inf
        extras = min(self._total(self._extras), _MOST_FOR_EXTRAS * self.time_limit)
        end = self.time_limit - max(self._total(self._reserves) + extras - _PLANNED_GRACE, 0.0)
        return self._spent + self._share * (end - self._spent)

    def _total(self, jobs: dict[str, float]) -> float:
        return sum(self.expected(name, nominal) for name, nominal in jobs.items())

    def _look(self) -> float:
        """The time. A signal is dated to the look before it, as compiled code delays its news."""
        now = self.elapsed
        if not self.interrupted:
            self._last_calm = now
        if self._bar:
            self._bar.draw(now, self._end_of_work())
        return now


@functools.cache
def _slowness() -> float:
    """How many times slower than a nominal core this one is, and at least 1."""
    timer = timeit.Timer(lambda: sum(range(_GAUGE_TERMS)), timer=time.process_time)
    return max(timer.timeit(1) / _GAUGE_SECONDS, 1.0)
