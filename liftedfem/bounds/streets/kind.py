"""The bound along streets as a kind: its columns, how they widen, and what it hands on."""

import numpy as np

from liftedfem.bounds.certificate import Certificate, StreetsCertificate
from liftedfem.bounds.kind import Kind, Schedule, gathered, memory_limit
from liftedfem.bounds.proof import Proof
from liftedfem.bounds.streets.clusters import clusters_of, walk_round
from liftedfem.bounds.streets.columns import Columns
from liftedfem.bounds.streets.iterate import Start, StreetsIterate, passing
from liftedfem.bounds.streets.patches import Patches
from liftedfem.bounds.streets.setting import Setting
from liftedfem.bounds.streets.widening import leaks
from liftedfem.model import streets
from liftedfem.model.arrays import Floats, State
from liftedfem.model.flows import RelaxedFlow
from liftedfem.model.problem import Problem
from liftedfem.model.street_graph import StreetGraph

_WARM, _CLOSING = ((2.0, 2), (6.0, 2), (20.0, 1), (80.0, 1)), ((300.0, 1),)
"""A low penalty moves the potentials and a high one the flows, so each round passes through all."""
_LONGER = 1.3
"""The factor by which each round has more steps than the last."""
_WORTH_WIDENING, _PROMISING = 0.2, 1.0
"""The leaks' worth over the gap from which the columns widen, and from which rounds go on."""
_PATIENCE, _LEAST_GAIN = 3, 0.01
"""The bound has stalled once so many rounds have closed less than that share of the gap."""
_STILL_RISING = 0.7
"""While a round leaves less than this share of the gap, the search is not asked for help."""
_WORTH_A_HINT = 0.2
"""The search is shown the edges whose use differs by so much from that in the best network."""
_BYTES_PER_GROUP = 300
"""The peak of memory, per group of an edge."""
_SET_UP_PER_ENTRY = 9e-7
"""The nominal seconds for the Laplacians, per wavelet at a node."""


