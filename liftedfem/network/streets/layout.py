"""Between a problem along streets and the graph that the search works on, in both directions."""

from typing import NoReturn

import numpy as np

from liftedfem.model.arrays import Bools, Floats
from liftedfem.model.catalogue import FIT
from liftedfem.model.errors import InputError
from liftedfem.model.streets import Streets
from liftedfem.model.terminals import MASS_TOLERANCE
from liftedfem.model.units import UnitProblem
from liftedfem.network.graph import Network
from liftedfem.network.streets.graph import EDGE, FORGO, STREET, SUPPLY, graph_of
from liftedfem.network.streets.trees import settle, spanning_tree
from liftedfem.network.tidying import weighted
from liftedfem.runtime.prices import price_table
from liftedfem.verify.streets.reduction import reduced

_MOST_NAMED = 4
"""A message names at most so many edges of a bottleneck."""


class Layout:
    """The reduced streets with their root.

    Attributes:
        streets: The problem's ground.
        reduction: What the verifier's reductions leave of it, in the user's units.
        graph: The reduced edges, then one from the root to each of the `rooted` terminals.
        rooted: The sources and the optional sinks.
        lengths: Per edge. Those from the root have none.
        places: The reduced nodes, in unit coordinates.
        forced_price: What the dead ends cost, at unit scale.

    Raises:
        InputError: If no size holds the flow into a dead end.
    """

    def __init__(self, unit: UnitProblem) -> None:
        streets, cost, terminals = unit.problem.ground, unit.problem.cost, unit.problem.terminals
        assert isinstance(streets, Streets)
        self.unit, self.streets, self._terminals = unit, streets, terminals
        sources, optional = terminals.masses > 0, terminals.optional
        needed = np.bincount(streets.nodes, terminals.least * ~sources, len(streets.points))
        self.reduction = reduction = reduced(
            *(streets.edges, streets.charged, streets.existing, needed),
            *(streets.nodes[sources], streets.nodes[optional]),
            concave=cost.concave,
            unlimited=cost.largest_flow >= terminals.total,
        )
        self.rooted = rooted = np.flatnonzero(sources | optional)
        hosts, root = reduction.hosts[streets.nodes], len(reduction.nodes)
        self._demands = np.append(reduction.demands, 0)
        np.add.at(self._demands, hosts[optional], terminals.most[optional])

        edges = np.zeros(len(reduction.edges) + len(rooted), EDGE)
        along, from_root = np.split(edges, [len(reduction.edges)])
        along["tail"], along["head"] = reduction.edges.T
        along["length"] = reduction.lengths / unit.length
        along["existing"] = reduction.existing / unit.mass
        largest = cost.largest_flow / (1 + FIT)
        along["most"] = np.maximum(largest, reduction.existing) / unit.mass
        from_root["tail"], from_root["head"] = root, hosts[rooted]
        from_root["role"] = np.where(sources[rooted], SUPPLY, FORGO)
        from_root["length"] = np.where(sources, 0, unit.terminals.revenues)[rooted]
        from_root["most"] = unit.terminals.most[rooted]
        limits, prices = unit.steps()
        table = price_table(unit.tau) if cost.concave else np.zeros(0)
        self.graph = graph_of(edges, self._demands / unit.mass, table, limits / (1 + FIT), prices)
        self.lengths = np.where(edges["role"] == STREET, edges["length"], 0)
        self.places = unit.to_unit(streets.points[reduction.nodes])

        forced = np.abs(reduction.forced)
        overloaded = forced > np.maximum(streets.existing * (1 + FIT), cost.largest_flow)
        for street in np.flatnonzero(overloaded)[:1]:
            holds = max(largest, float(streets.existing[street]))
            self._refuse([streets.plan.name(street)], forced[street], holds)
        self.forced_price = streets.price(cost, forced) / unit.cost_scale

    def per_edge(self, values: Floats) -> Floats:
        """For each edge of the graph, the mean of its streets' values. The root's get 0."""
        chains, count = self.reduction.chains, len(self.lengths)
        totals = np.bincount(chains[chains >= 0], values[chains >= 0], count)
        return totals / np.bincount(chains[chains >= 0], minlength=count).clip(1)

    def network(self, flows: Floats) -> Network:
        """A flow as a network in the user's units, whose masses are sums of the user's own."""
        graph, streets, terminals = self.graph, self.streets, self._terminals
        count, most = len(self.reduction.edges), terminals.most[self.rooted]
        masses = np.where(np.abs(flows) > MASS_TOLERANCE, flows * self.unit.mass, 0)
        full = flows[count:] > graph.edges["most"][count:] - MASS_TOLERANCE
        masses[count:][full] = most[full]
        order, links = spanning_tree(graph, flows, self.lengths)
        settle(graph._replace(demands=self._demands), order, links, masses, np.empty(len(links)))

        taken = np.where(terminals.masses < 0, terminals.most, 0)
        taken[self.rooted] -= masses[count:]
        demands = np.bincount(streets.nodes, taken, len(streets.points))
        along = self.reduction.expanded(masses[:count], streets.edges, demands)
        used = np.flatnonzero(np.abs(along) > MASS_TOLERANCE * terminals.total / 2)
        ends = np.where(along[used, None] > 0, streets.edges[used], streets.edges[used, ::-1])
        nodes = np.append(streets.nodes, np.setdiff1d(ends, streets.nodes))
        numbers = np.zeros(len(streets.points), np.int64)
        numbers[nodes] = np.arange(len(nodes))
        network = Network(streets.points[nodes], numbers[ends], np.abs(along[used]), streets=used)
        return weighted(self.unit.problem, network)

    def refuse_cut(self, beyond: Bools) -> NoReturn:
        """Name the edges that lead to these nodes, which cannot bring all that they must get."""
        edges, count = self.graph.edges, len(self.reduction.edges)
        cut = np.flatnonzero(beyond[edges["tail"]] != beyond[edges["head"]])
        forgone = edges["most"][cut[edges["role"][cut] == FORGO]].sum()
        cut = cut[edges["role"][cut] != FORGO]
        names = [
            self.streets.plan.name(int(np.argmax(self.reduction.chains == edge)))
            if edge < count
            else self.unit.problem.terminal_name(self.rooted[edge - count])
            for edge in cut[:_MOST_NAMED]
        ]
        names += [f"{len(cut) - _MOST_NAMED:,} more"] if len(cut) > _MOST_NAMED else []
        needed, holds = self.graph.demands[beyond].sum() - forgone, edges["most"][cut].sum()
        self._refuse(names, needed * self.unit.mass, holds * self.unit.mass)

    @staticmethod
    def _refuse(names: list[str], needed: float, holds: float) -> NoReturn:
        raise InputError(
            f"no network fits the sizes: the bottleneck is {' and '.join(names)}. The sinks beyond "
            f"it need {needed:.10g}, and at most {holds:.10g} can pass, with one pipe to a street"
        )
