"""The moves in the open plane, where edges are straight and branch points lie anywhere."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.model.flows import RelaxedFlow
from liftedfem.model.ground import Plane
from liftedfem.model.problem import Problem
from liftedfem.model.terminals import MASS_TOLERANCE
from liftedfem.model.units import UnitProblem
from liftedfem.network.annealing import Annealer, off_the_forest
from liftedfem.network.coarsening import Levels
from liftedfem.network.driver import COLD
from liftedfem.network.forest import Forests
from liftedfem.network.frame import Frame
from liftedfem.network.fusion import fused
from liftedfem.network.graph import Network
from liftedfem.network.moves import Fitted, Moves, Plan, Team, Window
from liftedfem.network.nodes import Nodes
from liftedfem.network.ordered import best_round_hull
from liftedfem.network.starts import as_graph, fitted_flows, linear_plan
from liftedfem.network.sweeps import places, straighten
from liftedfem.network.tidying import to_user
from liftedfem.network.workload import FEWEST_MOVES, Workload

_PLAN_PATCH, _NEARLY_LINEAR = 2500, 1.5
"""A linear plan is made in patches of so many terminals, unless the lightest pays at most this
multiple of the rate of all the mass."""

_TRIAL_HEAT = 0.3
"""The heat at which the starts of a large problem are tried out."""

_MOST_IN_SKETCH = 15_000
"""Up to so many terminals, a search that is stopped before it has trunks still goes from coarse to
fine once. That takes half a second, and can save a fifth of the cost."""

_DESCENT_MOVES = 100
"""The trial moves for each terminal that reach a local optimum."""

_MOST_IN_FRAME = 20_000
"""With more terminals, the way back from the standard form takes longer than a signal leaves."""

_ACCURACY = 1e-9
"""The relative accuracy of a forest's cost after each batch."""


