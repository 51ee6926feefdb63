"""The search over topologies: annealing from several starts, and the programme over runs."""

from collections.abc import Callable, Sequence

import numpy as np

from liftedfem.arrays import Floats
from liftedfem.hull import convex_hull, cross
from liftedfem.kernels.prices import price_table
from liftedfem.kernels.wasserstein import optimal_plan
from liftedfem.network.annealing import anneal
from liftedfem.network.graph import Network
from liftedfem.network.ordered import best_ordered, hull_order, most_candidates, tree_order
from liftedfem.network.pool import Pool
from liftedfem.network.tree import Tree, tree_of_flow
from liftedfem.units import UnitProblem

# The work is counted in trial moves, so that the result does not depend on the machine's speed.
_MOVES_PER_PAIR = 130
_MOST_MOVES = 3_000_000
_MOST_MOVES_ON_HULL = 100_000
"""Less is needed where the programme over runs sees every topology."""
_MOST_RESTARTS = 40
_MOST_CANDIDATES = 700


def search(
    unit: UnitProblem, starts: Sequence[Network], hints: Floats, stop: Callable[[], bool]
) -> list[Network]:
    """The cheapest network that can be found, then up to seven others within 0.1 % of it.

    This is a heuristic. It is deterministic unless stopped, and never returns worse than a start.

    Args:
        unit: The problem. Only its point masses count.
        starts: Networks to begin from, if there are any.
        hints: Points (m, 2) where branch points are likely, if there are any.
        stop: Asked often. Once it says yes, the best so far is returned.
    """
    state = _Search(unit, stop)
    no_flow = Network(unit.points, np.empty((0, 2), dtype=np.int64), np.empty(0))
    for flow in [*starts, no_flow]:
        state.pool.add(tree_of_flow(unit, flow, state.table))
    # Three terminals have only one topology.
    if len(unit.points) > 3 and not stop():
        state.improve(np.reshape(hints, (-1, 2)))
    return state.pool.networks()


class _Search:
    """What the phases of one search share."""

    def __init__(self, unit: UnitProblem, stop: Callable[[], bool]) -> None:
        self.unit, self.stop = unit, stop
        self.terminals = len(unit.points)
        self.table = price_table(unit.tau)
        self.random = np.random.default_rng(0)
        self.pool = Pool(unit)

    def improve(self, hints: Floats) -> None:
        """Explore widely, combine what was found, then refine the best."""
        unit, terminals, entries = self.unit, self.terminals, self.pool.entries
        plan = optimal_plan(unit.points, unit.masses, self.stop)
        self.pool.add(tree_of_flow(unit, Network(unit.points, plan.edges, plan.masses), self.table))
        for entry in entries[:8]:
            self.descend(entry.tree)

        order, inside = hull_order(unit.points)
        candidates = min(most_candidates(terminals), 20 * terminals, _MOST_CANDIDATES)
        most_moves = _MOST_MOVES_ON_HULL if inside <= 1 and candidates > 0 else _MOST_MOVES
        moves = min(_MOVES_PER_PAIR * terminals**2, most_moves)
        # Small problems have many short runs, which meet all the ties. Large ones need long runs.
        restarts = int(np.clip(moves / (terminals * min(3 * terminals, 600)), 2, _MOST_RESTARTS))
        chains = [entry.tree for entry in entries[:3]]
        for heat in 0.3 * 5 ** self.random.random(restarts):
            chains.append(self.anneal(chains.pop(0), heat, moves // (2 * restarts)))

        for _ in range(0 if candidates <= 0 else 2 if terminals > 128 else 4):
            if self.stop():
                return
            if inside > 1:
                order = tree_order(entries[0].tree, int(self.random.integers(terminals)))
            places = self.candidates(hints, candidates)
            if tree := best_ordered(unit, order, inside == 1, places, self.stop):
                self.pool.add(tree)
                self.descend(tree)

        finalists = entries[: restarts // 8 + 1]
        for entry in finalists:
            self.anneal(entry.tree, 0.25, moves // (3 * len(finalists)))
        self.anneal(entries[0].tree, 0.1, moves // 6)
        self.anneal(entries[0].tree, 0, 50 * terminals)

    def anneal(self, tree: Tree, heat: float, moves: int) -> Tree:
        """Anneal a tree and keep the outcome. Heat is measured in the best cost per terminal."""
        if not self.stop():
            temperature = heat * self.pool.entries[0].cost / self.terminals
            tree = anneal(
                tree, self.unit.masses, self.table, temperature, moves, self.random, self.stop
            )
            self.pool.add(tree)
        return tree

    def descend(self, tree: Tree) -> None:
        """Keep a local optimum near a tree."""
        self.anneal(tree, 0, 20 * self.terminals)

    def candidates(self, hints: Floats, count: int) -> Floats:
        """Places for branch points: those of the best trees, hints, and a spread over the hull."""
        known = np.vstack([entry.tree.points for entry in self.pool.entries])
        _, firsts = np.unique(np.round(known * 1000) @ [1, 1j], return_index=True)
        own = known[np.sort(firsts[firsts >= self.terminals])[: count // 2]]
        hinted = hints[self.random.permutation(len(hints))[: (count - len(own)) * 3 // 4]]
        hull = self.unit.points[convex_hull(self.unit.points)]
        return np.vstack([own, hinted, _spread(hull, count - len(own) - len(hinted), self.random)])


def _spread(polygon: Floats, count: int, random: np.random.Generator) -> Floats:
    """Points drawn evenly from a convex polygon, however thin."""
    centre = polygon.mean(axis=0)
    spokes = polygon - centre
    sides = np.roll(spokes, -1, axis=0) - spokes
    areas = np.cumsum(np.abs(cross(spokes, sides)))
    fans = np.searchsorted(areas, areas[-1] * random.random(count))
    outward, sideways = random.random((2, count, 1))
    return centre + np.sqrt(outward) * (spokes[fans] + sideways * sides[fans])
