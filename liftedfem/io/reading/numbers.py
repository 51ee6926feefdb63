"""Numbers as people and spreadsheets write them. One table keeps to one decimal mark."""

import itertools
import math
import re
from decimal import Decimal
from fractions import Fraction
from numbers import Real
from typing import NamedTuple

from liftedfem.model.cleaning import MAGNITUDE
from liftedfem.model.errors import InputError


class Stored(str):
    """A number that its file stores as a number, so that there is no doubt about its marks."""


class Repeated(Stored):
    """The number of a merged cell, in the rows below its first."""


class Unsaved(str):
    """A formula whose value was not saved with it."""


def cell_text(item: object) -> str:
    """A value of a worksheet or a layer as a cell. One that is missing becomes empty."""
    if isinstance(item, float) and math.isfinite(item):  # The usual case, and so the first.
        return Stored(repr(float(item)).removesuffix(".0"))
    if isinstance(item, str):
        return item if isinstance(item, Stored | Unsaved) else item.strip()
    if item is None or str(item) in ("nan", "NaN", "NaT", "<NA>"):
        return ""
    item = float(item) if isinstance(item, Fraction) else item
    if isinstance(item, bool) or not isinstance(item, Real) or abs(item) == math.inf:
        return str(item).strip()
    return Stored(str(item).removesuffix(".0"))


class Cell(NamedTuple):
    """A table's cell, and where it stands."""

    row: str
    column: str
    text: str

    def __str__(self) -> str:
        return f"{self.row}: {self.column} is {str(self.text)!r:.40}"


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)"
    return re.compile(
        rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = re.compile(r"-?\d+(?:\.\d+)?", re.ASCII)
_TYPOGRAPHY = str.maketrans("−–’\u00a0\u202f\u2009０１２３４５６７８９．－", "--'   0123456789.-")


def is_number(text: str) -> bool:
    """Whether the text is a number under either decimal mark."""
    return any(value(text, mark) is not None for mark in _PATTERNS)


def rough_value(text: str) -> float:
    """The value under either decimal mark, or NaN. This will do for numbers that are compared."""
    if isinstance(text, Stored):
        return float(text)
    return next((float(v) for mark in _PATTERNS if (v := value(text, mark)) is not None), math.nan)


def read_numbers(cells: list[Cell], expected: str) -> tuple[list[Decimal], list[str]]:
    """The cells' values with the digits that were typed, and notes on how they were read.

    Args:
        cells: All the numbers of one table.
        expected: The decimal mark that the file's delimiter suggests, if it suggests one.
    """
    points = [value(cell.text, ".") for cell in cells]
    pairs = zip(cells, points, strict=True)
    commas = [p if isinstance(cell.text, Stored) else value(cell.text, ",") for cell, p in pairs]
    for cell, point, comma in zip(cells, points, commas, strict=True):
        if isinstance(cell.text, Unsaved):
            raise InputError(
                f"{cell}, a formula without a saved value: open the workbook in a spreadsheet "
                "program, and save it again"
            )
        if point is None and comma is None:
            raise InputError(f"{cell}, which is not a finite number")
        if abs(float(point or comma or 0)) > MAGNITUDE:
            raise InputError(f"{cell}, which is beyond the limit of {MAGNITUDE:g}")
    if None in points and None in commas:
        raise InputError(
            f"decimal points and decimal commas are mixed ({cells[commas.index(None)]}, but "
            f"{cells[points.index(None)]}): use one kind throughout"
        )
    if None not in points and None not in commas:
        _check_thousands(cells, [p != c for p, c in zip(points, commas, strict=True)], expected)

    values, group = (commas, ".") if None in points else (points, ",")
    typed = ("" if isinstance(cell.text, Stored) else cell.text for cell in cells)
    grouped = next((k for k, cell in enumerate(typed) if group in cell), None)
    notes = []
    if grouped is not None:
        notes.append(
            f"Took {group!r} to separate thousands: {cells[grouped]}, read as {values[grouped]}."
        )
    return [number for number in values if number is not None], notes


def _check_thousands(cells: list[Cell], doubtful: list[bool], expected: str) -> None:
    """Refuse 1,250 and, unless the table plainly has decimals, 1.250. Nothing else tells the mark.

    With thousands separated, small numbers have no mark at all. So a table plainly has decimals if
    most of its numbers have the mark, and no column has some with it and some without.
    """
    whole = {cell.column for cell, doubt in zip(cells, doubtful, strict=True) if not doubt}
    few = 2 * sum(doubtful) <= len(cells)
    for cell in itertools.compress(cells, doubtful):
        if "," in cell.text or expected == "," or (not expected and (few or cell.column in whole)):
            point, comma = (float(value(cell.text, mark) or 0) for mark in ".,")
            raise InputError(
                f"{cell}, which is ambiguous: it may mean {point:g} or {comma:g}. Remove the mark "
                "if it separates thousands, or append a 0 if it is a decimal mark"
            )


def value(text: str, mark: str) -> Decimal | None:
    """The number that a text is under one decimal mark, or None."""
    if isinstance(text, Stored):
        return Decimal(text)
    if _PLAIN.fullmatch(text):  # The usual case, which needs none of the rewriting below.
        if mark == "." or "." not in text:
            return Decimal(text)
        if not _PATTERNS[mark].fullmatch(text):
            return None
    # Accounting formats write a negative number as (5) or 5-.
    text = re.sub(r"^\(([\d.,].*)\)$|^([\d.,].*)-$", r"-\1\2", text.translate(_TYPOGRAPHY))
    if not _PATTERNS[mark].fullmatch(text):
        return None
    digits = re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", ".")
    # An exponent that Decimal cannot hold gives zero or infinity.
    return Decimal(float(digits) if re.search(r"[eE][+-]?\d{5}", digits) else digits)
