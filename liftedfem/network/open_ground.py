"""The moves in the open plane, where edges are straight and branch points lie anywhere.

The work is counted in trial moves, and the time grows about like their number.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from liftedfem.model.arrays import Bools, Floats, Ints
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
from liftedfem.network.ordered import best_round_hull, hull_order
from liftedfem.network.starts import as_graph, fitted_flows, linear_plan
from liftedfem.network.sweeps import places, straighten
from liftedfem.network.tidying import to_user
from liftedfem.runtime.ranks import size_of

_CHAIN_MOVES, _WINDOW_MOVES = 1000, 10_000
"""The trial moves for each terminal in one chain, and in all windows together."""

_FEWEST_CHAINS, _MOST_CHAINS, _TERMINALS_IN_CHAINS = 4, 16, 3200
"""Large problems have fewer chains, so that together they hold about this many terminals."""

_SEVERAL, _MOST_MIXED_CHAINS = 3, 64
"""With masses to choose, a catalogue, or several sources and sinks, few chains find the best."""

_FULL_WORK_FROM, _FULL_WORK_UP_TO = 40, 10_000
"""With fewer terminals, the moves for each fall in proportion. With more, their sum stays."""

_FULL_BRIEF_UP_TO = 300
"""With more terminals, the work of a brief search grows like the root of their number."""

_MANY = 500
"""With more terminals, chains may go from coarse to fine, and the work is fitted to the time."""

_TRIAL_MOVES, _TRIAL_HEAT, _TRIAL_SHARE = 80, 0.3, 0.1
"""The annealing that decides how their chains begin, and its share of a short time."""

_SHORT_CHAIN = 100
"""With fewer moves for each terminal, half as many chains of twice the length do better."""

_ECONOMY = 0.2
"""In chains from coarse to fine, the moves for each terminal fall by this power of their number."""

_IDLE_PASSES = 4
"""Among many terminals, windows end once so many passes over them have gained next to nothing."""

_MOVES_PER_SECOND, _CHAINS_SHARE = 8e5, 0.7
"""The speed of an idle core, and the share of a short time that goes to the chains."""

_PLAN_PATCH, _NEARLY_LINEAR = 2500, 1.5
"""A linear plan is made in patches of so many terminals, unless the lightest pays at most this
multiple of the rate of all the mass."""

_WORK_AT_CONSTANT_COST = 0.4
"""A Steiner tree has no trunks to settle, and gets this share of the work."""

_START_MOVES, _HINTED_WINDOW_MOVES = 1000, 2000
"""As above, for all the starts that are given together, and for the windows that follow."""

_DESCENT_MOVES = 100
"""The trial moves for each terminal that reach a local optimum."""

_WINDOW, _HINTED_WINDOW = 100, 40
"""The terminals in a window round a terminal, and in one round a hint."""

_GROWING_WINDOWS_FROM, _WINDOW_GROWTH = 1000, 2 / 3
"""With more terminals the windows grow by this power, since each costs a pass over the tree."""

_MOVES_IN_WINDOW = 250
"""The most trial moves for each terminal of a window."""

_WIDTH = 8
"""The windows in a batch."""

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
        Among many terminals, a brief annealing decides between these and a forest from clusters.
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
        if self._count <= _MANY or self.annealer.constant_cost or self.team.stopped():
            return [forests.relaxed(nodes) for nodes in found]

        wanted = effort * _TRIAL_MOVES * min(self._count, math.sqrt(_FULL_WORK_UP_TO * self._count))
        levels, work = Levels(self.annealer), min(wanted, _TRIAL_SHARE * self._affordable())
        trials = [partial(self.chain, start, _TRIAL_HEAT, work, seed) for start in found]
        coarse, *others = self.team.shared([partial(levels.forest, work, seed), *trials])
        ranked = sorted([coarse, *others, *found], key=self.objective)
        self._levels = levels if ranked[0] is coarse else None
        return ranked[:2]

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
        share = _WORK_AT_CONSTANT_COST if self.annealer.constant_cost else 1.0
        in_chains, in_windows = self._work(effort * share, thorough)
        sizes = self._sizes(self._hinted(hints, max(_WIDTH, size_of(self.team.comm))))
        each = in_windows / (_WIDTH * sizes.mean())
        batches = math.ceil(each / _MOVES_IN_WINDOW)
        chains = 2 * math.ceil(self._chains() * share / 2) if thorough else 0
        if self._count > _MANY and in_chains < _SHORT_CHAIN * self._count * chains:
            chains //= 2
        plan = Plan(in_chains, chains, batches, _WIDTH, each / max(batches, 1))
        # The last gains of a Steiner tree come in rare jumps, and are waited for.
        if self._count <= _MANY or self.annealer.constant_cost:
            return plan
        return plan._replace(patience=math.ceil(_IDLE_PASSES * self._count / sizes.sum()))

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
        if (hinted := self._hinted(hints, count)).any():
            centres[hinted] = off_the_forest(best, hints, int(hinted.sum()), random)
        return list(map(Window, centres, self._sizes(hinted).tolist()))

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
        if self._count > _MANY and self.team.stopped():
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

    def _work(self, effort: float, thorough: bool) -> tuple[float, float]:
        """The trial moves in all chains, and in all windows. Collective."""
        count = self._count
        work = effort * count * min(count / _FULL_WORK_FROM, 1)
        if thorough:
            limited = work * min(_FULL_WORK_UP_TO / count, 1)
            each = work * (_MANY / count) ** _ECONOMY if self._levels else limited
            in_chains, in_windows = each * _CHAIN_MOVES * self._chains(), limited * _WINDOW_MOVES
        else:
            work *= min(_FULL_BRIEF_UP_TO / count, 1) ** 0.5
            in_chains, in_windows = work * _START_MOVES, work * _HINTED_WINDOW_MOVES
        if count <= _MANY:
            return in_chains, in_windows
        # A chain that the clock cuts short is still hot, so it is planned to fit.
        affordable = self._affordable()
        in_chains = min(in_chains, _CHAINS_SHARE * affordable)
        return in_chains, min(in_windows, affordable - in_chains)

    def _affordable(self) -> float:
        """The trial moves that there is time for. Collective."""
        ranks = min(size_of(self.team.comm), _FEWEST_CHAINS)
        return self.team.seconds() * ranks * _MOVES_PER_SECOND

    def _hinted(self, hints: Floats, count: int) -> Bools:
        """Which windows of a batch lie round hints: half of them, if there are any."""
        return (np.arange(count) % 4 < 2) & bool(len(hints))

    def _sizes(self, hinted: Bools) -> Ints:
        growth = max(self._count / _GROWING_WINDOWS_FROM, 1) ** _WINDOW_GROWTH
        sizes = (growth * np.where(hinted, _HINTED_WINDOW, _WINDOW)).astype(int)
        return np.minimum(sizes, self._count)

    def _chains(self) -> float:
        """How many chains the problem gets."""
        points, masses = self.forests.points, self.forests.masses
        chains = _TERMINALS_IN_CHAINS / len(points)
        if chains < _MOST_CHAINS:
            return max(chains, _FEWEST_CHAINS)
        several = min((masses > 0).sum(), (masses < 0).sum()) >= _SEVERAL
        rugged = len(self.forests.capacities) or not self.forests.concave
        if rugged or (several and hull_order(points)[1] > 1):
            return min(2 * chains, _MOST_MIXED_CHAINS)
        # On the hull, the order settles much of who serves whom.
        return min(2 * chains, _MOST_MIXED_CHAINS / 2) if several else _MOST_CHAINS
