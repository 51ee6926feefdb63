"""Tables from the sheets of an .xlsx workbook."""

import io
import warnings
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from liftedfem.io.reading import packed
from liftedfem.io.reading.headers import Heading
from liftedfem.io.reading.numbers import Stored, cell_text, is_number
from liftedfem.io.reading.table import (
    INVISIBLE,
    MAX_CELLS,
    MAX_LINES,
    MAX_TITLE_LINES,
    Header,
    Table,
    has_data,
    headings_of,
    table_of,
    with_units_row,
)
from liftedfem.model.errors import InputError, geo_module

MAX_MEGABYTES = 32
MAX_ELEMENTS = 1_000_000
"""Of XML, which openpyxl turns into objects. A cell with a value takes two."""

_LAST_ROW = 2**20
"""Of a sheet in Excel."""


def read_sheets(path: Path, header: Header) -> dict[str, Table]:
    """By name, the visible sheets that have the header."""
    openpyxl = geo_module("openpyxl", "an .xlsx file")
    content = _checked_copy(path)
    try:
        with warnings.catch_warnings(action="ignore"):  # About styles and other things not read.
            book = openpyxl.load_workbook(content, read_only=True, data_only=True, keep_links=False)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            budget = [MAX_CELLS]
            tables = {sheet.title: _table(_rows(sheet, budget), header) for sheet in sheets}
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise InputError(f"the workbook is damaged: {error!s:.200}") from None
    if not any(tables.values()):
        raise header.missing(f"with rows, in {', '.join(tables):.200}")
    return {name: table for name, table in tables.items() if table}


def _checked_copy(path: Path) -> io.BytesIO:
    """The workbook, unpacked within the limits, so that openpyxl meets no surprise."""
    content, elements = io.BytesIO(), 0
    with packed.opened(path, MAX_MEGABYTES) as archive, zipfile.ZipFile(content, "w") as copy:
        for name, member in {member.filename: member for member in archive.infolist()}.items():
            data = b"".join(packed.pieces(archive, member))
            if name.endswith((".xml", ".rels")) and b"<!ENTITY" in data.replace(b"\0", b""):
                raise InputError(
                    "the workbook defines XML entities, as no spreadsheet program does"
                )
            if name.endswith((".xml", ".rels")):
                elements += data.count(b"<") - data.count(b"</")
            if data.count(b"</row>") > MAX_LINES:
                raise InputError(f"a sheet has more rows than the limit of {MAX_LINES:,}")
            if elements > MAX_ELEMENTS:
                raise InputError(
                    f"the workbook has more XML elements than the limit of {MAX_ELEMENTS:,}: "
                    "copy the table to a workbook of its own"
                )
            copy.writestr(name, data)
    return content


def _rows(sheet: Any, budget: list[int]) -> Iterable[tuple[int, list[str]]]:
    """The rows with content. Each row, even an empty one, draws on the workbook's cells."""
    sheet.reset_dimensions()  # The size that a sheet states may be wrong.
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        budget[0] -= 1 + len(values)
        if budget[0] < 0 or number > _LAST_ROW:
            raise InputError(f"the workbook has more cells than the limit of {MAX_CELLS:,}")
        if values.count(None) < len(values):
            row = [cell_text(value) for value in values]
            yield number, [c if isinstance(c, Stored) else c.strip(INVISIBLE) for c in row]


def _table(rows: Iterable[tuple[int, list[str]]], header: Header) -> Table | None:
    headings: list[Heading] = []
    body: dict[int, list[str]] = {}
    settled = False  # A title may mention x and y too, but then the header precedes any number.
    for number, row in rows:
        if not headings and number > MAX_TITLE_LINES:
            break
        if not settled and number <= MAX_TITLE_LINES:
            settled = bool(headings) and any(map(is_number, row))
            if not settled and header.columns(found := headings_of(row)):
                headings, body = found, {}
                continue
        if headings and has_data(row[: len(headings)], headings) and not row[0].startswith("# "):
            body[number] = row[: len(headings)]
    headings = with_units_row(headings, body)
    return table_of(headings, body, "row") if body else None
