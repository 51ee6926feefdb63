"""The table in a text: finding its header, and splitting the lines beneath it into cells."""

import csv
import re
from collections.abc import Iterator
from dataclasses import replace

from liftedfem.io.reading.headers import BRACKETS, Heading, column
from liftedfem.io.reading.numbers import is_number
from liftedfem.io.reading.table import (
    INVISIBLE,
    MAX_LINES,
    MAX_TITLE_LINES,
    Header,
    Table,
    has_data,
    headings_of,
    table_of,
    with_units_row,
)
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
    numeric = header.columns(columns)
    numeric += [k for name in header.numeric if (k := column(columns, name)) is not None]
    rows = dict(_rows(lines, start, delimiter, columns, 0 in numeric))
    columns = with_units_row(columns, rows)
    if not rows:
        raise InputError(f"there are no rows below the header in line {start}")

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
    return replace(table_of(columns, rows, "line"), commas_expected=delimiter == ";")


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
        number, line = next((k, line) for k, line in enumerate(lines, start=1) if line.strip())
        raise header.missing(f"line {number} is {line!r:.60}")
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
        if has_data(cells, columns):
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
