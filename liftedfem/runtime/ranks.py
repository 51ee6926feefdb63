"""Warnings and file access from rank 0 alone, to which the others hand their data on request."""

import functools
import logging
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mpi4py import MPI

LOGGER = logging.getLogger("liftedfem")

type Comm = MPI.Intracomm | None
"""None stands for one process without MPI."""

type Ask = Callable[[int, Any], Any]
"""Sends a question to a rank and returns its answer."""


def launched_rank() -> int:
    """This process's rank in the launcher's word, which is there before MPI has started."""
    return int(os.environ.get("PMI_RANK", os.environ.get("PMIX_RANK", "0")))


@functools.cache
def warn_once(message: str) -> None:
    """Log a warning on rank 0, unless it has been logged before."""
    if launched_rank() == 0:
        LOGGER.warning(message)


def size_of(comm: Comm) -> int:
    """The number of ranks."""
    return 1 if comm is None else comm.size


def on_root[T](comm: Comm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0. All ranks return its value, or raise its error. Collective."""
    return serve(comm, lambda _: None, lambda _: work())


def serve[T](comm: Comm, answer: Callable[[Any], Any], work: Callable[[Ask], T]) -> T:
    """Like `on_root`, where `work` may put questions to each rank's `answer`.

    The other ranks only wait for questions, so `work` can fail at any point without a hang.
    """
    if comm is None or comm.size == 1:
        return work(lambda _, question: answer(question))
    private = comm.Dup()

    def ask(rank: int, question: Any) -> Any:
        if rank == 0:
            return answer(question)
        private.send((question,), rank)
        return _unpack(private.recv(source=rank))

    outcome = None
    if private.rank == 0:
        outcome = _attempt(work, ask)
        for rank in range(1, private.size):
            private.send((), rank)
    else:
        while question := private.recv(source=0):
            private.send(_attempt(answer, *question), 0)
    shared = private.bcast(outcome)
    private.Free()
    return _unpack(outcome or shared)


def together[T](comm: Comm, work: Callable[[Callable[[Any], list[Any]]], T]) -> T:
    """Run `work` on all ranks. They return rank 0's value, or all raise one's error. Collective.

    `work` gets a function that gathers a value from all ranks. If it communicates in no other way,
    it can fail on any rank at any point without a hang.
    """
    if comm is None or comm.size == 1:
        return work(lambda value: [value])
    failed = False

    def gathered(outcome: tuple[Any, Exception | None]) -> list[Any]:
        nonlocal failed
        outcomes = comm.allgather(outcome)
        failed = any(error is not None for _, error in outcomes)
        return [_unpack(each) for each in outcomes]

    outcome = _attempt(work, lambda value: gathered((value, None)))
    return _unpack(outcome) if failed else gathered(outcome)[0]


def _attempt(function: Callable[[Any], Any], argument: Any) -> tuple[Any, Exception | None]:
    try:
        return function(argument), None
    except Exception as error:
        return None, error


def _unpack(outcome: tuple[Any, Exception | None]) -> Any:
    value, error = outcome
    if error is not None:
        raise error
    return value
