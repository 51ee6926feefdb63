"""From a flow on a graph to a forest that costs no more."""

import math

import numpy as np

from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.model.problem import MASS_TOLERANCE
from liftedfem.runtime.jit import helper, leaf_kernel
from liftedfem.runtime.prices import price


def cancel_cycles(
    points: Floats, edges: Ints, masses: Floats, parents: Ints, table: Floats
) -> None:
    """Send mass round each cycle, the cheaper way, until one of its edges is empty.

    The cost is concave in the amount sent as long as no edge changes direction, so one of the two
    ways costs no more than before. As in the network simplex method, each edge outside a spanning
    forest closes one cycle, and takes the place of the edge that empties.

    Args:
        points: The nodes' positions.
        edges: Pairs of nodes, with no pair twice.
        masses: The signed mass from the first node of each pair to the second.
        parents: A spanning forest, −1 at its roots. It becomes the forest that carries the flow.
        table: The cost, as a `price_table`.
    """
    marks, numbers = np.zeros((2, len(parents)), np.int64), np.zeros((3, len(parents)))
    _cancel(points, edges, masses, parents, table, np.zeros(len(edges), bool), *marks, *numbers)


@leaf_kernel
def _cancel(
    points: Floats, edges: Ints, masses: Floats, parents: Ints, table: Floats, closing: Bools,
    seen: Ints, cycle: Ints, upward: Floats, along: Floats, lengths: Floats,
) -> None:  # fmt: skip
    """`cancel_cycles`, with zeros to work in: for each edge in ``closing``, then for each node."""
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
        along[0], lengths[0] = masses[e], distance(points, tail, head)
        size = turn = 1
        for side in range(2):
            turn = size
            node = tail if side else head
            while node != top:
                cycle[size], along[size] = node, (1 - 2 * side) * upward[node]
                lengths[size] = distance(points, node, parents[node])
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
def distance(points: Floats, a: int, b: int) -> float:
    """The distance between two of the points."""
    return math.sqrt((points[a, 0] - points[b, 0]) ** 2 + (points[a, 1] - points[b, 1]) ** 2)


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


def spanning_forest(starts: Ints, neighbours: Ints) -> Ints:
    """The parents in a breadth-first forest of a graph in compressed rows, −1 at the roots."""
    parents, queue, seen = np.zeros((3, len(starts) - 1), np.int64)
    _search_breadth_first(starts, neighbours, queue, seen, parents)
    return parents


@leaf_kernel
def _search_breadth_first(
    starts: Ints, neighbours: Ints, queue: Ints, seen: Ints, parents: Ints
) -> None:
    done = size = 0
    for root in range(len(parents)):
        if not seen[root]:
            seen[root], parents[root], queue[size] = 1, -1, root
            size += 1
        while done < size:
            node = queue[done]
            done += 1
            for k in range(starts[node], starts[node + 1]):
                other = neighbours[k]
                if not seen[other]:
                    seen[other], parents[other], queue[size] = 1, node, other
                    size += 1


def contract_chains(parents: Ints, terminals: int) -> Ints:
    """The forest of the terminals, which come first, and of the nodes where their paths meet.

    Returns:
        The new parent of each such node. It is −1 at roots and at all other nodes.
    """
    arrivals, waiting, contracted = np.zeros((3, len(parents)), np.int64)
    arrivals[:terminals] = 2
    _contract(parents, terminals, arrivals, waiting, contracted)
    return contracted


@leaf_kernel
def _contract(
    parents: Ints, terminals: int, arrivals: Ints, waiting: Ints, contracted: Ints
) -> None:
    for terminal in range(terminals):
        node = parents[terminal]
        while node >= 0:
            arrivals[node] += 1
            node = parents[node] if arrivals[node] == 1 else -1
    for node in range(len(parents)):
        above = parents[node] if arrivals[node] > 1 else -1
        while above >= 0 and arrivals[above] < 2:
            above = parents[above]
        contracted[node] = above

    # Where only two paths meet and nothing lies above, they are one chain.
    for node in range(len(parents)):
        above = contracted[node]
        if above >= terminals and arrivals[above] == 2 and contracted[above] < 0:
            waiting[above] += node + 1
    for node in range(len(parents)):
        above = contracted[node]
        if above >= 0 and waiting[above]:
            other = waiting[above] - node - 2
            contracted[node] = other if other < node else -1
