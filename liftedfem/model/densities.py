"""A density on a dolfinx mesh as point masses."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from liftedfem.model.arrays import Bools, Floats
from liftedfem.model.errors import InputError, checked_number
from liftedfem.model.ground_polygons import place_name
from liftedfem.model.hull import cross
from liftedfem.model.mesh_data import Groups, check_flat, mesh_in
from liftedfem.model.patches import patches
from liftedfem.model.streets import MOST_TERMINALS

_SAMPLED, _MOST_HALVINGS = 20_000, 5
"""Cells are quartered until the density is sampled on so many triangles, but at most so often."""
_PER_PATCH = 24
"""The least number of small point masses that make a patch."""
_UNDERSHOOT = 1e-6
"""A negative part below this share of the total is an error of interpolation, and is left out."""
_UNRESOLVED = 0.01
"""The share by which the samples' total may differ from the assembled one without a warning."""
_RETURNS = 8
"""How often centroids outside the mesh are brought back, and the others make up for it."""

_RULE = (np.ones((3, 3)) + 3 * np.eye(3)) / 6
"""The barycentric coordinates of the quadrature rule of degree 2 that has inner points."""
_NODES = np.vstack([np.eye(3), (1 - np.eye(3)) / 2])
_QUARTERS = _NODES[[[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]]]
"""The barycentric coordinates of the corners of a triangle's four quarters."""
_REFERENCE_CELLS = {
    "triangle": [[(0, 0), (1, 0), (0, 1)]],
    "quadrilateral": [[(0, 0), (1, 0), (0, 1)], [(1, 1), (0, 1), (1, 0)]],
}


def quantise(density: Any, count: int, mesh: Any = None) -> Floats:
    """Turn a density into point masses, to be used as sinks or sources. Collective.

    The mesh is cut into compact patches of equal mass, each of which becomes a point at its
    centroid. Masses differ, by up to a tenth, only so that a patch need not span a void. A centroid
    that falls outside the mesh is moved just inside, and the others make up for that.

    A solve proves its bound for these points, and not for the density.

    Args:
        density: Mass per area: a scalar dolfinx Function, a UFL expression or a number. With a Gmsh
            `MeshData` it may be a dict from physical surfaces to numbers.
        count: The number of points.
        mesh: A flat mesh of triangles or quadrilaterals, or a `MeshData`. The default is the
            density's own mesh.

    Returns:
        Rows (x, y, mass), the same on all ranks. They add up to what dolfinx assembles for
        ``density * dx``.

    Raises:
        InputError: If the density is not scalar, not finite, negative somewhere or zero everywhere.
    """
    from liftedfem.runtime.ranks import on_root, warn_once

    count = int(checked_number(count, "the number of points", 1, MOST_TERMINALS, whole=True))
    density, mesh = _checked(density, mesh)
    total, share = _sampled(density, mesh)
    shares = mesh.comm.gather(share)

    def work() -> tuple[Floats, Floats, Floats]:
        pieces = _linear_pieces(np.concatenate(shares))
        sampled = float(_masses(pieces).sum())
        if not 0 < total < math.inf:
            raise InputError(f"the density's integral is {total:g}: refine the mesh to resolve it")
        if abs(sampled - total) > _UNRESOLVED * total:
            warn_once(
                f"The mesh is too coarse for the density: dolfinx assembles {total:.6g}, which the "
                f"points add up to, but finer samples give {sampled:.6g}."
            )
        places, masses = _point_masses(pieces, sampled / (_PER_PATCH * count))
        points, masses = patches(places, masses / sampled, count)
        return points, masses * (total / math.fsum(masses)), places

    points, masses, places = on_root(mesh.comm, work)
    return np.column_stack([_inside(mesh, points, masses, places), masses])


def _checked(density: Any, given: Any) -> tuple[Any, Mesh]:
    """The density as a scalar UFL expression, and its mesh."""
    if isinstance(density, Mapping):
        density = Groups(given, "the density").function(density)
    mesh = mesh_in(given)
    if not (mesh is None or isinstance(mesh, Mesh)):
        raise InputError(f"mesh must be a dolfinx mesh or a Gmsh MeshData, not {mesh!r:.60}")
    if isinstance(density, numbers.Real) and mesh is not None:
        density = fem.Constant(mesh, mesh.geometry.x.dtype.type(density))
    if not isinstance(density, ufl.core.expr.Expr):
        raise InputError(
            "the density must be a dolfinx Function, a UFL expression, or a number with mesh=, "
            f"not {density!r:.60}"
        )
    if density.ufl_shape or density.ufl_free_indices:
        raise InputError(f"the density must be scalar, but its shape is {density.ufl_shape}")
    if ufl.algorithms.extract_arguments(density):
        raise InputError("the density must not contain a test or trial function")
    domains = [*ufl.domain.extract_domains(density)]
    domains += [c.ufl_domain() for c in ufl.algorithms.analysis.extract_constants(density)]
    if mesh is None:
        if not domains or domains[0].ufl_cargo() is None:
            raise InputError("this density names no mesh: pass one as mesh=")
        mesh = Mesh(domains[0].ufl_cargo(), domains[0])
    if any(domain != mesh.ufl_domain() for domain in domains):
        raise InputError("the density must be defined on one mesh, which is the one given as mesh=")
    if mesh.topology.cell_name() not in _REFERENCE_CELLS:
        raise InputError("a density needs a mesh of triangles or quadrilaterals")
    check_flat(mesh, "the density's mesh")
    return density, mesh


