"""Binary trees of clusters, by Ward's method in a distance that follows the best network.

Ward's method needs all pairs. So among many terminals, mutually nearest clusters are merged round
by round, each standing for its terminals with one of them, until few enough are left.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import linkage
from scipy.sparse.csgraph import depth_first_order
from scipy.spatial import KDTree

from liftedfem.bounds.rounding import rooted
from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.model.flows import Graph
from liftedfem.runtime.jit import leaf_kernel

_ALONG = 0.7
"""The exponent of the distance along the best network, in the distance that is clustered by."""
_MOST_COMPARED = 1000
"""The most clusters of which all pairs are compared."""
_CANDIDATES = 8
"""Among more, each is compared with so many of the nearest."""
_EAGER = 0.5
"""The share of the clusters, with the nearest partners, that may merge in one round."""


class Distances:
    """A mean of the straight distance and of that along a spanning forest of a network."""

    def __init__(self, network: Graph) -> None:
        self.points, size = network.points, len(network.points)
        links = sparse.csr_array((network.lengths + 1e-300, tuple(network.edges.T)), (size, size))
        depths, parents = rooted(links)
        # The pieces hang from one more root, at the terminals' extent from one another.
        parents, self._depths = np.where(parents < 0, size, parents), np.append(depths, -0.5)
        tree = sparse.csr_array((np.ones(size), (parents, np.arange(size))), (size + 1,) * 2)
        order = depth_first_order(tree, size, return_predecessors=False)[1:]
        self._places = np.argsort(order)
        # Row k has the least depth of the parents of each 2ᵏ consecutive nodes in that order.
        least = [self._depths[parents[order]]]
        while (span := 2 ** (len(least) - 1)) < size:
            least.append(np.minimum(least[-1], np.roll(least[-1], -span)))
        self._least = np.array(least)

    def between(self, first: Ints, second: Ints) -> Floats:
        """For pairs of different nodes."""
        a, b = self._places[first], self._places[second]
        low, high = np.minimum(a, b) + 1, np.maximum(a, b) + 1
        row = np.frexp(high - low)[1] - 1
        meeting = np.minimum(self._least[row, low], self._least[row, high - (1 << row)])
        along = (self._depths[first] + self._depths[second] - 2 * meeting).clip(0)
        straight = np.hypot(*(self.points[first] - self.points[second]).T)
        return straight ** (1 - _ALONG) * along**_ALONG


def clusters(
    distances: Distances, first: int, last: int, check: Callable[[], None]
) -> tuple[Ints, Ints]:
    """The order of some consecutive terminals, and the ranges of their clusters' parts in it.

    Args:
        distances: Between the terminals.
        first, last: The terminals' range.
        check: Is called after each round, and may raise.
    """
    count = made = last - first
    names, members, pairs = np.arange(count), np.arange(first, last), [np.empty((0, 2), np.int64)]
    sizes, centres = np.ones(count), distances.points[members]
    while len(names) > _MOST_COMPARED:
        a, b = _nearest_pairs(distances, members, sizes, centres)
        pairs.append(np.column_stack([names[a], names[b]]))
        names[a], made = made + np.arange(len(a)), made + len(a)
        sizes[a] += sizes[b]
        centres[a] += (centres[b] - centres[a]) * (sizes[b] / sizes[a])[:, None]
        apart = [np.hypot(*(distances.points[members[k]] - centres[a]).T) for k in (a, b)]
        members[a] = np.where(apart[0] <= apart[1], members[a], members[b])
        left = np.delete(np.arange(len(names)), b)
        names, members, sizes, centres = names[left], members[left], sizes[left], centres[left]
        check()
    if len(names) > 1:
        merges = linkage(
            distances.between(*members[np.array(np.triu_indices(len(names), 1))]), "ward"
        )
        pairs.append(
            np.append(names, made + np.arange(len(merges)))[merges[:, :2].astype(np.int64)]
        )
    parts, (starts, lengths) = np.vstack(pairs), np.zeros((2, 2 * count - 1), np.int64)
    _lay_out(parts, starts, lengths)
    ranges = np.column_stack([starts[parts], (starts + lengths)[count:]])
    return first + np.argsort(starts[:count]), first + ranges


def _nearest_pairs(
    distances: Distances, members: Ints, sizes: Floats, centres: Floats
) -> tuple[Ints, Ints]:
    """Disjoint pairs of clusters whose merging adds little to Ward's sum of squares."""
    count = len(members)
    a = np.arange(count).repeat(_CANDIDATES + 1)
    b = KDTree(centres).query(centres, _CANDIDATES + 1)[1].ravel()
    a, b = a[a != b], b[a != b]
    costs = distances.between(members[a], members[b]) ** 2 / (1 / sizes[a] + 1 / sizes[b])
    least = np.full(count, np.inf)
    np.minimum.at(least, a, costs)
    cheap = np.flatnonzero(costs <= np.quantile(least, _EAGER))
    cheap = cheap[np.argsort(costs[cheap], kind="stable")]
    a, b, taken = a[cheap], b[cheap], np.zeros(len(cheap), bool)
    _match(a, b, np.zeros(count, bool), taken)
    return a[taken], b[taken]


@leaf_kernel
def _match(a: Ints, b: Ints, busy: Bools, taken: Bools) -> None:
    """Take each pair in turn, unless one of its clusters is taken or has missed a better one."""
    for k in range(len(a)):
        taken[k] = not (busy[a[k]] or busy[b[k]])
        busy[a[k]] = busy[b[k]] = True


@leaf_kernel
def _lay_out(parts: Ints, starts: Ints, lengths: Ints) -> None:
    """Give each cluster its range in the order of the leaves. Merge k makes cluster count + k."""
    count = len(parts) + 1
    lengths[:count] = 1
    for k in range(count - 1):
        lengths[count + k] = lengths[parts[k, 0]] + lengths[parts[k, 1]]
    for k in range(count - 2, -1, -1):
        starts[parts[k, 0]] = starts[count + k]
        starts[parts[k, 1]] = starts[count + k] + lengths[parts[k, 0]]
