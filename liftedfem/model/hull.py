"""Convex polygons, and where points lie on their boundary."""

import numpy as np
import shapely

from liftedfem.model.arrays import Floats, Ints
from liftedfem.verify.ground.noding import tolerance
from liftedfem.verify.measure import cross

ON_BOUNDARY = 1e-9
"""A point that the user gave lies on a boundary if it is this near, as a share of the extent."""
_MOST_PAIRS = 2**20
"""With more pairs of a point and a side, the nearest side is looked up in a tree."""


def boundary_tolerance(points: Floats) -> float:
    """`ON_BOUNDARY` as a distance, in a figure that spans these points.

    Far from the origin, coordinates have fewer digits left, and the tolerance grows.
    """
    return tolerance(ON_BOUNDARY, float(np.ptp(points, axis=0).max()), points)


def convex_hull(points: Floats) -> Ints:
    """The indices of the hull's corners, counter-clockwise from the leftmost. A line has two."""
    if not len(points):
        return np.empty(0, np.int64)
    # Unlike Qhull, GEOS accepts flat input.
    hull = shapely.convex_hull(shapely.multipoints(points))
    corners = shapely.get_coordinates(hull)
    if isinstance(hull, shapely.Polygon):
        corners = corners[1:] if hull.exterior.is_ccw else corners[:0:-1]
    places, firsts = np.unique(points @ [1, 1j], return_index=True)
    ranks = np.searchsorted(places, corners @ [1, 1j])
    return firsts[np.roll(ranks, -ranks.argmin())]


def side_lengths(polygon: Floats) -> Floats:
    """The length of the side that starts at each corner."""
    return np.linalg.norm(np.roll(polygon, -1, axis=0) - polygon, axis=1)


def locate(polygon: Floats, points: Floats) -> tuple[Floats, Floats]:
    """Each point's nearest place on the boundary of a counter-clockwise convex polygon.

    Returns:
        The arc length of that place from the first corner, and the depth: the distance to it,
        negative outside the polygon.
    """
    near, lengths = _near_sides(polygon, points), side_lengths(polygon)
    sides = (np.roll(polygon, -1, axis=0) - polygon)[near]
    offsets = points[:, None] - polygon[near]
    along = np.clip((offsets * sides).sum(axis=2) / lengths[near] ** 2, 0, 1)
    distances = np.linalg.norm(offsets - along[..., None] * sides, axis=2)
    nearest = np.arange(len(points)), distances.argmin(axis=1)
    side = near[nearest]
    arcs = (np.cumsum(lengths) - lengths)[side] + along[nearest] * lengths[side]
    inside = (cross(sides, offsets) >= 0).all(axis=1)
    return arcs % lengths.sum(), np.where(inside, 1, -1) * distances[nearest]


def _near_sides(polygon: Floats, points: Floats) -> Ints:
    """For each point some sides, among which are the nearest one and its two neighbours.

    A point outside a convex polygon lies beyond one of those three.
    """
    if len(points) * len(polygon) <= _MOST_PAIRS:
        return np.tile(np.arange(len(polygon)), (len(points), 1))
    sides = shapely.linestrings(np.stack([polygon, np.roll(polygon, -1, axis=0)], axis=1))
    nearest = shapely.STRtree(sides).nearest(shapely.points(points))
    return (nearest[:, None] + np.arange(-1, 2)) % len(polygon)


def point_at(polygon: Floats, arcs: Floats) -> Floats:
    """The boundary points at the given arc lengths from the first corner."""
    knots = np.concatenate([[0], np.cumsum(side_lengths(polygon))])
    closed = np.vstack([polygon, polygon[:1]])
    return np.column_stack([np.interp(arcs, knots, closed[:, d]) for d in range(2)])


def is_flat(polygon: Floats) -> bool:
    """Whether a convex polygon is all boundary."""
    if len(polygon) < 3:
        return True
    depth = locate(polygon, polygon.mean(axis=0, keepdims=True))[1][0]
    return bool(depth <= boundary_tolerance(polygon))


def enclosing_polygon(points: Floats, sides: int, margin: float) -> Floats:
    """A convex polygon with evenly turning sides, each of which keeps a margin from the points."""
    angles = np.arange(sides) * 2 * np.pi / sides
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    offsets = (normals @ points.T).max(axis=1, keepdims=True) + margin
    following = np.roll(normals, -1, axis=0)
    turned = offsets * following - np.roll(offsets, -1, axis=0) * normals
    return turned[:, ::-1] * [1, -1] / cross(normals, following)[:, None]
