"""The progress bar of a long stage, on a terminal or in a notebook."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_DELAY, _PAUSE = 2.0, 0.25
"""The seconds after which a stage gets its bar, and those between two drawings of it."""
_FORMAT = "{desc} |{bar}| {percentage:3.0f} %"


def is_watched() -> bool:
    """Whether standard error is a terminal, or the program runs in a notebook."""
    return _in_notebook() or bool(sys.stderr and sys.stderr.isatty())


class Bar:
    """Appears once its stage has lasted a while, so that a short run never imports tqdm.

    Args:
        name: The stage's.
        began: When it began. All times are the run's seconds.

    Attributes:
        done: The share of its work that the stage has done.
        standing: A few words on the best result so far.
    """

    def __init__(self, name: str, began: float) -> None:
        self.done, self.standing = 0.0, ""
        self._name, self._began, self._due = name, began, began + _DELAY
        self._meter: Any = None

    def draw(self, now: float, end: float) -> None:
        """Show how far the stage is with its work or with its time, whichever is further."""
        if now < self._due:
            return
        self._due = now + _PAUSE
        if self._meter is None:
            self._meter = _meter(self._name)
        used = (now - self._began) / (max(end, now) - self._began)
        self._meter.n = min(max(self._meter.n, self.done, used), 1.0)
        words = ", ".join(filter(None, [self._name, self.standing]))
        self._meter.set_description_str(f"[{now:6.1f} s] {words}")

    @contextmanager
    def making_way(self) -> Iterator[None]:
        """Within the block, lines can be printed where the bar was."""
        if self._meter is not None:
            self._meter.clear()
        yield
        if self._meter is not None:
            self._meter.refresh()

    def close(self) -> None:
        """Take the bar away."""
        if self._meter is not None:
            self._meter.close()


def _meter(name: str) -> Any:
    with warnings.catch_warnings(action="ignore"):  # Without ipywidgets, a notebook gets text.
        from tqdm.auto import tqdm

    # A notebook shows standard error as a warning.
    stream = sys.stdout if _in_notebook() else sys.stderr
    look = {"bar_format": _FORMAT, "dynamic_ncols": not _in_notebook(), "leave": False}
    return tqdm(desc=name, total=1.0, file=stream, **look)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
