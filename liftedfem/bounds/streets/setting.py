"""What the ADMM keeps while its columns widen: the mesh, the edges' prices and the commodities."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from liftedfem.bounds.streets.clusters import Clusters
from liftedfem.bounds.streets.sweeps import Cells
from liftedfem.mesh import Simplices, on_first
from liftedfem.mesh.triangulation import intervals
from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.street_graph import StreetGraph
from liftedfem.model.units import UnitProblem
from liftedfem.runtime.prices import price_table

_SHORTEST = 1e-4
"""The share of the mean length below which an edge's conductance no longer rises."""


class Sinks(NamedTuple):
    """The commodities whose nodes this rank owns.

    Attributes:
        places, nodes: Their places in the order, and their local nodes.
        masses, rates: Their masses, and their revenues per mass.
        conductances: At most that between each and the root.
    """

    places: Ints
    nodes: Ints
    masses: Floats
    rates: Floats
    conductances: Floats


class Setting:
    """A rooted graph as a distributed dolfinx mesh of intervals. All is collective.

    Args:
        comm, unit, graph: The ranks, the problem and its graph.
        clusters: The commodities' wavelets.
        carried: The best network's flow on each edge.
        widths: About how many wavelets each node has, for the balance between the ranks.

    Attributes:
        mesh: This rank's part. Parallel edges share a cell.
        nodes, edges: The graph's node for each local one, and its edges on this rank.
        ends, edge_cells: The two local nodes of each of those edges, and its cell.
        cells, sinks: What the projections and the objective need.
        prices: The table of a concave cost, and the capacities and prices of a catalogue.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        unit: UnitProblem,
        graph: StreetGraph,
        clusters: Clusters,
        carried: Floats,
        widths: Ints,
    ) -> None:
        self.unit, self.graph, self.clusters, rooted = unit, graph, clusters, graph.rooted
        self._distribute(comm, 1.0 + widths[rooted.edges].max(axis=1))
        conductances = self._conductances(carried)
        per_edge = rooted.lengths, rooted.existing, rooted.most, conductances
        self.cells = Cells(*(each[self.edges] for each in per_edge))
        self.sinks = self._sinks(conductances)
        table = price_table(unit.tau) if unit.problem.cost.concave else np.zeros(0)
        self.prices = table, *unit.steps()

    @property
    def usual_length(self) -> float:
        """The mean length of the edges, or 1 if that is no scale."""
        lengths = self.graph.rooted.lengths
        lengths = lengths[np.isfinite(lengths)]
        return float(lengths.mean()) if lengths.any() else 1.0

    def price(self, masses: Floats) -> Floats:
        """τ as a scale, which stays finite beyond a catalogue's largest size."""
        return self.unit.tau(masses).clip(max=1)

    def on_all_edges(self, values: Floats) -> Floats:
        """Values on this rank's edges, as values on all edges on every rank."""
        whole = np.zeros(len(self.graph.rooted.edges))
        whole[self.edges] = values
        return self.mesh.comm.allreduce(whole)

    def _distribute(self, comm: MPI.Intracomm, work: Floats) -> None:
        rooted = self.graph.rooted
        # The root has no place of its own, and is put at the first node.
        nodes = np.append(rooted.reduction.nodes, rooted.reduction.nodes[0])
        cells, shared = intervals(rooted.edges)
        whole = self.graph.streets.points[nodes], cells, np.bincount(shared, work)
        self.mesh, _, halo = Simplices.distribute(comm, *(on_first(comm, each) for each in whole))
        mine = halo.pull(on_first(comm, np.arange(len(cells))))
        self.nodes: Ints = np.empty(len(self.mesh.nodes), np.int64)
        self.nodes[self.mesh.cells] = cells[mine]
        local = np.full(len(cells), -1)
        local[mine] = np.arange(len(mine))
        by_cell = np.argsort(local[shared], kind="stable")
        self.edges: Ints = by_cell[local[shared[by_cell]] >= 0]
        self.edge_cells: Ints = local[shared[self.edges]]
        ends, edges = self.mesh.cells[self.edge_cells], rooted.edges[self.edges]
        self.ends: Ints = np.where(self.nodes[ends] == edges, ends, ends[:, ::-1])

    def _conductances(self, carried: Floats) -> Floats:
        """One over the rise that a potential may have along each edge.

        That rise is the length times the price per mass. It is drawn halfway, by a geometric
        mean, towards that of a mean commodity on a mean edge, which was measured to be quickest.
        """
        rooted, usual = self.graph.rooted, self.usual_length
        lengths = np.where(np.isinf(rooted.lengths), usual, rooted.lengths.clip(_SHORTEST * usual))
        mean = rooted.masses.mean() if len(rooted.masses) else 1.0
        flows = np.append(carried.clip(mean), mean)
        rises = np.append(lengths, usual) * self.price(flows) / flows
        return 1 / np.sqrt(rises[:-1] * rises[-1])

    def _sinks(self, conductances: Floats) -> Sinks:
        rooted, owned, order = self.graph.rooted, self.mesh.owned, self.clusters.order
        local = np.full(rooted.root + 1, -1)
        local[self.nodes[:owned]] = np.arange(owned)
        places = np.flatnonzero(local[rooted.hosts[order]] >= 0)
        hosts, masses, revenues = (
            each[order[places]] for each in (rooted.hosts, rooted.masses, rooted.revenues)
        )
        # No single path conducts better than the whole graph.
        ends = tuple(rooted.edges.T.astype(np.int32))
        resistances = sparse.csr_array((1 / conductances, ends), (len(local), len(local)))
        paths = csgraph.dijkstra(resistances, False, rooted.root)[hosts]
        return Sinks(places, local[hosts], masses, revenues / masses, 1 / paths)
