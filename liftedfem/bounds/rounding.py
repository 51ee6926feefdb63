"""From a flux on the cells to a flow along mesh edges that the search can start from."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from liftedfem.mesh import Triangulation
from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.flows import RelaxedFlow
from liftedfem.model.units import UnitProblem

_NO_FLOW = 1e-13
_HINTS = 400


def along_flux(mesh: Triangulation, strengths: Floats) -> Floats:
    """Centres of cells, drawn in proportion to the flux's integral over them. Collective."""
    draws = np.cumsum(strengths) * _HINTS / max(mesh.comm.allreduce(strengths.sum()), 1e-300)
    drawn = np.diff(np.floor(draws), prepend=0) > 0
    return np.vstack(mesh.comm.allgather(mesh.points[mesh.cells[drawn]].mean(axis=1)))


def rounded(mesh: Triangulation, unit: UnitProblem, flux: Floats, masses: Floats) -> RelaxedFlow:
    """The flow along the spanning tree of those mesh edges that carry the most. Collective.

    Args:
        mesh, unit: The mesh and the problem.
        flux: Per cell, at unit size and mass (C, 2).
        masses: What each terminal gives, negative at sinks.
    """
    comm, areas = mesh.comm, mesh.areas / unit.length**2
    strengths = areas * unit.tau(np.hypot(*flux.T) * np.sqrt(areas)) / np.sqrt(areas)
    hints = unit.to_unit(along_flux(mesh, strengths))
    # Against the hat functions, a cell's flux takes mass from some corners and gives it to others.
    arriving = np.einsum("c,cid,cd->ci", areas * unit.length, mesh.gradients, flux)
    following, nodes = np.roll(arriving, -1, axis=1), mesh.nodes[mesh.cells]
    amounts = np.minimum(np.abs(arriving), np.abs(following)) * (arriving * following < 0)
    edges = np.sort([nodes, np.roll(nodes, -1, axis=1)], axis=0).reshape(2, -1)
    points = unit.to_unit(np.vstack(comm.allgather(mesh.points[: mesh.owned])))
    hosts = mesh.nodes_at(unit.problem.points)
    points[hosts] = unit.points
    shares = np.hstack(comm.allgather(amounts.ravel())) + _NO_FLOW, np.hstack(comm.allgather(edges))
    graph = sparse.csr_array((shares[0], tuple(shares[1].astype(np.int32))), (len(points),) * 2)
    graph.data = 1 / graph.data
    parents = rooted(csgraph.minimum_spanning_tree(graph))[1]
    flows = subtree_sums(parents, hosts, masses)
    used = np.flatnonzero(np.abs(flows) > _NO_FLOW)
    spurs = np.flatnonzero((points[hosts] != unit.points).any(axis=1))
    tails = np.vstack([points[used], unit.points[spurs]])
    heads = points[np.append(parents[used], hosts[spurs])]
    return RelaxedFlow(hints, np.stack([tails, heads], 1), np.append(flows[used], masses[spurs]))


def rooted(graph: sparse.csr_array) -> tuple[Floats, Ints]:
    """Each node's distance from the root of its piece, and its parent, which a root has none of."""
    roots = np.unique(csgraph.connected_components(graph, False)[1], return_index=True)[1]
    return csgraph.dijkstra(graph, False, roots, return_predecessors=True, min_only=True)[:2]


def subtree_sums(parents: Ints, nodes: Ints, masses: Floats) -> Floats:
    """Each node's flow to its parent in a forest, if the masses at some nodes go to the roots."""
    flows = np.zeros(len(parents))
    while (moving := parents[nodes] >= 0).any():
        nodes, masses = nodes[moving], masses[moving]
        np.add.at(flows, nodes, masses)
        nodes = parents[nodes]
    return flows
