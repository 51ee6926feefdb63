"""The table in a text: finding its header, and splitting the lines beneath it into cells."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from liftedfem.io.reading.headers import BRACKETS, Heading
from liftedfem.io.reading.numbers import is_number
from liftedfem.io.reading.rows import (
    INVISIBLE,
    MAX_LINES,
    MAX_TITLE_LINES,
    geometry_header,
    has_data,
    headings_of,
    is_comment,
    table_of,
    under,
    with_units_row,
)
from liftedfem.io.reading.table import WKT, Header, Table
from liftedfem.model.errors import InputError

MAX_COLUMNS = 16_384
_DELIMITERS = "\t;,| "
_MASKS = "\ue000\ue001\ue002\ue003\ue004"
"""Stand in for the delimiters inside a heading's brackets."""


def split_table(text: str, header: Header) -> Table:
    """The table under the header, with whichever delimiter the header uses."""
    lines = text.rstrip().split("\n", MAX_LINES)
    if len(lines) > MAX_LINES:
        raise InputError(f"the table has more lines than the limit of {MAX_LINES:,}")
    start, delimiter, columns = _find_header(lines, header)
    numeric = header.numeric_columns(columns)
    rows = dict(_rows(lines, start, delimiter, columns, numeric))
    columns = with_units_row(columns, rows)
    if not rows:
        raise InputError(f"there are no rows below the header in line {start}")

    shortest = max(1 + max(numeric, default=0), min(map(len, rows.values())))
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
    mark = {",": ".", ";": ","}.get(delimiter, "")
    below = enumerate(lines[start:], start + 1)
    comments = {k: line for k, line in below if k not in rows and line.lstrip().startswith("#")}
    return replace(table_of(columns, rows, "line", comments), decimal_mark=mark)


def _find_header(lines: list[str], header: Header) -> tuple[int, str, list[Heading]]:
    """The header's line number, the delimiter and the headings."""
    candidates = []
    for number, line in enumerate(lines[:MAX_TITLE_LINES], start=1):
        for delimiter in _DELIMITERS:
            try:
                columns = headings_of(_header_cells(line, delimiter)) if delimiter in line else []
            except csv.Error:
                continue
            if header.columns(columns):
                candidates.append((number, delimiter, columns))
                break
        else:
            # A title may mention x and y too, but then the header follows before any numbers do.
            if candidates and any(map(is_number, line.split(candidates[-1][1]))):
                break
    if not candidates:
        return _above_geometries(lines, header)
    number, delimiter, columns = candidates[-1]
    # A header may have two rows, as a sheet with merged cells has once it is saved as text.
    with suppress(csv.Error):
        above, cells = (_header_cells(lines[k], delimiter) for k in (number - 2, number - 1))
        if number > 1 and len(above) == len(cells) and delimiter != " ":
            columns = headings_of(under(above, cells))
    return number, delimiter, columns


def _above_geometries(lines: list[str], header: Header) -> tuple[int, str, list[Heading]]:
    """As `_find_header`, for a table whose rows have a geometry in well-known text."""
    first = next((k for k, line in enumerate(lines[:MAX_TITLE_LINES]) if WKT.search(line)), 0)
    above, delimiters = {}, {}
    for number, line in enumerate(lines[:first], start=1):
        delimiters[number] = next((mark for mark in _DELIMITERS[:-1] if mark in line), "\t")
        with suppress(csv.Error):
            above[number] = _header_cells(line, delimiters[number]) or [""]
    if (found := geometry_header(above)) is not None:
        return found, delimiters[found], headings_of(above[found])
    number, line = next((k, line) for k, line in enumerate(lines, start=1) if line.strip())
    raise header.missing(f"line {number} is {line!r:.60}")


def _rows(
    lines: list[str], start: int, delimiter: str, columns: list[Heading], numeric: list[int]
) -> Iterator[tuple[int, list[str]]]:
    """The rows with content, without comments and repeats of the header."""
    remaining = enumerate(lines[start:], start=start + 1)
    for number, line in remaining:
        if line.lstrip().startswith("#") and _is_comment(
            line.strip(), delimiter, len(columns), numeric
        ):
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
        if has_data(cells, columns):
            yield number, cells


def _is_comment(line: str, delimiter: str, width: int, numeric: list[int]) -> bool:
    try:
        cells = _split(line, delimiter)
    except csv.Error:
        cells = [cell.strip() for cell in line.split(delimiter)]
    if cells[0] == "#" and delimiter == " ":
        cells = re.split(r"\s{2,}", line)
    return is_comment(cells, numeric) or (line.startswith("# ") and any(cells[width:]))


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
