"""Longitudes and latitudes in degrees, minutes and seconds: in one cell, or in several columns."""

import itertools
import re
from decimal import Decimal
from typing import NamedTuple

from liftedfem.io.reading import headers
from liftedfem.io.reading.numbers import Cell, Stored, is_number, rough_value
from liftedfem.io.reading.table import Table
from liftedfem.model.errors import InputError


class _Axis(NamedTuple):
    stems: str
    signs: dict[str, int]


_EAST = _Axis("lon|long|longitude|lng", {"e": 1, "east": 1, "ost": 1, "w": -1, "west": -1})
_NORTH = _Axis("lat|latitude", {"n": 1, "north": 1, "nord": 1, "s": -1, "south": -1, "süd": -1})
_HEMISPHERE = "hem|hemi|hemisphere|n(or)?s|e(or)?w|northsouth|eastwest"
_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"""([^\W\d]+)?\s*([+\-−])?\s*{_PART}
    (?:\s*(?:[°º˚:\s-]|d(?:eg)?)\s*(?:{_PART}
    (?:\s*(?:['′’´:\s-]|(?-i:m(?:in)?))\s*(?:{_PART}
    \s*(?:["″”]|['′’´]{{2}}|(?-i:s(?:ec)?))?)?)?)?)?\s*([^\W\d]+)?""",
    re.IGNORECASE | re.VERBOSE,
)


def in_degrees(table: Table, axes: tuple[int, int], used: list[int]) -> tuple[Table, list[int]]:
    """The table with decimal degrees in the two columns, and the other columns that gave them.

    Args:
        table: A table whose coordinates are angles.
        axes: Its columns of longitudes and of latitudes.
        used: The columns that hold something else.
    """
    helpers, degrees = [], [[rough_value(cell.text) for cell in table.cells(k)] for k in axes]
    whole = all(angle.is_integer() for column in degrees for angle in column)
    for index, other, axis in zip(axes, axes[::-1], (_EAST, _NORTH), strict=True):
        after = range(index + 1, other if other > index else len(table.headings))
        free = [k for k in range(len(table.headings)) if k not in (*used, *axes)]
        stems = f"{axis.stems}|{re.escape(headers.letters(table.headings[index].name))}"
        minutes, seconds, largest = (
            _helper(table, free, after, stems, words)
            for words in (headers.MINUTES, headers.SECONDS, "max")
        )
        parts = [k for k in (minutes, seconds) if k is not None]
        parts = parts if whole and minutes is not None and largest is None else []
        side = _hemisphere_column(table, free, max([index, *parts]) + 1, stems, axis)
        packed = re.search("dms|ddmm", headers.letters(table.headings[index].text))
        columns = [table.cells(k) for k in (index, *parts)]
        rows = itertools.zip_longest(zip(*columns, strict=True), table.cells(side))
        table = table.with_column(index, [_angle(own, at, axis, bool(packed)) for own, at in rows])
        helpers += parts + ([] if side is None else [side])
    if whole and not helpers:
        _check_unknown_minutes(table, [k + 1 for k in axes], [*used, *axes, len(table.headings)])
    return table, helpers


def _check_unknown_minutes(table: Table, following: list[int], taken: list[int]) -> None:
    """Refuse whole degrees that are each followed by a column of numbers below 60."""
    cells = (cell for k in following for cell in table.cells(k))
    if set(following).isdisjoint(taken) and all(0 <= rough_value(c.text) < 60 for c in cells):
        names = " and ".join(repr(table.headings[k].text) for k in following)
        raise InputError(
            f"all degrees are whole, so {names} may be their minutes: call these columns lon_min "
            "and lat_min, or delete them"
        )


def _helper(table: Table, free: list[int], after: range, stems: str, words: str) -> int | None:
    """The column that has one of the words beside the axis's name, or alone after the axis."""
    names = {k: headers.letters(table.headings[k].text) for k in free}
    named = (k for k in free if re.fullmatch(f"({stems})({words})|({words})({stems})", names[k]))
    bare = (k for k in after[:3] if re.fullmatch(rf"({words})\d?", names.get(k, "")))
    return next(named, next(bare, None))


def _hemisphere_column(
    table: Table, free: list[int], following: int, stems: str, axis: _Axis
) -> int | None:
    """The column that says north or south, or else east or west, for an axis."""
    for k in free:
        name = headers.letters(table.headings[k].text)
        texts = {cell.text for cell in table.cells(k)} - {""}
        signs = {_sign(text, axis) for text in texts}
        short = re.fullmatch(r"(\D{0,3}|direction|unnamed)\d*", name)
        if re.fullmatch(rf"({stems})?({_HEMISPHERE})({stems})?\d?", name):
            other = _NORTH if axis is _EAST else _EAST
            if any(signs) or ("hemi" in name and not all(_sign(text, other) for text in texts)):
                return k
        elif texts and all(signs) and (re.search(stems, name) or (k == following and short)):
            return k
    return None


def _sign(text: str, axis: _Axis) -> int | None:
    """The sign that "S", "southern" or "SW" gives this axis, or None if it gives none."""
    word = text.casefold().removesuffix("ern")
    words = list(word) if re.fullmatch("[ns][ew]", word) else [word]
    return next((axis.signs[word] for word in words if word in axis.signs), None)


def _angle(cells: tuple[Cell, ...], side: Cell | None, axis: _Axis, packed: bool) -> str:
    """One angle from its cells of degrees, minutes and seconds and that of its hemisphere."""
    cell, sides = cells[0], [side.text] if side and side.text else []
    advice = "write it in decimal degrees, or like 52°31'12\"N"
    if is_number(cell.text) and packed:
        raise InputError(f"{cell}, whose minutes and seconds are not marked: {advice}")
    if not cell.text or (is_number(cell.text) and len(cells) == 1 and not sides):
        # No angle has thousands, so the mark in 10.700 is a decimal one. A further digit says so.
        doubtful = not isinstance(cell.text, Stored) and re.fullmatch(r"-?\d+[.,]\d{3}", cell.text)
        return f"{cell.text}0" if doubtful else cell.text
    text = f"{Decimal(cell.text):f}" if isinstance(cell.text, Stored) else cell.text
    if not (found := _ANGLE.fullmatch(text)):
        raise InputError(f"{cell}, which is not an angle: {advice}")
    before, minus, *texts, behind = found.groups()
    texts = [*filter(None, texts), *(own.text or "0" for own in cells[1:])]
    parts = [rough_value(text.replace(",", ".")) for text in texts]
    fractions = any(not part.is_integer() and any(parts[k + 1 :]) for k, part in enumerate(parts))
    if fractions or not all(0 <= part <= 60 for part in parts[1:]):
        given = " and ".join(map(str, cells))
        raise InputError(f"{given}, which are not degrees, minutes and seconds: {advice}")
    signs = {_sign(text, axis) for text in filter(None, (before, behind, *sides))}
    signs |= {-1} if minus in ("-", "−") else set()
    if None in signs or len(signs) > 1:
        letters = " or ".join(key.upper() for key in axis.signs if len(key) == 1)
        raise InputError(
            f"{cell}{f' and {side}' if sides else ''}, so its hemisphere is unclear: write it in "
            f"decimal degrees with a sign, or without one and with {letters}"
        )
    return Stored((-1 if -1 in signs else 1) * sum(p / 60**k for k, p in enumerate(parts)))
