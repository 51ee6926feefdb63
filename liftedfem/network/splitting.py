"""From any forest to a full binary one, whose terminals are leaves.

Every forest is such a one, once edges may have no length.
"""

import math

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.terminals import MASS_TOLERANCE
from liftedfem.network.pricing import price
from liftedfem.network.rooting import rooted, summed
from liftedfem.runtime.jit import helper, leaf_kernel

# An *arm* is an edge as one of its nodes sees it. These are the columns of the arms' numbers: the
# edge's direction, the mass that is sent out, and the gain from pairing with the arm before.
_X, _Y, _MASS, _GAIN = range(4)
# The columns of their links: the edge, and the neighbouring arms round the node.
_EDGE, _BEFORE, _AFTER = range(3)


def split(
    points: Floats, edges: Ints, masses: Floats, roots: Ints, table: Floats
) -> tuple[Floats, Ints]:
    """Let crowded nodes come apart into branch points with three edges, joined by empty lengths.

    Of the edges that are next to each other round a node, the pair that pulls hardest against a
    shared stem goes first.

    Args:
        points: The terminals, then points with at least three edges.
        edges: Pairs of them, which make up a forest.
        masses: What each terminal supplies.
        roots: A terminal of each tree, which takes up what the others leave.
        table: The cost, as a `price_table`.

    Returns:
        The new points and edges.
    """
    count, terminals = len(points), len(masses)
    order, parents = rooted(count, edges, roots)
    upward = summed(order, parents, np.pad(masses, (0, count - terminals)))
    upward[np.abs(upward) <= MASS_TOLERANCE] = 0
    children = order[parents[order] >= 0]
    pairs = np.column_stack([children, parents[children]])
    owners, sent = pairs.ravel(), np.outer(upward[children], [1, -1]).ravel()
    offsets = points[pairs[:, ::-1].ravel()] - points[owners]
    slack = (sent == 0) | ~offsets.any(axis=1)
    ranked = np.lexsort((np.arctan2(offsets[:, 1], offsets[:, 0]) * ~slack, slack, owners))
    arms = np.column_stack([offsets, sent, np.zeros(len(sent))]).astype(float)[ranked]
    links = np.column_stack([ranked // 2, np.zeros((len(ranked), 2), np.int64)])
    starts = np.searchsorted(owners[ranked], np.arange(count + 1))

    # Each pairing adds a branch point and an edge, and there are fewer pairings than arms.
    origins, ends = np.arange(count + len(arms)), np.full((len(pairs) + len(arms), 2), -1)
    winners = np.zeros(2 * len(arms), np.int64)
    added = _pair_up(starts, terminals, table, arms, links, winners, origins, ends)
    return points[origins[: count + added]], ends[: len(pairs) + added]


@leaf_kernel
def _pair_up(
    starts: Ints, terminals: int, table: Floats, arms: Floats, links: Ints, winners: Ints,
    origins: Ints, ends: Ints,
) -> int:  # fmt: skip
    """Pair the arms of each node until a terminal has one and a branch point three.

    Args:
        starts: Where each node's arms begin, in their order round it.
        terminals, table: As in `split`.
        arms, links: The arms, which are used up.
        winners: Scratch for a tournament among one node's arms, whose final is `winners[1]`.
        origins: Gets, for each new branch point, the node on which it lies.
        ends: All −1. It gets the new edges.

    Returns:
        The number of pairings.
    """
    point, added = terminals, 0
    for node in range(len(starts) - 1):
        low, degree = starts[node], starts[node + 1] - starts[node]
        for k in range(degree):
            arm = winners[degree + k] = low + k
            links[arm, _BEFORE] = low + (k + degree - 1) % degree
            links[arm, _AFTER] = low + (k + 1) % degree
            _aim(arms, arm, arms[arm, _X], arms[arm, _Y], table)
        for k in range(degree):
            arms[low + k, _GAIN] = _gain(arms, links[low + k, _BEFORE], low + k, table)
        for match in range(degree - 1, 0, -1):
            _play(arms, winners, match)

        kept, remaining = low, min(degree, 1 if node < terminals else 3)
        for _ in range(degree - remaining):
            second = winners[1]
            kept, after = links[second, _BEFORE], links[second, _AFTER]
            stem = len(arms) // 2 + added
            for edge in (links[kept, _EDGE], links[second, _EDGE], stem):
                _attach(ends, edge, point)
            origins[point], point, added = node, point + 1, added + 1
            links[kept, _EDGE], links[kept, _AFTER], links[after, _BEFORE] = stem, after, kept
            arms[kept, _MASS] += arms[second, _MASS]
            x, y = arms[kept, _X] + arms[second, _X], arms[kept, _Y] + arms[second, _Y]
            _aim(arms, kept, x, y, table)
            for arm in (kept, after, second):
                gain = _gain(arms, links[arm, _BEFORE], arm, table)
                arms[arm, _GAIN] = -math.inf if arm == second else gain
                match = (degree + arm - low) // 2
                while match:
                    _play(arms, winners, match)
                    match //= 2

        for _ in range(remaining):
            _attach(ends, links[kept, _EDGE], node if node < terminals else point)
            kept = links[kept, _AFTER]
        if node >= terminals:
            origins[point], point = node, point + 1
    return added


@helper
def _aim(arms: Floats, arm: int, x: float, y: float, table: Floats) -> None:
    """Let an arm pull in a direction, as hard as its price."""
    length = math.sqrt(x * x + y * y)
    scale = price(table, arms[arm, _MASS]) / length if length > 0 else 0.0
    arms[arm, _X], arms[arm, _Y] = scale * x, scale * y


@helper
def _gain(arms: Floats, a: int, b: int, table: Floats) -> float:
    """By how much two arms together pull harder than a stem with their mass would."""
    x, y = arms[a, _X] + arms[b, _X], arms[a, _Y] + arms[b, _Y]
    return math.sqrt(x * x + y * y) - price(table, arms[a, _MASS] + arms[b, _MASS])


@helper
def _play(arms: Floats, winners: Ints, match: int) -> None:
    """Of the winners of the two matches below, the arm with the higher gain goes on."""
    a, b = winners[2 * match], winners[2 * match + 1]
    winners[match] = b if (arms[b, _GAIN], a) > (arms[a, _GAIN], b) else a


@helper
def _attach(ends: Ints, edge: int, point: int) -> None:
    ends[edge, int(ends[edge, 0] >= 0)] = point
