"""The dynamic programme over intervals of consecutive terminals."""

from typing import Any

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import inlined, leaf_kernel
from liftedfem.runtime.lanes import WIDTH, load, minimum, spread, store


@inlined
def rows_of_parts(starts: Ints, extent: int, first: Any, split: Any) -> tuple[Any, Any]:
    """The table's rows for an interval's two parts. The first leaf and the split may be arrays."""
    leaves = starts[1]
    return starts[split] + first, starts[extent - 1 - split] + (first + split + 1) % leaves


@inlined
def _through(cost: float, price: float, away: Any, least: Any) -> Any:
    """The least costs at two rows of points, if they may also be reached from one more."""
    return minimum(cost + price * away[0], least[0]), minimum(cost + price * away[1], least[1])


@leaf_kernel
def extend_intervals(
    distances: Floats,
    prices: Floats,
    extent: int,
    low: int,
    high: int,
    joined: Floats,
    starts: Ints,
    best: Floats,
) -> None:
    """The least cost of a tree that joins each interval of one length to each candidate point.

    Such a tree leads from the point to where the interval first splits, so

        best[whole](x) = min over y and splits of  best[left](y) + best[right](y) + price |x − y|.

    Args:
        distances: Between the candidate points, which fill whole lanes. In single precision.
        prices: τ of each interval's net mass, by its first leaf. Intervals wrap round the end.
        extent: The number of leaves in an interval, minus one.
        low, high: The range of the intervals' first leaves.
        joined: Scratch, indexed by first leaf and candidate.
        starts: For each extent, the row of the table at which its intervals begin.
        best: The table, by interval and candidate. Shorter intervals are filled in.
    """
    width = len(distances) // WIDTH
    for first in range(low, high):
        row = first * width
        for k in range(width):
            store(joined, row + k, np.inf)
        # Two splits at a time keep more of the table on its way from memory.
        for split in range(0, extent, 2):
            left, right = rows_of_parts(starts, extent, first, split)
            left_2, right_2 = rows_of_parts(starts, extent, first, min(split + 1, extent - 1))
            for k in range(width):
                value = load(best, left * width + k) + load(best, right * width + k)
                other = load(best, left_2 * width + k) + load(best, right_2 * width + k)
                store(joined, row + k, minimum(minimum(value, other), load(joined, row + k)))

    # A strip of the distances stays in the cache while all intervals use it, four at a time.
    none = spread(np.float32(np.inf))
    for k in range(0, width, 2):
        m = min(k + 1, width - 1)
        for a in range(low, high, 4):
            b, c, d = min(a + 1, high - 1), min(a + 2, high - 1), min(a + 3, high - 1)
            of_a = of_b = of_c = of_d = none, none
            for y in range(len(distances)):
                away = load(distances, y * width + k), load(distances, y * width + m)
                of_a = _through(joined[a, y], prices[a], away, of_a)
                of_b = _through(joined[b, y], prices[b], away, of_b)
                of_c = _through(joined[c, y], prices[c], away, of_c)
                of_d = _through(joined[d, y], prices[d], away, of_d)
            for first, least in ((a, of_a), (b, of_b), (c, of_c), (d, of_d)):
                store(best, (starts[extent] + first) * width + k, least[0])
                store(best, (starts[extent] + first) * width + m, least[1])
