"""The search over topologies: annealing from several starts, and the programme over runs."""

from collections.abc import Callable, Sequence
from weakref import WeakKeyDictionary

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.model.hull import convex_hull, cross
from liftedfem.model.units import UnitProblem
from liftedfem.network.annealing import anneal
from liftedfem.network.frame import Frame
from liftedfem.network.graph import Network
from liftedfem.network.ordered import best_ordered, hull_order, most_candidates, tree_order
from liftedfem.network.pool import Pool
from liftedfem.network.tree import Terminals, Tree, tree_of_flow
from liftedfem.runtime.prices import price_table
from liftedfem.wasserstein import optimal_plan

# The work is counted in trial moves, so that the result does not depend on the machine's speed.
_MOVES_PER_TRIPLE, _MOST_MOVES = 16, 3_000_000
# Less is needed where the programme over runs sees every topology.
_MOVES_PER_PAIR_ON_HULL, _MOST_MOVES_ON_HULL = 60, 60_000
_MOST_RESTARTS = 40
_MOST_CANDIDATES = 700

_explorations: WeakKeyDictionary[UnitProblem, list[Tree]] = WeakKeyDictionary()


def search(
    unit: UnitProblem, starts: Sequence[Network], hints: Floats, stop: Callable[[], bool]
) -> list[Network]:
    """The cheapest network that can be found, then up to seven others within 0.1 % of it.

    This is a heuristic. It is deterministic unless stopped, and never returns worse than a start.
    Most of the work ignores the starts and hints, which therefore change the cost only by leading
    to a cheaper network. That work is not repeated when the same problem is searched again.

    Args:
        unit: The problem. Only its point masses count.
        starts: Networks to begin from, if there are any.
        hints: Points (m, 2) where branch points are likely, if there are any.
        stop: Asked often. Once it says yes, the best so far is returned.
    """
    state = _Search(unit, stop)
    for start in starts:
        state.pool.add(tree_of_flow(unit, start, state.table))
    # Three terminals have only one topology.
    if len(unit.points) > 3 and not stop():
        state.descend_all()
        for tree in _explored(unit, stop):
            state.pool.add(tree.copy())
        if len(hints):
            state.recombine(np.reshape(hints, (-1, 2)))
    if not state.pool.entries:
        state.add_spanning_tree()
    return [tree.network(unit) for tree in state.pool.leaders()]


def _explored(unit: UnitProblem, stop: Callable[[], bool]) -> list[Tree]:
    """The best trees that are found without help, by a search of the standard form."""
    if unit in _explorations:
        return _explorations[unit]
    frame = Frame(unit)
    state = _Search(frame, stop)
    state.explore()
    trees = [frame.restored(tree) for tree in state.pool.leaders()]
    if not stop():
        _explorations[unit] = trees
    return trees


class _Search:
    """What the phases of one search share."""

    def __init__(self, terminals: Terminals, stop: Callable[[], bool]) -> None:
        self.terminals, self.stop = terminals, stop
        self.count = len(terminals.points)
        self.table = price_table(terminals.tau)
        self.random = np.random.default_rng(0)
        self.pool = Pool(terminals)

    def explore(self) -> None:
        """Start from the optima for the two extreme costs, roam, combine, then refine the best."""
        terminals, count, entries = self.terminals, self.count, self.pool.entries
        self.add_spanning_tree()
        plan = optimal_plan(terminals.points, terminals.masses, self.stop)
        if self.stop():
            return
        flow = Network(terminals.points, plan.edges, plan.masses)
        self.pool.add(tree_of_flow(terminals, flow, self.table))
        self.descend_all()

        if most_candidates(count) > 0 and hull_order(terminals.points)[1] <= 1:
            moves = min(_MOVES_PER_PAIR_ON_HULL * count**2, _MOST_MOVES_ON_HULL)
        else:
            moves = min(_MOVES_PER_TRIPLE * count**3, _MOST_MOVES)
        # Small problems have many short runs, which meet all the ties. Large ones need long runs.
        restarts = int(np.clip(moves / (count * min(3 * count, 600)), 2, _MOST_RESTARTS))
        chains = [entry.tree for entry in entries[:3]]
        for heat in 0.3 * 5 ** self.random.random(restarts):
            chains.append(self.anneal(chains.pop(0), heat, moves // (2 * restarts)))

        for _ in range(2 if count > 128 else 4):
            self.recombine(np.empty((0, 2)))

        finalists = entries[: restarts // 8 + 1]
        for entry in finalists:
            self.anneal(entry.tree, 0.25, moves // (3 * len(finalists)))
        for heat in (0.1, 0.01):
            self.anneal(entries[0].tree, heat, moves // 12)
        self.anneal(entries[0].tree, 0, 50 * count)

    def add_spanning_tree(self) -> None:
        """Take in the minimum spanning tree, with branch points wherever they help."""
        no_flow = Network(self.terminals.points, np.empty((0, 2), dtype=np.int64), np.empty(0))
        self.pool.add(tree_of_flow(self.terminals, no_flow, self.table))

    def anneal(self, tree: Tree, heat: float, moves: int) -> Tree:
        """Anneal a tree and keep the outcome. Heat is measured in the best cost per terminal."""
        if not self.stop():
            temperature = heat * self.pool.entries[0].cost / self.count
            tree = anneal(
                tree, self.terminals.masses, self.table, temperature, moves, self.random, self.stop
            )
            self.pool.add(tree)
        return tree

    def descend(self, tree: Tree) -> None:
        """Keep a local optimum near a tree."""
        self.anneal(tree, 0, 20 * self.count)

    def descend_all(self) -> None:
        """Keep a local optimum near each tree met so far."""
        for entry in self.pool.entries[:]:
            self.descend(entry.tree)

    def recombine(self, hints: Floats) -> None:
        """Run the programme over runs once, if its table fits, and keep the outcome."""
        size = min(most_candidates(self.count), 20 * self.count, _MOST_CANDIDATES)
        if size <= 0 or self.stop():
            return
        order, inside = hull_order(self.terminals.points)
        if inside > 1:
            order = tree_order(self.pool.entries[0].tree, int(self.random.integers(self.count)))
        places = self.candidates(hints, size)
        if tree := best_ordered(self.terminals, order, inside == 1, places, self.stop):
            self.pool.add(tree)
            self.descend(tree)

    def candidates(self, hints: Floats, size: int) -> Floats:
        """Places for branch points: those of the best trees, hints, and a spread over the hull."""
        known = np.vstack([entry.tree.points for entry in self.pool.entries])
        _, firsts = np.unique(np.round(known * 1000) @ [1, 1j], return_index=True)
        own = known[np.sort(firsts[firsts >= self.count])[: size // 2]]
        hinted = hints[self.random.permutation(len(hints))[: (size - len(own)) * 3 // 4]]
        hull = self.terminals.points[convex_hull(self.terminals.points)]
        return np.vstack([own, hinted, _spread(hull, size - len(own) - len(hinted), self.random)])


def _spread(polygon: Floats, count: int, random: np.random.Generator) -> Floats:
    """Points drawn evenly from a convex polygon, however thin."""
    centre = polygon.mean(axis=0)
    spokes = polygon - centre
    sides = np.roll(spokes, -1, axis=0) - spokes
    areas = np.cumsum(np.abs(cross(spokes, sides)))
    fans = np.searchsorted(areas, areas[-1] * random.random(count))
    outward, sideways = random.random((2, count, 1))
    return centre + np.sqrt(outward) * (spokes[fans] + sideways * sides[fans])
