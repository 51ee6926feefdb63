"""Local refinement that tells where each new node and cell came from."""

from dataclasses import dataclass

import dolfinx
import numpy as np

from liftedfem.mesh.partition import imbalance
from liftedfem.mesh.triangulation import OPPOSITE, Triangulation, distribute
from liftedfem.model.arrays import Bools, Floats, Ints

_TOLERATED_IMBALANCE = 1.04
_PARENT_PAIRS = np.vstack([[[0, 0], [1, 1], [2, 2]], OPPOSITE])


@dataclass(frozen=True)
class Refinement:
    """A refined mesh and its relation to the old one, in the old one's global indices.

    Attributes:
        triangulation: The new mesh.
        node_parents: For each owned node, the two old nodes whose midpoint it is. An old node
            is its own parent twice.
        cell_parents: For each cell, the old cell that holds it.
    """

    triangulation: Triangulation
    node_parents: Ints
    cell_parents: Ints


def refine(
    old: Triangulation,
    marked: Bools,
    quartered: Bools | None = None,
    work: Floats | None = None,
) -> Refinement:
    """Bisect cells, keep the mesh conforming, and rebalance it if need be. Collective.

    Args:
        old: The mesh.
        marked: Per cell, whether to bisect its longest edge.
        quartered: Per cell, whether to bisect all three edges.
        work: Per cell, what each of its children will cause. Equal by default.
    """
    ends = old.points[old.cells[:, OPPOSITE]]
    lengths = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)
    # Ties are all split, so that the outcome does not depend on the order of a cell's nodes.
    split = marked[:, None] & (lengths == lengths.max(axis=1, keepdims=True))
    if quartered is not None:
        split |= quartered[:, None]
    mesh, parent_cell, _ = dolfinx.mesh.refine(old.mesh, np.unique(old.cell_edges[split]), None)
    comm = old.comm
    new = Triangulation(mesh, comm)
    # dolfinx lists the parents in the order in which it made the cells, and then reorders these.
    parents = parent_cell[mesh.topology.original_cell_index - (comm.exscan(len(parent_cell)) or 0)]
    node_parents = _node_parents(old, new, parents)
    cell_parents = parents + np.int64(old.mesh.topology.index_map(2).local_range[0])

    work = np.ones(len(parents)) if work is None else work[parents]
    if imbalance(comm, work) <= _TOLERATED_IMBALANCE:
        return Refinement(new, node_parents, cell_parents)
    state = new.state()
    new, nodes, cells = distribute(comm, state["points"], state["cells"], work)
    return Refinement(new, nodes.pull(node_parents), cells.pull(cell_parents))


def _node_parents(old: Triangulation, new: Triangulation, parents: Ints) -> Ints:
    """Match each owned node with a corner or an edge midpoint of one parent cell."""
    a_cell = np.empty(len(new.nodes), np.int64)
    a_cell[new.cells] = parents[:, None]
    pairs = old.cells[a_cell[: new.owned]][:, _PARENT_PAIRS]
    midpoints = (old.points[pairs[..., 0]] + old.points[pairs[..., 1]]) / 2
    nearest = np.abs(midpoints - new.points[: new.owned, None]).sum(axis=2).argmin(axis=1)
    return np.sort(old.nodes[pairs[np.arange(new.owned), nearest]], axis=1)
