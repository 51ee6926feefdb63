"""Numbers as people and spreadsheets write them. One table keeps to one decimal mark."""

import re
from typing import NamedTuple

from liftedfem.model.errors import InputError


class Cell(NamedTuple):
    """A table's cell, and where it stands."""

    line: int
    column: str
    text: str

    def __str__(self) -> str:
        return f"line {self.line}: {self.column} is {self.text!r:.40}"


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)"
    return re.compile(
        rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TYPOGRAPHY = str.maketrans("−–’\u00a0\u202f\u2009０１２３４５６７８９．－", "--'   0123456789.-")


def is_number(text: str) -> bool:
    """Whether the text is a number under either decimal mark."""
    return any(_value(text, mark) is not None for mark in _PATTERNS)


def read_numbers(cells: list[Cell], *, commas_expected: bool) -> tuple[list[float], list[str]]:
    """The cells' values, and notes on how they were read.

    Args:
        cells: All the numbers of one table.
        commas_expected: Whether the table looks like one from a place that writes decimal commas.
            There 1.234 may well mean 1234.
    """
    points, commas = ([_value(cell.text, mark) for cell in cells] for mark in ".,")
    for cell, point, comma in zip(cells, points, commas, strict=True):
        if point is None and comma is None:
            raise InputError(f"{cell}, which is not a finite number")
    if None in points and None in commas:
        raise InputError(
            f"decimal points and decimal commas are mixed ({cells[commas.index(None)]}, but "
            f"{cells[points.index(None)]}): use one kind throughout"
        )
    if None not in points and None not in commas:
        for cell, point, comma in zip(cells, points, commas, strict=True):
            if point != comma and (commas_expected or "," in cell.text):
                raise InputError(
                    f"{cell}, which is ambiguous: it may mean {point:g} or {comma:g}. Remove the "
                    "mark if it separates thousands, or append a 0 if it is a decimal mark"
                )

    values, group = (commas, ".") if None in points else (points, ",")
    grouped = next((k for k, cell in enumerate(cells) if group in cell.text), None)
    notes = []
    if grouped is not None:
        notes.append(
            f"Took {group!r} to separate thousands: {cells[grouped]}, read as {values[grouped]}."
        )
    return [value for value in values if value is not None], notes


def _value(text: str, mark: str) -> float | None:
    # Accounting formats write a negative number as (5) or 5-.
    text = re.sub(r"^\(([\d.,].*)\)$|^([\d.,].*)-$", r"-\1\2", text.translate(_TYPOGRAPHY))
    if not _PATTERNS[mark].fullmatch(text):
        return None
    return float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
