"""The search over topologies."""

from collections.abc import Callable, Sequence

import numpy as np

from liftedfem.arrays import Floats
from liftedfem.kernels.prices import price_table
from liftedfem.network.annealing import anneal
from liftedfem.network.graph import Network
from liftedfem.network.tree import tree_of_flow
from liftedfem.units import UnitProblem


def search(
    unit: UnitProblem, starts: Sequence[Network], hints: Floats, stop: Callable[[], bool]
) -> list[Network]:
    """The best network that is found."""
    table, random = price_table(unit.tau), np.random.default_rng(0)
    terminals = len(unit.points)
    empty = Network(unit.points, np.empty((0, 2), dtype=np.int64), np.empty(0))
    trees = [tree_of_flow(unit, flow, table) for flow in [*starts, empty]]
    for _ in range(10 if terminals > 3 else 0):
        best = min(trees, key=lambda tree: tree.relax(unit))
        heat = 0.3 * best.relax(unit) / terminals
        trees.append(anneal(unit, table, best, heat, 200 * terminals, random, stop))
    return [min(trees, key=lambda tree: tree.relax(unit)).network(unit)]
