"""Columns that give each row a reference system of its own: a code, or a UTM zone."""

import re

import numpy as np

from liftedfem.io.reading import headers
from liftedfem.io.reading.table import Table
from liftedfem.model.arrays import Floats
from liftedfem.model.errors import InputError

_SYSTEM_COLUMN = "(epsg|crs|srs|srid)(code|id)?|coordinatesystem"
_ZONE_COLUMN = "(utm|grid)?(zone|zona|huso|fuso)(nr|no|num|number|nummer)?(utm)?|utm"
_LETTER_COLUMN = "(utm|zone|utmzone|lat)?(band|letter|hem|hemi|hemisphere)|ns"
_BANDS = "cdefghjklmnpqrstuvwx"
"""The letters of UTM's bands of latitude, each 8° high, from 80° south."""

_METRES_PER_DEGREE = 110_900
_SOUTH_NORTHING = 10_000_000
"""The equator's northing in the zones of the south."""


def row_systems(table: Table) -> tuple[list[str | None], list[int]]:
    """Each row's system by a column such as "epsg", and that column. Empty lists without one."""
    index = _column(table, _SYSTEM_COLUMN)
    texts = [re.sub(r"(?i)^(epsg)?\W*(\d{4,5})$", r"EPSG:\2", c.text) for c in table.cells(index)]
    if index is None or not any(re.search("(?i)epsg|utm|wgs|etrs|nad", text) for text in texts):
        return [], []
    return [text or None for text in texts], [index]


def utm_zones(table: Table, points: Floats) -> tuple[list[str | None], int | None, list[int]]:
    """What a column of UTM zones says. Zones of a tariff or of a plan are told by their numbers.

    Returns:
        Each row's system, if the hemisphere is known; the commonest zone's number; and the columns.
    """
    index, letter = _column(table, _ZONE_COLUMN), _column(table, _LETTER_COLUMN)
    east, north = points.T
    if not ((east > 0) & (east < 1e6) & (north >= 0) & (north <= _SOUTH_NORTHING)).all():
        return [], None, []
    letters = [cell.text.casefold() for cell in table.cells(letter)] or [""] * len(points)
    in_words = letter is not None and not re.search("(?i)band|letter", table.headings[letter].text)
    found = [
        re.fullmatch(r"(?:utm|zone|\s)*(\d\d?)\s*([a-z]*)", c.text.casefold())
        for c in table.cells(index)
    ]
    if index is None or not any(found):
        if in_words and {"n", "s"} <= {text[:1] for text in letters} and np.ptp(north) > 1e6:
            raise InputError("the rows lie in two hemispheres: add a column 'zone', as in 32N")
        return [], None, []
    zones = np.array([int(zone[1]) for zone in found if zone])
    souths = [
        _is_south(zone[2] or own, northing, in_words and own[:1] == "s")
        for zone, own, northing in zip(found, letters, north, strict=True)
        if zone
    ]
    name, lettered = table.headings[index].text, any(south is not None for south in souths)
    # In neighbouring zones the eastings of one site are hundreds of kilometres apart.
    plausible = np.ptp(east) > 1e5 if np.ptp(zones) else zones[0] >= 10
    if (
        not ("utm" in name.casefold() or lettered or plausible)
        or not 1 <= zones.min() <= zones.max() <= 60
    ):
        return [], None, []
    if not all(found):
        raise InputError(
            f"{table.cells(index)[found.index(None)]}, which is no UTM zone such as 32N"
        )
    commonest = int(np.bincount(zones).argmax())
    columns = [k for k in (index, letter) if k is not None]
    if None not in souths:
        codes = 32600 + 100 * np.array(souths) + zones
        return [f"EPSG:{code}" for code in codes], commonest, columns
    if np.ptp(zones) or (True in souths and False in souths):
        raise InputError(
            f"the column {name!r} has several UTM zones, and their hemisphere is unclear: write "
            "them like '32 north' or '19 south'. If they are other zones, rename the column"
        )
    return [], commonest, columns


def _column(table: Table, names: str) -> int | None:
    found = (
        k for k, h in enumerate(table.headings) if re.fullmatch(names, headers.letters(h.name))
    )
    return next(found, None)


def _is_south(letter: str, northing: float, said_south: bool) -> bool | None:
    """By a zone's letter, which may be a hemisphere or a band of latitude. S may be either."""
    if said_south or letter.startswith("south"):
        return True
    if letter == "n" or letter.startswith("north"):
        return False
    if len(letter) != 1 or letter not in _BANDS:
        return None
    south = letter < "n"
    latitude = (northing - south * _SOUTH_NORTHING) / _METRES_PER_DEGREE
    fits = -1 <= latitude + 80 - 8 * _BANDS.index(letter) <= (13 if letter == "x" else 9)
    if letter == "s":
        return None if fits else True
    return south if fits else None
