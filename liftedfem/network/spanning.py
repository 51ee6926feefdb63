"""The shortest links that connect groups of points."""

import math

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import kernel


def shortest_links(points: Floats, groups: Ints) -> Ints:
    """The pairs of points that connect all groups with the least length, given each one's group."""
    nearest = _prim(np.ascontiguousarray(points), groups)
    joining = np.flatnonzero(groups != groups[nearest])
    return np.column_stack([joining, nearest[joining]])


@kernel
def _prim(points: Floats, groups: Ints) -> Ints:
    """The parents in a minimum spanning tree from point 0, where links within a group are free."""
    count = len(groups)
    nearest, waiting, gaps = np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros(count)
    for k in range(count):
        waiting[k], gaps[k] = k, math.inf
    best = 0
    for left in range(count - 1, 0, -1):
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
    return nearest
