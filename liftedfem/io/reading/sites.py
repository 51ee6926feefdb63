"""The places in a table: from its columns of coordinates, or from its geometries."""

from decimal import Decimal
from typing import NamedTuple

import numpy as np

from liftedfem.io.reading import headers
from liftedfem.io.reading.columns import column_places, with_true_pair
from liftedfem.io.reading.numbers import Repeated, rough_value
from liftedfem.io.reading.planes import Coordinates
from liftedfem.io.reading.table import Table
from liftedfem.io.reading.totals import without_totals
from liftedfem.model.arrays import Floats
from liftedfem.model.errors import InputError

SIGNS = {"source": 1, "sink": -1, "supply": 1, "demand": -1}
"""What a column "type" may say."""


class PlacedTable(NamedTuple):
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


def read_sites(table: Table, weighed: int | None = None, priced: int | None = None) -> PlacedTable:
    """The places of a table, with the masses and revenues in the columns of these indices."""
    named = {"masses": weighed, "revenues": priced, "names": table.column("name")}
    used = {role: [] if k is None else [k] for role, k in named.items()}
    optional = used["masses"] + used["revenues"]
    by_columns = table.shapes is None or (not table.layer and headers.axis_columns(table.headings))
    table = with_true_pair(table) if by_columns else table
    table = without_totals(
        table, headers.axes(table.headings).columns if by_columns else (), weighed
    )
    _check_amounts(table, optional)
    if by_columns:
        places, columns, amounts = column_places(table, weighed, optional)
        heights, used = np.full(len(table.rows), np.nan), {"places": columns} | used
    else:
        table, points = _shape_places(table, weighed)
        places = Coordinates(table.file, points[:, :2], None, table.crs, table.geojson, layer=True)
        amounts, heights = table.numbers((), optional), points[:, 2]
    z = headers.height_column(table.headings)
    if z not in (None, *optional) and not np.nan_to_num(heights).any():
        heights = np.array([rough_value(cell.text) for cell in table.cells(z)])
    empty: list[Decimal | None] = [None] * len(table.rows)
    masses, revenues = (amounts.pop(0) if used[role] else empty for role in ("masses", "revenues"))
    return PlacedTable(table, places, masses, revenues, heights, used)


def _shape_places(table: Table, weighed: int | None) -> tuple[Table, Floats]:
    """A row for each point or building of a layer, and their places (x, y, z)."""
    from liftedfem.io.reading.shapes import points_of

    masses = np.array([cell.text for cell in table.cells(weighed)] or [""] * len(table.rows), str)
    typed = np.array([text.casefold() in SIGNS for text in table.texts("type")], dtype=bool)
    rows, points = points_of(table, np.asarray(table.shapes), masses != "", typed)
    # A row without mass is dropped later. Its place must not choose the projection.
    massless = np.array([rough_value(mass) == 0 for mass in masses[rows]])
    points[massless] = points[massless.argmin()]
    return table.take(rows), points


def _check_amounts(table: Table, columns: list[int]) -> None:
    """Refuse masses that are merged over several rows, and rows that differ in their unit."""
    for cell in (cell for k in columns for cell in table.cells(k)):
        if isinstance(cell.text, Repeated):
            raise InputError(
                f"{cell} in a merged cell: unmerge it, and give each row its own share"
            )
    check_units(table)


def check_units(table: Table) -> None:
    """Refuse a table with a column of units that differ from row to row."""
    for cells in table.unit_cells():
        units = {headers.letters(cell.text): cell for cell in cells}
        if len(units) > 1 and all(headers.is_mass_unit(u) or headers.unit(u) for u in units):
            first, second, *_ = units.values()
            raise InputError(
                f"the rows differ in their unit ({first}, but {second}): convert them to one, "
                "or rename the column if it is about something else"
            )
