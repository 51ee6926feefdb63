"""The primal step of the lifted solve, on columns that fall from 1 to 0.

Column i holds the unknowns ``starts[i]`` to ``starts[i + 1]``. Those from ``free[i, 0]`` to
``free[i, 1]`` may move; the ones below are 1 and the ones above are 0.
"""

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import kernel


@kernel
def descend(
    free: Ints,
    steps: Floats,
    pull: Floats,
    relaxation: float,
    v: Floats,
    reflected: Floats,
) -> None:
    """Find the non-increasing w in [0, 1] that is nearest to v − steps·pull.

    Distances are weighted by 1/steps. Then ``reflected`` = 2w − v, and v moves ``relaxation``
    times its way to w.
    """
    longest = np.int64(0)
    for i in range(len(free)):
        longest = max(longest, np.int64(free[i, 1] - free[i, 0]))
    sums, weights, ends = np.empty(longest), np.empty(longest), np.empty(longest, np.int64)
    for i in range(len(free)):
        first, last = free[i, 0], free[i, 1]
        previous, ordered = 1.0, True
        for a in range(first, last):
            w = min(1.0, max(0.0, v[a] - steps[a] * pull[a]))
            ordered &= w <= previous
            reflected[a] = previous = w
        if not ordered:
            # Pool adjacent violators. Clipping has to come after that.
            pools = 0
            for a in range(first, last):
                weight = 1 / steps[a]
                total = weight * v[a] - pull[a]
                while pools and total * weights[pools - 1] > sums[pools - 1] * weight:
                    pools -= 1
                    total += sums[pools]
                    weight += weights[pools]
                sums[pools], weights[pools], ends[pools] = total, weight, a + 1
                pools += 1
            begin = np.int64(first)
            for pool in range(pools):
                w = min(1.0, max(0.0, sums[pool] / weights[pool]))
                for a in range(begin, ends[pool]):
                    reflected[a] = w
                begin = ends[pool]
        for a in range(first, last):
            change = reflected[a] - v[a]
            reflected[a] += change
            v[a] += relaxation * change


@kernel
def largest_gain(starts: Ints, free: Ints, pull: Floats) -> float:
    """The maximum of −v·pull over all admissible v: per column, its best partial sum."""
    gain = 0.0
    for i in range(len(free)):
        for a in range(starts[i], free[i, 0]):
            gain -= pull[a]
        best = partial = 0.0
        for a in range(free[i, 0], free[i, 1]):
            partial -= pull[a]
            best = max(best, partial)
        gain += best
    return gain