class Streets(Kind[StreetsIterate]):
    """One P1 potential per commodity on the streets, which clusters share far from themselves."""

    name = "streets"
    schedule = Schedule(cold=(), warm=_WARM, closing=_CLOSING, most_effort=1)

    def __init__(self, proof: Proof) -> None:
        super().__init__(proof)
        terminals = self.unit.terminals
        # Each sink is a commodity, and many commodities prove more than few.
        self._graph = StreetGraph(
            self.unit, terminals.fixed and np.sign(terminals.masses).sum() > 0
        )
        self._gaps: list[float] = []
        self._control = proof.control

    @staticmethod
    def covers(problem: Problem) -> bool:
        """See `Kind`."""
        return isinstance(problem.ground, streets.Streets)

    @property
    def cell_count(self) -> int:
        """See `Kind`."""
        return len(self._graph.rooted.edges)

    def begin(self, state: State | None) -> None:
        """See `Kind`. A checkpoint gives the columns and the potentials, but no multipliers."""
        graph = self._graph.rooted
        carried, most = self._carried(), memory_limit(self.comm) / _BYTES_PER_GROUP
        self._control.check()
        if state is None:
            walk = walk_round(graph, carried > 0)
            clusters = clusters_of(graph.masses, walk.order, walk.gaps)
            self._patches = Patches(graph, clusters, most)
            self._patches.surround(walk)
        else:
            whole = gathered(self.comm, state)
            clusters = clusters_of(graph.masses, whole["order"], whole["gaps"])
            self._patches = Patches(graph, clusters, most)
            self._patches.keys = np.sort(whole["keys"])
        self._control.check()
        widths = self._patches.widths()
        self._setting = setting = Setting(
            self.comm, self.unit, self._graph, clusters, carried, widths
        )
        self._control.check()
        self._columns = Columns(clusters, self._patches.keys, setting.nodes, setting.ends)
        self._start = Start.cold(setting, self._columns)
        if state is not None:
            values = (
                whole["values"][np.argsort(whole["keys"])] * self.unit.mass / self.unit.cost_scale
            )
            self._start.field[:] = self._columns.coefficients(values)

    def iterate(self) -> StreetsIterate:
        """See `Kind`."""
        nominal = _SET_UP_PER_ENTRY * self.comm.allreduce(len(self._columns.keys)) / self.comm.size
        with self._control.job("streets", nominal):
            return StreetsIterate(self._setting, self._columns, self._start, self._control.check)

    def remember(self, iterate: StreetsIterate) -> None:
        """See `Kind`."""
        self._start = iterate.start()

    def estimate(self) -> float:
        """Unknown, since the leaks tell where to widen but only roughly what that gains."""
        return np.inf

    def refine(self) -> str | None:
        """Take more steps per round, and widen the columns where their leaks ask for it."""
        gap = self.proof.upper - self.proof.history[-1][1] / self.unit.cost_scale
        self._gaps.append(gap)
        found, patches = leaks(self._setting, self._columns, self._shares()), self._patches
        self._control.check()
        leaking = found.worths.sum() / gap
        if leaking > _WORTH_WIDENING and patches.widen(*found.marked(patches.sizes())):
            self._control.check()
            old, setting = self._columns, self._setting
            self._columns = Columns(setting.clusters, patches.keys, setting.nodes, setting.ends)
            self._start = self._start.widened(old, self._columns)
        idle = len(self._gaps) > _PATIENCE and gap > (1 - _LEAST_GAIN) * self._gaps[-1 - _PATIENCE]
        if idle and patches.cramped:
            return "wider columns would pass the limit on memory"
        if idle and leaking < _PROMISING:
            return "it no longer moved"
        effort = _LONGER ** len(self._gaps)
        warm, closing = (
            tuple((penalty, round(effort * batches)) for penalty, batches in phases)
            for phases in (_WARM, _CLOSING)
        )
        self.schedule = self.schedule._replace(warm=warm, closing=closing)
        return None

    def wants_search(self, bound: float, stalled: bool) -> bool:
        """See `Kind`."""
        gap = self.proof.upper - bound
        return stalled or (bool(self._gaps) and gap > _STILL_RISING * self._gaps[-1])

    def flow(self) -> RelaxedFlow:
        """See `Kind`."""
        setting, columns, graph, shares = self._setting, self._columns, self._graph, self._shares()
        flows = setting.on_all_edges(columns.per_edge(np.add, columns.groups.masses * shares))
        built = setting.on_all_edges(columns.per_edge(np.maximum, np.abs(shares)))
        served = np.zeros(len(graph.rooted.hosts))
        served[setting.clusters.order[setting.sinks.places]] = self._start.served
        built, edges = built.clip(0, 1), graph.rooted.reduction.edges
        differs = np.abs(built - (self._carried() > 0))[: len(edges)] > _WORTH_A_HINT
        places = graph.streets.points[graph.rooted.reduction.nodes[edges[differs]]]
        relaxed = graph.relaxed(flows, built, self.comm.allreduce(served))
        return relaxed._replace(hints=self.unit.to_unit(places.mean(axis=1)))

    def certificate(self, share: State) -> Certificate:
        """See `Kind`."""
        graph, whole = self._graph.rooted, gathered(self.comm, share)
        count, edges = max(len(graph.hosts), 1), graph.reduction.edges
        # The ample sources have no wavelet, and are stored with one group whose potential is 0.
        zeros = np.setdiff1d(np.arange(graph.root), whole["keys"] // count)
        keys = np.append(whole["keys"], zeros * count)
        order = np.argsort(keys)
        nodes, breaks = np.divmod(keys[order], count)
        points = self._graph.streets.points[graph.reduction.nodes]
        angles = np.arctan2(*(points[edges[:, 1]] - points[edges[:, 0]]).T[::-1])
        flows = whole["flows"][: len(edges)] * (-1 if self._graph.reverse else 1)
        return StreetsCertificate(
            points=points,
            cells=edges,
            order=whole["order"],
            starts=np.searchsorted(nodes, np.arange(graph.root + 1)),
            breaks=breaks.astype(np.int32),
            values=np.pad(whole["values"], (0, len(zeros)))[order],
            flux=flows[:, None] * np.column_stack([np.cos(angles), np.sin(angles)]),
            places=np.append(np.argsort(whole["order"]), -1)[graph.commodities],
            reverse=self._graph.reverse,
        )

    def _carried(self) -> Floats:
        """The best network's flow on each edge."""
        network = self.proof.incumbent.network
        assert network.streets is not None
        return self._graph.per_edge(network.streets, network.masses)

    def _shares(self) -> Floats:
        return passing(self._setting, self._columns, self._start.edges)
