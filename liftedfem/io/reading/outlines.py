"""The polygons of a domain or of obstacles, from a layer, a table or a document."""

import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import shapely

from liftedfem.io.reading.planes import Coordinates
from liftedfem.io.reading.sites import read_sites
from liftedfem.io.reading.table import Table
from liftedfem.io.reference import Move
from liftedfem.model.arrays import Floats
from liftedfem.model.cleaning import as_rows, check_count
from liftedfem.model.errors import InputError
from liftedfem.model.ground_polygons import place_name

_GROUP_COLUMNS = ("polygon", "obstacle", "name", "id")


class Outlines(NamedTuple):
    """The polygons of the "domain" or of "obstacles", and what each is called in a message."""

    role: str
    coordinates: Coordinates
    polygons: np.ndarray
    labels: list[str]

    def keys(self, move: Move, terminals: Floats, document: dict[str, Any]) -> dict[str, Any]:
        """The keys that change in a document when these become its domain, or more obstacles."""
        keys, earlier = {}, document.get("obstacles")
        earlier = [] if earlier is None else earlier
        if isinstance(earlier, str | dict) or not isinstance(earlier, Iterable):
            raise InputError("obstacles must be a list of polygons")
        if self.role == "domain":
            border, obstacles = _domain(self, move, terminals)
            keys["domain"] = border.tolist()
        else:
            obstacles = _obstacles(self, move, terminals)
        if obstacles:
            keys["obstacles"] = [*earlier, *(ring.tolist() for ring in obstacles)]
        return keys


def read_outlines(table: Table, role: str) -> Outlines:
    """The polygons of a layer, or of a table of corners."""
    if table.shapes is None:
        return _checked(Outlines(role, *_from_corners(table)))
    return _checked(Outlines(role, *_from_layer(table, table.shapes)))


def document_outlines(document: dict[str, Any], file: str, role: str) -> Outlines:
    """The polygons under a problem's key "domain" or "obstacles"."""
    if not isinstance(document.get(role), list) or not isinstance(document.get("crs"), str | None):
        raise InputError(f"this is neither GeoJSON nor a problem with the key {role!r}")
    listed = [document[role]] if role == "domain" else document[role]
    labels = [f"polygon {k + 1}" for k in range(len(listed))]
    corners = (as_rows(rows, role, ("x", "y")) for rows in listed)
    polygons = np.array([*map(_polygon, corners, labels)], dtype=object)
    places = Coordinates(file, shapely.get_coordinates(polygons), None, document.get("crs"))
    return _checked(Outlines(role, places, polygons, labels))


def _checked(outlines: Outlines) -> Outlines:
    corners = shapely.get_coordinates(outlines.polygons)
    if not len(corners) and outlines.role == "domain":
        raise InputError("there is no polygon")
    check_count(len(corners) - len(outlines.polygons), "corners")
    as_rows(corners, "the corners", ("x", "y"))
    return outlines


def _obstacles(outlines: Outlines, move: Move, terminals: Floats) -> list[Floats]:
    """Simple polygons. No network can reach a hole, so it is filled unless a terminal is there."""
    found = []
    for polygon, label in zip(_placed(outlines, move), outlines.labels, strict=True):
        for hole in polygon.interiors:
            if (inside := shapely.intersects_xy(shapely.Polygon(hole), *terminals.T)).any():
                raise InputError(
                    f"{label} surrounds the terminal at {place_name(terminals[inside.argmax()])}: "
                    "leave a way in, or give the enclosure as the domain"
                )
        found.append(_corners(polygon.exterior))
    return found


def _domain(outlines: Outlines, move: Move, terminals: Floats) -> tuple[Floats, list[Floats]]:
    """The border of the connected piece that holds the terminals, and its holes as obstacles."""
    polygons = _placed(outlines, move)
    pieces = polygons if len(polygons) == 1 else shapely.get_parts(shapely.union_all(polygons))
    held = np.array([shapely.intersects_xy(piece, *terminals.T).sum() for piece in pieces])
    if np.count_nonzero(held) > 1 and held.max() < len(terminals):
        raise InputError("the terminals lie in separate pieces of the domain: join or split them")
    piece = pieces[held.argmax()]
    return _corners(piece.exterior), [_corners(hole) for hole in piece.interiors]


def _placed(outlines: Outlines, move: Move) -> np.ndarray:
    """Validity is judged in the plane, where the 180th meridian no longer tears a polygon."""
    polygons = shapely.transform(outlines.polygons, move) if outlines.labels else outlines.polygons
    if not (valid := shapely.is_valid(polygons)).all():
        reason = shapely.is_valid_reason(polygons[valid.argmin()])
        raise InputError(
            f"{outlines.labels[valid.argmin()]} is no valid polygon ({reason}): mend it"
        )
    return polygons


def _from_layer(table: Table, shapes: np.ndarray) -> tuple[Coordinates, np.ndarray, list[str]]:
    labels = np.array(table.rows, dtype=object)
    if (absent := shapely.is_missing(shapes) | shapely.is_empty(shapes)).any():
        raise InputError(f"{labels[absent.argmax()]} has no geometry: draw it or delete it")
    check_count(int(shapely.get_num_coordinates(shapes).sum()) // 2, "or more corners")
    while (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
        shapes, owners = shapely.get_parts(shapes, return_index=True)
        labels = labels[owners]
    dimensions = shapely.get_dimensions(shapes)
    for k in np.flatnonzero(dimensions == 1):
        if not shapes[k].is_closed:
            raise InputError(f"{labels[k]} is an open line: close it, or buffer it into a polygon")
        shapes[k] = _polygon(shapely.get_coordinates(shapes[k]), labels[k])
    kept = (dimensions > 0) & ~shapely.is_empty(shapes)
    if len(shapes) and not kept.any():
        raise InputError("the layer holds only points, where polygons are needed")
    if not kept.all():
        table.notes.append(f"Skipped the points in {table.file}: {sum(~kept)}.")
    corners = shapely.get_coordinates(shapes[kept])
    places = Coordinates(table.file, corners, None, table.crs, table.geojson)
    return places, shapes[kept], labels[kept].tolist()


def _from_corners(table: Table) -> tuple[Coordinates, np.ndarray, list[str]]:
    """Corners in order. Rows with the same entry in a column such as "polygon" belong together."""
    table, places, *_ = read_sites(table)
    columns = ([cell.text for cell in table.cells(table.column(n))] for n in _GROUP_COLUMNS)
    # A column that is different in every row names the corners.
    keys = next((own for own in columns if len(set(own)) < len(own)), [""] * len(table.rows))
    groups: dict[str, list[int]] = {}
    for k, key in enumerate(keys):
        groups.setdefault(unicodedata.normalize("NFKC", key).casefold(), []).append(k)
    labels = [f"the polygon from {table.rows[own[0]]}" for own in groups.values()]
    corners = (places.points[own] for own in groups.values())
    return places, np.array([*map(_polygon, corners, labels)]), labels


def _polygon(corners: Floats, label: str) -> shapely.Polygon:
    if len(np.unique(corners, axis=0)) < 3:
        raise InputError(f"{label} has fewer than three corners")
    return shapely.Polygon(corners)


def _corners(ring: shapely.LinearRing) -> Floats:
    return shapely.get_coordinates(ring)[:-1]
