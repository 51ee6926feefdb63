"""From a flow on a graph to a forest that costs no more."""

import math

import numpy as np

from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.model.terminals import MASS_TOLERANCE
from liftedfem.network.graph import Network
from liftedfem.network.pricing import price
from liftedfem.network.rooting import rooted, summed
from liftedfem.runtime.jit import helper, leaf_kernel


def acyclic(flow: Network, terminals: int, table: Floats) -> tuple[Floats, Ints]:
    """The forest that is left of a flow once its cycles are cancelled and its chains straightened.

    Args:
        flow: Its masses may have either sign. Edges to a point at infinity cost nothing.
        terminals: How many of its first points must stay.
        table: The cost, as a `price_table`.

    Returns:
        The terminals and the points where their paths meet, and the edges between these.
    """
    count, (tails, heads) = len(flow.points), flow.edges.T.astype(np.int64)
    pairs, where = np.unique(
        np.minimum(tails, heads) * count + np.maximum(tails, heads), return_inverse=True
    )
    signed = np.sign(heads - tails) * flow.masses
    # Adding in sorted order makes the sums independent of the order of the edges.
    ascending = np.argsort(signed)
    masses = np.bincount(where[ascending], signed[ascending], len(pairs)).astype(float)
    used = np.abs(masses) > MASS_TOLERANCE
    edges = np.column_stack(np.divmod(pairs[used], count))

    parents = rooted(count, edges, np.arange(count))[1]
    points, closing = np.array(flow.points, dtype=float, order="C"), np.zeros(len(edges), bool)
    seen, cycle = np.zeros((2, count), np.int64)
    _cancel(
        points, edges, masses[used], parents, table, closing, seen, cycle, *np.zeros((3, count))
    )
    children = np.flatnonzero(parents >= 0)
    return _contracted(points, np.column_stack([children, parents[children]]), terminals)


def _contracted(points: Floats, edges: Ints, terminals: int) -> tuple[Floats, Ints]:
    """A forest without its dead ends, and with one edge for each chain."""
    order, parents = rooted(len(points), edges, np.arange(terminals))
    kept = np.arange(len(points)) < terminals
    needed = (summed(order, parents, kept.astype(np.int64)) > 0) & (parents >= 0)
    kept |= np.bincount(parents[needed], minlength=len(points)) > 1
    # Each pass doubles the number of nodes that a pointer skips.
    while (skipping := needed & ~kept[parents]).any():
        parents[skipping] = parents[parents[skipping]]
    children = np.flatnonzero(needed & kept)
    return points[kept], (np.cumsum(kept) - 1)[np.column_stack([children, parents[children]])]


@leaf_kernel
def _cancel(
    points: Floats, edges: Ints, masses: Floats, parents: Ints, table: Floats, closing: Bools,
    seen: Ints, cycle: Ints, upward: Floats, along: Floats, lengths: Floats,
) -> None:  # fmt: skip
    """Send mass round each cycle, the cheaper way, until one of its edges is empty.

    A concave cost is concave in the amount sent as long as no edge changes direction, so one of the
    two ways costs no more than before. As in the network simplex method, each edge outside the
    spanning forest `parents` closes one cycle, and takes the place of the edge that empties. The
    arrays after `table` are zeros to work in.
    """
    for e in range(len(edges)):
        tail, head = edges[e, 0], edges[e, 1]
        if parents[tail] == head:
            upward[tail] = masses[e]
        elif parents[head] == tail:
            upward[head] = -masses[e]
        else:
            closing[e] = True

    for e in range(len(edges)):
        if not closing[e]:
            continue
        tail, head = edges[e, 0], edges[e, 1]
        top = _meeting_point(parents, tail, head, seen, e + 1)

        # The cycle runs along the edge, up from its head and down to its tail.
        along[0], lengths[0] = masses[e], _length(points, tail, head)
        size = turn = 1
        for side in range(2):
            turn = size
            node = tail if side else head
            while node != top:
                cycle[size], along[size] = node, (1 - 2 * side) * upward[node]
                lengths[size] = _length(points, node, parents[node])
                size += 1
                node = parents[node]

        emptied = _cheaper_stop(along, lengths, size, table)
        amount = -along[emptied]
        for k in range(1, size):
            upward[cycle[k]] += amount if k < turn else -amount
        if emptied > 0:
            node, above, mass = tail, head, masses[e] + amount
            if emptied < turn:
                node, above, mass = head, tail, -mass
            while above != cycle[emptied]:
                next_node, next_mass = parents[node], -upward[node]
                parents[node], upward[node] = above, mass
                node, above, mass = next_node, node, next_mass
    for node in range(len(parents)):
        if abs(upward[node]) <= MASS_TOLERANCE:
            parents[node] = -1


@helper
def _length(points: Floats, a: int, b: int) -> float:
    """The length that is paid for between two of the points."""
    length = math.sqrt((points[a, 0] - points[b, 0]) ** 2 + (points[a, 1] - points[b, 1]) ** 2)
    return length if length < math.inf else 0.0


@helper
def _meeting_point(parents: Ints, a: int, b: int, seen: Ints, stamp: int) -> int:
    """The lowest common ancestor, found by climbing from both nodes in turn."""
    while True:
        if a >= 0:
            if seen[a] == stamp:
                return a
            seen[a] = stamp
            a = parents[a]
        a, b = b, a


@helper
def _cheaper_stop(along: Floats, lengths: Floats, size: int, table: Floats) -> int:
    """Of the two edges that empty first, one for each way round, the one that leaves less cost."""
    best, least = 0, math.inf
    for sign in range(-1, 2, 2):
        first = -1
        for k in range(size):
            if sign * along[k] >= 0 and (first < 0 or abs(along[k]) < abs(along[first])):
                first = k
        if first >= 0:
            cost = 0.0
            for k in range(size):
                cost += lengths[k] * price(table, along[k] - along[first])
            if cost < least:
                best, least = first, cost
    return best
