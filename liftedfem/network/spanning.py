"""The shortest links that connect groups of points."""

import math

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import leaf_kernel


def shortest_links(points: Floats, groups: Ints) -> Ints:
    """The pairs of points that connect all groups with the least length, given each one's group."""
    count = len(groups)
    nearest, gaps = np.zeros(count, np.int64), np.full(count, np.inf)
    _prim(np.ascontiguousarray(points), groups, np.arange(count), gaps, nearest)
    joining = np.flatnonzero(groups != groups[nearest])
    return np.column_stack([joining, nearest[joining]])


@leaf_kernel
def _prim(points: Floats, groups: Ints, waiting: Ints, gaps: Floats, nearest: Ints) -> None:
    """Find the parents in a minimum spanning tree from point 0. Links within a group are free.

    ``waiting`` lists the points that the tree lacks, and ``gaps`` their squared distances from it.
    """
    best = 0
    for left in range(len(groups) - 1, 0, -1):
        node = waiting[best]
        waiting[best], gaps[best] = waiting[left], gaps[left]
        x, y, group, least = points[node, 0], points[node, 1], groups[node], math.inf
        for k in range(left):
            other = waiting[k]
            gap = (points[other, 0] - x) ** 2 + (points[other, 1] - y) ** 2
            gap = -1.0 if groups[other] == group else gap
            if gap < gaps[k]:
                gaps[k], nearest[other] = gap, node
            if gaps[k] < least:
                best, least = k, gaps[k]
