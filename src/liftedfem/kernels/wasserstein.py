"""Optimal transport between point masses at a linear cost."""

import math

import numpy as np

from liftedfem.arrays import Floats
from liftedfem.kernels.jit import kernel


def optimal_plan(points: Floats, masses: Floats) -> tuple[Floats, Floats]:
    """Solve the Wasserstein-1 problem between the positive and the negative masses.

    Returns:
        The mass that each sink (row) takes from each source (column), and the sinks' potentials g.
        With f(x) = min over sinks of |x − sink| + g, the optimal cost is Σ masses · f(points).
    """
    sources, sinks = masses > 0, masses < 0
    distances = np.linalg.norm(points[sources, None] - points[sinks], axis=2)
    plan, potentials = np.zeros(distances.shape[::-1]), np.zeros(sinks.sum())
    _augment(distances, masses[sources], -masses[sinks], plan, potentials)
    return plan, potentials


@kernel
def _augment(
    distances: Floats, supply: Floats, demand: Floats, plan: Floats, potentials: Floats
) -> None:
    """Minimise Σ plan · distances with the given marginals, by successive shortest paths.

    Each source only ever serves sinks at which distance plus potential is least, so a path may
    enter a source from any sink that it serves at no cost. Supply and demand are used up.
    """
    sources, sinks = distances.shape
    reach, settled = np.zeros(sinks), np.zeros(sinks, np.int64)
    sender, entry = np.zeros(sinks, np.int64), np.zeros(sources, np.int64)
    for start in range(sources):
        while supply[start] > 0:
            for j in range(sinks):
                reach[j], settled[j], sender[j] = distances[start, j] + potentials[j], 0, start
            for i in range(sources):
                entry[i] = -1
            entry[start] = sinks
            while True:
                end, least = -1, math.inf
                for j in range(sinks):
                    if reach[j] < least and not settled[j]:
                        end, least = j, reach[j]
                if end < 0:
                    return  # What is left of the supply is rounding error.
                if demand[end] > 0:
                    break
                settled[end] = 1
                for i in range(start):
                    if plan[end, i] > 0 and entry[i] < 0:
                        entry[i] = end
                        offset = least - distances[i, end] - potentials[end]
                        for j in range(sinks):
                            value = offset + distances[i, j] + potentials[j]
                            if value < reach[j] and not settled[j]:
                                reach[j], sender[j] = value, i
            for j in range(sinks):
                if settled[j]:
                    potentials[j] += least - reach[j]

            amount, i = min(supply[start], demand[end]), sender[end]
            while i != start:
                amount, i = min(amount, plan[entry[i], i]), sender[entry[i]]
            supply[start] -= amount
            demand[end] -= amount
            i = sender[end]
            plan[end, i] += amount
            while i != start:
                j = entry[i]
                plan[j, i] -= amount
                i = sender[j]
                plan[j, i] += amount
