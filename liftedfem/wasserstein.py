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

LARGEST_TOLL, _FAR = 1.9, 5.0
"""A toll is dearer than any way in the unit square, and cheaper than one to a point that far."""

_PAIRS_PER_CALL = 10_000_000
"""The sources that a call goes through, times all points. It takes a tenth of a second at most."""

# The columns of the basis, a tree in which each node has one arc to its parent.
_PARENT, _CHILD, _NEXT, _PREVIOUS, _DEPTH, _FLOW = range(6)


class Plan(NamedTuple):
    """Pairs of points, the signed mass from each first to its second, and the dual solution.

    The potential falls by at most the distance from any source to any sink, and
    Σ masses · potential is the optimal cost, both up to rounding. At the sources it is at most 0.
    """

    edges: Ints
    masses: Floats
    potential: Floats


def optimal_plan(
    points: Floats,
    masses: Floats,
    stop: Callable[[], bool] = lambda: False,
    tolls: Floats | None = None,
) -> Plan:
    """Solve the Wasserstein-1 problem for a unit of mass, between points less than 1.5 apart.

    Args:
        points, masses: The sources, whose masses are positive, and the sinks.
        stop: If it says so, the plan serves only some of the points, and its potential is no use.
        tolls: For each point, the price per mass for leaving mass unmoved. It is 0 for all the
            sources or for all the sinks. Without tolls the masses must balance.
    """
    if tolls is None:
        return _simplex(points, masses, np.full(len(points), np.inf), stop)
    # One more point takes up the surplus. It lies so far off that only tolls lead there.
    count, total = len(points), max(masses.clip(0).sum(), -masses.clip(max=0).sum())
    points, tolls = np.vstack([points, [_FAR, _FAR]]), np.append(tolls.clip(max=LARGEST_TOLL), 0)
    masses = np.append(masses, -masses.sum()) / total
    plan = _simplex(points, masses, tolls, stop)
    moved = np.hypot(*np.subtract(*points[plan.edges.T]).T) < tolls[plan.edges].sum(axis=1)
    return Plan(plan.edges[moved], total * plan.masses[moved], plan.potential[:count])


def _simplex(points: Floats, masses: Floats, tolls: Floats, stop: Callable[[], bool]) -> Plan:
    """The plan for balanced masses, where no way costs more than the tolls at its two ends."""
    # A pivot is cheapest when one of the many looks through the few.
    sign = 1 if (masses > 0).sum() >= (masses < 0).sum() else -1
    order = np.argsort(sign * masses <= 0, kind="stable")
    root, sources = len(order), int((sign * masses > 0).sum())
    x, y = points[order].T.copy()

    # At first all mass goes through an artificial root.
    nodes = np.arange(root)
    basis = np.full((root + 1, 6), -1)
    basis[:root, _PARENT], basis[root, _CHILD] = root, 0
    basis[: root - 1, _NEXT], basis[:root, _PREVIOUS] = nodes[1:], nodes - 1
    basis[:root, _DEPTH] = 0
    basis[:root, _FLOW] = np.ceil(np.abs(masses[order]) / _QUANTUM).clip(1)
    heights = np.append(np.where(nodes < sources, _DETOUR, -_DETOUR), 0)

    rows = np.random.default_rng(0).permutation(sources)
    batches = np.array_split(rows, 1 + sources * root // _PAIRS_PER_CALL)
    given, state = (x, y, tolls[order], sources), (basis, heights, np.empty(root - sources))
    while sum(_improve(*given, batch, *state) for batch in batches if not stop()):
        pass

    used = np.flatnonzero((basis[:root, _PARENT] < root) & (basis[:root, _FLOW] > 0))
    flows = np.where(used < sources, sign, -sign) * _QUANTUM * basis[used, _FLOW]
    edges = order[np.column_stack([used, basis[used, _PARENT]])]
    potential = sign * heights[np.argsort(order)]
    return Plan(edges, flows, potential - potential[masses > 0].max(initial=-2 * _DETOUR))


@leaf_kernel
def _improve(
    x: Floats, y: Floats, tolls: Floats, sources: int, rows: Ints, basis: Ints, heights: Floats,
    prices: Floats,
) -> int:  # fmt: skip
    """Let each of some sources take its most profitable arc into the basis. Counts the pivots.

    The sources come first among the points. Arcs lead from sources, to sinks, so a source's arc
    points up the tree and a sink's points down. Along each, the height falls by its length.
    ``prices`` is scratch, with one place for each sink.
    """
    root, pivots = len(x), 0
    sink_x, sink_y, sink_heights = x[sources:], y[sources:], heights[sources:]
    sink_tolls = tolls[sources:]
    for source in rows:
        here_x, here_y, toll = x[source], y[source], tolls[source]
        for j in range(len(prices)):
            length = math.sqrt((sink_x[j] - here_x) ** 2 + (sink_y[j] - here_y) ** 2)
            prices[j] = min(length, toll + sink_tolls[j]) + sink_heights[j]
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
            length = min(length, tolls[node] + tolls[parent])
            heights[node] = heights[parent] + (length if node < sources else -length)
            basis[node, _DEPTH] = basis[parent, _DEPTH] + 1
            if basis[node, _CHILD] >= 0:
                node = basis[node, _CHILD]
            else:
                while node != top and basis[node, _NEXT] < 0:
                    node = basis[node, _PARENT]
                node = -1 if node == top else basis[node, _NEXT]
    return pivots
