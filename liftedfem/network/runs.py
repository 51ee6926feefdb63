"""The dynamic programme over runs of consecutive terminals."""

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.runtime.jit import kernel


@kernel
def extend_runs(distances: Floats, weights: Floats, extent: int, best: Floats) -> None:
    """The cost of the cheapest tree that joins each run of one length to each candidate point.

    Such a tree leads from the point to where the run first splits, so

        best[run](x) = min over y and splits of  best[left](y) + best[right](y) + weight |x − y|.

    Args:
        distances: Between the candidate points, in single precision.
        weights: τ of each run's net mass, by its first leaf. Runs wrap round the end.
        extent: The number of leaves in a run, minus one.
        best: Indexed by extent, first leaf and candidate. Shorter runs are filled in already.
    """
    count, candidates = best.shape[1], len(distances)
    joined = np.zeros(candidates, np.float32)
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
            # By the triangle inequality, a point that is itself served from elsewhere serves no
            # other point better.
            if joined[y] < row[y]:
                here, away = joined[y], distances[y]
                for x in range(candidates):
                    value = here + weight * away[x]
                    row[x] = value if value < row[x] else row[x]
