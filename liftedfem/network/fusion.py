"""The cheapest forest that can be put together from the subtrees of several others.

Two subtrees with the same leaves carry the same mass, so either may stand in for the other. This is
the tree fusing of phylogenetics, done for all forests at once by a dynamic programme.
"""

import math
from collections.abc import Sequence

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.network.nodes import Nodes
from liftedfem.network.rooting import summed
from liftedfem.network.sweeps import top_down
from liftedfem.runtime.jit import leaf_kernel

_ODD = 0x2545F4914F6CDD1D
"""Scrambles the bits of one coordinate, so that they do not cancel those of the other."""


def fused(
    forests: Sequence[Nodes], fixed: int, forgone: Sequence[float], detours: Floats | None = None
) -> tuple[Nodes, Ints]:
    """A forest that costs no more than any of the given ones.

    Args:
        forests: Forests of one problem.
        fixed: The number of their leaves and roots, which come first.
        forgone: The revenue that each of them forgoes.
        detours: On real ground, by how much each edge of each forest in turn is longer than its
            chord. A subtree then stands in only for one with the same top, so that paths still fit.

    Returns:
        The forest, and for each of its edges the given one that it replaces.
    """
    size = len(forests[0])
    nodes = np.empty(len(forests) * size, forests[0].dtype)
    np.concatenate([forest.view(np.int64) for forest in forests], out=nodes.view(np.int64))
    # A set of leaves is known by the sum of their random keys, modulo 2⁶⁴. The key of a sink
    # that is left out is negated.
    keys, counts = np.zeros((2, len(forests), size), np.int64)
    keys[:, :fixed], counts[:, :fixed] = np.random.default_rng(0).integers(2**63, size=fixed), 1
    for k, forest in enumerate(forests):
        order, parents = top_down(forest)[1:], forest["parent"]
        keys[k] *= 1 - 2 * forest["parked"]
        keys[k], counts[k] = summed(order, parents, keys[k]), summed(order, parents, counts[k])
    keys, costs, choices = keys.ravel(), np.zeros(len(nodes)), np.zeros((len(nodes), 2), np.int64)
    if detours is None:
        detours = np.zeros(len(nodes))
    else:
        keys += nodes["x"].view(np.int64) + _ODD * nodes["y"].view(np.int64)
    order, firsts = _by_leaves(keys.reshape(counts.shape), counts), np.zeros(len(nodes), np.int64)
    _choose(nodes, size, keys, order, detours, firsts, costs, choices)
    is_root = nodes["parent"].reshape(-1, size) == size - 1
    best = int(((costs.reshape(-1, size) * is_root).sum(axis=1) + forgone).argmin())
    roots = np.flatnonzero(is_root[best])
    (origins, edges), result = np.tile(best * size + np.arange(size), (2, 1)), forests[best].copy()
    _assemble(nodes, choices, fixed, origins, edges, np.resize(roots, size), len(roots), result)
    return result, edges


def _by_leaves(keys: Ints, counts: Ints) -> Ints:
    """The nodes in the order of their number of leaves, then of their key, then of their forest.

    One word holds all three, which sorts several times as fast. If the bits that are left of two
    keys agree by chance, some stand-ins are overlooked.
    """
    forests, size = keys.shape
    key_bits = 63 - size.bit_length() - forests.bit_length()
    words = (counts << key_bits) + (keys >> (64 - key_bits))
    return np.argsort((words << forests.bit_length()) + np.arange(forests)[:, None], axis=None)


@leaf_kernel
def _choose(
    nodes: Nodes, size: int, keys: Ints, order: Ints, detours: Floats, firsts: Ints, costs: Floats,
    choices: Ints,
) -> None:  # fmt: skip
    """For each node, the least cost below it and the stand-ins for its children that give it.

    The order puts children before parents, and nodes with the same leaves next to each other.
    """
    for place in range(len(order)):
        node = order[place]
        same = place > 0 and keys[node] == keys[order[place - 1]]
        firsts[node] = firsts[order[place - 1]] if same else place
        here, offset = nodes[node], node - node % size
        for side in range(2):
            child = here.right if side else here.left
            if child < 0:
                continue
            child += offset
            least, k = math.inf, firsts[child]
            while k < place and keys[order[k]] == keys[child]:
                other = nodes[order[k]]
                length = math.sqrt((other.x - here.x) ** 2 + (other.y - here.y) ** 2)
                length += detours[child]
                if costs[order[k]] + other.price * length < least:
                    least, choices[node, side] = costs[order[k]] + other.price * length, order[k]
                k += 1
            costs[node] += least


@leaf_kernel
def _assemble(
    nodes: Nodes, choices: Ints, fixed: int, origins: Ints, edges: Ints, queue: Ints, count: int,
    result: Nodes,
) -> None:  # fmt: skip
    """Copy the chosen nodes from the roots down, which begin the queue, and renumber them."""
    size, fresh = len(result), fixed
    for k in range(size - 1):
        here = result[queue[k]]
        for side in range(2):
            if (replaced := here.right if side else here.left) < 0:
                continue
            origin = choices[origins[queue[k]], side]
            child = origin % size
            if child >= fixed:
                child, fresh = fresh, fresh + 1
            result[child] = nodes[origin]
            result[child].parent, origins[child], queue[count] = queue[k], origin, child
            edges[child] = origins[queue[k]] // size * size + replaced
            count += 1
            if side:
                here.right = child
            else:
                here.left = child
