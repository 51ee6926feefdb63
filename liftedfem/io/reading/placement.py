"""Finding and moving the coordinates among the arguments of a problem, or its document's keys."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from liftedfem.io.reference import Move, unmoved
from liftedfem.model.arrays import Floats
from liftedfem.model.cleaning import as_rows
from liftedfem.model.errors import InputError
from liftedfem.model.ground_cells import is_mesh
from liftedfem.model.ground_polygons import corners_of

XY = ("x", "y")
TERMINALS = {
    "sources": (*XY, "mass"),
    "sinks": (*XY, "mass"),
    "points": XY,
    "line_sources": ("x0", "y0", "x1", "y1", "mass"),
    "line_sinks": ("x0", "y0", "x1", "y1", "mass"),
}
GROUND = ("domain", "obstacles", "regions", "streets")


def moved(document: dict[str, Any], move: Move) -> dict[str, Any]:
    """The document with every point moved."""

    def rows(given: Any, what: str, columns: tuple[str, ...] | None = None) -> list[list[float]]:
        table = as_rows(given, what, columns) if columns else corners_of(given, what)
        width = table.shape[1] // 2 * 2  # Without the mass.
        # A row without mass is dropped later, and may stand at (0, 0) for want of a place.
        if (moving := table[:, width:].all(axis=1)).any():
            points = table[moving, :width].reshape(-1, 2)
            table[moving, :width] = move(points).reshape(-1, width)
        return table.tolist()

    if move is unmoved:
        return document
    given = {key: value for key, value in document.items() if value is not None}
    new: dict[str, Any] = {k: rows(given[k], k, TERMINALS[k]) for k in TERMINALS if k in given}
    if "domain" in given:
        if is_mesh(given["domain"]):
            raise InputError("a mesh cannot be projected: make it in a projected reference system")
        new["domain"] = rows(given["domain"], "the domain")
    if isinstance(streets := given.get("streets"), Mapping) and "points" in streets:
        new["streets"] = {**streets, "points": rows(streets["points"], "the streets' points", XY)}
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
    return document | new


def points_in(document: dict[str, Any], keys: Iterable[str]) -> Floats:
    """All points under these keys, but for those of a mesh."""
    found: list[Floats] = [np.zeros((0, 2))]

    def collect(points: Floats) -> Floats:
        found.append(points.copy())
        return points

    moved({k: document.get(k) for k in keys if not is_mesh(document.get(k))}, collect)
    return np.vstack(found)
