"""Which optional sinks to serve along a given tree: a knapsack problem on that tree."""

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.network.streets.graph import FORGO, Graph, edge_price
from liftedfem.network.streets.trees import settle, spanning_tree
from liftedfem.runtime.jit import kernel

_MOST_CHOICES, _CHOICES_IN_ALL = 256, 4_000_000
"""How many ways to serve a branch are kept, for each branch and for all together."""


def with_best_customers(graph: Graph, flows: Floats) -> Floats:
    """A flow on the same tree that serves the sinks that pay best. It may be no cheaper."""
    order, links = spanning_tree(graph, flows, np.ascontiguousarray(graph.edges["length"]))
    optional, scratch = np.flatnonzero(graph.edges["role"] == FORGO), np.empty(len(links))
    chosen = flows.copy()
    chosen[optional] = graph.edges["most"][optional]
    settle(graph, order, links, chosen, scratch)
    width = min(_MOST_CHOICES, _CHOICES_IN_ALL // (len(links) + len(optional)))
    chosen[optional[_best_choice(graph, order, links, chosen, optional, width)]] = 0
    settle(graph, order, links, chosen, scratch)
    return chosen


@kernel
def _best_choice(
    graph: Graph, order: Ints, links: Ints, bare: Floats, optional: Ints, width: int
) -> Ints:
    """The positions in `optional` of the sinks to serve, given the flow that serves none of them.

    From the leaves up, each branch lists its ways to be served: the mass that it draws, and its
    price with the revenue forgone. Only a way that is cheaper than all that draw less is kept, and
    of these at most `width`, spread over the masses. A sink counts as a branch of its own.
    """
    nodes = len(links)
    rows = nodes + len(optional)
    masses, prices = np.zeros((rows, width)), np.zeros((rows, width))
    counts, parents = np.ones(rows, np.int64), np.empty(rows, np.int64)
    # For each way of a parent after it has taken in a branch: its way before, and the branch's.
    origins = np.zeros((rows, width, 2), np.int16)
    branches = np.concatenate((np.arange(nodes, rows), order[:0:-1]))
    for branch in branches:
        if branch >= nodes:
            edge = graph.edges[optional[branch - nodes]]
            parent, counts[branch] = edge.head, 2
            prices[branch, 0], masses[branch, 1] = edge.length, edge.most
        else:
            link = links[branch]
            edge = graph.edges[link]
            parent, sign = edge.tail + edge.head - branch, 1.0 if edge.head == branch else -1.0
            for way in range(counts[branch]):
                flow = bare[link] + sign * masses[branch, way]
                prices[branch, way] += edge_price(graph, link, flow)
        parents[branch] = parent
        counts[parent] = _combine(masses, prices, counts, parent, branch, origins[branch])

    ways = np.zeros(rows, np.int64)
    ways[nodes - 1] = counts[nodes - 1] - 1
    for branch in branches[::-1]:
        ways[parents[branch]], ways[branch] = origins[branch, ways[parents[branch]]]
    return np.flatnonzero(ways[nodes:])


@kernel
def _combine(
    masses: Floats, prices: Floats, counts: Ints, parent: int, branch: int, origins: Ints
) -> int:
    """Replace a parent's ways by the best pairs of them with a branch's. Returns their number."""
    width = masses.shape[1]
    most = masses[parent, counts[parent] - 1] + masses[branch, counts[branch] - 1]
    # The first bin is kept for drawing nothing, which is always possible.
    scale = (width - 1.5) / most if most > 0 else 0.0
    least, drawn = np.full(width, np.inf), np.zeros(width)
    for old in range(counts[parent]):
        for new in range(counts[branch]):
            mass = masses[parent, old] + masses[branch, new]
            price = prices[parent, old] + prices[branch, new]
            slot = 1 + int(mass * scale) if mass > 0 else 0
            if price < least[slot]:
                least[slot], drawn[slot] = price, mass
                origins[slot, 0], origins[slot, 1] = old, new
    count = 0
    for slot in range(width):
        if not count or least[slot] < prices[parent, count - 1]:
            masses[parent, count], prices[parent, count] = drawn[slot], least[slot]
            origins[count, 0], origins[count, 1] = origins[slot, 0], origins[slot, 1]
            count += 1
    return count
