"""A distributed dolfinx mesh, seen as plain arrays."""

from functools import cache, cached_property
from typing import Any, Self

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from liftedfem.mesh.halo import Ghosts, Halo
from liftedfem.mesh.partition import owners
from liftedfem.model.arrays import Floats, Ints, State
from liftedfem.model.hull import cross
from liftedfem.runtime.internals import unwrapped

OPPOSITE = np.array([[1, 2], [0, 2], [0, 1]])
"""The ends of a triangle's three edges. As in dolfinx, edge k lies opposite corner k."""


@cache
def linear_element(*shape: int, cell: str = "triangle") -> Any:
    """The P1 element with values of that shape."""
    return basix.ufl.element("Lagrange", cell, 1, shape=shape or None)


def intervals(edges: Ints) -> tuple[Ints, Ints]:
    """The cells of a graph's mesh, and the cell of each edge.

    Parallel edges share one, since dolfinx writes out of bounds if two cells have the same nodes.
    """
    return np.unique(np.sort(edges, axis=1), axis=0, return_inverse=True)


class Simplices:
    """This rank's part of a mesh of intervals or triangles. Its nodes are the P1 space's dofs.

    Attributes:
        mesh: The dolfinx mesh.
        space: Its scalar P1 space.
        comm: The ranks.
        owned: How many of the local nodes this rank owns. They come first.
        nodes: The global index of each local node.
        points: The local nodes' positions (N, 2).
        cells: The local nodes of the cells that this rank owns, in either orientation.
        cell_count, node_count: On all ranks together.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, comm: MPI.Intracomm) -> None:
        self.mesh = mesh
        self.comm = comm
        self.space = dolfinx.fem.functionspace(mesh, linear_element(cell=mesh.topology.cell_name()))
        index_map = self.space.dofmap.index_map
        self.owned: int = index_map.size_local
        self.nodes: Ints = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        dofs = self.space.dofmap.list
        self.points: Floats = np.empty((len(self.nodes), 2))
        self.points[dofs] = mesh.geometry.x[mesh.geometry.dofmaps[0], :2]
        cell_map = mesh.topology.index_map(mesh.topology.dim)
        self.cells: Ints = dofs[: cell_map.size_local].copy()
        self.cell_count, self.node_count = int(cell_map.size_global), int(index_map.size_global)

    @classmethod
    def distribute(
        cls,
        comm: MPI.Intracomm,
        points: Floats,
        cells: Ints,
        work: Floats | None = None,
    ) -> tuple[Self, Halo, Halo]:
        """Spread a mesh evenly over the ranks. Collective.

        Args:
            comm: The ranks.
            points: This rank's block of the points, which may be all or none of them.
            cells: This rank's block of the cells, as global point indices.
            work: Per cell, equal by default.

        Returns:
            The mesh, and two halos that pull data given like ``points`` to its owned nodes, and
            data given like ``cells`` to its cells.
        """
        centres = Halo(comm, len(points), cells).pull(points).mean(axis=1)
        ranks = owners(comm, centres, np.ones(len(cells)) if work is None else work)
        destinations = unwrapped(dolfinx.graph.adjacencylist(ranks[:, None]))
        element, links = linear_element(2), 2
        if cells.shape[1] == 2:
            element = linear_element(2, cell="interval")
            links = max(comm.allreduce(int(np.bincount(cells.ravel()).max(initial=0))), 2)
        mesh = dolfinx.mesh.create_mesh(
            comm, cells, element, points, lambda *_: destinations, links
        )
        part = cls(mesh, comm)
        sources = np.empty(len(part.nodes), np.int64)
        sources[part.cells] = mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0]]
        return (
            part,
            Halo(comm, len(points), sources[: part.owned]),
            Halo(comm, len(cells), mesh.topology.original_cell_index),
        )

    @cached_property
    def halo(self) -> Halo:
        """Between the owned nodes and the local ones. Collective on first use."""
        return Halo(self.comm, self.owned, self.nodes)

    @cached_property
    def ghosts(self) -> Ghosts:
        """For arrays with a row per local node. Collective on first use."""
        return Ghosts(self.comm, self.owned, self.nodes[self.owned :])

    def summed(self, values: NDArray[Any]) -> NDArray[Any]:
        """Values at the local nodes, added up over the ranks that share each. Collective."""
        sums = values.copy()
        self.ghosts.collect(sums)
        self.ghosts.refresh(sums)
        return sums

    def hosted(self, places: Floats) -> tuple[Ints, Ints]:
        """The places whose nearest node this rank owns, and those local nodes. Collective."""
        distances, nodes = KDTree(self.points[: self.owned]).query(places, p=np.inf)
        mine = np.flatnonzero(np.argmin(self.comm.allgather(distances), axis=0) == self.comm.rank)
        return mine, nodes[mine]

    def nodes_at(self, places: Floats) -> Ints:
        """The global index of the node that is nearest to each place. Collective."""
        (mine, hosts), nodes = self.hosted(places), np.zeros(len(places), np.int64)
        nodes[mine] = self.nodes[hosts]
        return self.comm.allreduce(nodes)

    def state(self) -> State:
        """The arguments with which `distribute` rebuilds this mesh."""
        return {"points": self.points[: self.owned], "cells": self.nodes[self.cells]}


class Triangulation(Simplices):
    """This rank's part of a mesh of triangles."""

    @cached_property
    def signed_areas(self) -> Floats:
        """Per cell, positive if its nodes run counter-clockwise."""
        a, b, c = self.points[self.cells.T]
        return cross(b - a, c - a) / 2

    @property
    def areas(self) -> Floats:
        """The area of each cell."""
        return np.abs(self.signed_areas)

    @property
    def sizes(self) -> Floats:
        """√(2·area) per cell."""
        return np.sqrt(2 * self.areas)

    @cached_property
    def gradients(self) -> Floats:
        """The gradients (C, 3, 2) of each cell's three hat functions."""
        corners = self.points[self.cells]
        sides = corners[:, [2, 0, 1]] - corners[:, [1, 2, 0]]
        return sides[..., ::-1] * [-1, 1] / (2 * self.signed_areas[:, None, None])

    @cached_property
    def cell_edges(self) -> Ints:
        """The dolfinx indices (C, 3) of each cell's edges. Collective on first use."""
        topology = self.mesh.topology
        topology.create_entities(1)
        return topology.connectivity(2, 1).array.reshape(-1, 3)[: len(self.cells)]

    @cached_property
    def boundary(self) -> Ints:
        """The boundary edges of the owned cells, as counter-clockwise pairs of local nodes.

        Collective on first use.
        """
        edges = self.cell_edges
        self.mesh.topology.create_connectivity(1, 2)
        cell, side = np.nonzero(
            np.isin(edges, dolfinx.mesh.exterior_facet_indices(self.mesh.topology))
        )
        turn = np.where(self.signed_areas[cell] > 0, 1, -1)
        return self.cells[cell[:, None], (side[:, None] + np.outer(turn, [1, 2])) % 3]

    def to_nodes(self, values: NDArray[Any], combine: np.ufunc = np.add) -> NDArray[Any]:
        """Values (C, 3, …) at the cells' corners, combined with zero at the owned nodes.

        Collective.
        """
        local = np.zeros((len(self.nodes), *values.shape[2:]), values.dtype)
        combine.at(local, self.cells, values)
        self.ghosts.collect(local, combine)
        return local[: self.owned]


distribute = Triangulation.distribute
