"""Tables from the sheets of an .xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable
from functools import partial
from pathlib import Path, PurePosixPath
from xml.etree.ElementTree import fromstring

from liftedfem.io.reading import packed
from liftedfem.io.reading.headers import Heading
from liftedfem.io.reading.numbers import is_number
from liftedfem.io.reading.rows import (
    MAX_CELLS,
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
from liftedfem.io.reading.sheets import sheet_rows
from liftedfem.io.reading.table import WKT, Header, Table
from liftedfem.model.errors import InputError, geo_module

MAX_MEGABYTES = 32
MAX_ELEMENTS = 1_000_000
"""The most elements of XML, which openpyxl turns into objects. A cell with a value takes two."""

_STRICT = re.compile(rb"purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument)/(main|relationships)")
_USUAL = rb"schemas.openxmlformats.org/\1/2006/\2"
"""The namespaces of Strict Open XML, and the usual ones, which alone openpyxl knows."""

_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]{1,3})(\d+):[A-Z]+(\d+)""")
_FORMULA = re.compile(rb"<(\w+:)?f[\s>]")


def read_sheets(path: Path, header: Header) -> dict[str, Table]:
    """By name, the visible sheets that have the header."""
    openpyxl = geo_module("openpyxl", "an .xlsx file")
    content = _checked_copy(path)
    try:
        with warnings.catch_warnings(action="ignore"):  # About styles and other things not read.
            load = partial(openpyxl.load_workbook, content, read_only=True, keep_links=False)
            book, formulas, (sources, stale) = load(data_only=True), load(), _sources(content)
            budget, tables = [MAX_CELLS], {}
            for sheet in (sheet for sheet in book.worksheets if sheet.sheet_state == "visible"):
                source = sources.get(sheet.title, b"")
                merged = [
                    (
                        openpyxl.utils.column_index_from_string(column.decode()),
                        int(first),
                        int(last),
                    )
                    for column, first, last in _MERGED.findall(source)
                ]
                typed = formulas[sheet.title] if _FORMULA.search(source) else None
                tables[sheet.title] = _table(
                    sheet_rows(sheet, typed, merged, stale, budget), header
                )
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
            copy.writestr(name, _STRICT.sub(_USUAL, data))
    return content


def _sources(content: io.BytesIO) -> tuple[dict[str, bytes], bool]:
    """Each sheet's XML by its title, and whether the workbook asks to be computed on opening.

    openpyxl tells neither that, nor which cells are merged, unless it loads every cell at once.
    """
    archive = zipfile.ZipFile(content)
    names = {PurePosixPath(name).name: name for name in archive.namelist()}
    book = fromstring(archive.read(names["workbook.xml"]))
    links = fromstring(archive.read(names["workbook.xml.rels"]))
    targets = {link.get("Id"): PurePosixPath(link.get("Target", "")).name for link in links}
    sheets = {
        sheet.get("name", ""): archive.read(names[targets[link]])
        for sheet in book.iterfind(".//{*}sheet")
        for key, link in sheet.items()
        if key.endswith("}id") and targets.get(link) in names
    }
    asked = (item.get("fullCalcOnLoad") for item in book.iterfind("{*}calcPr"))
    return sheets, not {"1", "true"}.isdisjoint(asked)


def _table(rows: Iterable[tuple[int, list[str]]], header: Header) -> Table | None:
    headings: list[Heading] = []
    body: dict[int, list[str]] = {}
    titles: dict[int, list[str]] = {}
    settled = False  # A title may mention x and y too, but then the header precedes any number.
    for number, row in rows:
        if not headings and number > MAX_TITLE_LINES:
            break
        if not settled and number <= MAX_TITLE_LINES:
            if not headings and any(map(WKT.match, row)):
                if (start := geometry_header(titles)) is None:
                    return None
                headings = headings_of(titles[start])
                body = {k: own[: len(headings)] for k, own in titles.items() if k > start}
            settled = bool(headings) and any(is_number(cell) or WKT.match(cell) for cell in row)
            if not settled and header.columns(headings_of(row)):
                headings, body = headings_of(under(titles.get(number - 1, []), row)), {}
                continue
            titles[number] = row
        if headings and has_data(row[: len(headings)], headings):
            body[number] = row[: len(headings)]
    numeric = header.numeric_columns(headings)
    comments = {k: " ".join(body.pop(k)) for k in list(body) if is_comment(body[k], numeric)}
    headings = with_units_row(headings, body)
    return table_of(headings, body, "row", comments) if body else None
