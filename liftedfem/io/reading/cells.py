"""Finding the header in a table's text, and splitting the rows beneath it into cells."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from liftedfem.io.reading.numbers import Cell, is_number
from liftedfem.model.errors import InputError
from liftedfem.model.headers import BRACKETS, Heading, axis_columns, column, heading, unit

MAX_LINES = 200_000
MAX_TITLE_LINES = 1000
MAX_COLUMNS = 16_384
MAX_CELLS = 10_000_000
NO_HEADER = (
    "no header names the columns x and y, easting and northing, or longitude and latitude ({}): "
    "add a line such as x,y,mass above the numbers"
)
INVISIBLE = " \t\n\u00a0\u202f\u200b\u200e\u200f"
_DELIMITERS = "\t;,| "
_MASKS = "\ue000\ue001\ue002\ue003\ue004"
"""Stand in for the delimiters inside a heading's brackets."""


class Table(NamedTuple):
    """Rows of cells under headings, from a text, a worksheet or a layer.

    Attributes:
        headings: One for each column.
        rows: By their number in the file. None is shorter than the headings.
        row_word: What such a row is called in messages.
        commas_expected: Whether the file looks like one from a place that writes decimal commas.
        numbers: The rows' numbers for messages, where several rows share one.
    """

    headings: list[Heading]
    rows: dict[int, list[str]]
    row_word: str = "line"
    commas_expected: bool = False
    numbers: list[int] | None = None

    def cells(self, index: int) -> list[Cell]:
        """One column."""
        name = self.headings[index].name
        rows = zip(self.numbers or self.rows, self.rows.values(), strict=True)
        return [Cell(f"{self.row_word} {number}", name, row[index]) for number, row in rows]


def split_table(text: str, mass: str | None = None) -> Table:
    """The table whose header names two coordinates. `mass` is the name of the column of masses."""
    lines = text.rstrip().split("\n", MAX_LINES)
    if len(lines) > MAX_LINES:
        raise InputError(f"the table has more lines than the limit of {MAX_LINES:,}")
    start, delimiter, columns = _find_header(lines)
    numeric = [k for found in axis_columns(columns) or () for k in found]
    numeric += [k for k in [column(columns, mass or "mass")] if k is not None]
    rows = dict(_rows(lines, start, delimiter, columns, 0 in numeric))
    columns = with_units_row(columns, rows)
    if not rows:
        raise InputError(f"there are no rows below the header in line {start}")
    if len(rows) * len(columns) > MAX_CELLS:
        raise InputError(f"the table has more cells than the limit of {MAX_CELLS:,}")

    shortest = max(1 + max(numeric), min(map(len, rows.values())))
    for line, cells in rows.items():
        if delimiter == " ":
            fits = len(cells) == len(columns)
            advice = "fill every cell, and put names that hold spaces in double quotes"
        else:
            fits = not any(cells[len(columns) :])
            advice = f"a cell that holds {delimiter!r}, as a decimal mark too, needs double quotes"
        if not fits:
            raise InputError(
                f"line {line} has {len(cells)} cells, but the header in line {start} has "
                f"{len(columns)}: {advice}"
            )
        if delimiter == "," and any(map(str.isdecimal, cells[shortest:])):
            raise InputError(
                f"line {line} has more cells than other rows, so a comma in it may be a decimal "
                "mark: give all rows the same number of cells, and quote decimal commas"
            )
        cells.extend([""] * (len(columns) - len(cells)))
    return Table(columns, rows, commas_expected=delimiter == ";")


def headings_of(cells: list[str]) -> list[Heading]:
    """A row as a header, without the empty cells at its end."""
    headings = [heading(cell) for cell in cells]
    while headings and not headings[-1].name:
        headings.pop()
    return headings


