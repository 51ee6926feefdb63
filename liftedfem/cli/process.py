"""How the command ends: on a signal or an error, alone or under mpirun, with one message."""

import math
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from liftedfem.model.errors import InputError
from liftedfem.runtime.ranks import launched_rank

if TYPE_CHECKING:
    from mpi4py import MPI

    from liftedfem.runtime.control import Control

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

_PATIENCE = 3.0
"""Seconds that a failing rank waits for the others to fail too."""


class Process:
    """One rank of a run of the command. Until `take_control`, a signal ends it at once."""

    def __init__(self) -> None:
        self._began = time.monotonic()
        self._failures: MPI.Intracomm | None = None
        _on_signals(self._leave)
        # A closed terminal stops the run as SIGTERM does, unless nohup has said otherwise.
        if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
            signal.signal(signal.SIGHUP, lambda *_: signal.raise_signal(signal.SIGTERM))
        # MPI's transport would take that signal for its own, and PETSc would abort on any.
        os.environ.setdefault("UCX_DEBUG_SIGNO", "0")
        os.environ["PETSC_OPTIONS"] = f"-no_signal_handler {os.environ.get('PETSC_OPTIONS', '')}"

    @property
    def _speaks(self) -> bool:
        """Whether this is rank 0."""
        if self._failures is not None:
            return self._failures.rank == 0
        return launched_rank() == 0

    def say(self, message: str) -> None:
        """Write to standard error, on rank 0."""
        if self._speaks:
            _write(message, sys.stderr)

    def show(self, outcome: object) -> None:
        """Write to standard output, on rank 0."""
        if self._speaks:
            _write(str(outcome), sys.stdout)

    def start_mpi(self) -> "MPI.Intracomm":
        """All ranks. From here on, an error on one of them ends the others."""
        from mpi4py import MPI

        # A failing rank must not be matched with the collective call that the others are in.
        self._failures = MPI.COMM_WORLD.Dup()
        return MPI.COMM_WORLD

    def take_control(
        self, comm: "MPI.Intracomm", time_limit: float | None, quiet: bool, bar: bool | None
    ) -> "Control":
        """The clock of the whole process. There is a result to lose now, so it gets the signals."""
        from liftedfem.runtime.control import Control

        spent = time.monotonic() - self._began
        control = Control(
            comm, time_limit, None if quiet else self.say, False if quiet else bar, spent
        )
        _on_signals(lambda *_: setattr(control, "interrupted", True))
        return control

    def fail(self, error: Exception) -> int:
        """Report an error once, and return the exit status or end all ranks with it."""
        status = BAD_INPUT if isinstance(error, InputError) else FAILED
        comm = self._failures
        if comm is not None and comm.size > 1:
            everyone = comm.Ibarrier()
            # Where some ranks fail, the lowest runs out of patience first and silences the rest.
            deadline = time.monotonic() + _PATIENCE + math.log2(1 + comm.rank)
            while not everyone.Test():
                if time.monotonic() > deadline:
                    _write(f"liftedfem: error on rank {comm.rank}: {_describe(error)}", sys.stderr)
                    time.sleep(0.2)  # The launcher drops output that it has not yet passed on.
                    comm.Abort(status)
                time.sleep(0.01)
        self.say(f"liftedfem: error: {_describe(error)}")
        return status

    def _leave(self, *_: Any) -> None:
        self.say("liftedfem: interrupted before there was anything to save")
        if self._failures is not None and self._failures.size > 1:
            time.sleep(0.2)  # The launcher kills the other ranks as soon as one has left.
        os._exit(INTERRUPTED)


def _on_signals(handler: Callable[..., None]) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handler)


def _write(message: str, stream: TextIO) -> None:
    """In one piece, so that lines of different ranks do not mix."""
    try:
        stream.write(message + "\n")
        stream.flush()
    except OSError:
        # The reader has gone, as with `| head` or a closed terminal. That must not cost the run.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _describe(error: Exception) -> str:
    if sys.flags.dev_mode:
        return "".join(traceback.format_exception(error))
    if isinstance(error, InputError | ImportError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory: ask for a lower --resolution or a larger --gap"
    place = traceback.extract_tb(error.__traceback__)[-1]
    return (
        f"{type(error).__name__}: {error} ({Path(place.filename).name}, line {place.lineno}; "
        "PYTHONDEVMODE=1 shows the traceback)"
    )
