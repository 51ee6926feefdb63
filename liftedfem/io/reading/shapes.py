"""The geometries of a table: finding them in a column, and the point that stands for each."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from liftedfem.io import reference
from liftedfem.io.reading.headers import heading
from liftedfem.io.reading.numbers import cell_text
from liftedfem.io.reading.table import Table
from liftedfem.io.reading.zones import row_systems
from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.model.errors import InputError

MAX_FEATURES = 200_000
MAX_POSITIONS = 500_000
_MOST_COLLECTIONS = 32
"""In one text. GEOS reads nested collections by recursion."""


def layer(shapes: np.ndarray, fields: list[str], values: Callable[[int], list[Any]]) -> Table:
    """The table of a GIS layer, from its geometries and its attributes' names and values."""
    rows = [f"feature {k + 1}" for k in range(len(shapes))]
    return Table([*map(heading, fields)], values, rows, shapes=shapes, layer=True)


def check_features(count: int) -> None:
    """Refuse a layer with too many features."""
    if count > MAX_FEATURES:
        raise InputError(f"the layer has more features than the limit of {MAX_FEATURES:,}")


def check_positions(count: int) -> None:
    """Refuse a layer with too many points and corners, before a geometry is made for each."""
    if count > MAX_POSITIONS:
        raise InputError(f"the layer has more positions than the limit of {MAX_POSITIONS:,}")


def column_as_shapes(table: Table, index: int) -> Table:
    """The table with a column of shapely geometries or of well-known text as its geometries."""
    shapes = np.empty(len(table.rows), dtype=object)
    systems = row_systems(table)[0] or [table.crs] * len(shapes)
    for k, item in enumerate(table.values(index)):
        code = None
        if isinstance(item, shapely.Geometry):
            shapes[k] = item
        elif text := cell_text(item):
            code = re.match(r"SRID=(\d+);", text, re.IGNORECASE)
            shapes[k] = _from_text(text[code.end() :] if code else text, table.rows[k])
        systems[k] = f"EPSG:{code[1]}" if code and int(code[1]) else systems[k]
    check_positions(int(shapely.get_num_coordinates(shapes).sum()))
    return in_one_system(replace(table.without([index]), shapes=shapes), systems)


def _from_text(text: str, row: str) -> shapely.Geometry:
    try:
        if text.upper().count("COLLECTION") > _MOST_COLLECTIONS:
            raise NotImplementedError("too many collections")
        with np.errstate(all="ignore"):  # What is not finite is refused later, by name.
            return shapely.from_wkt(" ".join(text.split()))
    except (shapely.errors.ShapelyError, NotImplementedError, UnicodeError) as error:
        raise InputError(f"{row}: {text!r:.40} is not a geometry in WKT ({error})") from None


def in_one_system(table: Table, systems: Sequence[str | None]) -> Table:
    """The table in the commonest of its rows' reference systems. Either all or none name one."""
    if table.shapes is None or not any(systems):
        return table
    shapes, own = table.shapes.copy(), np.array(systems, dtype=object)
    if (silent := ~own.astype(bool) & ~shapely.is_missing(shapes)).any():
        raise InputError(
            f"{table.rows[silent.argmax()]} names no reference system, and other rows do: name it "
            "in all, or in none and pass --crs"
        )
    (target, _), *others = Counter(filter(None, systems)).most_common()
    for system, count in others:
        rows = own == system
        shapes[rows] = shapely.transform(shapes[rows], reference.mover(system, target))
        table.notes.append(
            f"Brought rows from {reference.title(system)} to {reference.title(target)}: {count}."
        )
    return replace(table, shapes=shapes, crs=reference.short_name(target))


def points_of(
    table: Table, shapes: np.ndarray, massive: Bools, typed: Bools
) -> tuple[Ints, Floats]:
    """The rows that are terminals, once for each of their points, and these points (x, y, z).

    A polygon stands at its centroid. Among points it may also be a border, so there it counts only
    if it has a mass (`massive`) or is called a source or a sink (`typed`).
    """
    if (absent := shapely.is_missing(shapes) | shapely.is_empty(shapes)).any():
        raise InputError(f"{table.rows[absent.argmax()]} has no geometry: place it or delete it")
    corners, owners = shapely.get_coordinates(shapes, return_index=True)
    if not (finite := np.isfinite(corners).all(axis=1)).all():
        raise InputError(f"{table.rows[owners[finite.argmin()]]}: a coordinate is not finite")
    dimensions = shapely.get_dimensions(shapes)
    buildings = (dimensions == 2) & (massive | typed | (dimensions != 0).all())
    kept = buildings | (dimensions == 0)
    if not kept.any():
        found = f"only features such as a {shapes[0].geom_type}" if len(shapes) else "no features"
        raise InputError(f"terminals must be points or polygons, and there are {found}")
    if (spread := massive & ~buildings & (shapely.get_num_coordinates(shapes) > 1)).any():
        raise InputError(
            f"{table.rows[spread.argmax()]} is a {shapes[spread.argmax()].geom_type} with a mass: "
            "give each mass a single point or a polygon"
        )
    if not kept.all():
        table.notes.append(f"Skipped features of {table.file} that are no points: {sum(~kept)}.")
    places = np.where(kept, shapes, np.array(None))
    if buildings.any():
        degrees = reference.is_geographic(table.crs) if table.crs else table.geojson
        on_globe = degrees and reference.could_be_degrees(corners)
        places[buildings] = _centroids(shapes[buildings], on_globe)
        table.notes.append(f"Polygons of {table.file} stand at their centroids: {sum(buildings)}.")
    points, rows = shapely.get_coordinates(places, include_z=True, return_index=True)
    return rows, points


def _centroids(polygons: np.ndarray, on_globe: bool) -> np.ndarray:
    west, _, east, _ = shapely.bounds(polygons).T
    if on_globe and (torn := (west < -179) & (east > 179)).any():  # By the 180th meridian.
        polygons[torn] = shapely.transform(polygons[torn], lambda p: p + (p < 0) * (360, 0))
    # The lobes of a ring that crosses itself would count with opposite signs.
    invalid = ~shapely.is_valid(polygons)
    polygons[invalid] = shapely.make_valid(polygons[invalid])
    return shapely.centroid(polygons)
