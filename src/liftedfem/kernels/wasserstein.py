"""Optimal transport between point masses at a linear cost."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from liftedfem.arrays import Floats, Ints
from liftedfem.kernels.jit import kernel


class Plan(NamedTuple):
    """Pairs of points, the signed mass from each first to its second, and the dual solution.

    The potential is 1-Lipschitz, and Σ masses · potential is the optimal cost.
    """

    edges: Ints
    masses: Floats
    potential: Floats


def optimal_plan(points: Floats, masses: Floats, stop: Callable[[], bool] = lambda: False) -> Plan:
    """Solve the Wasserstein-1 problem between the positive and the negative masses.

    If `stop` says so, the plan serves only some of the points.
    """
    # Paths are shortest when the many look for the few.
    sign = 1 if (masses > 0).sum() >= (masses < 0).sum() else -1
    sources, sinks = np.flatnonzero(sign * masses > 0), np.flatnonzero(sign * masses < 0)
    distances = np.linalg.norm(points[:, None] - points[sinks], axis=2)
    costs, demand = distances[sources], np.abs(masses[sinks])
    plan, heights = np.zeros((len(sinks), len(sources))), np.zeros(len(sinks))
    for source, supply in enumerate(np.abs(masses[sources]).tolist()):
        if stop():
            break
        _serve(costs, source, supply, demand, plan, heights)
    heads, tails = np.nonzero(plan)
    edges = np.column_stack([sources[tails], sinks[heads]])
    return Plan(edges, sign * plan[heads, tails], sign * (distances + heights).min(axis=1))


@kernel
def _serve(
    distances: Floats, start: int, supply: float, demand: Floats, plan: Floats, heights: Floats
) -> None:
    """Add one source to an optimal plan for the sources before it, by successive shortest paths.

    Each source only ever serves sinks at which distance plus height is least, so a path may enter
    a source from any sink that it serves at no cost. The demand is used up.
    """
    sinks = len(demand)
    # A settled sink has its distance in `settled`, and is infinitely far and high for the search.
    reach, settled, raised = np.zeros(sinks), np.zeros(sinks), np.zeros(sinks)
    sender, entry = np.zeros(sinks, np.int64), np.zeros(start, np.int64)
    while supply > 0:
        for j in range(sinks):
            reach[j], settled[j] = distances[start, j] + heights[j], math.inf
            raised[j], sender[j] = heights[j], start
        for i in range(start):
            entry[i] = -1
        while True:
            end, least = -1, math.inf
            for j in range(sinks):
                if reach[j] < least:
                    end, least = j, reach[j]
            if end < 0:
                return  # What is left of the supply is rounding error.
            if demand[end] > 0:
                break
            settled[end], reach[end], raised[end] = least, math.inf, math.inf
            for i in range(start):
                if plan[end, i] > 0 and entry[i] < 0:
                    entry[i] = end
                    offset = least - distances[i, end] - heights[end]
                    for j in range(sinks):
                        value = offset + distances[i, j] + raised[j]
                        if value < reach[j]:
                            reach[j], sender[j] = value, i
        for j in range(sinks):
            heights[j] += max(least - settled[j], 0.0)

        amount, i = min(supply, demand[end]), sender[end]
        while i != start:
            amount, i = min(amount, plan[entry[i], i]), sender[entry[i]]
        supply -= amount
        demand[end] -= amount
        i = sender[end]
        plan[end, i] += amount
        while i != start:
            j = entry[i]
            plan[j, i] -= amount
            i = sender[j]
            plan[j, i] += amount
