"""The polygons of a domain, of obstacles or of regions, from a layer, a table or a document."""

import itertools
import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np
import shapely

from liftedfem.io.reading.headers import height_column
from liftedfem.io.reading.placement import XY
from liftedfem.io.reading.planes import Coordinates
from liftedfem.io.reading.sites import read_sites
from liftedfem.io.reading.table import Table
from liftedfem.model.arrays import Floats
from liftedfem.model.cleaning import as_rows
from liftedfem.model.errors import InputError
from liftedfem.model.ground_polygons import checked_weight

_GROUP_NAMES = ("polygon", "obstacle", "region", "name", "id")
_LIKE_A_GROUP = re.compile(r"id\b|\bid|name|poly|obst|region|part|ring|group|label|feature|weight")


class Outlines(NamedTuple):
    """Polygons in a file's own coordinates. They are judged only once the site is known.

    Attributes:
        role: "domain", "obstacles" or "regions".
        coordinates: All their corners.
        shapes: Polygons, and lines where a file gives only rings. Any may be invalid.
        labels: What each is called in a message.
        weights: For regions, the weight of each.
    """

    role: str
    coordinates: Coordinates
    shapes: np.ndarray
    labels: np.ndarray
    weights: Floats


def read_outlines(table: Table, role: str) -> Outlines:
    """The polygons of a layer, of a column of geometries, or of a table of corners."""
    if table.shapes is not None and shapely.get_dimensions(table.shapes).max(initial=table.layer):
        table, shapes = _single_parts(table, table.shapes)
        corners = shapely.get_coordinates(shapes)
        places = Coordinates(table.file, corners, None, table.crs, table.geojson)
        labels = table.rows
    else:
        table, places, shapes = _rings_of_corners(table, role)
        labels = [f"the polygon from {row}" for row in table.rows]
    weights = _weights(table) if role == "regions" and labels else np.ones(len(shapes))
    return _checked(Outlines(role, places, shapes, np.array(labels, dtype=object), weights))


def document_outlines(document: dict[str, Any], file: str, role: str) -> Outlines:
    """The polygons under a problem's key "domain", "obstacles" or "regions"."""
    if not isinstance(document.get(role), list) or not isinstance(document.get("crs"), str | None):
        raise InputError(f"this is neither GeoJSON nor a problem with the key {role!r}")
    listed = [document[role]] if role == "domain" else document[role]
    labels = np.array([f"polygon {k + 1}" for k in range(len(listed))], dtype=object)
    weights = np.ones(len(listed))
    if role == "regions":
        entries = [entry if isinstance(entry, dict) else {} for entry in listed]
        weights[:] = [*map(checked_weight, (entry.get("weight") for entry in entries), labels)]
        listed = [entry.get("polygon", ()) for entry in entries]
    rings = (_ring(as_rows(rows, role, XY), x) for rows, x in zip(listed, labels, strict=True))
    shapes = np.fromiter(rings, dtype=object)
    places = Coordinates(file, shapely.get_coordinates(shapes), None, document.get("crs"))
    return _checked(Outlines(role, places, shapes, labels, weights))


def _checked(outlines: Outlines) -> Outlines:
    if not len(outlines.shapes) and outlines.role == "domain":
        raise InputError("there is no polygon")
    corners, owners = shapely.get_coordinates(outlines.shapes, return_index=True)
    if not (finite := np.isfinite(corners).all(axis=1)).all():
        raise InputError(f"{outlines.labels[owners[finite.argmin()]]}: a corner is not finite")
    as_rows(corners, "the corners", XY)
    return outlines


def _weights(table: Table) -> Floats:
    if (index := table.column("weight")) is None:
        raise InputError(f"regions need a column 'weight' (there are {table.listed}): add one")
    if empty := [row for row, x in zip(table.rows, table.cells(index), strict=True) if not x.text]:
        raise InputError(
            f"{empty[0]} has no weight. Such regions: {len(empty):,}. Give them one, which is 1 "
            "for ordinary ground, or delete them"
        )
    weights = np.array(table.numbers([index])[0], dtype=float)
    return np.array([*map(checked_weight, weights.tolist(), table.rows)])


