"""A user's dolfinx mesh and its weights, as polygons that need neither DOLFINx nor MPI.

All functions are collective on the mesh's ranks, and their results do not depend on how it is
distributed.
"""

import numbers
from typing import Any

import numpy as np
import shapely

from liftedfem.model.arrays import Floats
from liftedfem.model.errors import InputError
from liftedfem.model.ground_polygons import checked_weight, place_name
from liftedfem.model.hull import cross
from liftedfem.verify.ground import WEIGHT_RANGE

MOST_CELLS = 2_000_000
MOST_WEIGHTED_CELLS = 25_000


def is_mesh(domain: Any) -> bool:
    """Whether a domain is a dolfinx mesh."""
    return hasattr(domain, "topology")


def mesh_of(weight: Any) -> Any:
    """The mesh of a dolfinx Function, or None."""
    return getattr(getattr(weight, "function_space", None), "mesh", None)


def mesh_rings(mesh: Any) -> tuple[Floats, list[Floats]]:
    """The corners of a connected mesh's outline, and those of each of its holes."""
    corners = _gathered(mesh, _corners(mesh, MOST_CELLS, "the domain's mesh"))
    places, cells = np.unique(corners @ [1, 1j], return_inverse=True)
    sides = np.sort(np.stack([cells, np.roll(cells, 1, axis=1)], axis=2).reshape(-1, 2), axis=1)
    keys, counts = np.unique(sides[:, 0] * len(places) + sides[:, 1], return_counts=True)
    ends = places[np.column_stack(divmod(keys[counts == 1], len(places)))]
    shape = shapely.build_area(shapely.multilinestrings(np.stack([ends.real, ends.imag], axis=2)))
    pieces = shapely.get_parts(shape)
    if len(pieces) > 1:
        at = [place_name(shapely.get_coordinates(x.representative_point())[0]) for x in pieces[:2]]
        raise InputError(
            f"the domain's mesh is not connected: no chain of cells leads from {at[0]} to {at[1]}"
        )
    area = np.abs(cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])).sum() / 2
    if not len(pieces) or not shape.is_valid or abs(shape.area - area) > 1e-6 * area:
        raise InputError("the domain's mesh has cells that overlap or do not share whole sides")
    shape = shapely.normalize(shapely.simplify(shapely.normalize(pieces[0]), 0))
    outline, *holes = (shapely.get_coordinates(ring)[:-1] for ring in shapely.get_rings(shape))
    return outline, holes


def weighted_cells(mesh: Any, weight: Any) -> list[dict[str, Any]]:
    """The cells as regions, each with the weight's value at its centroid, unless that is 1."""
    corners = _corners(mesh, MOST_WEIGHTED_CELLS, "a mesh with a weight")
    values = _gathered(mesh, _centroid_values(mesh, weight, len(corners)))
    corners = _gathered(mesh, corners)
    corners = np.sort(corners @ [1, 1j], axis=1).view(float).reshape(-1, 3, 2)
    clockwise = cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) < 0
    corners[clockwise] = corners[clockwise, ::-1]
    order = np.lexsort(corners.reshape(-1, 6).T)
    corners, values = corners[order], values[order]
    for k in np.flatnonzero(~((values >= 1 / WEIGHT_RANGE) & (values <= WEIGHT_RANGE)))[:1]:
        checked_weight(values[k], f"the cell at {place_name(corners[k].mean(axis=0))}")
    entries = zip(corners[values != 1], values[values != 1].tolist(), strict=True)
    return [{"polygon": polygon, "weight": value} for polygon, value in entries]


def _corners(mesh: Any, most: int, what: str) -> Floats:
    """The corners of this rank's cells."""
    nodes = mesh.geometry.dofmaps[0][:, :3]
    if mesh.topology.cell_name() != "triangle":
        raise InputError("the domain's mesh must consist of straight triangles in the plane")
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("the domain's mesh must have float64 coordinates")
    cells = mesh.topology.index_map(2)
    if not 0 < cells.size_global <= most:
        raise InputError(f"{what} may have 1 to {most:,} cells, and this has {cells.size_global:,}")
    return mesh.geometry.x[nodes[: cells.size_local], :2] + 0.0


def _gathered(mesh: Any, share: Floats) -> Floats:
    return np.concatenate(mesh.comm.allgather(share))


def _centroid_values(mesh: Any, weight: Any, count: int) -> Floats:
    from mpi4py import MPI

    import ufl
    from dolfinx import fem

    from liftedfem.runtime.forms import jit_options

    if isinstance(weight, numbers.Real):
        return np.full(count, checked_weight(weight, "the domain"))
    if not isinstance(weight, ufl.core.expr.Expr) or weight.ufl_shape or weight.ufl_free_indices:
        raise InputError(
            f"weight must be a scalar dolfinx Function or UFL expression, not {weight!r:.60}"
        )
    if any(domain != mesh.ufl_domain() for domain in ufl.domain.extract_domains(weight)):
        raise InputError("weight must be defined on the mesh that is given as the domain")
    if ufl.algorithms.extract_arguments(weight):
        raise InputError("weight must not contain a test or trial function")
    with jit_options() as jit:
        centroid = np.full((1, 2), 1 / 3)
        expression = fem.Expression(weight, centroid, comm=MPI.COMM_SELF, jit_options=jit)
    return np.real(expression.eval(mesh, np.arange(count, dtype=np.int32))).reshape(count)