class PlaneMoves(Moves[Nodes]):
    """Exchanges of edges in a forest. See `Moves` for the methods.

    Args:
        unit: The problem. Only its point masses and its cost count.
        team: The ranks.
        own: The problem's own forests, if these moves are to work on those of its standard form.
    """

    def __init__(self, unit: UnitProblem, team: Team, own: Forests | None = None) -> None:
        super().__init__(unit, team)
        self._own, self._frame = own, Frame(unit) if own else None
        self.forests = Forests(self._frame or unit, unit.terminals.revenues)
        self.annealer, self._count = Annealer(self.forests, team.stop), len(unit.points)
        self._workload = Workload(self.annealer, team)
        self._levels: Levels | None = None

    @staticmethod
    def covers(problem: Problem) -> bool:
        return isinstance(problem.ground, Plane)

    def standard_form(self) -> "PlaneMoves":
        # With masses to choose, sources and sinks cannot change roles as they do in a frame.
        choice = self.forests.park or self.unit.masses.sum() > MASS_TOLERANCE
        if choice or self._count > _MOST_IN_FRAME:
            return self
        return PlaneMoves(self.unit, self.team, self.forests)

    def restored(self, solution: Nodes) -> Nodes:
        if self._frame is None or (own := self._own) is None:
            return solution
        return own.relaxed(own.of_flow(self._frame.restored(self.forests.flow(solution))))

    def first_solutions(self, effort: float, seed: int) -> list[Nodes]:
        """The optima for the two extreme costs, near enough: a spanning tree and a linear plan.

        Both serve all the sinks that they can. If some are optional, a third serves none of those.
        In a large problem they are tried out against a forest that is found from coarse to fine.
        If that wins, the hot chains go from coarse to fine too.
        """
        forests, stop = self.forests, self.team.stop
        found, masses = [forests.spanning()], forests.balanced(forests.masses.clip(max=0))
        lightest = np.abs(forests.masses).min()
        linear = forests.tau(lightest) <= _NEARLY_LINEAR * lightest
        plan = linear_plan(forests.points, masses, self._count if linear else _PLAN_PATCH, stop)
        if not self.team.stopped() and plan is not None:
            found.append(forests.of_flow(plan))
        if forests.park:
            found.append(forests.spanning(optional=False))
        if not self._workload.large or self.annealer.constant_cost:
            return [forests.relaxed(nodes) for nodes in found]

        if not self.team.stopped():
            levels, work = Levels(self.annealer), self._workload.trial(effort)
            trials = [partial(self.chain, start, _TRIAL_HEAT, work, seed) for start in found]
            coarse, *others = self.team.shared([partial(levels.forest, work, seed), *trials])
            found = sorted([coarse, *others, *found], key=self.objective)
            self._levels = levels if found[0] is coarse else None
        if self.team.stopped() and self._count <= _MOST_IN_SKETCH:
            found.append(Levels(Annealer(forests, lambda: False)).forest(FEWEST_MOVES, seed))
        return sorted(found, key=self.objective)[:2]

    def rounded(self, flow: RelaxedFlow) -> Nodes:
        return self._of_flow(as_graph(self.unit, flow))

    def fitted(self, network: Network) -> Fitted[Nodes]:
        flows, changes, valid = fitted_flows(self.unit, network)
        return Fitted([self._of_flow(flow) for flow in flows], changes, valid)

    def objective(self, solution: Nodes) -> float:
        cost = self.forests.cost(solution) * (self._frame.scale if self._frame else 1.0)
        return cost + self.forests.forgone(solution)

    def network(self, solution: Nodes) -> Network:
        return to_user(self.unit, self.forests.network(self.forests.relaxed(solution)))

    def plan(self, effort: float, thorough: bool, hints: Floats) -> Plan:
        if len(self.forests.homes) <= 3:
            return Plan()
        if thorough:
            return self._workload.full(effort, coarse_to_fine=self._levels is not None)
        return self._workload.brief(effort, hints)

    def chain(self, start: Nodes, heat: float, work: float, seed: int) -> Nodes:
        return self.annealer.anneal(start, heat, int(work), seed)

    def hot_chain(self, start: Nodes, heat: float, work: float, seed: int) -> Nodes:
        if self._levels is None or self.team.stop():
            return self.chain(start, heat, work, seed)
        return self._levels.forest(work, seed)

    def windows(
        self, best: Nodes, hints: Floats, count: int, random: np.random.Generator
    ) -> list[Window]:
        centres = self.forests.points[random.integers(self._count, size=count)]
        sizes, hinted = self._workload.windows(hints, count)
        if hinted.any():
            centres[hinted] = off_the_forest(best, hints, int(hinted.sum()), random)
        return list(map(Window, centres, sizes.tolist()))

    def window(self, start: Nodes, window: Window, heat: float, work: float, seed: int) -> Nodes:
        return self.annealer.anneal_window(start, *window, heat, int(window.size * work), seed)

    def fused(self, solutions: Sequence[Nodes]) -> Nodes:
        forests = self.forests
        best = fused(solutions, len(forests.homes), list(map(forests.forgone, solutions)))[0]
        if forests.concave or len(forests.capacities) or self.team.stopped():
            return best
        from liftedfem.network.feeders import best_feeders

        flow = best_feeders([best, *solutions], self._count)
        return min(best, self._of_flow(flow), key=self.objective) if flow else best

    def polished(self, solution: Nodes, fine: bool) -> Nodes:
        if self._workload.large and self.team.stopped():
            return solution
        if fine:
            # Under a catalogue, shifting supply between sources may cost more.
            again = self._of_flow(self.forests.flow(solution))
            return (
                again
                if self.forests.concave
                else min(again, self.forests.relaxed(solution), key=self.objective)
            )
        straighten(nodes := solution.copy(), _ACCURACY)
        return nodes

    def constructed(
        self, best: Nodes, met: Sequence[Nodes], hints: Floats, seed: int
    ) -> list[Nodes]:
        """The best trees in the hull's order, where that applies, after a descent."""
        forests, random = self.forests, np.random.default_rng(seed)
        ranked = [best, *sorted(met, key=self.objective)]
        known = np.vstack([places(nodes)[len(forests.homes) : -1] for nodes in ranked])
        masses = forests.balanced(forests.flow(best).outflow[: self._count])
        if len(forests.homes) <= 3 or not masses.any():
            return []
        trees = best_round_hull(forests, masses, known, hints, random, self.team)

        def descended(tree: Network) -> Nodes:
            return self.chain(self._of_flow(tree), COLD, _DESCENT_MOVES * self._count, seed)

        outcomes = self.team.shared([partial(descended, tree) for tree in trees])
        return [self.fused(outcomes)] if outcomes else []

    def _of_flow(self, flow: Network) -> Nodes:
        return self.forests.relaxed(self.forests.of_flow(flow))
