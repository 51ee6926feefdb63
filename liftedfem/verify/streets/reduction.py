"""Reductions of a street graph that change no optimum. docs/theory/streets.md proves them.

The search, the bound and the verifier all work on the graph that `reduced` leaves. Certificates
refer to its nodes, so a change in what is removed needs a new kind of certificate.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..reading import Array

_MOST_ROUNDS = 8
"""One reduction makes room for the next, but later rounds find next to nothing."""


class Forest(NamedTuple):
    """Trees that span all nodes from which a root can be reached.

    Attributes:
        parents: Per node, the next one towards its root. Roots and nodes out of reach have the
            number of nodes.
        links: Per node, the edge to its parent, or −1.
    """

    parents: Array
    links: Array

    def beyond(self, amounts: Array) -> Array:
        """Per node, the sum of the amounts at it and at all nodes that hang on it."""
        top = len(self.parents)
        sums, ancestors = np.append(amounts, 0.0), np.append(self.parents, top)
        while (ancestors < top).any():
            sums += np.bincount(ancestors, sums, top + 1)
            sums[top], ancestors = 0, ancestors[ancestors]
        return sums[:top]

    def along(self, amounts: Array) -> Array:
        """Per node, the sum of the amounts at it and at all nodes on its way to the root."""
        top = len(self.parents)
        sums, ancestors = np.append(amounts, 0.0), np.append(self.parents, top)
        while (ancestors < top).any():
            sums, ancestors = sums + sums[ancestors], ancestors[ancestors]
        return sums[:top]

    def flows(self, edges: Array, demands: Array) -> Array:
        """The signed flow on each edge that brings the nodes their demands from the roots."""
        children, flows = np.flatnonzero(self.links >= 0), np.zeros(len(edges))
        signs = np.where(edges[self.links[children], 1] == children, 1, -1)
        flows[self.links[children]] = signs * self.beyond(demands)[children]
        return flows


class Reduction(NamedTuple):
    """A smaller graph with the same optimum, up to the price of the forced flows.

    A flow is positive from an edge's first end to its second.

    Attributes:
        edges, lengths, existing: The reduced edges (R, 2), with their lengths and free capacities.
            None is a loop.
        demands: Per reduced node, the mass that it must get, including that of its dead ends.
        nodes: Per reduced node, the original one. They rise.
        hosts: Per original node, the reduced one that serves it. It is −1 out of the sources'
            reach, and may be so wherever there is no terminal.
        chains: Per original edge, the reduced one that it is part of, or −1.
        signs: Per original edge, 1 if it runs along that one, −1 if against it, and else 0.
        forced: Per original edge, the flow that it carries as part of a dead end, and else 0.
        contracted: The original edges whose two ends have become one node.
    """

    edges: Array
    lengths: Array
    existing: Array
    demands: Array
    nodes: Array
    hosts: Array
    chains: Array
    signs: Array
    forced: Array
    contracted: Array

    def expanded(self, flows: Array, edges: Array, demands: Array) -> Array:
        """The flows on the original edges, given those on the reduced ones.

        Args:
            flows: Per reduced edge.
            edges: The original edges.
            demands: What each original node takes, less what it gives.
        """
        whole, count = self.forced + self.signs * np.append(flows, 0)[self.chains], len(demands)
        if len(self.contracted):
            free = edges[self.contracted]
            lacking = demands + np.bincount(edges.ravel(), np.outer(whole, [1, -1]).ravel(), count)
            forest = spanning_forest(count, free, np.unique(least_nodes(count, free)))
            whole[self.contracted] = forest.flows(free, lacking)
        return whole


def spanning_forest(count: int, edges: Array, roots: Array) -> Forest:
    """The trees of a breadth-first search from all roots at once."""
    links = np.vstack([edges, np.column_stack([np.full(len(roots), count), roots])])
    parents = csgraph.breadth_first_order(_matrix(count + 1, links), count, False)[1][:count]
    parents = np.where(parents < 0, count, parents).astype(np.int64)
    chosen = np.full(count, -1)
    for near, far in (edges.T, edges.T[::-1]):
        fitting = np.flatnonzero(parents[far] == near)
        chosen[far[fitting]] = fitting
    return Forest(parents, chosen)


def reduced(
    edges: Array,
    lengths: Array,
    existing: Array,
    demands: Array,
    sources: Array,
    optional: Array,
    *,
    concave: bool,
    unlimited: bool,
) -> Reduction:
    """Remove dead ends, loops, pieces without a source and needless edges, and join chains.

    Args:
        edges, lengths, existing: The edges (E, 2), their lengths and their free capacities.
        demands: Per node, the mass that it must get.
        sources, optional: The nodes of the sources and of the optional sinks.
        concave: Whether the cost is concave. Then one of two parallel edges is enough.
        unlimited: Whether an edge can carry all demand. Then those of length 0 are contracted.
    """
    count, edges = len(demands), edges.astype(np.int64)
    contracted = np.flatnonzero((lengths == 0) & unlimited)
    hosts = least_nodes(count, edges[contracted])
    graph = Reduction(
        *(hosts[edges], lengths, existing, np.bincount(hosts, demands, count), np.arange(count)),
        *(hosts, np.arange(len(edges)), np.ones(len(edges)), np.zeros(len(edges)), contracted),
    )
    roots, pinned = np.unique(hosts[sources]), np.zeros(count, bool)
    pinned[roots] = pinned[hosts[optional]] = True
    for _ in range(_MOST_ROUNDS):
        before = len(graph.edges)
        graph = _without_dead_ends(_without_needless(graph, concave), roots, pinned)
        graph = _with_chains_joined(graph, pinned)
        if len(graph.edges) == before:
            break
    graph = _without_needless(graph, concave)

    nodes = np.union1d(graph.edges, roots)
    numbers = np.full(count, -1)
    numbers[nodes] = np.arange(len(nodes))
    return graph._replace(
        edges=numbers[graph.edges],
        demands=graph.demands[nodes],
        nodes=nodes,
        hosts=numbers[graph.hosts],
    )


def _without_needless(graph: Reduction, concave: bool) -> Reduction:
    """Drop loops, and under a concave cost all but the shortest of parallel edges without pipes."""
    low, high = np.sort(graph.edges, axis=1).T
    needed = low != high
    if concave:
        bare = np.flatnonzero(graph.existing == 0)
        bare = bare[np.lexsort((graph.lengths[bare], high[bare], low[bare]))]
        needed[bare[1:][(np.diff(low[bare]) == 0) & (np.diff(high[bare]) == 0)]] = False
    return _restricted(graph, needed)


def _without_dead_ends(graph: Reduction, roots: Array, pinned: Array) -> Reduction:
    """Drop what no source reaches, and the trees that hold no pinned node, whose flow is forced."""
    count = len(pinned)
    forest = spanning_forest(count, graph.edges, roots)
    reached = forest.links >= 0
    reached[roots] = True
    closing = np.ones(len(graph.edges), bool)
    closing[forest.links[forest.links >= 0]] = False
    anchors = pinned.astype(float)
    anchors[graph.edges[closing]] = 1
    dead = reached & (forest.beyond(anchors) == 0)

    dead_ends = Forest(np.where(dead, forest.parents, count), np.where(dead, forest.links, -1))
    flows = np.append(dead_ends.flows(graph.edges, graph.demands), 0)
    entrances = dead_ends.along(np.where(dead, 0, np.arange(count))).astype(np.int64)
    graph = graph._replace(
        demands=np.bincount(entrances, graph.demands, count),
        hosts=entrances[graph.hosts],
        forced=graph.forced + graph.signs * flows[graph.chains],
    )
    return _restricted(graph, (reached & ~dead)[graph.edges].all(axis=1))


def _with_chains_joined(graph: Reduction, pinned: Array) -> Reduction:
    """Join two edges with the same free capacity, where nothing else meets them."""
    # Arc 2e runs along edge e and arc 2e + 1 against it, so arc a starts at tails[a].
    tails = graph.edges.ravel()
    degrees = np.bincount(tails, minlength=len(pinned))
    inner = np.flatnonzero(((degrees == 2) & ~pinned & (graph.demands == 0))[tails])
    pairs = inner[np.argsort(tails[inner], kind="stable")].reshape(-1, 2)
    pairs = pairs[np.equal(*graph.existing[pairs.T // 2])]
    # An arc into an inner node goes on as the other one out of it, which gives two paths per chain.
    paths = least_nodes(len(tails), np.column_stack([pairs.ravel() ^ 1, pairs[:, ::-1].ravel()]))
    along, against = paths.reshape(-1, 2).T
    leaders, chains = np.unique(np.minimum(along, against) // 2, return_inverse=True)

    outer = np.setdiff1d(np.arange(len(tails)), pairs)
    edges = np.empty((len(leaders), 2), np.int64)
    edges[chains[outer // 2], paths[outer] % 2] = tails[outer]
    return graph._replace(
        edges=edges,
        lengths=np.bincount(chains, graph.lengths, len(leaders)).astype(float),
        existing=graph.existing[leaders],
        chains=np.append(chains, -1)[graph.chains],
        signs=graph.signs * np.append(np.where(along < against, 1, -1), 0)[graph.chains],
    )


def _restricted(graph: Reduction, kept: Array) -> Reduction:
    chains = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)[graph.chains]
    return graph._replace(
        edges=graph.edges[kept],
        lengths=graph.lengths[kept],
        existing=graph.existing[kept],
        chains=chains,
        signs=graph.signs * (chains >= 0),
    )


def least_nodes(count: int, edges: Array) -> Array:
    """Per node, the least one that the edges connect it with."""
    pieces = csgraph.connected_components(_matrix(count, edges), False)[1]
    return np.unique(pieces, return_index=True)[1][pieces]


def _matrix(count: int, edges: Array) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(edges)), tuple(edges.T.astype(np.int32))), (count, count))
