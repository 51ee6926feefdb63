"""Neighbours in the plane, and the shortest links that connect groups of points."""

import numpy as np
from scipy.sparse import csgraph, csr_array

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.ground import constrained_delaunay

_FAR_CORNERS = 30 * np.array([[-1.0, -1.0], [1.0, -1.0], [0.0, 1.0]])
_JOGGLE = 1e-9


def neighbours(points: Floats) -> Ints:
    """The pairs of Delaunay neighbours among points at unit scale, both ways round and sorted.

    Three far corners give the triangulation an area when the points lie on a line, and a joggle
    separates those that coincide. The corners are then left out.
    """
    count = len(points)
    joggled = points + np.random.default_rng(0).uniform(-_JOGGLE, _JOGGLE, points.shape)
    framed = np.vstack([joggled, points.mean(axis=0) + _FAR_CORNERS])
    cells = constrained_delaunay(framed, count + np.array([[0, 1], [1, 2], [2, 0]]))
    pairs = np.column_stack([cells.ravel(), np.roll(cells, 1, axis=1).ravel()])
    return np.column_stack(np.divmod(np.sort(pairs[pairs.max(axis=1) < count] @ [count, 1]), count))


def shortest_links(pairs: Ints, lengths: Floats) -> Ints:
    """Which of some pairs of nodes make up a minimum spanning forest. Pairs may be repeated."""
    count, rising = int(pairs.max(initial=0)) + 1, np.argsort(lengths, kind="stable")
    ranks = np.unique(np.sort(pairs[rising]) @ [count, 1], return_index=True)[1]
    graph = csr_array((ranks + 1.0, pairs[rising[ranks]].T.astype(np.int32)), (count, count))
    return rising[csgraph.minimum_spanning_tree(graph).data.astype(np.int64) - 1]
