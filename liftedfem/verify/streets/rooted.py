"""The problem as the bound sees it: commodities that flow from one root through a reduced graph."""

import math
from typing import NamedTuple

import numpy as np

from ..costs import FIT
from ..reading import Array, require
from .bridges import most_flows
from .plan import Plan
from .reduction import Reduction, reduced


class RootedGraph(NamedTuple):
    """A reduced graph with one more node, the root, which has an edge to each node with sources.

    Such an edge is an existing pipe that holds what the sources have, and cannot be replaced.

    Attributes:
        reduction: The way back to the streets.
        edges, lengths: The reduced edges, and then those from the root, whose length is infinite.
        existing: What each carries for nothing, including `FIT`. It is at most all demand.
        most: At least the flow on each in any network without cycles.
        ample: The nodes whose sources could serve all sinks.
        hosts, masses, revenues: Per commodity, its node, its mass, and what leaving it out costs.
            The sinks of a node that must be served are one commodity. The optional ones follow.
        commodities: Per terminal, its commodity. Sources have −1, and so have sinks that are out
            of reach or hang on an ample node.
        forgone: The revenue of the sinks that no source can reach.
    """

    reduction: Reduction
    edges: Array
    lengths: Array
    existing: Array
    most: Array
    ample: Array
    hosts: Array
    masses: Array
    revenues: Array
    commodities: Array
    forgone: float

    @property
    def root(self) -> int:
        """The root, which is the last node."""
        return len(self.reduction.nodes)


def rooted(
    streets: Plan, masses: Array, revenues: Array, *, concave: bool, largest_flow: float
) -> RootedGraph:
    """Reduce the streets for some terminals, and add the root.

    Args:
        streets: The graph, and the node of each terminal.
        masses: The most mass of each terminal, positive at sources.
        revenues: What leaving each out costs, which is infinite unless it is an optional sink.
        concave: Whether the cost is concave.
        largest_flow: The most that a new pipe carries.
    """
    nodes, sources, optional = streets.nodes, masses > 0, np.isfinite(revenues)
    needed, total = ~sources & ~optional, math.fsum(-masses[~sources])
    demands = np.bincount(nodes, -masses * needed, len(streets.points))
    graph = reduced(
        *(streets.edges, streets.charged, streets.existing, demands),
        *(nodes[sources], nodes[optional]),
        concave=concave,
        unlimited=largest_flow >= total,
    )
    hosts, root = graph.hosts[nodes], len(graph.nodes)
    require(hosts[needed] >= 0, "no source can reach a sink that must be served")

    supplies = np.bincount(hosts[sources], masses[sources], root) * (1 + FIT)
    fed, ample = np.flatnonzero(supplies), supplies >= total
    counted = ~sources & (hosts >= 0) & ~ample[hosts]
    shared, single = np.unique(hosts[counted & needed]), np.flatnonzero(counted & optional)
    commodities = np.where(counted, np.searchsorted(shared, hosts), -1)
    commodities[single] = len(shared) + np.arange(len(single))
    reached = ~sources & (hosts >= 0)
    most = most_flows(graph.edges, supplies, np.bincount(hosts[reached], -masses[reached], root))
    return RootedGraph(
        reduction=graph,
        edges=np.vstack([graph.edges, np.column_stack([np.full(len(fed), root), fed])]),
        lengths=np.append(graph.lengths, np.full(len(fed), np.inf)),
        existing=np.append(graph.existing * (1 + FIT), supplies[fed]).clip(max=total * (1 + FIT)),
        most=np.append(most, np.full(len(fed), total)) + FIT * (total + supplies.sum()),
        ample=np.flatnonzero(ample),
        hosts=np.append(shared, hosts[single]),
        masses=np.append(graph.demands[shared], -masses[single]),
        revenues=np.append(np.full(len(shared), np.inf), revenues[single]),
        commodities=commodities,
        forgone=math.fsum(revenues[optional & (hosts < 0)]),
    )
