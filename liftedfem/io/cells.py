"""Finding the header in a table's text, and splitting the rows beneath it into cells."""

import csv
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from liftedfem.io.numbers import is_number
from liftedfem.model.errors import InputError
from liftedfem.model.problem import POINT_COLUMNS

MAX_LINES = 200_000
_MAX_TITLE_LINES = 1000
_DELIMITERS = "\t;,| "
_UNIT = re.compile(r"\s?[(\[][^()\[\]]*[)\]]")
_LENGTH_UNIT = re.compile(r"[(\[]?(-|[kcmnuµμ]?m|met(re|er)s?|ft|in|mi|px)[)\]]?", re.IGNORECASE)
_INVISIBLE = " \t\n\u00a0\u202f\u200b\u200e\u200f"


class Table(NamedTuple):
    """Column names in lower case and without units, and the rows by their line number."""

    columns: list[str]
    rows: dict[int, list[str]]
    delimiter: str
    header_line: int


def split_table(text: str) -> Table:
    """The table whose header has the columns x and y. Each row is as long as the header."""
    lines = text.rstrip().split("\n", MAX_LINES)
    if len(lines) > MAX_LINES:
        raise InputError(f"the table has more lines than the limit of {MAX_LINES:,}")
    start, delimiter, columns = _find_header(lines)
    rows = dict(_rows(lines, start, delimiter, columns))
    if rows and _are_units(rows[min(rows)], columns):
        del rows[min(rows)]
    if not rows:
        raise InputError(f"there are no rows below the header in line {start}")

    needed = 1 + max(k for k, name in enumerate(columns) if name in POINT_COLUMNS)
    shortest = max(needed, min(map(len, rows.values())))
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
    return Table(columns, rows, delimiter, start)


def _find_header(lines: list[str]) -> tuple[int, str, list[str]]:
    """The header's line number, the delimiter and the column names."""
    candidates = []
    for number, line in enumerate(lines[:_MAX_TITLE_LINES], start=1):
        for delimiter in _DELIMITERS:
            try:
                columns = _column_names(_split(_UNIT.sub("", line).lstrip("#"), delimiter))
            except csv.Error:
                continue
            if "x" in columns and "y" in columns:
                candidates.append((number, delimiter, columns))
                break
    if not candidates:
        number, line = next((k, line) for k, line in enumerate(lines, start=1) if line.strip())
        raise InputError(
            f"no header names the columns x and y (line {number} is {line!r:.60}): add a line "
            "such as x,y,mass above the numbers. Longitudes and latitudes need projecting first"
        )
    # A title may mention x and y too, but then the header follows before any numbers do.
    for this, following in pairwise(candidates):
        between = lines[this[0] : following[0] - 1]
        if any(is_number(cell) for line in between for cell in line.split(this[1])):
            return this
    return candidates[-1]


def _rows(
    lines: list[str], start: int, delimiter: str, columns: list[str]
) -> Iterator[tuple[int, list[str]]]:
    """The rows with content, without comments and repeats of the header."""
    remaining = enumerate(lines[start:], start=start + 1)
    for number, line in remaining:
        if _is_comment(line.strip(), delimiter, columns):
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
        if any(cells) and _column_names(cells) != columns:
            yield number, cells


def _are_units(cells: list[str], columns: list[str]) -> bool:
    """Whether a row has one unit of length under both x and y, and no number anywhere."""
    x, y = (dict(zip(columns, cells, strict=False)).get(name, "") for name in "xy")
    return x == y and bool(_LENGTH_UNIT.fullmatch(x)) and not any(map(is_number, cells))


def _is_comment(line: str, delimiter: str, columns: list[str]) -> bool:
    """Whether a line starts with #, and not as a row does that starts with #1 or #DIV/0!."""
    if not re.match(r"#\S", line):
        return line.startswith("#")
    first, *rest = (cell.strip() for cell in line[1:].split(delimiter))
    switched_off = columns[0] in POINT_COLUMNS and is_number(first)
    return switched_off or not any(map(is_number, rest))


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    else:
        line = re.sub(rf'" +(?=[{delimiter}]|$)', '"', line)
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True))
    return [cell.strip(_INVISIBLE) for cell in cells]


def _column_names(cells: list[str]) -> list[str]:
    names = [_UNIT.sub("", cell).strip("#' ").casefold() for cell in cells]
    while names and not names[-1]:
        names.pop()
    return names
