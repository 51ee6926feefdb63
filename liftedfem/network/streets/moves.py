"""The moves along streets, as the search's driver asks for them."""

import contextlib
import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse, spatial
from scipy.sparse import csgraph

from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.model.catalogue import FIT
from liftedfem.model.errors import InputError
from liftedfem.model.flows import RelaxedFlow
from liftedfem.model.problem import Problem
from liftedfem.model.proximity import nearest_feet
from liftedfem.model.streets import Streets
from liftedfem.model.terminals import MASS_TOLERANCE
from liftedfem.model.units import UnitProblem
from liftedfem.network.graph import Network
from liftedfem.network.moves import NOWHERE, Fitted, Moves, Plan, Team, Window
from liftedfem.network.streets.customers import with_best_customers
from liftedfem.network.streets.exchanges import anneal
from liftedfem.network.streets.graph import FORGO, STREET, SUPPLY, Graph, arrivals, charge
from liftedfem.network.streets.layout import Layout
from liftedfem.network.streets.repair import feasible, pieces
from liftedfem.network.streets.trees import spanning_tree
from liftedfem.network.validation import checked
from liftedfem.verify.streets.reduction import Forest

_CHAIN_WORK, _START_WORK = 6000, 4000
"""The edges that a hot chain visits, per edge of the graph, and likewise all starts together."""
_MOST_PAIRS, _EDGES_IN_PAIRS = 4, 8000
"""Large graphs have fewer pairs of chains, so that together these hold about so many edges."""
_SMALL_TOWN, _LARGEST_SIZE = 2000, 7
"""With more edges, up to this multiple, trunks need more work per edge to settle."""
_GUIDED_WORK, _GUIDED_HEATS = 1200, (1.0, 1.6)
"""The work per edge in each half of a chain that a relaxation guides, and the chains' heats."""
_PULL, _LEAST_GUIDE = 0.15, 1e-4
"""In the first half a length counts as if multiplied by this power of 1 / (relaxed flow + that)."""
_WINDOW, _WINDOW_WORK = 200, 1e6
"""The nodes of a window, and the edges that its moves visit."""
_COVERINGS, _BRIEF_COVERINGS = 8, 2
"""How many windows hold a node on average, in a full search and in a brief one."""
_FILLING_WORK = 4
"""The factor on all work where flows can be fitted to capacities."""
_STAGES, _STAGE_WORK = 4, 4e7
"""A cooling has at least so many stages, of at most this work. The clock is asked between them."""
_FOLLOWED = 0.02
"""The share of its length that an edge counts for new routes if a start already builds it."""
_SAME_PLACE = 1e-4
"""A start's point stands for a node of the streets if it is this near, at unit scale."""


class Flow(NamedTuple):
    """A solution.

    Attributes:
        flows: Per edge of the layout's graph.
        objective: Its price.
        guide: The relaxation's flow that it was rounded from, if it was.
    """

    flows: Floats
    objective: float
    guide: Floats | None = None


