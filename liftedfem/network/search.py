"""The search over topologies: annealing of whole trees from several starts, then of windows.

The work is counted in trial moves and dealt out in tasks, each with its own seed. So the outcome
depends neither on the machine's speed nor on the number of ranks.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from liftedfem.model.arrays import Floats
from liftedfem.model.units import UnitProblem
from liftedfem.network.annealing import FINE, Annealer
from liftedfem.network.forest import forest_of, tree_of
from liftedfem.network.frame import Frame
from liftedfem.network.graph import Network
from liftedfem.network.nodes import Nodes
from liftedfem.network.ordered import best_round_hull
from liftedfem.network.pool import Entry, Pool
from liftedfem.network.shares import has_choice, supplied, supplied_by
from liftedfem.network.sweeps import overlay, straighten, top_down
from liftedfem.network.tree import Terminals, tree_of_flow
from liftedfem.runtime.ranks import Comm, size_of
from liftedfem.wasserstein import optimal_plan

_MOVES_PER_TERMINAL = 12_000
"""The work of a search at effort 1. A move takes about a microsecond."""

_MOVES_PER_TRIPLE = 20
"""Few terminals need less: at most this many moves times the cube of their number."""

_MOVES_PER_CHAIN = 1000
"""For each terminal, in one annealing of the whole tree."""

_CHAIN_SHARE = 0.5
"""The share of the work that goes into such chains. The rest goes into windows."""

_HOT = (0.2, 0.6)
"""The range of the heats at which chains and windows begin."""

_WARM, _COLD = 0.1, 0.005
"""The heats at which a start keeps its trunks, and at which it only descends."""

_WINDOW = 60
"""The number of nodes in a window, which is twice the number of its terminals."""

_MOVES_PER_WINDOW = 8000

_TERMINALS_PER_WINDOW = 100
"""One more window is annealed at the same time for this many terminals."""

_IMPROVING = 0.15
"""The work of `improve` over that of `search`."""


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
    state = _Search(unit, stop, effort, seed, good_enough, comm)
    given = [state.add_flow(start) for start in starts]
    if not state.finished():
        # With capacities, sources and sinks cannot change roles as they do in the standard form.
        frame = Frame(unit) if supplied(unit) is unit else None
        scale = frame.scale if frame else 1.0
        unaided = _Search(frame or unit, stop, effort, seed, good_enough / scale, comm)
        unaided.explore()
        for tree, terminals, *_ in unaided.pool.leaders():
            state.pool.add(*((frame.restored(tree), unit) if frame else (tree, terminals)))
        if given or len(hints):
            state.follow(given, np.reshape(hints, (-1, 2)))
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
    state = _Search(unit, stop, effort, seed, good_enough, comm)
    state.follow([state.add_flow(start) for start in starts], np.reshape(hints, (-1, 2)))
    return state.networks()


class _Search:
    """What the phases of one search share. All ranks hold the same."""

    def __init__(
        self,
        problem: Terminals,
        stop: Callable[[], bool],
        effort: float,
        seed: int,
        good_enough: float,
        comm: Comm,
    ) -> None:
        self.problem, self.stop, self.good_enough, self.comm = problem, stop, good_enough, comm
        self.count = count = len(problem.points)
        self.moves = effort * count * min(_MOVES_PER_TERMINAL, _MOVES_PER_TRIPLE * count**2)
        self.annealer = Annealer(problem, stop)
        self.random = np.random.default_rng(seed)
        self.pool = Pool()

    def explore(self) -> None:
        """Start from the optima for the two extreme costs, anneal them, then refine the best."""
        starts = [self.add_spanning_tree()]
        if self.finished():
            return
        points, masses = self.problem.points, starts[0].terminals.masses
        plan = optimal_plan(points, masses, self.stop)
        if self.finished():
            return
        starts.append(self.add_flow(Network(points, plan.edges, plan.masses)))
        moves = _CHAIN_SHARE * self.moves
        length = self.count * min(_MOVES_PER_CHAIN, _MOVES_PER_PAIR * self.count)
        chains = 2 * math.ceil(moves / length / 2)
        self.anneal(starts * (chains // 2), self.heats(chains), moves / chains)
        self.round_hull(np.empty((0, 2)))
        self.windows(self.moves - moves, np.empty((0, 2)))

    def follow(self, starts: list[Entry], hints: Floats) -> None:
        """Anneal the starts gently, then windows of the best tree, where the hints point."""
        moves = _IMPROVING * self.moves
        if starts:
            heats = np.repeat([_COLD, _WARM], len(starts))
            self.anneal(starts * 2, heats, _CHAIN_SHARE * moves / len(heats))
        if len(hints):
            self.round_hull(hints)
        self.windows((1 - _CHAIN_SHARE) * moves, hints)

    def networks(self) -> list[Network]:
        """The best network, and those that nearly tie."""
        if not self.pool.entries:
            self.add_spanning_tree()
        return [entry.tree.network(entry.terminals) for entry in self.pool.leaders()]

    def add_flow(self, flow: Network) -> Entry:
        """Take in a tree that costs no more than a flow."""
        terminals = supplied_by(self.problem, flow)
        return self.pool.add(tree_of_flow(terminals, flow, self.annealer.table), terminals)

    def add_spanning_tree(self) -> Entry:
        """Take in the minimum spanning tree, with branch points wherever they help."""
        return self.add_flow(Network(self.problem.points, np.empty((0, 2), np.int64), np.empty(0)))

    def anneal(self, starts: list[Entry], heats: Floats, moves: float) -> None:
        """Anneal whole trees, and take in the outcomes."""
        tasks = [
            partial(self.annealer.anneal, self.forest(start), heat, int(moves), self.seed())
            for start, heat in zip(starts, heats, strict=True)
        ]
        if not self.finished():
            for _, nodes in self.shared(tasks):
                self.pool.add(*tree_of(self.problem, nodes, self.annealer.table))

    def windows(self, moves: float, hints: Floats) -> None:
        """Anneal windows of the best tree, a few at a time, and keep each change that pays."""
        if self.finished():
            return
        table, nodes = self.annealer.table, self.forest(self.pool.entries[0])
        cost = straighten(nodes, top_down(nodes), FINE)
        each = _MOVES_PER_WINDOW * min(len(nodes), _WINDOW) // _WINDOW
        together = 2 * math.ceil(self.count / _TERMINALS_PER_WINDOW / 2)
        for _ in range(math.ceil(moves / each / together)):
            base, before = nodes, cost
            tasks = [
                partial(self.window, base, cost, centre, _WINDOW, heat, each, self.seed())
                for centre, heat in zip(
                    self.centres(base, hints, together), self.heats(together), strict=True
                )
            ]
            for changed in self.shared(tasks):
                if changed is not None:
                    trial = nodes.copy()
                    if (new := overlay(trial, base, changed, table)) < cost:
                        nodes, cost = trial, new
            if cost < before:
                cost = straighten(nodes, top_down(nodes), FINE)
            if self.finished(cost):
                break
        self.pool.add(*tree_of(self.problem, nodes, table))

    def window(self, base, cost, *args):
        new, nodes = self.annealer.reheat(base, *args)
        return nodes if new < cost * (1 - 10 * FINE) else None

    def centres(self, nodes: Nodes, hints: Floats, count: int) -> Floats:
        """Terminals drawn at random. About half give way to hints that lie far from the tree."""
        centres = self.problem.points[self.random.integers(self.count, size=count)]
        if len(hints):
            drawn = hints[self.random.integers(len(hints), size=(count, _HINTS_PER_WINDOW))]
            places = np.column_stack([nodes["x"], nodes["y"]])
            gaps = KDTree(places[:-1]).query(drawn)[0]
            farthest = drawn[np.arange(count), gaps.argmax(axis=1)]
            centres[::2] = farthest[::2]
        return centres

    def round_hull(self, hints: Floats) -> None:
        """Take in the outcome of the dynamic programme, where it applies, and descend from it."""
        if self.finished():
            return
        terminals = self.pool.entries[0].terminals
        known = np.vstack([entry.tree.points[self.count :] for entry in self.pool.entries])
        random = np.random.default_rng(self.seed())
        tasks = [partial(best_round_hull, terminals, known, hints, random, self.stop)]
        if tree := self.shared(tasks)[0]:
            entry = self.pool.add(tree, terminals)
            self.anneal([entry], np.array([_COLD]), 100 * self.count)

    def forest(self, entry: Entry) -> Nodes:
        """A tree of the pool in the form that is annealed."""
        return forest_of(self.problem, entry.tree, entry.terminals, self.annealer.table)

    def heats(self, count: int) -> Floats:
        """Heats drawn from `_HOT`, evenly in their logarithm."""
        return np.exp(self.random.uniform(*np.log(_HOT), count))

    def seed(self) -> int:
        """A seed for one task."""
        return int(self.random.integers(2**62))

    def shared[T](self, tasks: Sequence[Callable[[], T]]) -> list[T]:
        """The outcomes of tasks, which the ranks take in turn."""
        if self.comm is None or (size := size_of(self.comm)) == 1:
            return [task() for task in tasks]
        outcomes = self.comm.allgather([task() for task in tasks[self.comm.rank :: size]])
        return [outcomes[k % size][k // size] for k in range(len(tasks))]

    def finished(self, cost: float = math.inf) -> bool:
        """Whether any rank wants to stop, a tree is good enough, or there is no other tree."""
        if self.pool.entries:
            cost = min(cost, self.pool.entries[0].cost)
        only_tree = self.count <= 3 and not has_choice(self.problem)
        done = only_tree or cost <= self.good_enough or self.stop()
        return done if self.comm is None else any(self.comm.allgather(done))


_MOVES_PER_PAIR = 15
_HINTS_PER_WINDOW = 8
