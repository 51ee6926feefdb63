"""The search over topologies on open ground: where its trial moves are spent.

Hot chains of annealing, from several starts, settle the trunks. Milder annealing of windows of the
best tree then settles the twigs. The work is counted in trial moves for each terminal, so the
outcome does not depend on the machine's speed, and the time grows about like their number.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.model.units import UnitProblem
from liftedfem.network.frame import Frame
from liftedfem.network.graph import Network
from liftedfem.network.ordered import hull_order
from liftedfem.network.pool import Entry
from liftedfem.network.population import COLD, Population
from liftedfem.network.shares import has_choice, supplied
from liftedfem.network.tree import Terminals
from liftedfem.runtime.ranks import Comm
from liftedfem.wasserstein import optimal_plan

_CHAIN_MOVES, _WINDOW_MOVES = 1000, 10_000
"""The trial moves for each terminal in one chain, and in all windows together."""

_FEWEST_CHAINS, _MOST_CHAINS, _TERMINALS_IN_CHAINS = 4, 16, 3200
"""Large problems have fewer chains, so that together they hold about this many terminals."""

_SEVERAL, _MOST_MIXED_CHAINS = 3, 64
"""With spare capacity, or several sources and sinks, few chains find who best serves whom."""

_FULL_WORK_FROM = 40
"""With fewer terminals, the moves for each fall in proportion."""

_WORK_AT_CONSTANT_COST = 0.4
"""A Steiner tree has no trunks to settle, and gets this share of the work."""

_HOT = (0.5, 1.3)
"""The range of the heats at which chains begin."""

_WARM = 0.15
"""A heat at which a start keeps its trunks."""

_START_MOVES, _HINTED_WINDOW_MOVES = 1000, 2000
"""As above, for all the starts that are given together, and for the windows that follow."""


def search(
    unit: UnitProblem,
    starts: Sequence[Network],
    hints: Floats,
    stop: Callable[[], bool],
    *,
    effort: float = 1.0,
    seed: int = 0,
    good_enough: float = 0.0,
    comm: Comm = None,
) -> list[Network]:
    """Minimise Σ τ(mass) · length over networks, by a heuristic. Collective, if given ranks.

    The search is deterministic unless stopped, and never returns worse than a start. Most of it
    ignores the starts and hints, which therefore change the cost only by leading to a cheaper
    network.

    Args:
        unit: The problem. Only its point masses count. If the sources have more than the sinks
            need, their masses are capacities.
        starts: Networks to begin from, if there are any.
        hints: Points (m, 2) where a relaxation has flow, if there are any.
        stop: Asked often. Once it says yes on any rank, the best so far is returned.
        effort: Scales the number of trial moves.
        seed: Another seed gives an independent search.
        good_enough: A cost at which to stop.
        comm: The ranks that share the work. All return the same networks.

    Returns:
        The cheapest network found, then up to seven others within 0.1 % of it.
    """
    state = Population(unit, stop, seed, good_enough, comm)
    given = [state.add_flow(start) for start in starts]
    if not state.finished():
        # With capacities, sources and sinks cannot change roles as they do in the standard form.
        frame = Frame(unit) if supplied(unit) is unit else None
        scale = frame.scale if frame else 1.0
        unaided = Population(frame or unit, stop, seed, good_enough / scale, comm)
        _explore(unaided, effort)
        for tree, terminals, *_ in unaided.pool.leaders():
            state.pool.add(*((frame.restored(tree), unit) if frame else (tree, terminals)))
        if given or len(hints):
            _follow(state, given, hints, effort)
    return state.networks()


def improve(
    unit: UnitProblem,
    starts: Sequence[Network],
    hints: Floats,
    stop: Callable[[], bool],
    *,
    effort: float = 1.0,
    seed: int = 0,
    good_enough: float = 0.0,
    comm: Comm = None,
) -> list[Network]:
    """Like `search`, but only near the starts, and above all where the hints lie off the best."""
    state = Population(unit, stop, seed, good_enough, comm)
    given = [state.add_flow(start) for start in starts] or [state.add_spanning_tree()]
    _follow(state, given, hints, effort)
    return state.networks()


def _explore(population: Population, effort: float) -> None:
    """Anneal the optima for the two extreme costs, then windows of the best outcome."""
    starts = [population.add_spanning_tree()]
    if population.finished():
        return
    points, masses = population.problem.points, starts[0].terminals.masses
    plan = optimal_plan(points, masses, population.stop)
    if population.finished():
        return
    starts.append(population.add_flow(Network(points, plan.edges, plan.masses)))
    work, no_hints = _work(population, effort), np.empty((0, 2))
    chains = _chains(population.problem)
    pairs = math.ceil(chains * _share(population) / 2)
    moves = work * _CHAIN_MOVES * chains / (2 * pairs)
    population.anneal(starts * pairs, population.heats(_HOT, 2 * pairs), moves)
    population.add_ordered(no_hints)
    population.anneal_windows(work * _WINDOW_MOVES, no_hints)


def _follow(population: Population, starts: list[Entry], hints: Floats, effort: float) -> None:
    """Anneal the starts gently, then windows of the best tree, above all where the hints point."""
    work, hints = _work(population, effort), np.reshape(hints, (-1, 2))
    if starts:
        heats = np.repeat([COLD, _WARM], len(starts))
        population.anneal(starts * 2, heats, work * _START_MOVES / len(heats))
    if len(hints):
        population.add_ordered(hints)
    population.anneal_windows(work * _HINTED_WINDOW_MOVES, hints)


def _chains(problem: Terminals) -> float:
    """How many chains a problem gets."""
    points, masses = problem.points, problem.masses
    chains = _TERMINALS_IN_CHAINS / len(points)
    if chains < _MOST_CHAINS:
        return max(chains, _FEWEST_CHAINS)
    several = min((masses > 0).sum(), (masses < 0).sum()) >= _SEVERAL
    if has_choice(problem) or (several and hull_order(points)[1] > 1):
        return min(2 * chains, _MOST_MIXED_CHAINS)
    # On the hull, the order settles much of who serves whom.
    return min(2 * chains, _MOST_MIXED_CHAINS / 2) if several else _MOST_CHAINS


def _share(population: Population) -> float:
    """The share of the full work that the problem's cost calls for."""
    return _WORK_AT_CONSTANT_COST if population.annealer.constant_cost else 1.0


def _work(population: Population, effort: float) -> float:
    """The factor that turns moves for each terminal into moves."""
    count = len(population.problem.points)
    return effort * _share(population) * count * min(count / _FULL_WORK_FROM, 1)