def repeats(cells: list[str], headings: list[Heading]) -> bool:
    """Whether a row is the header again. With other units, it is not."""
    if heading(cells[0]).name != headings[0].name or any(map(is_number, cells)):
        return False
    again = headings_of(cells)
    return len(again) == len(headings) and all(
        new.name == old.name and new.remarks in ((), old.remarks)
        for new, old in zip(again, headings, strict=True)
    )


def with_units_row(headings: list[Heading], rows: dict[int, list[str]]) -> list[Heading]:
    """If the first row holds units, remove it from the rows and add it to the headings."""
    first = next(iter(rows.values()), [])
    cells = [cell.strip("()[] ") for cell in first] + [""] * (len(headings) - len(first))
    under_axes = [cells[found[0]] for found in axis_columns(headings) or ()]
    if any(map(is_number, first)) or not all(unit(c) or c in ("-", "px") for c in under_axes):
        return headings
    del rows[min(rows)]
    return [
        item._replace(text=f"{item.text} [{cell}]", remarks=(*item.remarks, cell)) if cell else item
        for item, cell in zip(headings, cells, strict=False)
    ]


def _find_header(lines: list[str]) -> tuple[int, str, list[Heading]]:
    """The header's line number, the delimiter and the headings."""
    candidates = []
    for number, line in enumerate(lines[:MAX_TITLE_LINES], start=1):
        for delimiter in _DELIMITERS:
            try:
                columns = headings_of(_header_cells(line, delimiter)) if delimiter in line else []
            except csv.Error:
                continue
            if axis_columns(columns):
                candidates.append((number, delimiter, columns))
                break
        else:
            # A title may mention x and y too, but then the header follows before any numbers do.
            if candidates and any(map(is_number, line.split(candidates[-1][1]))):
                break
    if not candidates:
        number, line = next((k, line) for k, line in enumerate(lines, start=1) if line.strip())
        raise InputError(NO_HEADER.format(f"line {number} is {line!r:.60}"))
    return candidates[-1]


def _rows(
    lines: list[str], start: int, delimiter: str, columns: list[Heading], number_first: bool
) -> Iterator[tuple[int, list[str]]]:
    """The rows with content, without comments and repeats of the header."""
    remaining = enumerate(lines[start:], start=start + 1)
    for number, line in remaining:
        if _is_comment(line.strip(), delimiter, number_first):
            continue
        while True:
            try:
                cells = _split(line, delimiter)
                break
            except csv.Error as error:
                # A quoted cell may go on in the next line.
                more = next(remaining, None) if "end of data" in str(error) else None
                if more is None or line.count("\n") > 100:
                    raise InputError(f"line {number}: check its double quotes ({error})") from None
                line += "\n" + more[1]
        if delimiter == " " and len(cells) > len(columns):
            aligned = re.split(r"\s{2,}", line.strip())
            cells = aligned if len(aligned) == len(columns) else cells
        if any(cells) and not repeats(cells, columns):
            yield number, cells


def _is_comment(line: str, delimiter: str, number_first: bool) -> bool:
    """Whether a line starts with #, and not as a row does that starts with #1 or #DIV/0!."""
    if not re.match(r"#\S", line):
        return line.startswith("#")
    first, *rest = (cell.strip() for cell in line[1:].split(delimiter))
    switched_off = number_first and is_number(first)
    return switched_off or not any(map(is_number, rest))


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    else:
        line = re.sub(rf'" +(?=[{delimiter}]|$)', '"', line)
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True))
    return [cell.strip(INVISIBLE) for cell in cells]


def _header_cells(line: str, delimiter: str) -> list[str]:
    mask, unmask = str.maketrans(_DELIMITERS, _MASKS), str.maketrans(_MASKS, _DELIMITERS)
    if line.count(delimiter) > MAX_COLUMNS * (10 if delimiter == " " else 1):
        return []
    masked = BRACKETS.sub(lambda found: found[0].translate(mask), line).lstrip("#")
    return [cell.translate(unmask) for cell in _split(masked, delimiter)]
