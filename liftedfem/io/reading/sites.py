"""The terminals in a table or a layer: their places, masses, types and names."""

import re
from decimal import Decimal
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from liftedfem.io.reading.cells import Table
from liftedfem.io.reading.frames import Coordinates
from liftedfem.io.reading.numbers import Cell, cell_text, read_numbers, value
from liftedfem.model import headers
from liftedfem.model.arrays import Floats
from liftedfem.model.cleaning import MAGNITUDE, check_count
from liftedfem.model.errors import InputError

if TYPE_CHECKING:
    from liftedfem.io.reading.layers import Layer

_SHAPEFILE_NAME = 10
"""A shapefile cuts the names of attributes to this length."""

_TOTAL = re.compile(r"(grand )?(totals?|totale|sum|summe|somme|suma|gesamt)\W*", re.IGNORECASE)
_TOTAL_ROUNDING = 1e-4


class Sites(NamedTuple):
    """The rows of one table or layer.

    Attributes:
        coordinates: Where they are.
        rows: What each is called in a message, such as "line 3".
        masses: With the digits typed, and None for an empty cell. None without such a column.
        mass_column: Its heading.
        named_mass: Whether that is the column that the user named.
        types: The cells of the column "type", if there is one.
        names: Those of the column "name", or None.
        heights: NaN where there is none.
        columns: All headings, for messages.
        notes: What was assumed in reading.
    """

    coordinates: Coordinates
    rows: list[str]
    masses: list[Decimal | None] | None
    mass_column: headers.Heading | None
    named_mass: bool
    types: list[Cell]
    names: list[str] | None
    heights: Floats
    columns: list[str]
    notes: list[str]


def table_sites(table: Table, file: str, mass: str | None) -> Sites:
    """The rows of a table. The masses are in the column `mass`, or else in that called "mass"."""
    headings, axes = table.headings, headers.axes(table.headings)
    table, skipped = _without_totals(table, axes.columns)
    weighed = _mass_column(headings, mass)
    filled = [cell for cell in table.cells(weighed) if cell.text] if weighed is not None else []
    places = [cell for row in zip(*map(table.cells, axes.columns), strict=True) for cell in row]
    cells = places + filled
    values, notes = read_numbers(cells, commas_expected=table.commas_expected)
    numbers, notes = np.array(values, dtype=float), skipped + notes
    if (sizes := np.abs(numbers)).max() > MAGNITUDE:
        raise InputError(f"{cells[sizes.argmax()]}, which is beyond the limit of {MAGNITUDE:g}")

    points, (east, north) = numbers[: len(places)].reshape(-1, 2), axes.units
    unit = east or north
    both = " and ".join(repr(headings[k].text) for k in axes.columns)
    if east and north and east != north:
        points = points * (east.size, north.size)
        unit = headers.DEGREE if east.angle else headers.METRE
        notes.append(f"Converted {both} to {'degrees' if east.angle else 'metres'}.")
    elif unit and east != north:
        notes.append(f"Took both {both} to be in {unit.name}.")

    masses = None
    if weighed is not None:
        given = iter(values[len(places) :])
        masses = [next(given) if row[weighed] else None for row in table.rows.values()]
    types, names = (headers.column(headings, name) for name in ("type", "name"))
    heights = np.full(len(points), np.nan)
    if (z := headers.height_column(headings)) not in (None, weighed):
        heights = np.array([_number(cell) for cell in table.cells(z or 0)])
    return Sites(
        Coordinates(file, points, unit, axes.crs),
        [cell.row for cell in places[::2]],
        masses,
        None if weighed is None else headings[weighed],
        bool(mass) and headers.column(headings, mass or "") is not None,
        [] if types is None else table.cells(types),
        None if names is None else [str(cell.text) for cell in table.cells(names)],
        heights,
        [item.text for item in headings],
        notes,
    )


def layer_sites(layer: "Layer", file: str, mass: str | None) -> Sites:
    """The points of a layer, with its attributes as the columns of a table."""
    import shapely

    headings = [headers.heading(field) for field in layer.fields]
    if mass and headers.column(headings, mass) is None and not layer.geojson:
        mass = mass[:_SHAPEFILE_NAME]
    weighed = _mass_column(headings, mass)
    wanted = [weighed, headers.height_column(headings)]
    wanted += [headers.column(headings, name) for name in ("type", "name")]
    used = list(dict.fromkeys(k for k in wanted if k is not None))
    columns = [[cell_text(item) for item in layer.values(layer.fields[k])] for k in used]

    shapes = layer.geometries
    if (absent := shapely.is_missing(shapes) | shapely.is_empty(shapes)).any():
        raise InputError(f"feature {absent.argmax() + 1} has no geometry: place it or delete it")
    are_points = shapely.get_dimensions(shapes) == 0
    if not are_points.any():
        found = f"only features such as a {shapes[0].geom_type}" if len(shapes) else "no features"
        raise InputError(f"terminals must be points, and there are {found}: export centroids")
    counts = shapely.get_num_coordinates(shapes)
    if weighed is not None:
        massive = np.array([bool(cell) for cell in columns[0]])
        if (spread := massive & (counts > 1)).any():
            raise InputError(
                f"feature {spread.argmax() + 1} is a {shapes[spread.argmax()].geom_type} with a "
                "mass: give each mass a single point, such as the centroid"
            )
    places, features = shapely.get_coordinates(
        np.where(are_points, shapes, np.array(None)), include_z=True, return_index=True
    )
    # Reading the cells is slow, and is spared for a layer that cannot be solved.
    counted = [weighed is None or columns[0][k] not in ("", "0") for k in features.tolist()]
    check_count(len(np.unique(places[counted, 0] + 1j * places[counted, 1])), "terminals")
    rows = {
        k: [*map(cell_text, place[:2]), *(column[feature] for column in columns)]
        for k, (place, feature) in enumerate(zip(places.tolist(), features.tolist(), strict=True))
    }
    own = [headers.heading("x"), headers.heading("y"), *(headings[k] for k in used)]
    table = Table(own, rows, "feature", numbers=(features + 1).tolist())
    sites = table_sites(table, file, mass)
    if not are_points.all():
        sites.notes.append(f"Skipped features of {file} that are no points: {sum(~are_points)}.")
    return sites._replace(
        coordinates=Coordinates(
            file, sites.coordinates.points, None, layer.crs, layer.geojson, True
        ),
        heights=np.where(np.nan_to_num(places[:, 2]).any(), places[:, 2], sites.heights),
        columns=layer.fields,
    )


def _without_totals(table: Table, axes: tuple[int, int]) -> tuple[Table, list[str]]:
    """Without a last row that is called a total and has no place, or the sum of all places."""
    number, last = next(reversed(table.rows.items()))
    if table.numbers or len(table.rows) < 3 or not any(map(_TOTAL.fullmatch, last)):
        return table, []
    for axis in axes:
        *above, stated = map(_number, table.cells(axis))
        rounding = _TOTAL_ROUNDING * sum(map(abs, above))
        if not (np.isnan(stated) or abs(stated - sum(above)) <= rounding):
            return table, []
    rows = {k: row for k, row in table.rows.items() if k != number}
    return table._replace(rows=rows), [f"Skipped the totals in {table.row_word} {number}."]


def _mass_column(headings: list[headers.Heading], mass: str | None) -> int | None:
    found = headers.column(headings, mass) if mass else None
    return headers.column(headings, "mass") if found is None else found


def _number(cell: Cell) -> float:
    """Under either decimal mark, which will do for numbers that are only compared. Or NaN."""
    return next((float(v) for mark in ".," if (v := value(cell.text, mark)) is not None), np.nan)