class StreetMoves(Moves[Flow]):
    """Exchanges round cycles of the street graph, under any cost, capacities and revenues."""

    def __init__(self, unit: UnitProblem, team: Team) -> None:
        super().__init__(unit, team)
        self._layout = layout = Layout(unit)
        self._graph, edges = layout.graph, layout.graph.edges
        self._optional = edges["role"] == FORGO
        several = np.count_nonzero(edges["role"] == SUPPLY) > 1 and not unit.terminals.fixed
        self._filling = bool(several or len(layout.graph.capacities) or edges["existing"].any())
        # Under a constant cost the thinnest flow is as dear as all, and there are no trunks.
        trunks = 1 - min(float(unit.tau(unit.terminals.most.min())), 1)
        self._size = 1 + trunks * (np.clip(len(edges) / _SMALL_TOWN, 1, _LARGEST_SIZE) - 1)
        streets, count = edges[edges["role"] == STREET], len(layout.places)
        links = sparse.coo_array(
            (np.ones(len(streets)), (streets["tail"], streets["head"])), (count, count)
        )
        self._neighbours = (links + links.T).tocsr()

    @staticmethod
    def covers(problem: Problem) -> bool:
        """See `Moves`."""
        return isinstance(problem.ground, Streets)

    def first_solutions(self, effort: float, seed: int) -> list[Flow]:
        """Shortest paths to all sinks that the sources can serve, then others of random lengths."""
        layout, edges, random = self._layout, self._graph.edges, np.random.default_rng(seed)
        found = [feasible(layout, np.zeros(len(edges)), layout.lengths)]
        for _ in range(1, self.plan(effort, True, NOWHERE).chains):
            left_out = self._optional & (random.random(len(edges)) < random.random() ** 2)
            lengths = layout.lengths * random.lognormal(size=len(edges))
            # A source that starts farther from the root serves fewer sinks.
            lengths += (edges["role"] == SUPPLY) * random.exponential(lengths.mean(), len(edges))
            found.append(feasible(layout, np.where(left_out, edges["most"], 0), lengths))
        return [self._priced(flows) for flows in found]

    def rounded(self, flow: RelaxedFlow) -> Flow:
        """The flow to the sinks that are mostly served, after a descent.

        It keeps to the edges that are mostly built, or to the tree of the largest flows, which is
        far better while the relaxation still mixes several networks.
        """
        layout, reduction = self._layout, self._layout.reduction
        served = flow.served if len(flow.served) else np.ones(len(self.unit.points))
        # The relaxation fills pipes to `FIT` beyond their capacities, which is meant for rounding.
        flows = flow.along / (1 + FIT)
        along = layout.per_edge(flows * reduction.signs)
        links = spanning_tree(self._graph, along, layout.lengths)[1]
        uses = flow.use, np.isin(reduction.chains, links) * 1.0
        starts = (self._following(flows, use, served > 0.5) for use in uses)
        best = min((self.polished(start, True) for start in starts), key=self.objective)
        return best._replace(guide=along)

    def fitted(self, network: Network) -> Fitted[Flow]:
        """The streets that a network runs along, with shortest paths for what it lacks."""
        unit, plan = self.unit, self._layout.streets.plan
        valid, rows = None, np.column_stack([network.edges, network.masses])
        with contextlib.suppress(InputError):
            valid = checked(unit.problem, network.points, rows, network.streets)
        if not len(rows):
            return Fitted(valid=valid)
        edges: Ints
        if valid is not None and valid.streets is not None:
            streets, edges = valid.streets, np.arange(len(rows))
        else:
            # New terminals split streets, so a street is followed if its middle is on the start.
            edges, _, gaps = nearest_feet(plan.ends.mean(axis=0), network.points[network.edges.T])
            streets = np.flatnonzero(gaps <= _SAME_PLACE * unit.length)
            edges = edges[streets]
        tails, heads = network.points[network.edges[edges].T]
        against = (np.subtract(*plan.ends[:, streets]) * (heads - tails)).sum(axis=1) > 0
        masses = np.where(against, -1, 1) * network.masses[edges] / unit.mass
        along = np.bincount(streets, masses, len(plan.edges))

        gaps, nearest = spatial.KDTree(network.points).query(unit.problem.points)
        new = gaps > _SAME_PLACE * unit.length
        served = new | (network.outflow[nearest] < -MASS_TOLERANCE * unit.mass)
        return Fitted([self._following(along, (along != 0) * 1.0, served)], unit.points[new], valid)

    def objective(self, solution: Flow) -> float:
        """See `Moves`."""
        return solution.objective

    def network(self, solution: Flow) -> Network:
        """See `Moves`."""
        return self._layout.network(solution.flows)

    def plan(self, effort: float, thorough: bool, hints: Floats) -> Plan:
        """The work is counted in edges that the moves visit, and grows like the graph."""
        edges, nodes = len(self._graph.edges), len(self._graph.demands)
        if edges < nodes:  # The graph is a tree.
            return Plan()
        factor = effort * (_FILLING_WORK if self._filling else 1)
        chains = 2 * min(math.ceil(_EDGES_IN_PAIRS / edges), _MOST_PAIRS)
        work = factor * edges * (chains * _CHAIN_WORK if thorough else _START_WORK)
        windows = factor * (_COVERINGS if thorough else _BRIEF_COVERINGS) * nodes / _WINDOW
        width = Plan().width
        window_work = _WINDOW_WORK * min(nodes / _WINDOW, 1)
        return Plan(work, chains, math.ceil(windows / width), width, window_work)

    def chain(self, start: Flow, heat: float, work: float, seed: int) -> Flow:
        """See `Moves`."""
        return self._priced(self._cooled(self._graph, start.flows, heat, work, seed))

    def constructed(self, best: Flow, met: Sequence[Flow], hints: Floats, seed: int) -> list[Flow]:
        """Anneal each rounded flow, at first on streets that are shorter where its guide runs.

        A relaxation that mixes networks still shows where the trunks of a large town belong.
        """
        return self.team.shared(
            [
                partial(self._guided, start.flows, start.guide, heat, seed + k)
                for start in met
                if start.guide is not None
                for k, heat in enumerate(_GUIDED_HEATS)
            ]
        )

    def windows(
        self, best: Flow, hints: Floats, count: int, random: np.random.Generator
    ) -> list[Window]:
        """Round nodes that the flow passes, and every second one round a hint."""
        passed = self._graph.edges["head"][np.abs(best.flows) > MASS_TOLERANCE]
        centres = self._layout.places[random.choice(passed, count)]
        if len(hints):
            centres[::2] = random.choice(hints, len(centres[::2]))
        return [Window(centre, _WINDOW) for centre in centres]

    def window(self, start: Flow, window: Window, heat: float, work: float, seed: int) -> Flow:
        """Anneal the nodes that are fewest edges from the centre, and their paths to the root."""
        graph, count = self._graph, len(self._graph.demands)
        centre = np.square(self._layout.places - window.centre).sum(axis=1).argmin()
        near = csgraph.breadth_first_order(self._neighbours, centre, return_predecessors=False)
        links = spanning_tree(graph, start.flows, self._layout.lengths)[1]
        above = graph.edges["tail"][links] + graph.edges["head"][links] - np.arange(count)
        forest = Forest(np.where(links < 0, count, above), links)
        inside = forest.beyond(np.bincount(near[: window.size], minlength=count)) > 0
        chosen = inside[graph.edges["tail"]] & inside[graph.edges["head"]]
        edges, numbers, flows = graph.edges[chosen], np.cumsum(inside) - 1, start.flows.copy()
        edges["tail"], edges["head"] = numbers[edges["tail"]], numbers[edges["head"]]
        part = graph.part(edges, arrivals(edges, flows[chosen], numbers[-1] + 1))
        flows[chosen] = self._cooled(part, flows[chosen], heat, work, seed)
        return self._priced(flows)

    def fused(self, solutions: Sequence[Flow]) -> Flow:
        """Two flows differ by circulations on separate edges, and each is taken if it pays."""
        best, *others = sorted(solutions, key=self.objective)
        edges, flows, paid = self._graph.edges, best.flows, _paid(self._graph, best.flows)
        for other in others:
            differs = np.abs(other.flows - flows) > MASS_TOLERANCE / 8
            piece = pieces(edges[differs], len(self._graph.demands))[edges["head"]]
            offered = _paid(self._graph, other.flows)
            taken = differs & (np.bincount(piece, (offered - paid) * differs)[piece] < 0)
            flows, paid = np.where(taken, other.flows, flows), np.where(taken, offered, paid)
        return min(best, self._priced(flows), key=self.objective)

    def polished(self, solution: Flow, fine: bool) -> Flow:
        """See `Moves`."""
        if not fine:
            return solution
        descent = self.chain(solution, 0.0, _START_WORK * len(solution.flows) / 8, 0)
        return min(solution, descent, key=self.objective)

    def _following(self, along: Floats, use: Floats, served: Bools) -> Flow:
        """A solution near a flow on the streets, given how far each is built and who is served."""
        layout, graph = self._layout, self._graph
        use = layout.per_edge(use).clip(0, 1)
        wish = layout.per_edge(along * layout.reduction.signs) * (use > 0.5)
        left_out = np.pad(~served[layout.rooted], (len(layout.reduction.edges), 0))
        wish = np.where(self._optional & left_out, graph.edges["most"], wish)
        # Each source gives what the flow takes from its node.
        lacking = graph.demands - arrivals(graph.edges, wish, len(graph.demands))
        supplies = lacking[graph.edges["head"]].clip(0, graph.edges["most"])
        wish = np.where(graph.edges["role"] == SUPPLY, supplies, wish)
        return self._priced(feasible(layout, wish, layout.lengths * (1 + _FOLLOWED - use)))

    def _guided(self, flows: Floats, guide: Floats, heat: float, seed: int) -> Flow:
        graph, work = self._graph, _GUIDED_WORK * self._size * len(flows)
        edges, streets = graph.edges.copy(), graph.edges["role"] == STREET
        factors = (np.abs(guide[streets]) + _LEAST_GUIDE) ** -_PULL
        edges["length"][streets] *= factors / factors.mean()
        flows = self._cooled(graph._replace(edges=edges), flows, heat, work, seed)
        return self._priced(self._cooled(graph, flows, heat / 2, work, seed))

    def _cooled(self, graph: Graph, flows: Floats, heat: float, work: float, seed: int) -> Floats:
        """Cool a flow on a graph in stages, and choose the customers anew after each."""
        stages = max(_STAGES, math.ceil(work / _STAGE_WORK))
        seeds = np.random.default_rng(seed).integers(2**31, size=stages).tolist()
        heats = (heat * np.linspace(1, 0, stages + 1) ** 2).tolist()
        for span, stage_seed in zip(pairwise(heats), seeds, strict=True):
            if self.team.stop():
                break
            flows = anneal(graph, flows, span, work / stages, self._filling, stage_seed)
            if (graph.edges["role"] == FORGO).any():
                offers = flows, with_best_customers(graph, flows)
                flows = min(offers, key=lambda offer: _paid(graph, offer).sum())
        return flows

    def _priced(self, flows: Floats) -> Flow:
        return Flow(flows, float(_paid(self._graph, flows).sum()) + self._layout.forced_price)


def _paid(graph: Graph, flows: Floats) -> Floats:
    """What each edge charges."""
    paid = np.empty(len(flows))
    charge(graph, flows, paid)
    return paid
