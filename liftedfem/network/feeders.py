"""The cheapest way to serve all terminals with feeders taken from several trees.

A *feeder* is a subtree with an edge of its own to the root. Pipes of a catalogue that are full gain
nothing by running together, so many feeders meet there. Choosing among them is a set partitioning
problem, as in vehicle routing. Fusion cannot do it, as it needs subtrees with the very same leaves.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import milp
from scipy.sparse import csr_array

from liftedfem.model.arrays import Bools
from liftedfem.network.graph import Network
from liftedfem.network.nodes import Nodes
from liftedfem.network.rooting import summed
from liftedfem.network.sweeps import places, spans, top_down

_MOST_TERMINALS, _MOST_FEEDERS, _MOST_BRANCHINGS = 400, 4000, 50
"""Limits on the problem and on its solver, whose time cannot be cut short."""

_LARGEST = 0.3
"""The share of the terminals that a feeder may hold."""

_AT_ROOT = 1e-5
"""A branch point this near to the root counts as lying on it."""


def best_feeders(trees: Sequence[Nodes], terminals: int) -> Network | None:
    """A flow made of feeders, from forests that are one tree each, with the same root.

    There is none if the problem is too large, or the first tree does not consist of small feeders.
    """
    size = len(trees[0])
    if terminals > _MOST_TERMINALS:
        return None
    root, leaves, costs = int(top_down(trees[0])[1]), list[Bools](), []
    for tree in trees:
        reach = np.hypot(tree["x"] - tree["x"][root], tree["y"] - tree["y"][root])
        below = _leaves_below(tree, terminals)
        if not leaves and below[:-1][reach[:-1] > _AT_ROOT].mean(axis=1).max() > _LARGEST:
            return None
        edges = tree["price"] * spans(tree)
        leaves.append(below)
        costs.append(summed(top_down(tree), tree["parent"], edges) - edges + tree["price"] * reach)
    held, cost = np.vstack(leaves), np.concatenate(costs)
    small = np.flatnonzero(held.mean(axis=1) <= _LARGEST)
    small = small[np.argsort(cost[small], kind="stable")]
    distinct = small[np.unique(np.packbits(held[small], axis=1), axis=0, return_index=True)[1]]
    feeders = np.sort(distinct)[:_MOST_FEEDERS]
    serving = csr_array(np.delete(held[feeders], root, axis=1).T.astype(float))
    choice = milp(
        cost[feeders],
        integrality=1,
        constraints=(serving, 1, 1),
        options={"node_limit": _MOST_BRANCHINGS, "mip_rel_gap": 1e-5},
    )
    if choice.x is None:
        return None

    rows = []
    for tree, top in zip(*np.divmod(feeders[choice.x > 0.5], size), strict=True):
        members = np.flatnonzero(~leaves[tree][:, ~leaves[tree][top]].any(axis=1))
        uppers = np.where(members == top, root, trees[tree]["parent"][members])
        ends = np.column_stack([members, uppers])
        rows.append((ends + tree * size * (ends >= terminals), trees[tree]["mass"][members]))
    pairs, masses = map(np.concatenate, zip(*rows, strict=True))
    return Network(np.vstack([places(tree) for tree in trees]), pairs, masses)


def _leaves_below(tree: Nodes, terminals: int) -> Bools:
    """For each node, which terminals its subtree holds."""
    below = np.zeros((len(tree), terminals), bool)
    nodes = leaves = np.arange(terminals)
    while len(nodes):
        below[nodes, leaves] = True
        climbing = tree["parent"][nodes] >= 0
        nodes, leaves = tree["parent"][nodes[climbing]], leaves[climbing]
    return below
