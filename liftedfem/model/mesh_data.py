"""Meshes as Gmsh gives them: with three coordinates, of higher order, and with physical groups.

All functions are collective on the mesh's ranks, and their results do not depend on how it is
distributed. Gmsh itself is never imported.
"""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.errors import InputError, checked_number
from liftedfem.model.ground_cells import (
    border_sides,
    cell_corners,
    gathered,
    is_mesh,
    merged_regions,
    numbered,
    united,
)
from liftedfem.model.ground_polygons import checked_weight, place_name
from liftedfem.model.hull import cross

_STRAIGHT = 1e-9
"""A node may be off its plane or its line by this share of the mesh's or the side's extent."""
_KINDS = ("point", "curve", "surface")


def is_mesh_data(domain: Any) -> bool:
    """Whether a domain is a `dolfinx.io.gmsh.MeshData`."""
    return hasattr(domain, "physical_groups") and hasattr(domain, "mesh")


def mesh_in(domain: Any) -> Any:
    """The mesh of a `MeshData`. Anything else is returned as it is."""
    return domain.mesh if is_mesh_data(domain) else domain


def check_flat(mesh: Any, what: str) -> None:
    """Refuse a mesh that does not lie in a plane z = constant."""
    x = mesh.geometry.x
    ends = np.hstack([x, -x]).max(axis=0, initial=-np.inf)
    high, low = np.max(mesh.comm.allgather(ends), axis=0).reshape(2, 3) * [[1], [-1]]
    if high[2] - low[2] > _STRAIGHT * (high - low).max():
        raise InputError(f"{what} must be flat, but z runs from {low[2]:.6g} to {high[2]:.6g}")


def plain_mesh(domain: Any) -> Any:
    """A mesh of first order with two coordinates: the domain's own, or else a copy of it.

    A domain that is no mesh is returned as it is.

    Raises:
        InputError: If its triangles are not flat and straight.
    """
    mesh = mesh_in(domain)
    if not is_mesh(mesh) or mesh.topology.cell_name() != "triangle":
        return mesh
    geometry, nodes = mesh.geometry, mesh.geometry.dofmaps[0]
    if geometry.dim == 2 and nodes.shape[1] == 3:
        return mesh
    import basix.ufl
    import dolfinx
    import ufl

    check_flat(mesh, "the domain's mesh")
    nodes = nodes[: mesh.topology.index_map(2).size_local]
    _check_straight(mesh, geometry.x[nodes, :2])
    cells = geometry.index_map().local_to_global(nodes[:, :3].ravel()).reshape(-1, 3)
    owned = geometry.x[: geometry.index_map().size_local, :2].copy()
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,), dtype=owned.dtype)
    return dolfinx.mesh.create_mesh(mesh.comm, cells, ufl.Mesh(element), owned)


def _check_straight(mesh: Any, nodes: Floats) -> None:
    """Refuse curved sides. A cell's nodes are its corners, then those of the opposite sides."""
    inner = mesh.ufl_domain().ufl_coordinate_element().degree - 1
    tails, heads = nodes[:, [1, 0, 0], None], nodes[:, [2, 2, 1], None]
    middles = nodes[:, 3 : 3 + 3 * inner].reshape(len(nodes), 3, inner, 2)
    lengths = np.linalg.norm(heads - tails, axis=3)
    allowed = _STRAIGHT * lengths + 16 * np.spacing(np.abs(nodes).max(initial=0))
    bent = middles[np.abs(cross(heads - tails, middles - tails)) > allowed * lengths]
    if places := sorted(p for share in mesh.comm.allgather(bent.tolist()) for p in share):
        raise InputError(
            "the domain's mesh must consist of straight triangles, but the side through "
            f"{place_name(np.array(places[0]))} is curved: mesh it with elements of first order"
        )


