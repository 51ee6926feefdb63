"""From the rows of a text or a worksheet to a table: headers, units, comments and repeats."""

import itertools
import re

from liftedfem.io.reading import headers
from liftedfem.io.reading.headers import Heading
from liftedfem.io.reading.numbers import Unsaved, is_number
from liftedfem.io.reading.table import WKT, Table
from liftedfem.model.errors import InputError

MAX_LINES = 200_000
MAX_TITLE_LINES = 1000
MAX_CELLS = 10_000_000
INVISIBLE = " \t\n\u00a0\u202f\u200b\u200e\u200f"

_GEOMETRY_NAME = re.compile(r"(\w+_)?(wkt|geom|geometry|geometrie|shape)(_\w+)?", re.IGNORECASE)
_LIKE_A_UNIT = re.compile(r"^[(\[]|[€$£]|/\s*(k?m|ft|s|h)$")


def headings_of(cells: list[str]) -> list[Heading]:
    """A row as a header, without the empty cells at its end."""
    headings = [headers.heading(cell) for cell in cells]
    while headings and not headings[-1].name:
        headings.pop()
    return headings


def geometry_header(above: dict[int, list[str]]) -> int | None:
    """The number of the header among the rows above the first one with well-known text.

    The last of them may be a row whose geometry is missing or broken. So the header is one that
    names the geometries, or else the last, if it has no numbers and no earlier row is as wide.
    """
    rows = {k: row for k, row in above.items() if not (only_units(row) or any(map(is_number, row)))}
    if named := [k for k, row in rows.items() if any(map(_GEOMETRY_NAME.fullmatch, row))]:
        return named[-1]
    widths = [len(headings_of(row)) for row in rows.values()]
    return max(rows) if rows and widths.count(widths[-1]) == 1 else None


def under(above: list[str], cells: list[str]) -> list[str]:
    """A header's cells, completed by the row above where the header has two rows.

    That is so if the row above has several cells, and this one has none or only a unit below some.
    """
    if sum(map(bool, above)) < 2 or any(map(is_number, above)):
        return cells
    return [
        f"{upper} [{lower}]" if upper and headers.is_mass_unit(lower) else lower or upper
        for upper, lower in itertools.zip_longest(above, cells, fillvalue="")
    ]


def is_comment(cells: list[str], numeric: list[int]) -> bool:
    """Whether a row starts with #, and is no full row that starts with # 7 Mill Lane or #N/A."""
    if not cells[0].startswith("#"):
        return False
    if 0 in numeric and is_number(cells[0].lstrip("# ")):
        return True
    if re.match(r"#\S", cells[0]):
        return not any(map(is_number, cells[1:]))
    placed = 0 not in numeric and all(
        k < len(cells) and re.search(r"\d", cells[k]) for k in numeric[:2]
    )
    return not (placed and any(is_number(cell) or WKT.match(cell) for cell in cells[1:]))


def has_data(cells: list[str], headings: list[Heading]) -> bool:
    """Whether a row is neither empty nor the header again. With other units, it is no repeat."""
    if not any(cells) or headers.heading(cells[0]).name != headings[0].name:
        return any(cells)
    again = headings_of(cells)
    repeated = len(again) == len(headings) and all(
        new.name == old.name and new.remarks in ((), old.remarks)
        for new, old in zip(again, headings, strict=True)
    )
    return not repeated or any(map(is_number, cells))


def only_units(cells: list[str]) -> bool:
    """Whether a row holds nothing but units of lengths and masses, and dashes."""
    words = (cell.strip("()[]- ") for cell in cells)
    return all(not word or headers.unit(word) or headers.is_mass_unit(word) for word in words)


def with_units_row(headings: list[Heading], rows: dict[int, list[str]]) -> list[Heading]:
    """If the first row holds units, remove it from the rows and add it to the headings."""
    first = next(iter(rows.values()), [])
    cells = [cell.strip("()[] ") for cell in first] + [""] * (len(headings) - len(first))
    under_axes = [cells[found[0]] for found in headers.axis_columns(headings) or ()]
    are_units = all(headers.unit(cell) or cell in ("-", "px") for cell in under_axes)
    if not under_axes:  # Then it may be a row that only lacks its numbers.
        are_units = any(map(headers.is_mass_unit, cells)) or any(map(_LIKE_A_UNIT.search, first))
    are_units = are_units or only_units(first)
    are_units &= not any(WKT.match(cell) or isinstance(cell, Unsaved) for cell in first)
    if not rows or any(map(is_number, first)) or not are_units:
        return headings
    del rows[min(rows)]
    return [
        item._replace(text=f"{item.text} [{cell}]", remarks=(*item.remarks, cell)) if cell else item
        for item, cell in zip(headings, cells, strict=False)
    ]


def table_of(
    headings: list[Heading], rows: dict[int, list[str]], word: str, comments: dict[int, str]
) -> Table:
    """The table with these rows, given by their number. Short rows end in empty cells.

    `word` is what a row is called, and `comments` are the rows that were left out as such.
    """
    if len(rows) * len(headings) > MAX_CELLS:
        raise InputError(f"the table has more cells than the limit of {MAX_CELLS:,}")

    def values(index: int) -> list[str]:
        return [row[index] if index < len(row) else "" for row in rows.values()]

    table = Table(headings, values, [f"{word} {number}" for number in rows])
    if hashed := [number for number, row in rows.items() if row[0].startswith("# ")]:
        table.notes.append(
            f"Read full rows that start with '# ', such as {word} {hashed[0]}: {len(hashed)}."
        )
    if full := [number for number, text in comments.items() if len(re.findall(r"\d+", text)) > 1]:
        table.notes.append(f"Skipped comments with numbers, such as {word} {full[0]}: {len(full)}.")
    return table
