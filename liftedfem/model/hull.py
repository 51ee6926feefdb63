"""Convex polygons, and where points lie on their boundary."""

import numpy as np
import shapely

from liftedfem.model.arrays import Floats, Ints
from liftedfem.verify.ground.noding import tolerance
from liftedfem.verify.measure import cross

ON_BOUNDARY = 1e-9
"""A point that the user gave lies on a boundary if it is this near, as a share of the extent."""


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
    # In blocks, since every pair of a point and a side needs memory.
    blocks = np.array_split(points, 1 + len(points) * len(polygon) // 2**20)
    arcs, depths = np.hstack([_locate_block(polygon, block) for block in blocks])
    return arcs, depths


def _locate_block(polygon: Floats, points: Floats) -> tuple[Floats, Floats]:
    sides = np.roll(polygon, -1, axis=0) - polygon
    lengths = side_lengths(polygon)
    offsets = points[:, None] - polygon
    along = np.clip((offsets * sides).sum(axis=2) / lengths**2, 0, 1)
    distances = np.linalg.norm(offsets - along[..., None] * sides, axis=2)
    side = distances.argmin(axis=1)
    rows = np.arange(len(points))
    arcs = (np.cumsum(lengths) - lengths)[side] + along[rows, side] * lengths[side]
    inside = (cross(sides, offsets) >= 0).all(axis=1)
    return arcs % lengths.sum(), np.where(inside, 1, -1) * distances[rows, side]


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
