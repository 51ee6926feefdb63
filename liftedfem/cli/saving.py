"""The end of a run of the command: its files and its picture, in the time that is left."""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from liftedfem.model.problem import Problem
    from liftedfem.result import Result
    from liftedfem.runtime.control import Control

_RESULT_PER_ITEM, _TABLES_PER_ITEM, _PICTURE_PER_ITEM = 1e-5, 3e-5, 3e-5
"""Nominal seconds for each terminal and each street."""
_RESULT_PER_BYTE = 2e-9
"""Likewise for each byte of the certificate."""
_PICTURE_IMPORTS = 0.5
_FEW_ITEMS = 500
"""With so few terminals and streets, tables and picture are made whatever the clock says."""


class Saving:
    """Reserves the time for saving as a run begins, and saves its result.

    What `load` and the verifier need is always written. If time is short, the picture is left out
    first, then a large lifted solution, and then the tables and maps.
    """

    def __init__(self, problem: "Problem", control: "Control", draw: bool) -> None:
        self._control, self._draw = control, draw
        self._items = items = len(problem.points) + len(problem.ground.street_lines)
        self._tables = _TABLES_PER_ITEM * items
        self._picture = _PICTURE_IMPORTS + _PICTURE_PER_ITEM * items
        control.reserve("saving", _RESULT_PER_ITEM * items)
        control.reserve("handing over", self._tables + draw * self._picture, extra=True)

    def save(self, result: "Result", folder: Path) -> None:
        """Write what there is time for, and note what is left out. Collective."""
        from liftedfem.io.results import save, save_picture
        from liftedfem.lifting.limits import LARGE, SAVING

        arrays = result.certificate.arrays().values() if result.certificate else ()
        nominal = self._tables + _RESULT_PER_BYTE * sum(array.nbytes for array in arrays)
        if not (tables := self._items <= _FEW_ITEMS or self._fits(nominal)):
            result.notes.append(
                "There was no time to write the tables and maps. In Python, "
                "`liftedfem.load(folder).save(folder)` adds them."
            )
        if result.lifted is not None and result.lifted.unknowns > LARGE:
            nominal += SAVING * result.lifted.unknowns
            if not self._fits(nominal):
                result.lifted = None
                result.notes.append(
                    "There was no time to save the lifted solution. Its checkpoint keeps it."
                )
        draw = self._draw and (self._items <= _FEW_ITEMS or self._fits(nominal + self._picture))
        if self._draw and not draw:
            result.notes.append("There was no time to draw network.png. `liftedfem plot` does it.")
        save(result, folder, tables)
        if draw:
            save_picture(result, folder)

    def _fits(self, nominal: float) -> bool:
        return not self._control.overdue(self._control.expected("saving", nominal))
