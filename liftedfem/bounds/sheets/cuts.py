"""The cuts: a flow on the mesh's edges that carries the terminals' masses.

Across an edge that carries the mass μ, the lifted variable s is shifted by μ.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from liftedfem.bounds.rounding import subtree_sums
from liftedfem.mesh import Triangulation
from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.hull import cross

_ON_SIDE = 1e-3
"""Bisection gives barycentric coordinates that are multiples of 1/4. One below this is zero."""


def side_ends(mesh: Triangulation) -> tuple[Ints, Ints]:
    """The local tail and head (C, 3) of the side opposite each corner, run counter-clockwise."""
    left = mesh.signed_areas[:, None] > 0
    after, before = mesh.cells[:, [1, 2, 0]], mesh.cells[:, [2, 0, 1]]
    return np.where(left, after, before), np.where(left, before, after)


def tree_shifts(mesh: Triangulation, nodes: Ints, masses: Floats) -> Floats:
    """The flow along each side (C, 3) when all masses take shortest paths to the first one's node.

    Collective. The nodes are global indices, and the masses sum to zero.
    """
    comm, count = mesh.comm, mesh.node_count
    points = np.vstack(comm.allgather(mesh.points[: mesh.owned]))
    tails, heads = (mesh.nodes[ends] for ends in side_ends(mesh))
    a, b = np.hstack(comm.allgather([tails.ravel(), heads.ravel()]))
    graph = sparse.csr_array((np.hypot(*(points[a] - points[b]).T), (a, b)), (count, count))
    parents = dijkstra(graph, False, nodes[0], return_predecessors=True)[1]
    upward = subtree_sums(parents, nodes, masses)
    return upward[tails] * (parents[tails] == heads) - upward[heads] * (parents[heads] == tails)


def inherited_shifts(mesh: Triangulation, corners: Floats, shifts: Floats) -> Floats:
    """The same flow on a refined mesh, given the corners (C, 3, 2) and shifts of each parent."""
    tails, heads = (mesh.points[ends][:, :, None] for ends in side_ends(mesh))
    after, before = corners[:, None, [1, 2, 0]], corners[:, None, [2, 0, 1]]
    doubled = cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    heights = sum(cross(before - after, end - after) for end in (tails, heads))
    on_side = heights / doubled[:, None, None] < _ON_SIDE
    return (on_side * shifts[:, None]).sum(axis=2)
