"""The convex domain of a problem and its first mesh, in unit coordinates."""

from mpi4py import MPI

import dolfinx
import numpy as np

from liftedfem.lifting.datum import SNAP_DISTANCE, Unliftable
from liftedfem.mesh import Triangulation, distribute, triangulate
from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.errors import InputError
from liftedfem.model.hull import convex_hull, cross, locate, point_at, side_lengths
from liftedfem.model.units import UnitProblem

THINNEST = 5e-3
"""The least width, relative to its length, of a domain that is meshed."""


def first_mesh(unit: UnitProblem, size: float, comm: MPI.Intracomm) -> tuple[Floats, Triangulation]:
    """The domain's corners, and the user's mesh or one with cells of that size. Collective."""
    domain, polygon = unit.problem.domain, outline(unit, comm)
    if isinstance(domain, dolfinx.mesh.Mesh):
        state = Triangulation(domain, comm).state()
        return polygon, distribute(comm, unit.to_unit(state["points"]), state["cells"])[0]

    polygon = polygon[side_lengths(polygon) > SNAP_DISTANCE / len(polygon)]
    perimeter = side_lengths(polygon).sum()
    if len(polygon) < 3 or 2 * _area(polygon) < THINNEST * (perimeter / 2) ** 2 / 2:
        raise Unliftable("the terminals lie too nearly on one line for a mesh of their hull")
    points: Floats = np.empty((0, 2))
    cells: Ints = np.empty((0, 3), np.int64)
    if comm.rank == 0:
        ring = _ring(polygon, unit.support)
        # A domain much larger than the terminals' hull starts with larger cells.
        points, cells = triangulate(ring, points, size * max(1, np.sqrt(_area(polygon))))
    return polygon, distribute(comm, points, cells)[0]


def outline(unit: UnitProblem, comm: MPI.Intracomm) -> Floats:
    """The domain's corners, counter-clockwise. Collective.

    Raises:
        InputError: If the domain is a mesh that is not convex, or misses a terminal.
    """
    domain = unit.problem.domain
    if isinstance(domain, dolfinx.mesh.Mesh):
        return unit.to_unit(_mesh_outline(domain, unit.to_user(unit.support), comm))
    corners = unit.support if domain is None else unit.to_unit(domain)
    return corners[convex_hull(corners)]


def _mesh_outline(mesh: dolfinx.mesh.Mesh, support: Floats, comm: MPI.Intracomm) -> Floats:
    """The corners of a user's mesh, once it is known to be convex and to hold the support."""
    if MPI.Comm.Compare(mesh.comm, comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("the domain's mesh must live on the same ranks as the solve")
    straight = mesh.geometry.dofmaps[0].shape[1] == 3
    if mesh.topology.cell_name() != "triangle" or mesh.geometry.dim != 2 or not straight:
        raise InputError("the domain's mesh must consist of straight triangles in the plane")
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("the domain's mesh must have float64 coordinates")
    triangulation = Triangulation(mesh, comm)
    rim = np.vstack(comm.allgather(triangulation.points[triangulation.boundary[:, 0]]))
    polygon = rim[convex_hull(rim)]
    tolerance = 1e-9 * np.ptp(polygon, axis=0).max() + 8 * np.spacing(np.abs(polygon).max())
    depths = locate(polygon, rim)[1]
    if depths.max() > tolerance:
        x, y = rim[depths.argmax()]
        raise InputError(
            f"the domain is not convex: its boundary point ({x:g}, {y:g}) lies inside its hull"
        )
    depths = locate(polygon, support)[1]
    if depths.min() < -tolerance:
        x, y = support[depths.argmin()]
        raise InputError(f"the terminal at ({x:g}, {y:g}) lies outside the domain")
    return polygon


def _area(polygon: Floats) -> float:
    return float(cross(polygon, np.roll(polygon, -1, axis=0)).sum() / 2)


def _ring(polygon: Floats, support: Floats) -> Floats:
    """The corners, with the boundary terminals between them that crowd no other point."""
    lengths = side_lengths(polygon)
    corners = np.cumsum(np.append(0, lengths))
    arcs, depths = locate(polygon, support)
    arcs = np.sort(arcs[depths <= SNAP_DISTANCE])
    arcs = arcs[np.abs(arcs[:, None] - corners).min(axis=1) > SNAP_DISTANCE]
    arcs = arcs[np.diff(arcs, prepend=0) > SNAP_DISTANCE]
    order = np.argsort(np.concatenate([corners[:-1], arcs]))
    return np.vstack([polygon, point_at(polygon, arcs)])[order]
