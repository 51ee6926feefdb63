"""The places in a table: from its columns of coordinates, or from its geometries."""

import re
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from liftedfem.io.reading import headers
from liftedfem.io.reading.numbers import rough_value
from liftedfem.io.reading.planes import Coordinates
from liftedfem.io.reading.table import Table
from liftedfem.model.arrays import Floats

SIGNS = {"source": 1, "sink": -1, "supply": 1, "demand": -1}
"""What a column "type" may say."""

_TOTAL = re.compile(r"(grand )?(totals?|totale|sum|summe|somme|suma|gesamt)\W*", re.IGNORECASE)
_TOTAL_ROUNDING = 1e-4


class Sites(NamedTuple):
    """A table with one row for each place.

    Attributes:
        table: The rows, without those that are no place.
        coordinates: Where they are.
        masses: With the digits typed, and None where there is none.
        revenues: Likewise.
        heights: NaN where there is none.
        used: The columns that gave the "places", "masses", "revenues" and "names".
    """

    table: Table
    coordinates: Coordinates
    masses: list[Decimal | None]
    revenues: list[Decimal | None]
    heights: Floats
    used: dict[str, list[int]]

    @property
    def mass_column(self) -> headers.Heading | None:
        """The heading of the masses, if there are any."""
        return next((self.table.headings[k] for k in self.used["masses"]), None)


def read_sites(table: Table, weighed: int | None = None, priced: int | None = None) -> Sites:
    """The places of a table, with the masses and revenues in the columns of these indices."""
    named = {"masses": weighed, "revenues": priced, "names": table.column("name")}
    used = {role: [] if k is None else [k] for role, k in named.items()}
    optional = used["masses"] + used["revenues"]
    if table.shapes is None or (not table.layer and headers.axis_columns(table.headings)):
        axes = headers.axes(table.headings)
        table = _without_totals(table, axes.columns)
        east, north, *amounts = table.numbers(axes.columns, optional)
        places = _in_one_unit(table, axes, np.array([east, north], dtype=float).T)
        heights, used = np.full(len(table.rows), np.nan), {"places": [*axes.columns]} | used
    else:
        from liftedfem.io.reading.shapes import points_of

        massive = np.array(
            [bool(c.text) for c in table.cells(weighed)] or [False] * len(table.rows)
        )
        typed = np.array([text.casefold() in SIGNS for text in table.texts("type")], dtype=bool)
        rows, points = points_of(table, table.shapes, massive.astype(bool), typed)
        table = table.take(rows)
        places = Coordinates(table.file, points[:, :2], None, table.crs, table.geojson, layer=True)
        amounts, heights = table.numbers((), optional), points[:, 2]
    z = headers.height_column(table.headings)
    if z not in (None, *optional) and not np.nan_to_num(heights).any():
        heights = np.array([rough_value(cell.text) for cell in table.cells(z)])
    empty: list[Decimal | None] = [None] * len(table.rows)
    masses, revenues = (amounts.pop(0) if used[role] else empty for role in ("masses", "revenues"))
    return Sites(table, places, masses, revenues, heights, used)


def _in_one_unit(table: Table, axes: headers.Axes, points: Floats) -> Coordinates:
    east, north = axes.units
    unit = east or north
    both = " and ".join(repr(table.headings[k].text) for k in axes.columns)
    if east and north and east != north:
        points = points * (east.size, north.size)
        unit = headers.DEGREE if east.angle else headers.METRE
        table.notes.append(f"Converted {both} to {'degrees' if east.angle else 'metres'}.")
    elif unit and east != north:
        table.notes.append(f"Took both {both} to be in {unit.name}.")
    return Coordinates(table.file, points, unit, axes.crs or table.crs)


def _without_totals(table: Table, axes: tuple[int, int]) -> Table:
    """Without a last row that is called a total and has no place, or the sum of all places."""
    last = (str(table.values(k)[-1]) for k in range(len(table.headings)))
    if len(table.rows) < 3 or not any(map(_TOTAL.fullmatch, last)):
        return table
    for axis in axes:
        *above, stated = (rough_value(cell.text) for cell in table.cells(axis))
        rounding = _TOTAL_ROUNDING * sum(map(abs, above))
        if not (np.isnan(stated) or abs(stated - sum(above)) <= rounding):
            return table
    table.notes.append(f"Skipped the totals in {table.rows[-1]}.")
    return table.take(range(len(table.rows) - 1))
