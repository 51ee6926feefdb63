"""Work and memory in proportion to the bytes that a folder really holds.

Every step that can take more than linear time or memory announces its size here first. Sizes are
counted and not timed, so the verdict is the same on any machine. Outside `limited` nothing is
counted, since the solver uses the same geometry and checks on its own data.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from .reading import require

FREE_WORK, WORK_PER_BYTE = 2e9, 25_000
"""The work that any folder may take, and more for each byte. Its unit is about a nanosecond."""
FREE_NUMBERS, NUMBERS_PER_BYTE = 3e7, 100
"""Likewise for the numbers that one step holds at a time."""


@dataclass
class _Budget:
    work: float
    numbers: float


_BUDGET: ContextVar[_Budget | None] = ContextVar("budget", default=None)
_WATCH: ContextVar[Callable[[], None]] = ContextVar("watch", default=lambda: None)


@contextmanager
def limited(size: int) -> Iterator[None]:
    """Allow the block what is due to files of so many bytes."""
    budget = _Budget(FREE_WORK + WORK_PER_BYTE * size, FREE_NUMBERS + NUMBERS_PER_BYTE * size)
    token = _BUDGET.set(budget)
    try:
        yield
    finally:
        _BUDGET.reset(token)


@contextmanager
def watched(watch: Callable[[], None]) -> Iterator[None]:
    """Call a function before each step of the block. By raising, it can give up the check."""
    token = _WATCH.set(watch)
    try:
        yield
    finally:
        _WATCH.reset(token)


def spend(work: float, what: str, numbers: float = 0) -> None:
    """Count the next step's work and the numbers that it holds, and reject what is too much."""
    _WATCH.get()()
    if (budget := _BUDGET.get()) is not None:
        budget.work -= float(work)
        require(budget.work >= 0, f"checking {what} would take too long for files this small")
        require(
            numbers <= budget.numbers,
            f"checking {what} would take too much memory for files this small",
        )
