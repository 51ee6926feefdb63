"""Simulated annealing over the topologies of a tree."""

from collections.abc import Callable

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.network.regrafting import regraft
from liftedfem.network.tree import Tree

_BATCH = 2000
_COOLING = 0.05
"""The last temperature over the first."""
_QUENCH = 0.15
"""The share of the moves, at the end, that must not raise the cost."""
_FARTHEST = 1000
_ROUGH, _FINE = 1e-3, 1e-6


def anneal(
    start: Tree,
    masses: Floats,
    table: Floats,
    temperature: float,
    moves: int,
    random: np.random.Generator,
    stop: Callable[[], bool],
) -> Tree:
    """Warm a tree and cool it again. At temperature zero this is a careful greedy descent.

    Args:
        start: A tree with at least four terminals. It is left as it is.
        masses: The terminals' signed masses.
        table: The cost, as a `price_table`.
        temperature: The mean rise in cost that a move is allowed at first.
        moves: How many moves to try.
        random: The source of the moves.
        stop: Whether to return the tree as it stands.
    """
    tree = start.copy()
    flows = tree.flows(masses)
    accuracy = _ROUGH if temperature else _FINE
    for done in range(0, moves, _BATCH):
        if stop():
            break
        size = min(_BATCH, moves - done)
        progress = (done + np.arange(size)) / (moves * (1 - _QUENCH))
        temperatures = np.where(progress < 1, temperature * _COOLING**progress, 0)
        allowances = temperatures * random.standard_exponential(size)
        trials = _draw_moves(len(masses), size, random)
        regraft(tree.points, tree.links, flows, table, trials, allowances, accuracy)
    return tree


def _draw_moves(terminals: int, count: int, random: np.random.Generator) -> Ints:
    """Random moves for `regraft`. Most look only nearby, which is cheap, and a few look far."""
    joint, cut, wander, turns, near, far = random.random((6, count))
    last = 4 * min(terminals, _FARTHEST) ** (far**1.5)
    # Without a lower limit, the next edge along would nearly always look best.
    first = 0.8 * np.minimum(last, 2 * terminals) * near**2
    steps = np.maximum(np.log(0.5 / (1 - wander)) * 2, 0)
    columns = [terminals + joint * (terminals - 2), 3 * cut, steps, turns * 2**52, first, last]
    return np.column_stack(columns).astype(np.int64)
