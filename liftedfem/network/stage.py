"""The second stage: round flows to networks, and search for better ones."""

from collections.abc import Sequence

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.model.flows import RelaxedFlow
from liftedfem.model.units import UnitProblem
from liftedfem.network.graph import Network, to_unit, to_user
from liftedfem.network.rounding import as_graph, round_flow
from liftedfem.network.search import search
from liftedfem.network.terrain import search as terrain
from liftedfem.runtime.control import Control
from liftedfem.runtime.ranks import on_root

_QUANTISED_TERMINALS = 256
"""The point masses that stand in for all line measures together."""
_CHEAPER = 1e-9
"""The share of the cost that a network must save to count as better."""


class Networks:
    """The best networks of a problem so far: the bounds' `Incumbent`. All is collective.

    Attributes:
        quantisation: The point masses that stand in for line measures, or None.
        unit: The point masses that the networks carry: the problem's, or that quantisation.
    """

    def __init__(self, unit: UnitProblem, control: Control) -> None:
        self.unit, self.quantisation, self._control = unit, None, control
        self._found: list[Network] = []
        self._seed = 0
        self._hints: Floats = np.empty((0, 2))
        if lines := len(unit.lines):
            self.quantisation = unit.problem.quantised(max(1, _QUANTISED_TERMINALS // lines))
            self.unit = UnitProblem(self.quantisation.problem)

    @property
    def network(self) -> Network:
        """The best network, in unit coordinates."""
        return self._found[0]

    @property
    def cost(self) -> float:
        """Its cost, in the user's units."""
        return self.network.cost(self.unit.tau) * self.unit.cost_scale

    @property
    def upper_bound(self) -> float:
        """That cost, and that of gathering any line measures."""
        return self.cost + (self.quantisation.gathering_cost if self.quantisation else 0.0)

    @property
    def notes(self) -> list[str]:
        """What the result should say about the network."""
        if self.quantisation is None:
            return []
        return [
            "The network is that of a quantisation: each line measure is cut into "
            f"{self.quantisation.problem.pieces} pieces. The bound holds for the true measures."
        ]

    def best(self) -> Network:
        """The best network, in the user's units."""
        return to_user(self.unit, self.network)

    def add(self, network: Network) -> None:
        """Take a network in the user's units as a start."""
        self._found.append(to_unit(self.unit, network))

    def round(self, flows: Sequence[RelaxedFlow]) -> float:
        """Take each rank's flows as starts. Returns the least cost that one of them rounds to."""
        mine = [(self._rounded(flow), flow.hints) for flow in flows]
        shares = self._control.comm.allgather(mine)
        networks, hints = zip(*(pair for share in shares for pair in share), strict=True)
        networks = tuple(sorted(networks, key=lambda network: network.cost(self.unit.tau)))
        self._found += networks
        self._hints = np.unique(np.vstack(hints) @ [1, 1j]).view(float).reshape(-1, 2)
        return networks[0].cost(self.unit.tau) * self.unit.cost_scale

    def search(self) -> None:
        """Improve on the starts by changing their topology."""
        self._search(self._hints)
        self._control.report(f"network: cost {self.cost:.9g}")

    def improve(self, flow: RelaxedFlow, good_enough: float) -> bool:
        """See `Incumbent`."""
        if self.quantisation:
            return False
        before = self.cost
        if len(flow.masses):
            self._found.append(self._rounded(flow))
        self._search(flow.hints, again=True)
        return self.cost < before * (1 - _CHEAPER)

    def _rounded(self, flow: RelaxedFlow) -> Network:
        """A valid network with the topology of a flow. Each rank works alone."""
        if self.unit.problem.ground.plain:
            return round_flow(self.unit, flow.segments, flow.masses)
        graph, stop = as_graph(self.unit, flow.segments, flow.masses), self._control.expired_here
        return terrain.improve(self.unit, [graph], flow.hints[:0], stop, effort=0)[0]

    def _search(self, hints: Floats, again: bool = False) -> None:
        comm, stop = self._control.comm, self._control.expired_here
        if not self.unit.problem.ground.plain:
            self._seed += 1
            find = terrain.improve if again else terrain.search
            self._found = find(self.unit, self._found, hints, stop, seed=self._seed, comm=comm)
            return
        self._found = on_root(comm, lambda: search(self.unit, self._found, hints, stop))
