"""A quick look for violated loads, from eight directions at once.

If one side of a cell has a single group, the worst load takes all groups of the other side whose
gradient lies in a half-plane d·∇V > a. There d points along the load's sum, and a is its ratio
times τ′ of its mass. Repeating those two rules climbs to a local maximum, and needs no sorting.
"""

import numpy as np

from liftedfem.bounds.commodities.groups import Groups
from liftedfem.model.arrays import Floats
from liftedfem.runtime.jit import helper
from liftedfem.runtime.lanes import WIDTH, hypot, load, spread, store, where_greater
from liftedfem.runtime.prices import price

SCALES = 3
"""The masses, from the cell's lightest group to all, at whose τ′ the half-planes begin."""
_CLIMBS = 3
_CHORD = 1.05
"""τ′ at a mass is taken from the chord to this multiple of it."""
_HOPELESS = 0.8
"""A climb ends once all its ratios are lower."""
_ALIKE = 1e-6
"""The squared distance within which two climbs have found one direction."""
_X, _Y, _OFFSET, _MASS, _RATIO = range(5)


@helper
def climb(
    work: Groups, directions: Floats, phase: float, least: float, lanes: Floats, found: Floats
) -> int:
    """List the directions of some loads that have more than the least ratio, and count them.

    Args:
        work: The cell's groups.
        directions: Where to begin (2, 8).
        phase: Between 0 and 1, shifts the masses at which to begin.
        least: That ratio.
        lanes: Room (5, 8).
        found: Room for the directions (2, 8 · `SCALES`).
    """
    groups, prices, count, last = work.groups, work.prices, 0, -1.0
    lightest = 1.0
    for group in range(work.counts[1]):
        lightest = min(lightest, groups[2, group])
    factor = lightest ** (1 / SCALES)
    start = factor**phase / _CHORD
    for _ in range(SCALES):
        slope = (price(prices, start * _CHORD) - price(prices, start)) / (start * (_CHORD - 1))
        start *= factor
        if abs(slope - last) <= 1e-3 * slope:
            continue
        dx, dy = load(directions, 0), load(directions, 1)
        offset, last = spread(np.float32(slope)), slope
        for _ in range(_CLIMBS):
            u = v = mass = spread(np.float32(0))
            for group in range(work.counts[1]):
                x, y = groups[0, group], groups[1, group]
                taken = where_greater(dx * x + dy * y, offset, groups[2, group])
                u, v, mass = u + taken * x, v + taken * y, mass + taken
            length = hypot(u, v) + 1e-30
            dx, dy, best = u / length, v / length, 0.0
            store(lanes, _MASS, mass)
            store(lanes, _RATIO, length)
            for lane in range(WIDTH):
                carried = max(np.float64(lanes[_MASS, lane]), lightest)
                tau = price(prices, carried)
                lanes[_RATIO, lane] = ratio = lanes[_RATIO, lane] / tau
                rise = tau - price(prices, carried / _CHORD)
                lanes[_OFFSET, lane] = ratio * rise / (carried * (1 - 1 / _CHORD))
                best = max(best, ratio)
            offset = load(lanes, _OFFSET)
            if best < _HOPELESS:
                break
        store(lanes, _X, dx)
        store(lanes, _Y, dy)
        for lane in range(WIDTH):
            if lanes[_RATIO, lane] > least:
                x, y, new = lanes[_X, lane], lanes[_Y, lane], True
                for k in range(count):
                    new &= (found[0, k] - x) ** 2 + (found[1, k] - y) ** 2 > _ALIKE
                found[0, count], found[1, count] = x, y
                count += new
    return count
