"""Plain arrays on a triangulation as dolfinx Functions, on a mesh in other coordinates."""

from collections.abc import Callable

import dolfinx
import numpy as np
import ufl

from liftedfem.mesh.triangulation import Simplices, Triangulation, linear_element
from liftedfem.model.arrays import Floats
from liftedfem.runtime.internals import unwrapped


def moved(triangulation: Triangulation, move: Callable[[Floats], Floats]) -> dolfinx.mesh.Mesh:
    """A mesh with the same cells in the same order, and moved points. Collective."""
    mesh, old = triangulation.mesh, triangulation.mesh.geometry
    element = dolfinx.fem.coordinate_element(dolfinx.mesh.CellType.triangle, 1)
    geometry = dolfinx.mesh.create_geometry(
        old.index_map(), old.dofmaps[0], element, move(old.x[:, :2]), old.input_global_indices
    )
    # dolfinx has no public constructor that shares a topology, and create_mesh reorders cells.
    shared = type(unwrapped(mesh))(mesh.comm, unwrapped(mesh.topology), unwrapped(geometry))
    return dolfinx.mesh.Mesh(shared, ufl.Mesh(linear_element(2)))


def node_function(
    part: Simplices, space: dolfinx.fem.FunctionSpace, values: Floats, name: str
) -> dolfinx.fem.Function:
    """The function in a P1 space with the given values at the owned nodes. Collective."""
    function = dolfinx.fem.Function(space, name=name, dtype=np.float64)
    rows = function.x.array.reshape(-1, *values.shape[1:])
    rows[space.dofmap.list] = part.halo.pull(values)[part.cells]
    return function


def cell_function(mesh: dolfinx.mesh.Mesh, values: Floats, name: str) -> dolfinx.fem.Function:
    """The vector field with the given constant value on each cell. Collective."""
    space = dolfinx.fem.functionspace(mesh, ("DG", 0, values.shape[1:]))
    function = dolfinx.fem.Function(space, name=name, dtype=np.float64)
    function.x.array.reshape(-1, values.shape[1])[space.dofmap.list[:, 0]] = values
    return function
