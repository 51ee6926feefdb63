"""Terminals that are buildings among the obstacles, and are reached at their walls."""

from typing import Any

import numpy as np
import shapely

from liftedfem.io import reference
from liftedfem.io.reading.own_terms import OwnTerms
from liftedfem.io.reading.placement import TERMINALS, moved
from liftedfem.io.reading.sites import PlacedTable
from liftedfem.model.arrays import Floats
from liftedfem.model.ground_cells import is_mesh
from liftedfem.model.ground_polygons import checked_obstacles, checked_outline
from liftedfem.model.street_plan import first_match
from liftedfem.model.walls import Walls, moves_note, stray_of

_DEEPEST = 50.0
"""In metres. An obstacle that holds a point farther from its walls is no building."""


def interiors(files: list[PlacedTable], moves: list[reference.Move], points: Floats) -> Floats:
    """For each terminal that is a polygon a point inside it, at best its centroid. Else NaN."""
    found, first = np.full(points.shape, np.nan), 0
    for sites, move in zip(files, moves, strict=False):
        if sites.coordinates.layer:
            shapes = np.asarray(sites.table.shapes)
            rows = np.flatnonzero(shapely.get_dimensions(shapes) == 2)
            areas, own = shapely.make_valid(shapes[rows]), sites.coordinates.points[rows]
            hollow = ~shapely.contains_xy(areas, *own.T)
            found[first + rows] = points[first + rows]
            if hollow.any():
                inner = shapely.get_coordinates(shapely.point_on_surface(areas[hollow]))
                found[first + rows[hollow]] = move(inner)
        first += len(sites.coordinates.points)
    return found


def reached_at_walls(
    document: dict[str, Any], inner: Floats, layered: range, terms: OwnTerms, notes: list[str]
) -> dict[str, Any]:
    """The document with the terminals in buildings moved to the walls. `terms` follows them.

    Args:
        document: A problem in its plane, with all its obstacles.
        inner: What `interiors` gives. Such a terminal is moved out of any obstacle.
        layered: The obstacles that come from a layer. Other terminals are moved only out of these.
        terms, notes: As in `Inputs`.
    """
    polygonal, given = ~np.isnan(inner[:, 0]), terms.points
    if document.get("obstacles") is None or not (layered or polygonal.any()):
        return document
    with terms.in_errors():
        walls = Walls(checked_obstacles(document["obstacles"]), document.get("clearance"))
    starts = np.where(polygonal[:, None], inner, given)
    k, ring, depths = walls.holding(starts)
    deepest = _DEEPEST / (reference.unit_size(terms.units.crs) if terms.units.crs else 1)
    # A point that has only strayed over a wall is on it already.
    housed = np.isin(ring, layered) & (depths > stray_of(given)) & (depths <= deepest)
    inside = np.isin(np.arange(len(given)), k[polygonal[k] | housed])
    if not inside.any():
        return document

    domain = document.get("domain")
    outline = None if domain is None or is_mesh(domain) else checked_outline(domain)[0]
    places = walls.at_walls(starts, inside, outline)
    places = np.where(inside[:, None], places, given)
    notes += terms.in_notes(moves_note("from inside buildings to their walls", given, places))
    terms.points = places

    def move(points: Floats) -> Floats:
        row = first_match(given, points)
        return np.where(row[:, None] < 0, points, places[row])

    return document | moved({key: document[key] for key in TERMINALS if key in document}, move)
