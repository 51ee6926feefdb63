"""From a flux on the cells to a flow along mesh edges that the search can start from."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from liftedfem.bounds import marking
from liftedfem.mesh import Triangulation
from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.flows import RelaxedFlow
from liftedfem.model.units import UnitProblem
from liftedfem.runtime.jit import leaf_kernel

_NO_FLOW = 1e-13


def rounded(
    mesh: Triangulation, unit: UnitProblem, flux: Floats, hosts: Ints, masses: Floats
) -> RelaxedFlow:
    """The flow along the spanning tree of those mesh edges that carry the most. Collective.

    Args:
        mesh, unit: The mesh and the problem.
        flux: Per cell, at unit size and mass (C, 2).
        hosts: Each terminal's global node.
        masses: What each terminal gives, negative at sinks.
    """
    comm, areas = mesh.comm, mesh.areas / unit.length**2
    strengths = areas * unit.tau(np.hypot(*flux.T) * np.sqrt(areas)) / np.sqrt(areas)
    hints = unit.to_unit(marking.along_flux(mesh, strengths))
    # Against the hat functions, a cell's flux takes mass from some corners and gives it to others.
    arriving = np.einsum("c,cid,cd->ci", areas * unit.length, mesh.gradients, flux)
    following, nodes = np.roll(arriving, -1, axis=1), mesh.nodes[mesh.cells]
    amounts = np.minimum(np.abs(arriving), np.abs(following)) * (arriving * following < 0)
    edges = np.sort([nodes, np.roll(nodes, -1, axis=1)], axis=0).reshape(2, -1)
    points = unit.to_unit(np.vstack(comm.allgather(mesh.points[: mesh.owned])))
    points[hosts] = unit.points
    size = len(points)
    shares = np.hstack(comm.allgather(amounts.ravel())) + _NO_FLOW, np.hstack(comm.allgather(edges))
    graph = sparse.csr_array((shares[0], tuple(shares[1].astype(np.int32))), (size, size))
    graph.data = 1 / graph.data
    tree = sparse.coo_array(csgraph.minimum_spanning_tree(graph))

    # One more node joins the pieces of the ground, each of which balances by itself.
    roots = np.unique(csgraph.connected_components(tree, False)[1], return_index=True)[1]
    links = np.append(tree.row, roots), np.append(tree.col, np.full(len(roots), size))
    joined = sparse.csr_array((np.ones(len(links[0])), links), (size + 1, size + 1))
    order, parents = csgraph.breadth_first_order(joined, size, False)
    flows = np.bincount(hosts, masses, size + 1)
    _pass_up(order, parents, flows)
    used = np.flatnonzero((np.abs(flows[:-1]) > _NO_FLOW) & (parents[:-1] < size))
    spurs = np.flatnonzero((points[hosts] != unit.points).any(axis=1))
    tails = np.vstack([points[used], unit.points[spurs]])
    heads = points[np.append(parents[used], hosts[spurs])]
    return RelaxedFlow(hints, np.stack([tails, heads], 1), np.append(flows[used], masses[spurs]))


@leaf_kernel
def _pass_up(order: Ints, parents: Ints, flows: Floats) -> None:
    """Turn the nodes' supplies into the flows to their parents, which precede them in the order."""
    for node in order[:0:-1]:
        flows[parents[node]] += flows[node]
