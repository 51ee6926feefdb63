"""The lines of a layer or a table, with the id and the tier of each."""

import re
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import shapely

from liftedfem.io import reference
from liftedfem.io.reading import headers
from liftedfem.io.reading.attributes import plain_values
from liftedfem.io.reading.dataframes import layer_table
from liftedfem.io.reading.numbers import cell_text
from liftedfem.io.reading.planes import Coordinates
from liftedfem.io.reading.table import Header, Table
from liftedfem.io.reading.totals import without_totals
from liftedfem.io.reference import Move
from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.model.cleaning import MAGNITUDE
from liftedfem.model.errors import InputError
from liftedfem.model.ground_polygons import place_name
from liftedfem.model.junctions import Lines
from liftedfem.model.street_plan import MOST_STREETS

ENDS = ("x0", "y0", "x1", "y1")
HEADER = Header(names=ENDS, numeric=("weight", "capacity"))
UNMARKED = ("", "no", "false", "f", "n", "0", "none", "null", "nan", "building_passage")
"""What `bridge` or `tunnel` may say of a street on the ground."""

_IDS = ("id", "@id|osm_?id", r"(?!from|to[\W_]).*[\W_]id|(object|f|g|uu|obj)id", "name")
_NO_ROADS = (
    *("waterway", "railway", "barrier", "power", "aerialway", "man_made", "natural"),
    *("boundary", "building", "landuse", "route"),
)
"""OpenStreetMap's keys for lines that are no streets, unless they are a `highway` too."""


class LineLayer(NamedTuple):
    """Polylines in a file's own coordinates.

    Attributes:
        table: A row for each feature that has any.
        coordinates: Their vertices, line after line.
        line: The line that each vertex belongs to.
        row: The row of each line, since a feature may have several.
        ids: The user's id of each row, or else its number.
    """

    table: Table
    coordinates: Coordinates
    line: Ints
    row: Ints
    ids: np.ndarray

    def placed(self, move: Move, weights: Floats | None = None) -> Lines:
        """The lines in another plane, with these weights for the rows."""
        weights = np.ones(len(self.ids)) if weights is None else weights
        vertices = move(self.coordinates.points)
        return Lines(vertices, self.line, _tiers(self.table)[self.row], weights[self.row])

    @property
    def closed(self) -> Bools:
        """Which rows are bridges or tunnels. A `layer` alone may be that of a drawing."""
        return np.logical_or(*_marks(self.table))

    def metres(self, crs: str | None) -> float | None:
        """The size of the unit of a plane with this system, if that or the layer's own is known."""
        known = crs or self.table.crs
        if known is None or reference.is_geographic(known):
            return None
        return reference.unit_size(known)

    def numbers(self, name: str, default: float | None = None) -> Floats:
        """An attribute that must be positive. Without a default, each row must have it."""
        if (column := self.table.column(name)) is None:
            if default is not None:
                return np.full(len(self.ids), default)
            there = self.table.listed
            raise InputError(f"the lines need an attribute {name!r} (there are {there})")
        (typed,) = self.table.numbers((), [column])
        values = np.array([default if value is None else value for value in typed], float)
        if default is not None and (empty := [k for k, v in enumerate(typed) if v is None]):
            self.table.notes.append(
                f"Lines of {self.table.file} without a {name}, which get {default:g}: "
                f"{len(empty):,}, such as line {self.ids[empty[0]]}."
            )
        for k in np.flatnonzero(~(values >= 1 / MAGNITUDE))[:1]:
            fault = "is missing" if np.isnan(values[k]) else f"must be positive, not {values[k]:g}"
            place = place_name(self.coordinates.points[np.argmax(self.row[self.line] == k)])
            raise InputError(f"{self.table.rows[k]}, which starts at {place}: its {name} {fault}")
        return values


def read_lines(table: Table, roads_only: bool = False) -> LineLayer:
    """The lines of a layer, or of a table with the columns x0, y0, x1 and y1.

    Args:
        table: Its features that are no lines are left out, with a note. Heights are ignored.
        roads_only: Also leave out what OpenStreetMap's tags show to be no road.
    """
    unit = _common_unit(table) if table.shapes is None else None
    table, shapes = _segments(table) if table.shapes is None else (table, table.shapes)
    if (count := int(shapely.get_num_coordinates(shapes).sum())) > 2 * MOST_STREETS:
        raise InputError(f"there are {count:,} vertices, and the limit is {2 * MOST_STREETS:,}")
    parts, row = shapes, np.arange(len(shapes))
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts, owner = shapely.get_parts(parts, return_index=True)
        row = row[owner]
    kept = (shapely.get_dimensions(parts) == 1) & ~shapely.is_empty(parts)
    if not kept.any():
        kinds = sorted({shape.geom_type for shape in shapes if shape is not None})
        raise InputError(
            f"there are no lines: {f'only {", ".join(kinds)}' if kinds else 'it is empty'}"
        )
    if others := len(shapes) - len(np.unique(row[kept])):
        table.notes.append(f"Skipped features of {table.file} that are no lines: {others:,}.")
    if roads_only and not (skipped := _no_roads(table))[row[kept]].all():
        if count := len(np.unique(row[kept & skipped[row]])):
            table.notes.append(f"Skipped lines of {table.file} that are no roads: {count:,}.")
        kept &= ~skipped[row]
    vertices, line = shapely.get_coordinates(parts[kept], return_index=True)
    for k in row[kept][line[~(np.abs(vertices) <= MAGNITUDE).all(axis=1)]][:1]:
        raise InputError(f"{table.rows[k]}: a coordinate is not finite, or is too large")
    rows, row = np.unique(row[kept], return_inverse=True)
    places = Coordinates(table.file, vertices, unit, table.crs, table.geojson, layer=table.layer)
    return LineLayer(table.take(rows.tolist()), places, line, row, _ids(table)[rows])