def _single_parts(table: Table, shapes: np.ndarray) -> tuple[Table, np.ndarray]:
    """A row for each polygon or line in a layer, and these shapes."""
    rows = np.flatnonzero(~(shapely.is_missing(shapes) | shapely.is_empty(shapes)))
    if absent := len(shapes) - len(rows):
        first = table.rows[np.setdiff1d(np.arange(len(shapes)), rows)[0]]
        table.notes.append(
            f"Skipped features of {table.file} without a geometry, such as {first}: {absent}."
        )
    shapes = shapes[rows]
    while (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
        shapes, owners = shapely.get_parts(shapes, return_index=True)
        rows = rows[owners]
    kept = (shapely.get_dimensions(shapes) > 0) & ~shapely.is_empty(shapes)
    if len(shapes) and not kept.any():
        raise InputError("the layer holds only points, where polygons are needed")
    if not kept.all():
        table.notes.append(f"Skipped the points in {table.file}: {sum(~kept)}.")
    return table.take(rows[kept]), shapes[kept]


def _rings_of_corners(table: Table, role: str) -> tuple[Table, Coordinates, np.ndarray]:
    """The first row of each polygon in a table of corners, all corners, and the polygons' rings."""
    sites = read_sites(table)
    table, points = sites.table, sites.coordinates.points
    others = table.without(sites.used.get("places", []))
    groups = [ring for rows in _groups(others) for ring in _closed_runs(rows, points)]
    if len(groups) == 1 and (points[0] != points[-1]).any():
        _check_one_polygon(others, role)
    rings = (_ring(points[rows], f"the polygon from {table.rows[rows[0]]}") for rows in groups)
    return table.take(rows[0] for rows in groups), sites.coordinates, np.fromiter(rings, object)


def _groups(table: Table) -> list[list[int]]:
    """The rows of each polygon.

    A polygon ends where a column with a name such as "id" changes, if it does so like a polygon's.
    """
    named = set[int]()
    for k, item in enumerate(table.headings):
        if _LIKE_A_GROUP.search(item.name.replace("_", " ")):
            named.update(_starts(table, k))
    # Otherwise the rows may be mixed. A column that is different in every row names the corners.
    columns = (_keys(table, table.column(name)) for name in _GROUP_NAMES if not named)
    if mixed := next((keys for keys in columns if 1 < len(set(keys)) < len(keys)), None):
        groups: dict[str, list[int]] = {}
        for row, key in enumerate(mixed):
            groups.setdefault(key, []).append(row)
        return list(groups.values())
    return [list(range(*pair)) for pair in itertools.pairwise([0, *sorted(named), len(table.rows)])]


def _starts(table: Table, index: int) -> list[int]:
    """Where a column changes, or starts to count again, if that leaves three rows at a time."""
    keys = _keys(table, index)
    changes = [row for row in range(1, len(keys)) if keys[row] != keys[row - 1]]
    if keys[:3] in (["0", "1", "2"], ["1", "2", "3"]):
        changes = [row for row in changes if keys[row : row + 3] == keys[:3]]
    return changes if np.diff([0, *changes, len(keys)]).min() >= 3 else []


def _check_one_polygon(table: Table, role: str) -> None:
    """Refuse corners that empty rows, or some column, part into what could be several polygons."""
    if table.column("polygon") is not None:
        return
    gaps = np.flatnonzero(np.diff([int(row.split()[1]) for row in table.rows]) > 1) + 1
    parting = (
        ["empty rows"] if len(gaps) and np.diff([0, *gaps, len(table.rows)]).min() >= 3 else []
    )
    for k, item in enumerate(table.headings if role != "domain" else []):
        if item.name and k != height_column(table.headings) and _starts(table, k):
            parting.append(f"the column {item.text!r}")
    if parting:
        raise InputError(
            f"to judge by {parting[0]}, the corners may be several polygons: add a column "
            "'polygon' that says which polygon each belongs to"
        )


def _keys(table: Table, index: int | None) -> list[str]:
    """A column in a form that can be compared. An empty cell goes on with the one above."""
    keys = [""]
    for cell in table.cells(index):
        keys.append(unicodedata.normalize("NFKC", cell.text).casefold() or keys[-1])
    return keys[1:]


def _closed_runs(rows: list[int], points: Floats) -> list[list[int]]:
    """Rows cut after each return to a polygon's first corner, unless too few would be left."""
    runs: list[list[int]] = [[]]
    for row in rows:
        runs[-1].append(row)
        if len(runs[-1]) > 3 and (points[row] == points[runs[-1][0]]).all():
            runs.append([])
    return runs[:-1] if not runs[-1] else runs if len(runs[-1]) >= 3 else [rows]


def _ring(corners: Floats, label: str) -> shapely.LineString:
    if len(np.unique(corners, axis=0)) < 3:
        raise InputError(f"{label} has fewer than three corners")
    return shapely.LineString(shapely.LinearRing(corners))
