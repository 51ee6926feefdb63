"""Simulated annealing over the topologies of a tree."""

from collections.abc import Callable

import numpy as np

from liftedfem.arrays import Floats
from liftedfem.kernels.regrafting import regraft
from liftedfem.network.tree import Tree
from liftedfem.units import UnitProblem

_BATCH = 10_000
P = dict(hope=0.2, radius=2, accuracy=1e-4, wander=0.3, cold=0.03, quench=0.15, reach=1.0)


def anneal(
    unit: UnitProblem,
    table: Floats,
    start: Tree,
    heat: float,
    moves: int,
    random: np.random.Generator,
    stop: Callable[[], bool],
) -> Tree:
    """Warm a tree and cool it again over a number of trial moves."""
    terminals = len(unit.points)
    tree = Tree(start.points.copy(), start.links.copy())
    flows = tree.flows(unit.masses)
    for done in range(0, moves, _BATCH):
        if stop():
            break
        size = min(_BATCH, moves - done)
        progress = (done + np.arange(size)) / moves / (1 - P["quench"])
        temperatures = np.where(progress < 1, heat * P["cold"] ** progress, 0)
        last = (4 * terminals ** (random.random(size) ** P["reach"])).astype(np.int64)
        draws = np.column_stack(
            [
                random.integers(terminals, 2 * terminals - 2, size),
                random.integers(3, size=size),
                random.geometric(0.4, size) * (random.random(size) < P["wander"]),
                random.integers(1 << 62, size=size),
                (np.minimum(last, 2 * terminals) * random.random(size) ** 2 * 0.8).astype(np.int64),
                last,
            ]
        )
        allowances = temperatures * random.standard_exponential(size)
        regraft(
            tree.points,
            tree.links,
            flows,
            table,
            draws,
            allowances,
            P["hope"],
            P["radius"],
            P["accuracy"],
        )
    return tree
