"""From polygons as users have them to simple rings, or to an error that names the polygon."""

import math
import numbers
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import shapely

from liftedfem.model.arrays import Floats, Ints, components
from liftedfem.model.cleaning import as_rows, check_count
from liftedfem.model.errors import InputError
from liftedfem.model.hull import (
    boundary_tolerance,
    convex_hull,
    cross,
    is_flat,
    locate,
    side_lengths,
)
from liftedfem.verify.ground import WEIGHT_RANGE
from liftedfem.verify.ground.noding import MOST_CORNERS

_MOST_HOLES = 32
"""A polygon with more is halved first, since the cut through each hole crosses many others."""


def checked_outline(domain: Any) -> tuple[Floats, bool]:
    """A domain's corners counter-clockwise, and whether it is convex."""
    given = corners_of(domain, "the domain")
    check_count(len(given), "corners in the domain")
    corners = convex_hull(given)
    hull, others = given[corners], np.delete(given, corners, axis=0)
    if is_flat(hull):
        raise InputError("the domain has no area: it needs three corners that are not on one line")
    slack = boundary_tolerance(hull)
    in_order = side_lengths(given).sum() <= side_lengths(hull).sum() + len(given) * slack
    if in_order and locate(hull, others)[1].max(initial=0) <= slack:
        return hull, True
    return _ring(given, "the domain"), False


def checked_obstacles(obstacles: Any) -> list[Floats]:
    """The obstacles' corners, counter-clockwise."""
    entries = _entries(obstacles, "obstacles must be a list of polygons, each of rows (x, y)")
    if entries and np.ndim(entries[0][:1] if isinstance(entries[0], list | tuple) else 0) == 1:
        raise InputError("obstacles must be a list of polygons: put a single one in a list too")
    return _rings(entries, "obstacle")


def checked_regions(regions: Any) -> list[dict[str, Any]]:
    """The regions, each with its corners counter-clockwise and its weight as a float."""
    form = '{"polygon": rows (x, y), "weight": a number}'
    entries = _entries(regions, f"regions must be a list of entries {form}")
    for number, entry in enumerate(entries, start=1):
        if not isinstance(entry, Mapping) or set(entry) != {"polygon", "weight"}:
            given = list(entry) if isinstance(entry, Mapping) else entry
            raise InputError(f"region {number} must be {form}, not {given!r:.60}")
    weights = [checked_weight(x["weight"], f"region {k + 1}") for k, x in enumerate(entries)]
    rings = _rings([entry["polygon"] for entry in entries], "region")
    return [{"polygon": r, "weight": w} for r, w in zip(rings, weights, strict=True)]


def checked_weight(weight: Any, what: str) -> float:
    """A weight as a float, if it is positive and finite."""
    if not isinstance(weight, numbers.Real) or isinstance(weight, bool):
        raise InputError(f"the weight of {what} must be a number, not {weight!r:.40}")
    if not 0 < weight < math.inf:  # type: ignore[operator]
        advice = ": make it an obstacle" if weight == math.inf else ""
        raise InputError(f"the weight of {what} must be positive and finite, not {weight}{advice}")
    if not 1 / WEIGHT_RANGE <= weight <= WEIGHT_RANGE:  # type: ignore[operator]
        raise InputError(
            f"the weight of {what} must lie between {1 / WEIGHT_RANGE:g} and {WEIGHT_RANGE:g}"
        )
    return float(weight)


def blocks_of(shapes: np.ndarray, distance: float) -> Ints:
    """For each polygon its block, numbered from 0. Those within a distance are in the same one."""
    return components(len(shapes), shapely.STRtree(shapes).query(shapes, "dwithin", distance).T)


def without_holes(area: shapely.Geometry) -> list[shapely.Polygon]:
    """The polygons of a valid area in simple pieces, by cuts from south to north through holes."""
    pieces = []
    for polygon in shapely.get_parts(area):
        if not isinstance(polygon, shapely.Polygon) or polygon.is_empty:
            continue
        if len(polygon.interiors) > _MOST_HOLES:
            pieces += [piece for half in _halves(polygon) for piece in without_holes(half)]
        else:
            pieces += _strips(polygon) if polygon.interiors else [polygon]
    return pieces


def _halves(polygon: shapely.Polygon) -> np.ndarray:
    """A polygon in two parts, by a straight cut through its middle hole."""
    holes = shapely.polygons(shapely.get_rings(polygon)[1:])
    inner = shapely.get_coordinates(shapely.point_on_surface(holes))
    axis, (low, high) = np.ptp(inner, axis=0).argmax(), np.reshape(polygon.bounds, (2, 2))
    boxes = np.array([[*(2 * low - high), *(2 * high - low)]] * 2)
    boxes[0, 2 + axis] = boxes[1, axis] = np.sort(inner[:, axis])[len(inner) // 2]
    return shapely.intersection(polygon, shapely.box(*boxes.T))


def _strips(polygon: shapely.Polygon) -> list[shapely.Polygon]:
    _, south, _, north = polygon.bounds
    across = [shapely.Polygon(hole).representative_point().x for hole in polygon.interiors]
    cuts = shapely.linestrings([[(x, 2 * south - north), (x, 2 * north - south)] for x in across])
    faces = shapely.get_parts(shapely.polygonize([shapely.union_all([polygon.boundary, *cuts])]))
    return list(faces[shapely.contains(polygon, shapely.point_on_surface(faces))])


def place_name(point: Floats) -> str:
    """A position as messages give it."""
    return "({:.12g}, {:.12g})".format(*point)


def _entries(given: Any, expected: str) -> list[Any]:
    if given is None:
        return []
    if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable):
        raise InputError(f"{expected}, not {given!r:.60}")
    return list(given)


def corners_of(polygon: Any, what: str) -> Floats:
    """The rows of a polygon, which may be a shapely one."""
    if hasattr(polygon, "exterior"):
        if len(polygon.interiors):
            fault = (
                "a hole" if polygon.is_valid else f"a fault ({shapely.is_valid_reason(polygon)})"
            )
            raise InputError(f"{what} has {fault}: give a simple polygon")
        polygon = np.array(polygon.exterior.coords)[:, :2]
    return as_rows(polygon, f"the corners of {what}", ("x", "y"))


def _rings(polygons: list[Any], kind: str) -> list[Floats]:
    rings, total = [], 0
    for number, polygon in enumerate(polygons, start=1):
        corners = corners_of(polygon, f"{kind} {number}")
        check_count(len(corners), f"corners in {kind} {number}", MOST_CORNERS)
        rings.append(_ring(corners, f"{kind} {number}"))
        if (total := total + len(rings[-1])) > MOST_CORNERS:
            raise InputError(f"the {kind}s have more corners than the limit of {MOST_CORNERS:,}")
    return rings


def _ring(corners: Floats, what: str) -> Floats:
    """The corners counter-clockwise and without repeats, if they make a simple polygon."""
    following = np.concatenate([corners[1:], corners[:1]])
    ring = corners[(corners != following).any(axis=1)]
    if len(ring) < 3 or not cross(ring[1] - ring[0], ring - ring[0]).any():
        raise InputError(f"{what} has no area: it needs three corners that are not on one line")
    outline = shapely.linearrings(ring)
    if not shapely.is_simple(outline):
        reason = shapely.is_valid_reason(shapely.polygons(outline))
        found = re.search(r"\[(\S+) (\S+)\]", reason)
        where = f" at {place_name(np.array(found.groups(), float))}" if found else ""
        raise InputError(f"{what} crosses itself, or touches itself,{where}".rstrip(","))
    return ring if shapely.is_ccw(outline) else ring[::-1].copy()
