"""The second stage: round flows to networks, and search for better ones."""

from collections.abc import Sequence
from types import ModuleType

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.model.flows import RelaxedFlow
from liftedfem.model.units import UnitProblem
from liftedfem.network import search as open_ground
from liftedfem.network.graph import Network
from liftedfem.network.rounding import as_graph, combined, round_flow
from liftedfem.network.starts import fitted
from liftedfem.network.tidying import to_unit, to_user
from liftedfem.runtime.control import Control

_QUANTISED_TERMINALS = 256
"""The point masses that stand in for all line measures together."""
_CHEAPER = 1e-9
"""The share of the cost that a network must save to count as better."""
_POOR_START = 0.02
"""If a brief search saves this share of a start's cost, the full search follows."""
_RESTART_TERMINALS = 250
"""With more, a bound's requests never get an independent search, which would take too long."""


class Networks:
    """The best networks of a problem so far: the bounds' `Incumbent`. All is collective.

    Attributes:
        quantisation: The point masses that stand in for line measures, or None.
        unit: The point masses that the networks carry: the problem's, or that quantisation.
    """

    def __init__(self, unit: UnitProblem, control: Control) -> None:
        self.unit, self.quantisation, self._control = unit, None, control
        self._found: list[Network] = []
        self._searches = self._requests = 0
        self._warm = False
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
        """Take a valid network in the user's units as one more start of the full search."""
        self._found.append(to_unit(self.unit, network))

    def start_from(self, network: object) -> None:
        """Search only briefly, from a network in the user's units that need not fit exactly."""
        flows, self._hints = fitted(self.unit, network)
        self._found += flows
        self._warm = bool(flows)

    def round(self, flows: Sequence[RelaxedFlow]) -> float:
        """Take each rank's flows as starts. Returns the least cost that their branches give."""
        mine = [(self._rounded(flow), flow.hints) for flow in flows]
        shares = self._control.comm.allgather(mine)
        networks, hints = zip(*(pair for share in shares for pair in share), strict=True)
        tau = self.unit.tau
        networks = tuple(sorted(networks, key=lambda network: network.cost(tau)))
        differ = networks[0].cost(tau) < networks[-1].cost(tau) * (1 - _CHEAPER)
        if differ and self.unit.problem.ground.plain:
            best = combined(self.unit, networks)
            if best.cost(tau) < networks[0].cost(tau) * (1 - _CHEAPER):
                networks = best, *networks
        self._found += networks
        self._hints = (
            np.unique(np.vstack([self._hints, *hints]) @ [1, 1j]).view(float).reshape(-1, 2)
        )
        return networks[0].cost(tau) * self.unit.cost_scale

    def search(self) -> None:
        """Find a first network, no dearer than any start."""
        thorough = not self._warm
        if self._warm:
            self._search(self._found, self._hints[:0], effort=0)
            before = self.cost
            self._search(self._found, self._hints)
            thorough = self.cost < before * (1 - _POOR_START)
        if thorough:
            self._search(self._found, self._hints, thorough=True)
        self._control.report(f"network: cost {self.cost:.9g}")

    def improve(self, flow: RelaxedFlow, good_enough: float) -> bool:
        """See `Incumbent`.

        The search stays near the best network and the rounded flow. A bound that keeps asking
        also gets an independent search, at its second, fourth and eighth request and so on.
        """
        if self.quantisation:
            return False
        self._requests += 1
        restart = self._requests > 1 and self._requests.bit_count() == 1
        before, starts = self.cost, [self.network]
        if len(flow.masses):
            starts.append(self._rounded(flow))
        thorough = restart and len(self.unit.points) <= _RESTART_TERMINALS
        self._search(starts, flow.hints, thorough=thorough, good_enough=good_enough)
        if improved := self.cost < before * (1 - _CHEAPER):
            self._control.report(f"network: cost {self.cost:.9g}")
        return improved

    def _rounded(self, flow: RelaxedFlow) -> Network:
        """A valid network with the topology of a flow. Each rank works alone."""
        if self.unit.problem.ground.plain:
            return round_flow(self.unit, flow.segments, flow.masses)
        graph, stop = as_graph(self.unit, flow.segments, flow.masses), self._control.expired_here
        return _terrain().improve(self.unit, [graph], flow.hints[:0], stop, effort=0)[0]

    def _search(
        self,
        starts: Sequence[Network],
        hints: Floats,
        *,
        thorough: bool = False,
        effort: float = 1.0,
        good_enough: float = 0.0,
    ) -> None:
        """Replace the networks by the outcome of a search with a fresh seed."""
        method = open_ground if self.unit.problem.ground.plain else _terrain()
        find = method.search if thorough else method.improve
        self._found = find(
            self.unit,
            starts,
            hints,
            self._control.expired_here,
            effort=effort,
            seed=self._searches,
            good_enough=good_enough / self.unit.cost_scale,
            comm=self._control.comm,
        )
        self._searches += 1


def _terrain() -> ModuleType:
    """The search on ground. Its imports would take a fifth of a small solve on plain ground."""
    from liftedfem.network.terrain import search

    return search
