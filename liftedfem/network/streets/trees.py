"""Spanning trees of a flow, and the repair of flows that do not meet the demands."""

import heapq

import numpy as np

from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.model.terminals import MASS_TOLERANCE
from liftedfem.network.streets.graph import FORGO, STREET, Graph, breakpoints
from liftedfem.runtime.jit import helper, kernel, leaf_kernel

_BALANCED = MASS_TOLERANCE / 8
"""A node whose mass is off by no more than this needs no repair."""


@kernel
def spanning_tree(graph: Graph, flows: Floats, lengths: Floats) -> tuple[Ints, Ints]:
    """A tree from the root that holds as much of the flow as a tree can.

    As in the network simplex method, an edge that is filled to a breakpoint is the first to be left
    out. Each node that the flow does not reach hangs on it by a shortest path under `lengths`.

    Returns:
        The nodes that it reaches, parents first, and each node's edge to its parent or -1.
    """
    root = len(graph.demands) - 1
    order, links = np.empty(root + 1, np.int64), np.full(root + 1, -1)
    keys, count = np.full(root + 1, np.inf), 0
    heap = [(0.0, root)]
    while heap:
        key, node = heapq.heappop(heap)
        if keys[node] == -np.inf:
            continue
        order[count], keys[node], count = node, -np.inf, count + 1
        for index in graph.around[graph.first[node] : graph.first[node + 1]]:
            edge, size = graph.edges[index], abs(flows[index])
            other = edge.tail + edge.head - node
            if edge.role == FORGO or keys[other] == -np.inf:
                continue
            offer = max(key, 0.0) + lengths[index]
            if size > MASS_TOLERANCE:
                full = size >= breakpoints(graph, index, size)[1] - MASS_TOLERANCE
                offer = -size if full else -2 - size
            if offer < keys[other]:
                keys[other], links[other] = offer, index
                heapq.heappush(heap, (offer, other))
    return order[:count], links


@leaf_kernel
def settle(graph: Graph, order: Ints, links: Ints, flows: Floats, lacking: Floats) -> None:
    """Give the tree's edges the flows that meet the demands, given those on all other edges."""
    for node in order:
        lacking[node] = graph.demands[node]
        if links[node] >= 0:
            flows[links[node]] = 0.0
    for index in range(len(flows)):
        lacking[graph.edges[index].head] -= flows[index]
        lacking[graph.edges[index].tail] += flows[index]
    for position in range(len(order) - 1, 0, -1):
        node = order[position]
        edge = graph.edges[links[node]]
        flows[links[node]] = lacking[node] if edge.head == node else -lacking[node]
        lacking[edge.tail + edge.head - node] += lacking[node]


@kernel
def augment(graph: Graph, flows: Floats, surplus: Floats, lengths: Floats) -> Bools:
    """Move the nodes' surplus to those that lack mass, on shortest paths that have room for it.

    This is a maximum flow. It changes `flows` and `surplus`, and returns the nodes that the surplus
    could still reach. If a node outside them lacks mass, no flow within the capacities exists.
    """
    count = len(surplus)
    while True:
        distances, links = np.where(surplus > _BALANCED, 0.0, np.inf), np.full(count, -1)
        reached, moved = np.zeros(count, np.bool_), False
        heap = [(0.0, node) for node in range(count) if distances[node] == 0]
        order = []
        while heap:
            distance, node = heapq.heappop(heap)
            if reached[node]:
                continue
            reached[node] = True
            order.append(node)
            for index in graph.around[graph.first[node] : graph.first[node + 1]]:
                other = graph.edges[index].tail + graph.edges[index].head - node
                offer = distance + lengths[index]
                if offer < distances[other] and _room(graph, flows, index, other) > _BALANCED:
                    distances[other], links[other] = offer, index
                    heapq.heappush(heap, (offer, other))
        for node in order:
            if surplus[node] < -_BALANCED:
                moved |= _deliver(graph, flows, surplus, links, node)
        if not moved:
            return reached


@helper
def _room(graph: Graph, flows: Floats, index: int, towards: int) -> float:
    """How much more an edge can bring to one of its ends."""
    edge = graph.edges[index]
    if edge.role == FORGO:
        return 0.0
    if towards == edge.head:
        return edge.most - flows[index]
    return flows[index] + (edge.most if edge.role == STREET else 0.0)


@helper
def _deliver(graph: Graph, flows: Floats, surplus: Floats, links: Ints, goal: int) -> bool:
    """Send a node what it lacks along its path, as far as there is room. Say if any went."""
    amount, node = -surplus[goal], goal
    while links[node] >= 0 and amount > _BALANCED:
        amount = min(amount, _room(graph, flows, links[node], node))
        node = graph.edges[links[node]].tail + graph.edges[links[node]].head - node
    amount = min(amount, surplus[node])
    if amount <= _BALANCED:
        return False
    surplus[node] -= amount
    surplus[goal] += amount
    node = goal
    while links[node] >= 0:
        edge = graph.edges[links[node]]
        flows[links[node]] += amount if edge.head == node else -amount
        node = edge.tail + edge.head - node
    return True
