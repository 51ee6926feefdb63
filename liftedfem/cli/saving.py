"""The end of a run of the command: its files and its picture, in the time that is left."""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from liftedfem.model.problem import Problem
    from liftedfem.result import Result
    from liftedfem.runtime.control import Control

_FILES, _FILES_PER_ITEM = 0.2, 4e-5
_PICTURE, _PICTURE_PER_ITEM = 0.6, 4e-5
"""Nominal seconds: for the imports, and for each terminal and each street."""
_SMALL = 1000
"""With so few terminals and streets, the picture is drawn whatever the clock says."""


class Saving:
    """Reserves the time for saving as a run begins, and saves its result."""

    def __init__(self, problem: "Problem", control: "Control", draw: bool) -> None:
        self._control, self._draw = control, draw
        self._items = len(problem.points) + len(problem.ground.street_lines)
        control.reserve("saving", _FILES + _FILES_PER_ITEM * self._items)
        self._picture = _PICTURE + _PICTURE_PER_ITEM * self._items

    def save(self, result: "Result", folder: Path) -> None:
        """Write the files, and the picture if there is time for it. Collective."""
        control, draw = self._control, self._draw
        if draw and self._items > _SMALL and control.overdue(control.expected("drawing", self._picture)):
            draw = False
            result.notes.append(
                f"There was no time to draw network.png. `liftedfem plot {folder}` draws it."
            )
        result.save(folder, plot=draw)
