"""The distinct trees that a search has met."""

from typing import NamedTuple

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.network.tree import Terminals, Tree

_TIE, _NEAR_TIE = 1e-11, 1e-3
"""The relative differences in cost that count as rounding, and as nearly a tie."""

_MOST_TIES = 8
"""How many of the trees that nearly tie are handed out."""

_SAME_SHAPE = 1e-5
"""Trees draw the same network if their shapes differ by less than this share of the cost."""

# Wave vectors and phases that share no symmetry with any likely problem.
_WAVES = np.array([[3.7, 1.3], [-2.3, 5.9], [11.3, -7.1], [17.9, 23.3]])
_PHASES = np.array([0.3, 1.1, 2.3, 0.7])


class Entry(NamedTuple):
    """A tree with optimal branch points, the masses that it carries, its cost and its shape."""

    tree: Tree
    terminals: Terminals
    cost: float
    shape: Floats


class Pool:
    """Trees, cheapest first. Of those that draw the same network, only the cheapest stays."""

    def __init__(self) -> None:
        self.entries: list[Entry] = []

    def add(self, tree: Tree, terminals: Terminals) -> Entry:
        """Optimise a tree's branch points and take it in."""
        cost = tree.relax(terminals)
        shape = _shape(tree, terminals)
        shapes = np.reshape([entry.shape for entry in self.entries], (-1, len(shape)))
        for twin in np.flatnonzero(np.abs(shapes - shape).max(axis=1) <= _SAME_SHAPE * cost)[:1]:
            if self.entries[twin].cost <= cost:
                return self.entries[twin]
            del self.entries[twin]
        new = Entry(tree, terminals, cost, shape)
        self.entries.append(new)
        self.entries.sort(key=lambda entry: entry.cost)
        return new

    def leaders(self) -> list[Entry]:
        """The best tree and those that nearly tie. Shape, not rounding, orders exact ties."""
        least = self.entries[0].cost
        close = [entry for entry in self.entries if entry.cost <= least * (1 + _NEAR_TIE)]
        close.sort(key=lambda entry: (max(entry.cost, least * (1 + _TIE)), entry.shape[0]))
        return close[:_MOST_TIES]


def _shape(tree: Tree, terminals: Terminals) -> Floats:
    """Integrals of plane waves against the cost, to which empty edges add nothing."""
    flow = tree.as_flow(terminals.masses)
    tails, heads = (flow.points @ _WAVES.T)[flow.edges.T]
    means = np.cos((tails + heads) / 2 + _PHASES) * np.sinc((heads - tails) / (2 * np.pi))
    return (terminals.tau(flow.masses) * flow.lengths) @ means
