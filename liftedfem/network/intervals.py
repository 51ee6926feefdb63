"""The dynamic programme over intervals of consecutive terminals."""

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.runtime.jit import leaf_kernel
from liftedfem.runtime.lanes import WIDTH, load, minimum, store


@leaf_kernel
def extend_intervals(
    distances: Floats,
    weights: Floats,
    extent: int,
    low: int,
    high: int,
    joined: Floats,
    best: Floats,
) -> None:
    """The least cost of a tree that joins each interval of one length to each candidate point.

    Such a tree leads from the point to where the interval first splits, so

        best[whole](x) = min over y and splits of  best[left](y) + best[right](y) + weight |x − y|.

    Args:
        distances: Between the candidate points, which fill whole lanes. In single precision.
        weights: τ of each interval's net mass, by its first leaf. Intervals wrap round the end.
        extent: The number of leaves in an interval, minus one.
        low, high: The range of the intervals' first leaves.
        joined: Scratch, with one place for each candidate.
        best: Indexed by extent, first leaf and candidate. Shorter intervals are filled in.
    """
    count, width = best.shape[1], len(distances) // WIDTH
    for first in range(low, high):
        for k in range(width):
            store(joined, k, np.inf)
        for split in range(extent):
            left = (split * count + first) * width
            right = ((extent - 1 - split) * count + (first + split + 1) % count) * width
            for k in range(width):
                value = load(best, left + k) + load(best, right + k)
                store(joined, k, minimum(value, load(joined, k)))

        row, weight, lowest = best[extent, first], weights[first], 0
        for x in range(len(joined)):
            if joined[x] < joined[lowest]:
                lowest = x
        here = joined[lowest]
        for k in range(width):
            store(row, k, here + weight * load(distances, lowest * width + k))
        for y in range(len(joined)):
            # By the triangle inequality, a point that is itself best reached from elsewhere
            # is no better start for any other.
            here = joined[y]
            if here < row[y]:
                for k in range(width):
                    value = here + weight * load(distances, y * width + k)
                    store(row, k, minimum(value, load(row, k)))
