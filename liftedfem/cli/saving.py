"""The end of a run of the command: its files and its picture, in the time that is left."""

from pathlib import Path
from typing import TYPE_CHECKING

from liftedfem.model.errors import Stopped

if TYPE_CHECKING:
    from liftedfem.model.problem import Problem
    from liftedfem.result import Result
    from liftedfem.runtime.control import Control

_RESULT_PER_ROW, _TABLES_PER_ROW, _PACKAGE_PER_ROW, _PICTURE_PER_ROW = 6e-6, 4e-5, 2e-5, 2e-5
"""Nominal seconds for each edge and each terminal. Only a problem with a CRS has a GeoPackage."""
_RESULT_PER_BYTE = 2e-9
"""Likewise for each byte of the certificate."""
_PICTURE_IMPORTS = 0.8
_MOST_DETAIL = 100_000
"""The ground's corners or pixels count as rows of the picture, up to this many."""
_FEW_ROWS = 2000
"""With so few rows, tables and picture are made whatever the clock says."""


class Saving:
    """Reserves the time for saving as a run begins, and saves its result.

    What `load` and the verifier need is always written. If time is short, the picture is left out
    first, then a large lifted solution, and then the tables and maps.
    """

    def __init__(self, problem: "Problem", control: "Control", draw: bool) -> None:
        self._control, self._draw = control, draw
        self._tables_per_row = _TABLES_PER_ROW + _PACKAGE_PER_ROW * bool(problem.crs)
        self._ground = min(problem.ground.detail, _MOST_DETAIL)
        # A tree has up to two edges for each terminal.
        rows = 3 * len(problem.points) + len(problem.ground.street_lines)
        control.reserve("saving", _RESULT_PER_ROW * rows)
        extras = self._tables_per_row * rows + draw * _picture(rows + self._ground)
        control.reserve("extras", extras, extra=True)

    def save(self, result: "Result", folder: Path) -> None:
        """Write what there is time for, and note what is left out. Collective."""
        from liftedfem.io.results import save, save_picture
        from liftedfem.lifting.limits import LARGE, SAVING

        rows = len(result.problem.points) + len(result.network.edges)
        arrays = result.certificate.arrays().values() if result.certificate else ()
        rest = _RESULT_PER_ROW * rows + _RESULT_PER_BYTE * sum(array.nbytes for array in arrays)
        control, tables = self._control, self._tables_per_row * rows
        control.reserve("saving", 0.0)
        if result.comparison is not None:
            rest += 2 * tables  # Those of the design and of the best network.

        tables_fit = self._fits(tables + rest)
        if result.lifted is not None and result.lifted.unknowns > LARGE:
            if self._fits(tables + rest + (lifted := SAVING * result.lifted.unknowns)):
                rest += lifted
            else:
                result.lifted = None
                result.notes.append(
                    "There was no time to save the lifted solution. Its checkpoint keeps it."
                )

        def look() -> None:
            late = not tables_fit or control.overdue_here(control.expected("saving", rest))
            if late and rows > _FEW_ROWS:
                raise Stopped

        self._weigh_picture(result, rows + self._ground, after=tables + rest)
        save(result, folder, look)
        # If the files took too long, or a signal came meanwhile, only the summary says so.
        self._weigh_picture(result, rows + self._ground, after=0.0)
        if self._draw:
            save_picture(result, folder)

    def _weigh_picture(self, result: "Result", rows: int, after: float) -> None:
        """Give up the picture if it does not fit after so many nominal seconds."""
        if self._draw and rows > _FEW_ROWS and not self._fits(after + _picture(rows)):
            self._draw = False
            result.notes.append("There was no time to draw network.png. `liftedfem plot` does it.")

    def _fits(self, nominal: float) -> bool:
        return not self._control.overdue(self._control.expected("saving", nominal))


def _picture(rows: int) -> float:
    return _PICTURE_IMPORTS + _PICTURE_PER_ROW * rows
