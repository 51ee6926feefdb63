"""Data frames, GeoDataFrames, dicts of columns and structured arrays as tables.

Neither pandas nor geopandas is imported.
"""

from collections.abc import Sized
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from liftedfem.io import reference
from liftedfem.io.reading import headers
from liftedfem.io.reading.columns import column_places
from liftedfem.io.reading.numbers import cell_text, is_number
from liftedfem.io.reading.table import Table
from liftedfem.model.errors import InputError

_NO_MASSES = ("name", "id", "type", "geometry")
_SAMPLE = 100


def frame_table(given: Any, what: str, wanted: tuple[str, ...]) -> Table | None:
    """The table of a data frame, or None if its columns are to be taken in their order.

    Args:
        given: Anything that a user may pass as rows.
        what: The argument's name.
        wanted: The columns that plain rows would have. Geometries may stand for x and y.
    """
    labels = _labels(given)
    found = _columns([headers.heading(str(label)) for label in labels], wanted)
    if "x" in wanted and not {"x", "y"} <= found.keys() and (layer := layer_table(given, what)):
        return layer
    in_order = len(labels) == len(wanted) and all(wanted[k] == name for name, k in found.items())
    if not found or (in_order and len(found) < len(wanted) - 1):
        return None
    for name in (name for name in wanted if name not in (*found, "mass")):
        listed = ", ".join(map(str, labels))
        raise InputError(f"{what} needs a column {name!r}, and has {listed:.200}")
    columns = {label: _array(given[label]) for label in labels}
    if len(shapes := {columns[labels[k]].shape for k in found.values()}) > 1:
        raise InputError(f"the columns of {what} differ in length")
    for name, k in found.items():
        # Single precision would count by its digits, which is right only for masses.
        if columns[labels[k]].dtype.kind in ("b" if name == "mass" else "bf"):
            columns[labels[k]] = columns[labels[k]].astype(float)
    table = _table(columns, shapes.pop()[0], what).with_shapes()
    return replace(table, crs=_system(given)) if _lie_on_shapes(table) else table


def layer_table(given: Any, what: str) -> Table | None:
    """The table of a GeoDataFrame, a GeoSeries or a frame with geometries. Otherwise None."""
    labels = _labels(given)
    # The keys of a series or of a dict of geometries are those of rows, and not of columns.
    if "geometry" not in labels and not all(_is_column(given[label]) for label in labels):
        return None
    columns = {label: _array(given[label]) for label in labels}
    if hasattr(given, "geometry") and hasattr(given, "crs"):
        # The active geometry comes first, and so is the one that is found.
        name = getattr(given.geometry, "name", None) or "geometry"
        columns = {name: _array(given.geometry)} | columns
    count = max(map(len, columns.values()), default=0)
    table = replace(_table(columns, count, what), crs=_system(given)).with_shapes()
    return None if table.shapes is None else replace(table, layer=True)


def labelled_table(given: Any, what: str) -> Table:
    """The table of a data frame or a dict of columns, whatever these are called."""
    columns = {label: _array(given[label]) for label in _labels(given)}
    return _table(columns, max(map(len, columns.values()), default=0), what)


def by_label(given: Any, what: str, wanted: tuple[str, ...]) -> Any:
    """A data frame's wanted columns as plain rows. Anything else is returned as it is."""
    if (table := frame_table(given, what, wanted)) is None or table.layer:
        return given
    found = _columns(table.headings, wanted)
    if "mass" in wanted and (weighed := mass_column(table, [*found.values()])) is not None:
        found["mass"] = weighed
    return list(zip(*map(table.values, found.values()), strict=True))


def mass_column(table: Table, places: list[int]) -> int | None:
    """The column "mass". No option names another, so else it is the only one that could be."""
    if (named := table.column("mass")) is not None:
        return named
    if places and headers.axis_columns(table.headings):
        first = table.take(range(len(table.rows))[:_SAMPLE])
        with suppress(InputError):  # Minutes and zones are places too. Faults are named later.
            places = places + column_places(replace(first, notes=[]), None, [])[1]
    taken = [*places, headers.height_column(table.headings)]
    spare = [
        k
        for k, item in enumerate(table.headings)
        if k not in taken and item.name not in _NO_MASSES and item.text
    ]
    # Sources need no masses, so among several columns theirs is not guessed.
    if len(spare) > 1 and table.file == "sources":
        return None
    numeric = [k for k in spare if any(is_number(cell_text(item)) for item in table.values(k))]
    if len(numeric) != 1:
        return None
    if len(spare) > 1:
        heading = table.headings[numeric[0]].text
        table.notes.append(f"Took the masses of the {table.file} from the column {heading!r}.")
    return numeric[0]


def _labels(given: Any) -> list[Any]:
    if isinstance(given, np.ndarray):
        return list(given.dtype.names or ())
    if hasattr(given, "geom_type") and not hasattr(given, "columns"):
        return []  # The keys of a GeoSeries are those of its rows.
    return list(given.keys() if hasattr(given, "keys") else getattr(given, "columns", ()))


def _is_column(values: Any) -> bool:
    return isinstance(values, Sized) and not isinstance(values, str)


def _array(column: Any) -> np.ndarray:
    try:
        array = np.atleast_1d(np.asarray(column))
    except ValueError:  # Its cells are lists.
        return np.fromiter(column, dtype=object)
    # numpy makes texts of the numbers in a list that also holds texts.
    return np.atleast_1d(np.asarray(column, dtype=object)) if array.dtype.kind == "U" else array


def _table(columns: dict[Any, np.ndarray], count: int, what: str) -> Table:
    kept = [label for label, column in columns.items() if len(column) == count]
    headings = [headers.heading(str(label)) for label in kept]
    rows = [f"row {k + 1}" for k in range(count)]
    return Table(headings, lambda k: list(columns[kept[k]]), rows, what)


def _system(given: Any) -> str | None:
    crs: Any = getattr(given, "crs", None) if hasattr(given, "geometry") else None
    if not (isinstance(crs, str) or hasattr(crs, "to_wkt")):  # It may be a column of that name.
        return None
    return reference.stated(crs if isinstance(crs, str) else crs.to_wkt())


def _lie_on_shapes(table: Table) -> bool:
    """Whether the columns of coordinates are in the same system as the geometries."""
    if table.shapes is None or not headers.axis_columns(table.headings):
        return False
    try:
        points = np.array([*map(table.values, headers.axes(table.headings).columns)], float).T
    except (TypeError, ValueError):
        return False
    low, high = shapely.total_bounds(table.shapes).reshape(2, 2)
    return bool((np.abs(points - (low + high) / 2) <= high - low + 1e-6 * np.abs(high)).all())


def _columns(headings: list[headers.Heading], wanted: tuple[str, ...]) -> dict[str, int]:
    found = {name: headers.column(headings, name) for name in wanted}
    if "x" in wanted and headers.axis_columns(headings):
        found["x"], found["y"] = headers.axes(headings).columns
    return {name: k for name, k in found.items() if k is not None}
