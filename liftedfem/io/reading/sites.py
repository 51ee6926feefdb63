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
from liftedfem.model.errors import InputError

_TOTAL = re.compile(r"(grand )?(totals?|totale|sum|summe|somme|suma|gesamt)\W*", re.IGNORECASE)
_TOTAL_ROUNDING = 1e-4


class Sites(NamedTuple):
    """A table with one row for each place.

    Attributes:
        table: The rows, without those that are no place.
        coordinates: Where they are.
        masses: With the digits typed, and None where there is none.
        mass_column: The heading of the masses, if there are any.
        heights: NaN where there is none.
    """

    table: Table
    coordinates: Coordinates
    masses: list[Decimal | None]
    mass_column: headers.Heading | None
    heights: Floats


def read_sites(table: Table, weighed: int | None = None) -> Sites:
    """The places of a table, and their masses from the column with the index `weighed`."""
    optional = [] if weighed is None else [weighed]
    if table.shapes is None:
        axes = headers.axes(table.headings)
        table = _without_totals(table, axes.columns)
        east, north, *masses = table.numbers(axes.columns, optional)
        places = _in_one_unit(table, axes, np.array([east, north], dtype=float).T)
        heights = np.full(len(table.rows), np.nan)
    else:
        table, points = _points(table, table.shapes, weighed)
        places = Coordinates(table.file, points[:, :2], None, table.crs, table.geojson, layer=True)
        masses, heights = table.numbers((), optional), points[:, 2]
    z = headers.height_column(table.headings)
    if z not in (None, weighed) and not np.nan_to_num(heights).any():
        heights = np.array([rough_value(cell.text) for cell in table.cells(z)])
    if weighed is None:
        return Sites(table, places, [None] * len(table.rows), None, heights)
    return Sites(table, places, masses[0], table.headings[weighed], heights)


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
    return Coordinates(table.file, points, unit, axes.crs)


def _points(table: Table, shapes: np.ndarray, weighed: int | None) -> tuple[Table, Floats]:
    """A row for each point of a layer, and the rows (x, y, z) of these points."""
    import shapely

    if (absent := shapely.is_missing(shapes) | shapely.is_empty(shapes)).any():
        raise InputError(f"{table.rows[absent.argmax()]} has no geometry: place it or delete it")
    are_points = shapely.get_dimensions(shapes) == 0
    if not are_points.any():
        found = f"only features such as a {shapes[0].geom_type}" if len(shapes) else "no features"
        raise InputError(f"terminals must be points, and there are {found}: export centroids")
    masses = np.array([cell.text for cell in table.cells(weighed)] or [""] * len(shapes))
    if (spread := (masses != "") & (shapely.get_num_coordinates(shapes) > 1)).any():
        raise InputError(
            f"{table.rows[spread.argmax()]} is a {shapes[spread.argmax()].geom_type} with a mass: "
            "give each mass a single point, such as the centroid"
        )
    if not are_points.all():
        skipped = sum(~are_points)
        table.notes.append(f"Skipped features of {table.file} that are no points: {skipped}.")
    points, rows = shapely.get_coordinates(
        np.where(are_points, shapes, np.array(None)), include_z=True, return_index=True
    )
    if not (finite := np.isfinite(points[:, :2]).all(axis=1)).all():
        raise InputError(f"{table.rows[rows[finite.argmin()]]}: a coordinate is not finite")
    return table.take(rows), points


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