def lines_table(given: Any, what: str) -> Table:
    """The table of a frame with geometries, or of shapely geometries, which count from 0."""
    if isinstance(given, str | PathLike):
        raise InputError(f"the {what} are given as a file's name: files are read by read_problem")
    if hasattr(given, "geom_type") and not hasattr(given, "geometry"):
        given = shapely.get_parts(given)
    if not hasattr(given, "keys") and not hasattr(given, "columns") and np.iterable(given):
        shapes = np.fromiter(given, object)
        if not len(shapes):
            raise InputError(f"the {what} are empty: there are no lines")
        given = {"geometry": shapes, "id": np.arange(len(shapes))}
    if not np.iterable(given) or (table := layer_table(given, what)) is None:
        raise InputError(
            f"the {what} must be shapely lines or a GeoDataFrame with lines, not {given!r:.60}"
        )
    return table.with_ids()


def _tags(table: Table, name: str) -> list[str]:
    """An attribute in lower case. GDAL's export of OpenStreetMap may hold it in `other_tags`."""
    pattern = re.compile(rf'"{name}"\s*(?:=>|:)\s*"([^"]*)"')
    own, packed = (table.column(key) for key in (name, "other_tags"))
    found = [""] * len(table.rows) if own is None else [*map(cell_text, table.values(own))]
    for k, text in enumerate(() if packed is None else table.values(packed)):
        if text and not found[k] and (match := pattern.search(str(text).replace("'", '"'))):
            found[k] = match[1]
    return [text.casefold() for text in found]


def _marks(table: Table) -> list[Bools]:
    """Which rows are bridges, and which tunnels."""
    return [~np.isin(_tags(table, key), UNMARKED) for key in ("bridge", "tunnel")]


def _no_roads(table: Table) -> Bools:
    roads = np.array(_tags(table, "highway")) != ""
    if not roads.any():
        return roads
    return (np.array([_tags(table, key) for key in _NO_ROADS]) != "").any(axis=0) & ~roads


def _tiers(table: Table) -> Ints:
    """OpenStreetMap's `layer` where that is a small whole number, or else 1 and -1 by the marks."""
    bridges, tunnels = _marks(table)
    texts, which = np.unique(_tags(table, "layer"), return_inverse=True)
    stated = np.array([int(x) if re.fullmatch(r"[+-]?[0-9]", x) else 0 for x in texts])[which]
    return np.where(stated != 0, stated, np.where(bridges, 1, -1 * tunnels))


def _ids(table: Table) -> np.ndarray:
    columns = (
        k for name in _IDS for k, h in enumerate(table.headings) if re.fullmatch(name, h.name)
    )
    column = next(columns, None)
    own = {} if column is None else plain_values(dict(enumerate(table.values(column))))
    # Among the user's own numbers, a feature's place in the file must not pass for one.
    return np.array([own.get(k, row if own else k + 1) for k, row in enumerate(table.rows)], object)


def _segments(table: Table) -> tuple[Table, np.ndarray]:
    columns = [k for name in ENDS if (k := table.column(name)) is not None]
    if len(columns) < len(ENDS):
        raise InputError("lines need geometries, or the columns x0, y0, x1 and y1")
    table = without_totals(table, tuple(columns), None)
    # A row without any coordinate, such as the sum of the lengths, is a feature without a line.
    placed = np.array([[bool(cell.text) for cell in table.cells(k)] for k in columns]).any(axis=0)
    ends = np.array(table.take(np.flatnonzero(placed)).numbers(columns), float)
    shapes = np.full(len(placed), None)
    shapes[placed] = shapely.linestrings(ends.T.reshape(-1, 2, 2))
    return table, shapes


def _common_unit(table: Table) -> headers.Unit | None:
    """The unit that the headings of the segments' ends state."""
    items = (table.headings[k] for name in ENDS if (k := table.column(name)) is not None)
    units = {unit for item in items for unit in map(headers.unit, item.remarks) if unit}
    if len(units) > 1:
        raise InputError("the columns x0, y0, x1 and y1 differ in their unit: write all in one")
    return units.pop() if units else None
