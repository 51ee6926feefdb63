"""A problem along streets on its reduced graph, at unit scale."""

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.flows import RelaxedFlow
from liftedfem.model.streets import Streets
from liftedfem.model.units import UnitProblem
from liftedfem.verify.streets.plan import Plan
from liftedfem.verify.streets.rooted import RootedGraph, rooted


class StreetGraph:
    """The graph that the verifier reduces the streets to, with a root that feeds the sources.

    Args:
        unit: A problem along streets.
        reverse: Whether sources and sinks swap their roles, which needs exact masses.

    Attributes:
        streets: The problem's ground.
        reverse: As given.
        rooted: The graph and its commodities at unit scale. Its `reduction` keeps the user's units.
        settled: What is paid whatever the network: the dead ends, and the sinks out of reach.
    """

    def __init__(self, unit: UnitProblem, reverse: bool = False) -> None:
        streets, cost, terminals = unit.problem.ground, unit.problem.cost, unit.problem.terminals
        assert isinstance(streets, Streets)
        masses = -terminals.masses if reverse else terminals.masses
        graph = rooted(
            Plan(streets.points, streets.edges, streets.charged, streets.existing, streets.nodes),
            masses,
            terminals.revenues,
            concave=cost.concave,
            largest_flow=cost.largest_flow,
        )
        self.streets, self.reverse, self._mass = streets, bool(reverse), unit.mass
        self.rooted: RootedGraph = graph._replace(
            lengths=graph.lengths / unit.length,
            existing=graph.existing / unit.mass,
            most=graph.most / unit.mass,
            masses=graph.masses / unit.mass,
            revenues=graph.revenues / unit.cost_scale,
            forgone=graph.forgone / unit.cost_scale,
        )
        price = streets.price(cost, graph.reduction.forced)
        self.settled = (price + graph.forgone) / unit.cost_scale

    def relaxed(self, flows: Floats, built: Floats, served: Floats) -> RelaxedFlow:
        """A relaxation's flow on all streets. Those that were contracted count as built but idle.

        Args:
            flows, built: Per edge, the flow from the root and how far it is built.
            served: How far each commodity is served.
        """
        reduction, nodes = self.rooted.reduction, self.streets.nodes
        along = reduction.forced / self._mass + reduction.signs * flows[reduction.chains]
        use = np.where(reduction.chains < 0, reduction.forced != 0, built[reduction.chains])
        use[reduction.contracted] = 1
        served = np.append(served, 1)[self.rooted.commodities] * (reduction.hosts[nodes] >= 0)
        along = -along if self.reverse else along
        return RelaxedFlow(np.empty((0, 2)), along=along, use=use, served=served)

    def per_edge(self, streets: Ints, values: Floats) -> Floats:
        """For each edge the largest of the values, none negative, that some of its streets have."""
        largest = np.zeros(len(self.rooted.edges) + 1)
        np.maximum.at(largest, self.rooted.reduction.chains[streets], values)
        return largest[:-1]