class Groups:
    """The physical groups of a `MeshData`, each known by its name, its tag or its (dim, tag).

    Args:
        data: The `MeshData`.
        what: The argument that names groups, for messages.
    """

    def __init__(self, data: Any, what: str) -> None:
        if not is_mesh_data(data):
            raise InputError(f"{what} names physical groups, so the mesh must be a Gmsh MeshData")
        self._mesh, self._what = data.mesh, what
        if self._mesh.topology.dim != 2:
            raise InputError(f"{what} names physical groups, which needs a mesh of a surface")
        self._names = {name: tuple(group) for name, group in (data.physical_groups or {}).items()}
        given = data.cell_tags, data.facet_tags, data.ridge_tags, data.peak_tags
        self._tags = {tags.dim: tags for tags in given if tags is not None}
        here = {(dim, int(tag)) for dim, x in self._tags.items() for tag in np.unique(x.values)}
        self._present = sorted(set().union(*self._mesh.comm.allgather(here)))

    def find(self, key: Any, dimensions: tuple[int, ...] = (0, 1, 2)) -> tuple[int, int]:
        """The dimension and the tag of a group, which must have one of these dimensions."""
        wanted = self._names.get(key) if isinstance(key, str) else key
        by_tag = isinstance(key, numbers.Integral)
        found = [group for group in self._present if (group[1] if by_tag else group) == wanted]
        if not found:
            names = {group: repr(name) for name, group in self._names.items()}
            known = ", ".join(names.get(group, str(group)) for group in self._present) or "none"
            raise InputError(
                f"{self._what}: nothing in the mesh is tagged {key!r:.40}. Its groups: {known:.400}"
            )
        if not (fitting := [group for group in found if group[0] in dimensions]):
            kinds = " or ".join(_KINDS[dim] for dim in dimensions)
            raise InputError(
                f"{self._what}: {key!r} is a physical {_KINDS[found[0][0]]}, and not a {kinds}"
            )
        if len(fitting) > 1:
            raise InputError(
                f"{self._what}: the tag {key} occurs in several dimensions. Give the group's name, "
                f"or its dimension too, as in {fitting[0]}"
            )
        return fitting[0]

    def vertices(self, dim: int, tag: int) -> Floats:
        """The corners (N, dim + 1, 2) of a group's entities on all ranks, sorted by x and y."""
        return self._corners(dim, self._tags[dim].find(tag))

    def function(self, densities: Mapping[Any, Any]) -> Any:
        """A DG0 Function with these values on those surfaces, and 0 elsewhere."""
        from dolfinx import fem

        space = fem.functionspace(self._mesh, ("DG", 0))
        function = fem.Function(space, dtype=self._mesh.geometry.x.dtype)
        for key, value in densities.items():
            tag = self.find(key, (2,))[1]
            dofs = space.dofmap.list[self._tags[2].find(tag)]
            function.x.array[dofs] = checked_number(value, f"the density of {key!r}", 0)
        return function

    def regions(self, weights: Mapping[Any, Any]) -> list[dict[str, Any]]:
        """Polygons with these weights on those surfaces. Each comes after those that enclose it."""
        values = np.ones(self._mesh.topology.index_map(2).size_local)
        for key, weight in weights.items():
            tag = self.find(key, (2,))[1]
            cells = self._tags[2].find(tag)
            values[cells[cells < len(values)]] = checked_weight(weight, f"the group {key!r}")
        points, cells = numbered(gathered(self._mesh, cell_corners(self._mesh)))
        return merged_regions(points, border_sides(cells, gathered(self._mesh, values)))

    def outlines(self, key: Any) -> list[Floats]:
        """The polygons that make up a surface."""
        parts = united(self.vertices(*self.find(key, (2,))))
        if any(part.interiors for part in parts):
            raise InputError(f"{self._what}: {key!r} has a hole, which an obstacle cannot have")
        return [np.array(part.exterior.coords[:-1]) for part in parts]

    def _corners(self, dim: int, entities: Ints) -> Floats:
        import dolfinx

        mesh = self._mesh
        mesh.topology.create_connectivity(dim, 2)
        mesh.topology.create_connectivity(2, dim)
        nodes = dolfinx.mesh.entities_to_geometry(mesh, dim, entities.astype(np.int32))
        corners = mesh.geometry.x[nodes[:, : dim + 1], :2] @ [1, 1j]
        corners = np.sort(np.concatenate(mesh.comm.allgather(corners)), axis=1)
        return np.unique(corners.view(float) + 0.0, axis=0).reshape(-1, dim + 1, 2)
