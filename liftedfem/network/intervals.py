"""The dynamic programme over intervals of consecutive terminals."""

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.runtime.jit import leaf_kernel


@leaf_kernel
def extend_intervals(
    distances: Floats, weights: Floats, extent: int, joined: Floats, best: Floats
) -> None:
    """The least cost of a tree that joins each interval of one length to each candidate point.

    Such a tree leads from the point to where the interval first splits, so

        best[whole](x) = min over y and splits of  best[left](y) + best[right](y) + weight |x − y|.

    Args:
        distances: Between the candidate points, in single precision.
        weights: τ of each interval's net mass, by its first leaf. Intervals wrap round the end.
        extent: The number of leaves in an interval, minus one.
        joined: Scratch, with one place for each candidate.
        best: Indexed by extent, first leaf and candidate. Shorter intervals are filled in.
    """
    count, candidates = best.shape[1], len(distances)
    for first in range(len(weights)):
        for x in range(candidates):
            joined[x] = np.inf
        for split in range(extent):
            left, right = best[split, first], best[extent - 1 - split, (first + split + 1) % count]
            for x in range(candidates):
                value = left[x] + right[x]
                joined[x] = value if value < joined[x] else joined[x]

        row, weight, lowest = best[extent, first], weights[first], 0
        for x in range(candidates):
            if joined[x] < joined[lowest]:
                lowest = x
        here, away = joined[lowest], distances[lowest]
        for x in range(candidates):
            row[x] = here + weight * away[x]
        for y in range(candidates):
            # By the triangle inequality, a point that is itself best reached from elsewhere
            # is no better start for any other.
            if joined[y] < row[y]:
                here, away = joined[y], distances[y]
                for x in range(candidates):
                    value = here + weight * away[x]
                    row[x] = value if value < row[x] else row[x]
