"""The search over networks, for any set of moves.

Hot chains of annealing, from several starts, settle the trunks. Milder annealing of windows of the
best solution then settles the twigs. Each step deals out tasks with seeds of their own, which the
ranks take in turn, and fuses the outcomes with the best solution so far. The work is counted and
not timed, so the outcome depends neither on the machine's speed nor on the number of ranks, up to
the width of a batch. Only the moves' `plan` may fit the count to a time limit.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.network.moves import NOWHERE, Moves, Plan
from liftedfem.runtime.ranks import size_of

COLD, _WARM = 0.005, 0.15
"""A heat at which a solution only descends, and one at which it keeps its trunks."""

_HOT, _MILD = (0.5, 1.3), (0.1, 0.45)
"""The ranges of the heats at which chains and windows begin."""

_CHAINS_SHARE = 0.5
"""About this share of a full search goes to its chains."""

_IDLE_GAIN = 1e-4
"""The share of the objective that batches must gain within a plan's patience."""

type Chain[S] = Callable[[S, float, float, int], S]


def search[S](
    moves: Moves[S],
    starts: Sequence[S] = (),
    hints: Floats = NOWHERE,
    *,
    thorough: bool = True,
    effort: float = 1.0,
    seed: int = 0,
    good_enough: float = -math.inf,
    watch: Callable[[Callable[[], S]], None] = lambda _: None,
    tell: Callable[[float, float], None] = lambda *_: None,
) -> S:
    """Minimise the moves' objective by a heuristic. Collective, and deterministic unless stopped.

    Args:
        moves: They hold the problem and the ranks.
        starts: Solutions to begin from. The outcome is no dearer than any of them.
        hints: Points (m, 2) where a relaxation has flow, or where the problem has changed.
        thorough: Whether a full search comes first. It ignores the starts and hints, which
            therefore change the objective only by leading to a cheaper solution.
        effort: Scales the work.
        seed: Another seed gives an independent search.
        good_enough: An objective at which to stop.
        watch: Called before each step with a function that gives the best solution so far.
        tell: Gets, during a full search, the share of it that is done and the best objective.
    """
    found = list(starts)
    if not found or (thorough and min(map(moves.objective, found)) > good_enough):
        standard = moves.standard_form()
        firsts = standard.first_solutions(effort, seed)
        plan = standard.plan(effort, True, NOWHERE)
        full = _Run(standard, firsts, seed, good_enough)
        full.watch = lambda solution: watch(lambda: standard.restored(solution))
        full.tell = tell
        full.anneal(standard.hot_chain, firsts, full.heats(_HOT, plan.chains), plan.chain_work)
        full.construct(NOWHERE)
        full.anneal_windows(plan, NOWHERE)
        found.append(standard.restored(full.best))
    brief = _Run(moves, found, seed, good_enough)
    brief.watch = lambda solution: watch(lambda: solution)
    if starts or len(hints):
        plan = moves.plan(effort, False, hints)
        brief.anneal(moves.chain, starts, np.repeat([COLD, _WARM], len(starts)), plan.chain_work)
        if len(hints):
            brief.construct(hints)
        brief.anneal_windows(plan, hints)
    return brief.best


class _Run[S]:
    """The best solution so far, which all ranks hold, and the steps that improve it."""

    def __init__(self, moves: Moves[S], starts: list[S], seed: int, good_enough: float) -> None:
        self.best = min(starts, key=moves.objective)
        self._moves, self._met, self._good_enough = moves, list(starts), good_enough
        self._random = np.random.default_rng(seed)
        self.watch: Callable[[S], None] = lambda _: None
        self.tell: Callable[[float, float], None] = lambda *_: None

    def heats(self, limits: tuple[float, float], count: int) -> Floats:
        """Heats drawn from a range, evenly in their logarithm."""
        return np.exp(self._random.uniform(math.log(limits[0]), math.log(limits[1]), count))

    def anneal(self, chain: Chain[S], starts: Sequence[S], heats: Floats, work: float) -> None:
        """Run a chain for each heat, from the starts in turn, and fuse the outcomes."""
        if not work or not len(heats) or self._finished(self.best):
            return
        moves = self._moves

        def task(k: int, seed: int) -> S:
            self.tell(_CHAINS_SHARE * k / len(heats), moves.objective(self.best))
            return chain(starts[k % len(starts)], heats[k], work / len(heats), seed)

        outcomes = moves.team.shared([partial(task, k, self._seed()) for k in range(len(heats))])
        self._met += outcomes
        self._take(moves.fused([self.best, *outcomes]))

    def construct(self, hints: Floats) -> None:
        """Take in what the moves can build from the solutions so far."""
        if not self._finished(self.best):
            for solution in self._moves.constructed(self.best, self._met, hints, self._seed()):
                self._take(self._moves.fused([self.best, solution]))

    def anneal_windows(self, plan: Plan, hints: Floats) -> None:
        """Anneal windows of the best solution, batch by batch, and keep each change that pays."""
        moves, present = self._moves, self.best
        width = max(plan.width, size_of(moves.team.comm))
        before, objectives = _CHAINS_SHARE if plan.chain_work else 0.0, []
        for batch in range(plan.batches):
            objectives.append(moves.objective(present))
            self.tell(before + (1 - before) * batch / plan.batches, objectives[-1])
            waited = 0 < plan.patience <= batch
            idle = waited and objectives[-1] > objectives[-1 - plan.patience] * (1 - _IDLE_GAIN)
            if self._finished(present, idle):
                break
            if not (windows := moves.windows(present, hints, width, self._random)):
                break
            tasks = [
                partial(moves.window, present, window, heat, plan.window_work, self._seed())
                for window, heat in zip(windows, self.heats(_MILD, len(windows)), strict=True)
            ]
            present = moves.polished(moves.fused([present, *moves.team.shared(tasks)]), fine=False)
        if present is not self.best:
            self._take(present)

    def _take(self, solution: S) -> None:
        """Polish a solution, and keep it if it is the best."""
        polished = self._moves.polished(solution, fine=True)
        self.best = min(self.best, polished, key=self._moves.objective)

    def _finished(self, solution: S, idle: bool = False) -> bool:
        moves = self._moves
        finished = moves.team.stopped(idle or moves.objective(solution) <= self._good_enough)
        if not finished:
            self.watch(solution)
        return finished

    def _seed(self) -> int:
        return int(self._random.integers(2**62))
