"""When a run has to stop, and where its progress goes."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from liftedfem.runtime.petsc import log_stage


class Control:
    """The communicator, the clock and the interrupt flag of one run.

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
    ) -> None:
        self.comm = comm
        self.time_limit = math.inf if time_limit is None else time_limit
        self.interrupted = False
        self.reason: str | None = None
        self.cut = False
        self.seconds: dict[str, float] = {}
        self._progress = progress
        self._start = time.monotonic()

    @property
    def elapsed(self) -> float:
        """Seconds since the run began, on this rank."""
        return time.monotonic() - self._start

    @contextmanager
    def share(self, share: float) -> Iterator[None]:
        """Within the block, time is up once that share of the limit has passed."""
        whole = self.time_limit
        self.time_limit = share * whole
        try:
            yield
        finally:
            self.time_limit, self.reason = whole, None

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
        """Add the block's time to `seconds`, and count it as a stage of PETSc's log."""
        began = self.elapsed
        with log_stage(name):
            yield
        self.seconds[name] = self.seconds.get(name, 0.0) + self.elapsed - began

    def expired_here(self, reserve: float = 0.0) -> bool:
        """Whether this rank wants to stop. For work that one rank does alone."""
        late = self.elapsed + reserve >= self.time_limit
        self.cut |= late
        return self.interrupted or late

    def expired(self, reserve: float = 0.0) -> bool:
        """Whether any rank wants to stop, or has at most so many seconds left. Collective."""
        urge = self.comm.allreduce(int(self.interrupted) + int(self.expired_here(reserve)), MPI.MAX)
        self.reason = (None, "time_limit", "interrupted")[urge]
        return urge > 0

    def report(self, message: str) -> None:
        """Show a line of progress, from rank 0 only."""
        if self._progress and self.comm.rank == 0:
            self._progress(f"[{self.elapsed:6.1f} s] {message}")
