"""The coordinates among a problem's arguments, and moving them all to another system."""

from typing import Any

import numpy as np

from liftedfem.model import reference
from liftedfem.model.arrays import Floats
from liftedfem.model.cleaning import as_rows, check_heights
from liftedfem.model.errors import InputError
from liftedfem.model.labels import heights_of, stated_unit

_XY = ("x", "y")
_TERMINALS = {
    "sources": (*_XY, "mass"),
    "sinks": (*_XY, "mass"),
    "points": _XY,
    "line_sources": ("x0", "y0", "x1", "y1", "mass"),
    "line_sinks": ("x0", "y0", "x1", "y1", "mass"),
}
_POLYGONS = ("domain", "obstacles", "regions")


def moved(arguments: dict[str, Any], move: reference.Move) -> dict[str, Any]:
    """The arguments of a problem, or the keys of its document, with every point moved."""

    def rows(given: Any, what: str, columns: tuple[str, ...] = _XY) -> list[list[float]]:
        table = as_rows(given, what, columns)
        width = len(columns) - ("mass" in columns)
        if len(table):
            table[:, :width] = move(table[:, :width].reshape(-1, 2)).reshape(-1, width)
        return table.tolist()

    given = {key: value for key, value in arguments.items() if value is not None}
    new: dict[str, Any] = {k: rows(given[k], k, _TERMINALS[k]) for k in _TERMINALS if k in given}
    if "domain" in given:
        if hasattr(given["domain"], "topology"):
            raise InputError("a mesh cannot be projected: make it in a projected reference system")
        new["domain"] = rows(given["domain"], "the domain")
    try:
        if "obstacles" in given:
            new["obstacles"] = [rows(polygon, "an obstacle") for polygon in given["obstacles"]]
        if "regions" in given:
            new["regions"] = [
                {**region, "polygon": rows(region["polygon"], "a region")}
                for region in given["regions"]
            ]
    except (KeyError, TypeError):
        raise InputError(
            "obstacles must be a list of polygons, and regions one of entries with a 'polygon' "
            "and a 'weight'"
        ) from None
    return arguments | new


def terminal_points(arguments: dict[str, Any], *, polygons: bool = False) -> Floats:
    """The terminals and the ends of line measures, or else the corners of all polygons."""
    found: list[Floats] = [np.zeros((0, 2))]

    def collect(points: Floats) -> Floats:
        found.append(points.copy())
        return points

    moved({key: arguments.get(key) for key in (_POLYGONS if polygons else _TERMINALS)}, collect)
    if len(found) == 1 and not polygons:
        raise InputError("the problem has no points: give its sources and sinks")
    return np.vstack(found)


def in_plane(
    arguments: dict[str, Any], crs: str | None
) -> tuple[dict[str, Any], str | None, list[str]]:
    """The arguments with longitudes and latitudes projected, their system, and notes."""
    if crs is not None and not (isinstance(crs, str) and crs.strip()):
        raise InputError(f"crs must be a text such as 'EPSG:32632', not {crs!r:.40}")
    unit = stated_unit({key: arguments.get(key) for key in (*_TERMINALS, "domain")})
    if unit and unit.angle:
        crs = crs or reference.WGS84
    if unit and crs and reference.unit_ratio(unit, crs, "the labelled columns") != 1:
        raise InputError(f"the labelled columns are in {unit.name}, but {crs:.40} has another unit")
    notes = _check_heights(arguments)
    if crs is None or not reference.is_geographic(crs):
        return arguments, crs, notes
    arguments = moved(arguments, np.asarray)  # An iterator can be read only once.
    target, note = reference.metric_system(crs, terminal_points(arguments))
    return moved(arguments, reference.mover(crs, target)), target, [note, *notes]


def _check_heights(arguments: dict[str, Any]) -> list[str]:
    points, heights, rows = [], [], []
    for key in ("sources", "sinks", "points"):
        if (found := heights_of(arguments.get(key))) is not None:
            points.append(as_rows(arguments[key], key, _TERMINALS[key])[:, :2])
            heights.append(found)
            rows += [f"row {k + 1} of the {key}" for k in range(len(points[-1]))]
    return check_heights(np.vstack(points), np.hstack(heights), rows) if points else []
