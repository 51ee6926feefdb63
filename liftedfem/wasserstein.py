"""Optimal transport between point masses at a linear cost, by the network simplex method.

Distances are computed as they are needed, so the memory is linear in the number of points.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import leaf_kernel

_QUANTUM = 2.0**-61
"""Flows are whole multiples of this, since the rule that prevents cycling needs exact ties."""

_DETOUR = 1.0
"""The length of each way to and from the root. Two of them are longer than any direct way."""

_ROUNDING = 1e-15
"""The error in a height, for each arc on the way from the root."""

_ROWS_PER_CALL = 1000

# The columns of the basis, a tree in which each node has one arc to its parent.
_PARENT, _CHILD, _NEXT, _PREVIOUS, _DEPTH, _FLOW = range(6)


class Plan(NamedTuple):
    """Pairs of points, the signed mass from each first to its second, and the dual solution.

    The potential falls by at most the distance from any source to any sink, and
    Σ masses · potential is the optimal cost, both up to rounding.
    """

    edges: Ints
    masses: Floats
    potential: Floats


def optimal_plan(points: Floats, masses: Floats, stop: Callable[[], bool] = lambda: False) -> Plan:
    """Solve the Wasserstein-1 problem for a unit of mass, between points less than 2 apart.

    If `stop` says so, the plan serves only some of the points.
    """
    # A pivot is cheapest when one of the many looks through the few.
    sign = 1 if (masses > 0).sum() >= (masses < 0).sum() else -1
    order = np.argsort(sign * masses < 0, kind="stable")
    root, sources = len(order), int((sign * masses > 0).sum())
    x, y = points[order].T.copy()

    # At first all mass goes through an artificial root.
    nodes = np.arange(root)
    basis = np.full((root + 1, 6), -1)
    basis[:root, _PARENT], basis[root, _CHILD] = root, 0
    basis[: root - 1, _NEXT], basis[:root, _PREVIOUS] = nodes[1:], nodes - 1
    basis[:root, _DEPTH] = 0
    basis[:root, _FLOW] = np.ceil(np.abs(masses[order]) / _QUANTUM)
    heights = np.append(np.where(nodes < sources, _DETOUR, -_DETOUR), 0)

    rows = np.random.default_rng(0).permutation(sources)
    batches = np.split(rows, range(_ROWS_PER_CALL, sources, _ROWS_PER_CALL))
    state = basis, heights, np.empty(root - sources)
    while sum(_improve(x, y, sources, batch, *state) for batch in batches if not stop()):
        pass

    used = np.flatnonzero((basis[:root, _PARENT] < root) & (basis[:root, _FLOW] > 0))
    flows = np.where(used < sources, sign, -sign) * _QUANTUM * basis[used, _FLOW]
    edges = order[np.column_stack([used, basis[used, _PARENT]])]
    return Plan(edges, flows, sign * heights[np.argsort(order)])


@leaf_kernel
def _improve(
    x: Floats, y: Floats, sources: int, rows: Ints, basis: Ints, heights: Floats, prices: Floats
) -> int:
    """Let each of some sources take its most profitable arc into the basis. Counts the pivots.

    The sources come first among the points. Arcs lead from sources, to sinks, so a source's arc
    points up the tree and a sink's points down. Along each, the height falls by its length.
    ``prices`` is scratch, with one place for each sink.
    """
    root, pivots = len(x), 0
    sink_x, sink_y, sink_heights = x[sources:], y[sources:], heights[sources:]
    for source in rows:
        here_x, here_y = x[source], y[source]
        for j in range(len(prices)):
            length = math.sqrt((sink_x[j] - here_x) ** 2 + (sink_y[j] - here_y) ** 2)
            prices[j] = length + sink_heights[j]
        sink, least = -1, heights[source] - _ROUNDING * root
        for j in range(len(prices)):
            if prices[j] < least:
                sink, least = sources + j, prices[j]
        if sink < 0:
            continue
        pivots += 1

        # Of the arcs that empty first, the last one round the cycle from its top has to leave.
        a, b, amount, leaving = source, sink, 1 << 62, -1
        while a != b:
            if basis[a, _DEPTH] > basis[b, _DEPTH]:
                flow = basis[a, _FLOW]
                if a < sources and flow < amount:
                    amount, leaving = flow, a
                a = basis[a, _PARENT]
            else:
                if b >= sources and basis[b, _FLOW] <= amount:
                    amount, leaving = basis[b, _FLOW], b
                b = basis[b, _PARENT]
        for side in range(2):
            node, change = (sink, amount) if side else (source, -amount)
            while node != a:
                basis[node, _FLOW] += change if node < sources else -change
                node = basis[node, _PARENT]

        # The part below the leaving arc is turned over, and hangs from the new arc.
        top, above = (source, sink) if leaving < sources else (sink, source)
        node = top
        while above != leaving:
            parent, before, after = basis[node, _PARENT], basis[node, _PREVIOUS], basis[node, _NEXT]
            if before < 0:
                basis[parent, _CHILD] = after
            else:
                basis[before, _NEXT] = after
            if after >= 0:
                basis[after, _PREVIOUS] = before
            after = basis[above, _CHILD]
            if after >= 0:
                basis[after, _PREVIOUS] = node
            basis[node, _PARENT], basis[node, _PREVIOUS], basis[node, _NEXT] = above, -1, after
            basis[above, _CHILD] = node
            basis[node, _FLOW], amount = amount, basis[node, _FLOW]
            node, above = parent, node

        node = top
        while node >= 0:
            parent = basis[node, _PARENT]
            length = math.sqrt((x[node] - x[parent]) ** 2 + (y[node] - y[parent]) ** 2)
            heights[node] = heights[parent] + (length if node < sources else -length)
            basis[node, _DEPTH] = basis[parent, _DEPTH] + 1
            if basis[node, _CHILD] >= 0:
                node = basis[node, _CHILD]
            else:
                while node != top and basis[node, _NEXT] < 0:
                    node = basis[node, _PARENT]
                node = -1 if node == top else basis[node, _NEXT]
    return pivots
