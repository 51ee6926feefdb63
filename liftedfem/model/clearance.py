"""Obstacles grown by a clearance: the polygons that hold all places within that distance."""

import math

import numpy as np
import shapely

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.ground_polygons import blocks_of
from liftedfem.verify.ground.boxes import ranges

_FINEST_TURN, _COARSEST_TURN = math.radians(10), math.radians(50)
"""The limits on the angle between two sides of the polygon that stands for an arc."""

MOST_REACH = 1.11
"""With those, a grown obstacle reaches less than so many distances beyond its corners."""

_SPARE_CORNERS = 400
"""Arcs get more than the fewest sides only while they have so few corners together."""

_DETAIL = 1e-4
"""Details below this share of the distance are smoothed away, and a margin makes up for that."""


def grown(rings: list[Floats], distance: float) -> tuple[shapely.Geometry, float]:
    """The union of polygons and of all places within a distance of them, and a little more.

    Its sides are parallel to the polygons' sides, or tangent to the circles round their corners.

    Args:
        rings: The polygons' corners, counter-clockwise.
        distance: A positive number.

    Returns:
        The union, and how far from the polygons it reaches at most.
    """
    counts, corners = np.array([len(ring) for ring in rings]), np.vstack(rings) @ [1, 1j]
    following = np.arange(len(corners)) + 1
    following[np.cumsum(counts) - 1] -= counts
    normals = -1j * np.sign(corners[following] - corners)
    detail = _DETAIL * distance + 16 * np.spacing(np.abs(corners).max())
    radius = distance + 3 * detail

    # The arc at the head of each side. Where the outline turns inwards, it is a single point.
    turns = np.angle(normals[following] / normals).clip(0)
    widest = np.clip(turns.sum() / _SPARE_CORNERS, _FINEST_TURN, _COARSEST_TURN)
    pieces = np.ceil(turns / widest).clip(1).astype(np.int64)
    side, k = ranges(0 * pieces, pieces)
    steps = (turns / pieces)[side]
    offsets = radius / np.cos(steps / 2) * normals[side] * np.exp(1j * (k + 0.5) * steps)
    arcs = corners[following[side]] + offsets

    # Each side sweeps out a convex piece, from the end of one arc to the end of the next.
    starts = corners + radius * normals
    starts[following[turns > 0]] = arcs[np.cumsum(pieces) - 1][turns > 0]
    # It overlaps its neighbours and the polygon, since pieces that only touch would leave slivers.
    ahead = 0.5j * radius * normals
    inner = [corners - ahead, corners[following] + ahead, corners + 1j * ahead]
    places = np.concatenate([*inner, starts, arcs])
    owners = np.append(np.tile(np.arange(len(corners)), 4), side)
    order = np.argsort(owners, kind="stable")
    swept = shapely.linestrings(places[order].view(float).reshape(-1, 2), indices=owners[order])
    shapes, reach = np.fromiter(map(shapely.Polygon, rings), object), np.abs(offsets).max()
    block = blocks_of(shapes, 2 * (reach + 3 * detail))
    parts = _united(
        np.append(shapes, shapely.convex_hull(swept)), np.append(block, block.repeat(counts))
    )
    return shapely.multipolygons(shapely.get_parts(shapely.simplify(parts, detail))), float(
        reach + 2 * detail
    )


def _united(shapes: np.ndarray, block: Ints) -> list[shapely.Geometry]:
    """The union of each block. That is several times quicker than one union of all."""
    ends = np.cumsum(np.bincount(block))[:-1]
    return [*map(shapely.union_all, np.split(shapes[np.argsort(block, kind="stable")], ends))]
