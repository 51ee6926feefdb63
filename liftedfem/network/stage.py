"""The second stage: round flows to networks, and search for better ones."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.model.flows import RelaxedFlow
from liftedfem.model.units import UnitProblem
from liftedfem.network.driver import search
from liftedfem.network.graph import Network
from liftedfem.network.moves import NOWHERE, Moves, Team
from liftedfem.network.open_ground import PlaneMoves
from liftedfem.network.tidying import to_unit, total_price
from liftedfem.network.validation import well_formed_start
from liftedfem.runtime.control import Control

_QUANTISED_TERMINALS = 256
"""The point masses that stand in for all line measures together."""
_CHEAPER = 1e-9
"""The share of the cost that a network must save to count as better."""
_ROUNDING = 1e-14
"""The share by which a later network may seem dearer through rounding, and still be kept."""
_POOR_START = 0.02
"""If a brief search saves this share of a start's cost, the full search follows."""
_RESTART_TERMINALS = 250
"""With more, a bound's requests never get an independent search, which would take too long."""
_TIME_SHARE = 0.4
"""A search of many terminals plans to take at most this share of the time that is left."""


def _sets_of_moves() -> Iterator[type[Moves[Any]]]:
    """The first that covers a problem is used. Each is imported only if it has to be asked."""
    yield PlaneMoves
    from liftedfem.network.streets.moves import StreetMoves

    yield StreetMoves
    from liftedfem.network.terrain.moves import GroundMoves

    yield GroundMoves
    from liftedfem.network.raster.moves import RasterMoves

    yield RasterMoves


class Networks:
    """The best network of a problem so far: the bounds' `Incumbent`. All is collective.

    Attributes:
        quantisation: The point masses that stand in for line measures, or None.
        unit: The point masses that the networks carry: the problem's, or that quantisation.
        network: The best network, in unit coordinates, once there has been a search.
        on_better: Gets each new best network, in the user's units.
        on_step: Gets, before each step of a search, a function that gives the search's network.
    """

    def __init__(self, unit: UnitProblem, control: Control) -> None:
        self.unit, self.quantisation, self._control = unit, None, control
        self.on_better: Callable[[Network], None] = lambda _: None
        self.on_step: Callable[[Callable[[], Network]], None] = lambda _: None
        self._starts: list[Any] = []
        self._objective = math.inf
        self._searches = self._requests = 0
        self._warm = False
        self._hints: Floats = NOWHERE
        if lines := len(unit.lines):
            self.quantisation = unit.problem.quantised(max(1, _QUANTISED_TERMINALS // lines))
            self.unit = UnitProblem(self.quantisation.problem)
        kind = next(kind for kind in _sets_of_moves() if kind.covers(self.unit.problem))
        self._moves = kind(self.unit, Team(control.expired_here, control.comm, self._seconds))

    @property
    def cost(self) -> float:
        """The best network's cost in the user's units."""
        return self._best.cost(self.unit.problem.cost)

    @property
    def upper_bound(self) -> float:
        """The best network's cost, its forgone revenue, and the cost of gathering any lines."""
        return self._objective + (self.quantisation.gathering_cost if self.quantisation else 0.0)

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
        return self._best

    def add(self, network: Network) -> None:
        """Take a valid network in the user's units as one more start of the full search."""
        self._starts += self._moves.fitted(network).solutions
        self._offer(network)

    def start_from(self, network: object) -> None:
        """Search only briefly, from a network in the user's units that need not fit exactly."""
        solutions, self._hints, valid = self._moves.fitted(well_formed_start(network))
        self._starts += solutions
        self._warm = bool(solutions)
        if valid is not None:
            self._offer(valid)

    def reshaped(self, network: Network) -> Network:
        """A network that was made for another cost, with the geometry that is best for this one."""
        solutions = self._moves.fitted(network).solutions
        return self._network(min(solutions, key=self._moves.objective)) if solutions else network

    def round(self, flows: Sequence[RelaxedFlow]) -> float:
        """Take each rank's flows as starts. Returns the least cost that their branches give.

        Where v mixes networks, each threshold may find the best branches in another place.
        """
        moves = self._moves
        shares = self._control.comm.allgather([(moves.rounded(f), f.hints) for f in flows])
        found, hints = zip(*(pair for share in shares for pair in share), strict=True)
        starts = sorted(found, key=moves.objective)
        best = moves.polished(moves.fused(starts), fine=True)
        if moves.objective(best) < moves.objective(starts[0]) * (1 - _CHEAPER):
            starts.insert(0, best)
        self._starts += starts
        self._hints = (
            np.unique(np.vstack([self._hints, *hints]) @ [1, 1j]).view(float).reshape(-1, 2)
        )
        return self._offer(self._network(starts[0]))

    def search(self, thorough: bool = False) -> None:
        """Find a first network, no dearer than any start. That from `start_from` makes it brief."""
        thorough = thorough or not self._warm
        if not thorough:
            before = min(map(self._moves.objective, self._starts))
            thorough = self._search(self._hints, thorough=False) < before * (1 - _POOR_START)
        if thorough:
            self._search(self._hints, thorough=True)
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
        before = self._objective
        if len(flow.masses) or len(flow.along):
            self._starts += self._moves.team.shared([lambda: self._moves.rounded(flow)])
        thorough = restart and len(self.unit.points) <= _RESTART_TERMINALS
        self._search(flow.hints, thorough=thorough, good_enough=good_enough)
        if improved := self._objective < before * (1 - _CHEAPER):
            self._control.report(f"network: cost {self.cost:.9g}")
        return improved

    def _search(self, hints: Floats, *, thorough: bool, good_enough: float = 0.0) -> float:
        """Search with a new seed, keep the outcome as the only start, and return its objective."""
        best = search(
            self._moves,
            self._starts,
            np.reshape(hints, (-1, 2)),
            thorough=thorough,
            seed=self._searches,
            good_enough=good_enough / self.unit.cost_scale,
            watch=lambda solution: self.on_step(lambda: self._network(solution())),
            tell=self._tell,
        )
        self._starts, self._searches = [best], self._searches + 1
        self._offer(self._network(best))
        return self._moves.objective(best)

    def _tell(self, done: float, objective: float) -> None:
        """Show how far the first search is. Later ones run under the bound's bar."""
        if not self._requests:
            self._control.show(done, f"cost {objective * self.unit.cost_scale:.6g}")

    def _seconds(self) -> float:
        """The search's share of the time that is left, as seconds of an idle core."""
        control = self._control
        left = max(control.time_limit - control.elapsed, 0.0) / control.expected("search", 1.0)
        return _TIME_SHARE * min(control.comm.allgather(left))

    def _network(self, solution: object) -> Network:
        """A solution in the user's units, with the same digits on all ranks."""
        return self._moves.team.shared([lambda: self._moves.network(solution)])[0]

    def _offer(self, network: Network) -> float:
        """Keep a valid network in the user's units unless it is dearer. Returns its objective."""
        objective = total_price(self.unit.problem, network)
        if objective <= self._objective * (1 + _ROUNDING):
            self._best, self._objective = network, objective
            self.network = to_unit(self.unit, network)
            self.on_better(network)
        return objective