def _sampled(density: Any, mesh: Mesh) -> tuple[float, Floats]:
    """The integral, and rows (x, y, density) at the `_RULE` of small triangles in owned cells."""
    from liftedfem.runtime.forms import jit_options

    cells, real = mesh.topology.index_map(2), mesh.geometry.x.dtype
    triangles = np.array(_REFERENCE_CELLS[mesh.topology.cell_name()], float)
    for _ in range(_MOST_HALVINGS):
        if len(triangles) * cells.size_global < _SAMPLED:
            triangles = _quartered(triangles)
    x, rule = ufl.SpatialCoordinate(mesh), (_RULE @ triangles).reshape(-1, 2).astype(real)
    with jit_options() as jit:
        options = {"dtype": real, "jit_options": jit}
        sampler = fem.Expression(
            ufl.as_vector([x[0], x[1], density]), rule, comm=MPI.COMM_SELF, **options
        )
        # UFL drops a plain zero together with its mesh.
        integrand = density + fem.Constant(mesh, real.type(0))
        form = fem.form(integrand * ufl.dx(mesh), jit_comm=MPI.COMM_SELF, **options)
    samples = sampler.eval(mesh, np.arange(cells.size_local, dtype=np.int32))
    total = math.fsum(mesh.comm.allgather(float(fem.assemble_scalar(form))))
    return total, samples.reshape(-1, 3, 3).astype(float)


def _linear_pieces(samples: Floats) -> Floats:
    """Rows (x, y, density) at each triangle's corners, with the samples' mass and centroid.

    They are sorted, so that the points do not depend on how the mesh is distributed.
    """
    samples = samples[np.lexsort(samples[:, :, :2].mean(axis=1).T)]
    values = samples[:, :, 2]
    for k, j in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(f"the density is {values[k, j]} at {place_name(samples[k, j, :2])}")
    pieces = np.linalg.inv(_RULE) @ samples
    positive, negative = (_areas(pieces) @ (sign * values).clip(0).sum(axis=1) for sign in (1, -1))
    if negative > _UNDERSHOOT * positive:
        x, y, least = samples.reshape(-1, 3)[values.argmin()]
        raise InputError(
            f"the density is negative, down to {least:.6g} at {place_name(np.array([x, y]))}. "
            "To leave that part out, pass ufl.max_value(density, 0)"
        )
    if not positive:
        raise InputError("the density is zero everywhere")
    # Beside a jump, the plane through the samples dips below zero.
    sums, corners = values.clip(0).sum(axis=1), pieces[:, :, 2].clip(0)
    kept = (corners.sum(axis=1) > 0) & (sums * _areas(pieces) > 1e-30 * positive)
    pieces, corners, sums = pieces[kept], corners[kept], sums[kept]
    pieces[:, :, 2] = corners * (sums / corners.sum(axis=1))[:, None]
    return pieces


def _point_masses(pieces: Floats, heaviest: float) -> tuple[Floats, Floats]:
    """The pieces' centroids and masses, once they are quartered until none is too heavy."""
    while (heavy := _masses(pieces) > heaviest).any():
        pieces = np.concatenate([pieces[~heavy], _quartered(pieces[heavy])])
    pieces = pieces[_masses(pieces) > 0]
    values = pieces[:, :, 2]
    barycentric = (1 + values / values.sum(axis=1, keepdims=True)) / 4
    return np.einsum("tc,tcd->td", barycentric, pieces[:, :, :2]), _masses(pieces)


def _inside(mesh: Mesh, points: Floats, masses: Floats, places: Floats) -> Floats:
    """Move the points outside the mesh to the nearest of the places, and the others against it."""
    tree, free = geometry.bb_tree(mesh, 2), np.ones(len(points), bool)
    height = mesh.comm.allreduce(mesh.geometry.x[:, 2].max(initial=-np.inf), MPI.MAX)
    centroid = masses @ points

    def outside() -> Bools:
        x = np.column_stack([points, np.full(len(points), height)]).astype(mesh.geometry.x.dtype)
        boxes = geometry.compute_collisions_points(tree, x)
        hits = np.diff(geometry.compute_colliding_cells(mesh, boxes, x).offsets)
        return np.asarray(mesh.comm.allreduce(hits) == 0)

    for remaining in reversed(range(_RETURNS)):
        if not (stray := outside()).any():
            break
        points[stray] = places[KDTree(places).query(points[stray])[1]]
        free &= ~stray
        if remaining and free.any():
            points[free] += (centroid - masses @ points) / masses[free].sum()
    return points


def _quartered(triangles: Floats) -> Floats:
    return (_QUARTERS @ triangles[:, None]).reshape(-1, *triangles.shape[1:])


def _areas(pieces: Floats) -> Floats:
    sides = pieces[:, 1:, :2] - pieces[:, :1, :2]
    return np.abs(cross(sides[:, 0], sides[:, 1])) / 2


def _masses(pieces: Floats) -> Floats:
    return _areas(pieces) * pieces[:, :, 2].mean(axis=1)
