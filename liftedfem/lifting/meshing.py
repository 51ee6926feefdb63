"""The convex domain of the lifted problem and its first mesh, in unit coordinates."""

from mpi4py import MPI

import dolfinx
import numpy as np
import shapely

from liftedfem.lifting.datum import SNAP_DISTANCE, Unliftable
from liftedfem.mesh import Triangulation, distribute, triangulate
from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.errors import InputError
from liftedfem.model.hull import convex_hull, locate, point_at, side_lengths
from liftedfem.model.units import UnitProblem

THINNEST = 5e-3
"""The least width, relative to its length, of a domain that is meshed."""

MOST_BORDERS = 1000
"""The most segments between regions that the first mesh is made to follow."""


def hull(unit: UnitProblem) -> Floats:
    """The corners, counter-clockwise, of the domain or else of the terminals' and regions' hull.

    Outside that hull the weight is 1, so no network gains by leaving it.
    """
    ground = unit.problem.ground
    if ground.outline is None:
        corners = np.vstack([unit.support, *(unit.to_unit(ring) for ring, _ in ground.polygons)])
    else:
        corners = unit.to_unit(ground.outline)
    return corners[convex_hull(corners)]


def outline(unit: UnitProblem) -> Floats:
    """The `hull`, without sides that are too short for a mesh of our own."""
    polygon = hull(unit)
    if isinstance(unit.problem.domain, dolfinx.mesh.Mesh):
        return polygon
    polygon = polygon[side_lengths(polygon) > SNAP_DISTANCE / len(polygon)]
    perimeter = side_lengths(polygon).sum()
    if len(polygon) < 3 or 2 * shapely.Polygon(polygon).area < THINNEST * (perimeter / 2) ** 2 / 2:
        raise Unliftable("the terminals lie too nearly on one line for a mesh of their hull")
    return polygon


def first_mesh(
    unit: UnitProblem, polygon: Floats, size: float, comm: MPI.Intracomm
) -> Triangulation:
    """The user's mesh, or one of the `outline` that follows the regions' borders. Collective."""
    if isinstance(domain := unit.problem.domain, dolfinx.mesh.Mesh):
        if MPI.Comm.Compare(domain.comm, comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError("the domain's mesh must live on the same ranks as the solve")
        state = Triangulation(domain, comm).state()
        return distribute(comm, unit.to_unit(state["points"]), state["cells"])[0]

    ends, segments = _inner_borders(unit, polygon)
    points: Floats = np.empty((0, 2))
    cells: Ints = np.empty((0, 3), np.int64)
    if comm.rank == 0:
        ring = _ring(polygon, np.vstack([unit.support, ends]))
        inside = locate(polygon, ends)[1] > SNAP_DISTANCE
        nearest = np.linalg.norm(ends[:, None] - ring, axis=2).argmin(axis=1)
        segments = np.where(inside, len(ring) + np.cumsum(inside) - 1, nearest)[segments]
        # A domain much larger than the terminals' hull starts with larger cells.
        size *= max(1, np.sqrt(shapely.Polygon(polygon).area))
        points, cells = triangulate(ring, ends[inside], size, segments)
    return distribute(comm, points, cells)[0]


def _inner_borders(unit: UnitProblem, polygon: Floats) -> tuple[Floats, Ints]:
    """The points and segments of the regions' borders, but for those along the boundary."""
    ground = unit.problem.ground
    if not ground.regions:
        return np.empty((0, 2)), np.empty((0, 2), np.int64)
    points, segments = unit.to_unit(ground.borders.points), ground.borders.segments
    if len(segments) > MOST_BORDERS:
        raise Unliftable(
            f"the ground has {len(segments):,} sides, and the limit of the lifting is "
            f"{MOST_BORDERS:,}"
        )
    inner = locate(polygon, points[segments].mean(axis=1))[1] > SNAP_DISTANCE
    used, numbers = np.unique(segments[inner], return_inverse=True)
    return points[used], numbers.reshape(-1, 2)


def _ring(polygon: Floats, points: Floats) -> Floats:
    """The corners, and between them those points on the boundary that crowd no other."""
    lengths = side_lengths(polygon)
    corners = np.cumsum(np.append(0, lengths))
    arcs, depths = locate(polygon, points)
    arcs = np.sort(arcs[depths <= SNAP_DISTANCE])
    arcs = arcs[np.abs(arcs[:, None] - corners).min(axis=1) > SNAP_DISTANCE]
    arcs = arcs[np.diff(arcs, prepend=0) > SNAP_DISTANCE]
    order = np.argsort(np.concatenate([corners[:-1], arcs]))
    return np.vstack([polygon, point_at(polygon, arcs)])[order]
