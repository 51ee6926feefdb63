"""How far the ground leads a network astray between terminals that lie close together.

Two terminals on either side of a long wall need different potentials all the way round it.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.flows import Graph


def farthest_bends(network: Graph, count: int, pairs: Ints, centres: Floats) -> Floats:
    """For pairs of the `count` terminals, how far from a centre the way between them bends."""
    size = len(network.points)
    graph = sparse.csr_array((np.ones(len(network.edges)), tuple(network.edges.T)), (size, size))
    roots = np.unique(connected_components(graph, directed=False)[1], return_index=True)[1]
    depths, parents, _ = dijkstra(graph, False, roots, return_predecessors=True, min_only=True)
    is_bend = np.bincount(network.edges.ravel(), minlength=size) == 2
    is_bend[:count] = False
    ends, farthest, pair = pairs.copy(), np.zeros(len(pairs)), np.arange(len(pairs))
    # The deeper end of each pair climbs, until the two meet or both are roots.
    while len(pair := pair[(ends[pair, 0] != ends[pair, 1]) & depths[ends[pair]].any(axis=1)]):
        deeper = depths[ends[pair]].argmax(axis=1)
        ends[pair, deeper] = nodes = parents[ends[pair, deeper]]
        distances = np.hypot(*(network.points[nodes] - centres[pair]).T)
        farthest[pair] = np.maximum(farthest[pair], distances * is_bend[nodes])
    return farthest
