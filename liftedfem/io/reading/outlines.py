"""The polygons of a domain or of obstacles, from a layer, a table or a document."""

import unicodedata
from typing import Any, NamedTuple

import numpy as np
import shapely

from liftedfem.io.reading.cells import Table
from liftedfem.io.reading.files import Content
from liftedfem.io.reading.frames import Coordinates
from liftedfem.io.reading.layers import Layer
from liftedfem.io.reading.sites import table_sites
from liftedfem.model import headers
from liftedfem.model.arrays import Floats
from liftedfem.model.cleaning import as_rows, check_count
from liftedfem.model.errors import InputError
from liftedfem.model.reference import Move

_GROUP_COLUMNS = ("polygon", "obstacle", "name", "id")


class Outlines(NamedTuple):
    """Polygons in a file's own coordinates, what each is called in a message, and notes."""

    coordinates: Coordinates
    polygons: np.ndarray
    labels: list[str]
    notes: list[str]

    def keys(
        self, role: str, move: Move, terminals: Floats, document: dict[str, Any]
    ) -> dict[str, Any]:
        """The keys that change in a document when these become its domain, or more obstacles."""
        keys, earlier = {}, document.get("obstacles") or []
        if not isinstance(earlier, list):
            raise InputError("obstacles must be a list of polygons")
        if role == "domain":
            border, obstacles = _domain(self, move, terminals)
            keys["domain"] = border.tolist()
        else:
            obstacles = _obstacles(self, move, terminals)
        return keys | (
            {"obstacles": earlier + [o.tolist() for o in obstacles]} if obstacles else {}
        )


def read_outlines(content: Content, file: str, role: str) -> Outlines:
    """The polygons of a file. `role` is "domain" or "obstacles"."""
    if isinstance(content, Layer):
        found = _from_layer(content, file)
    elif isinstance(content, Table):
        found = _from_table(content, file)
    else:
        found = _from_document(content, file, role)
    corners = shapely.get_coordinates(found.polygons)
    if not len(corners) and role == "domain":
        raise InputError("there is no polygon")
    check_count(len(corners) - len(found.polygons), "corners")
    as_rows(corners, "the corners", ("x", "y"))
    return found


def _obstacles(outlines: Outlines, move: Move, terminals: Floats) -> list[Floats]:
    """Simple polygons. No network can reach a hole, so it is filled unless a terminal is there."""
    found = []
    for polygon, label in zip(_placed(outlines, move), outlines.labels, strict=True):
        for hole in polygon.interiors:
            if (inside := shapely.intersects_xy(shapely.Polygon(hole), *terminals.T)).any():
                raise InputError(
                    f"{label} surrounds the terminal at {_point(terminals[inside.argmax()])}: "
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


def _from_layer(layer: Layer, file: str) -> Outlines:
    shapes, features = layer.geometries, np.arange(len(layer.geometries))
    if (absent := shapely.is_missing(shapes) | shapely.is_empty(shapes)).any():
        raise InputError(f"feature {absent.argmax() + 1} has no geometry: draw it or delete it")
    check_count(int(shapely.get_num_coordinates(shapes).sum()) // 2, "or more corners")
    while (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
        shapes, owners = shapely.get_parts(shapes, return_index=True)
        features = features[owners]
    dimensions = shapely.get_dimensions(shapes)
    for k in np.flatnonzero(dimensions == 1):
        if not shapes[k].is_closed:
            raise InputError(
                f"feature {features[k] + 1} is an open line: close it, or buffer it into a polygon"
            )
        shapes[k] = _polygon(shapely.get_coordinates(shapes[k]), f"feature {features[k] + 1}")
    kept = (dimensions > 0) & ~shapely.is_empty(shapes)
    if len(shapes) and not kept.any():
        raise InputError("the layer holds only points, where polygons are needed")
    notes = [] if kept.all() else [f"Skipped the points in {file}: {sum(~kept)}."]
    places = Coordinates(
        file, shapely.get_coordinates(shapes[kept]), None, layer.crs, layer.geojson
    )
    return Outlines(places, shapes[kept], [f"feature {k + 1}" for k in features[kept]], notes)


def _from_table(table: Table, file: str) -> Outlines:
    """Corners in order. Rows with the same entry in a column such as "polygon" belong together."""
    sites = table_sites(table, file, None)
    rows = list(table.rows.values())[: len(sites.rows)]
    keys = [""] * len(sites.rows)
    for name in _GROUP_COLUMNS:
        index = headers.column(table.headings, name)
        # A column that is different in every row names the corners.
        if index is not None and len({row[index] for row in rows}) < len(keys):
            keys = [unicodedata.normalize("NFKC", row[index]).casefold() for row in rows]
            break
    groups: dict[str, list[int]] = {}
    for k, key in enumerate(keys):
        groups.setdefault(key, []).append(k)
    labels = [f"the polygon from {sites.rows[own[0]]}" for own in groups.values()]
    corners = (sites.coordinates.points[own] for own in groups.values())
    return Outlines(
        sites.coordinates, np.array([*map(_polygon, corners, labels)]), labels, sites.notes
    )


def _from_document(document: dict[str, Any], file: str, role: str) -> Outlines:
    if not isinstance(document.get(role), list) or not isinstance(document.get("crs"), str | None):
        raise InputError(f"this is neither GeoJSON nor a problem with the key {role!r}")
    listed = [document[role]] if role == "domain" else document[role]
    labels = [f"polygon {k + 1}" for k in range(len(listed))]
    corners = (as_rows(rows, role, ("x", "y")) for rows in listed)
    polygons = np.array([*map(_polygon, corners, labels)], dtype=object)
    places = Coordinates(file, shapely.get_coordinates(polygons), None, document.get("crs"))
    return Outlines(places, polygons, labels, [])


def _polygon(corners: Floats, label: str) -> shapely.Polygon:
    if len(np.unique(corners, axis=0)) < 3:
        raise InputError(f"{label} has fewer than three corners")
    return shapely.Polygon(corners)


def _corners(ring: shapely.LinearRing) -> Floats:
    return shapely.get_coordinates(ring)[:-1]


def _point(point: Floats) -> str:
    return f"({point[0]:.10g}, {point[1]:.10g})"
