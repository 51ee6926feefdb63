"""The cells of a worksheet as texts, with merged cells and formulas that have no saved value."""

import itertools
from collections.abc import Iterator
from typing import Any

from liftedfem.io.reading.numbers import Repeated, Stored, Unsaved, cell_text
from liftedfem.io.reading.rows import INVISIBLE, MAX_CELLS
from liftedfem.model.errors import InputError

_LAST_ROW = 2**20
"""The last row of a sheet in Excel."""


def sheet_rows(
    sheet: Any, formulas: Any, merged: list[tuple[int, int, int]], stale: bool, budget: list[int]
) -> Iterator[tuple[int, list[str]]]:
    """The rows with content, by their number.

    Args:
        sheet: With the saved values.
        formulas: The same sheet with its formulas, or None if it has none.
        merged: The column, the first and the last row of each block of merged cells, from 1.
        stale: Whether the workbook asks to be computed on opening. Zeros then stand in for values.
        budget: The cells that the workbook may still have. Even an empty row draws on it.
    """
    for own in filter(None, (sheet, formulas)):
        own.reset_dimensions()  # The size that a sheet states may be wrong.
    typed = formulas.iter_rows() if formulas else itertools.repeat(())
    starts: dict[int, list[tuple[int, int]]] = {}
    for column, first, last in merged:
        starts.setdefault(first, []).append((column - 1, last))
    above: dict[int, tuple[str, int]] = {}
    for number, (cells, sources) in enumerate(zip(sheet.iter_rows(), typed, strict=False), start=1):
        budget[0] -= 1 + len(cells) + len(above)
        if budget[0] < 0 or number > _LAST_ROW:
            raise InputError(f"the workbook has more cells than the limit of {MAX_CELLS:,}")
        row = [cell_text(cell.value) for cell in cells]
        row = [text if isinstance(text, Stored) else text.strip(INVISIBLE) for text in row]
        for k, (cell, source) in enumerate(zip(cells, sources, strict=False)):
            unsaved = (cell.value is None and cell.data_type != "str") or (
                stale and cell.value == 0
            )
            if source.data_type == "f" and unsaved:
                row[k] = Unsaved(getattr(source.value, "text", source.value))
        above = {k: own for k, own in above.items() if own[1] >= number}
        if any(row):
            row += [""] * (max(above, default=-1) + 1 - len(row))
            for k, (text, _) in above.items():
                row[k] = Repeated(text) if isinstance(text, Stored) else text
            yield number, row
        above |= {
            k: (row[k], last) for k, last in starts.get(number, []) if k < len(row) and row[k]
        }
