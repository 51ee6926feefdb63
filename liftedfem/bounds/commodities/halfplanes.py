"""A quick look for violated loads, from eight directions at a time.

If one side of a cell has a single group, the worst load takes all groups of the other side whose
gradient lies in a half-plane d·∇V > a. There d points along the load's sum, and a is its ratio
times τ′ of its mass. Repeating those two rules climbs to a local maximum, and needs no sorting.
"""

from typing import Any

import numpy as np

from liftedfem.bounds.commodities.groups import Groups
from liftedfem.model.arrays import Floats
from liftedfem.runtime.jit import helper, inlined, leaf_kernel
from liftedfem.runtime.lanes import (
    WIDTH,
    hypot,
    load,
    maximum,
    spread,
    store,
    where_greater,
    zeros,
)
from liftedfem.runtime.prices import price

SCALES = 3
"""The masses, from the cell's lightest group to all, at whose τ′ the half-planes begin."""
_CLIMBS = 3
_ALIKE = 1e-6
"""The squared distance within which two climbs have found one direction."""
_DROPPED_BITS = 23 - 6
"""The knots of the `tangents_of` τ are the single precision numbers without so many last bits."""
_LIGHTEST = np.float32(2**-36)
_FIRST, _LAST = (int(np.float32(m).view(np.int32)) >> _DROPPED_BITS for m in (_LIGHTEST, 1))
_KNOTS = (np.arange(_FIRST, _LAST + 1, dtype=np.int32) << _DROPPED_BITS).view(np.float32)
_X, _Y, _OFFSET, _RATIO, _MASS, _SLOPE, _BASE = range(0, 7 * SCALES, SCALES)
"""The first rows of these quantities in the `room_to_climb`, which has one for each scale."""


def tangents_of(work: Groups) -> Floats:
    """The slope and the intercept of τ from each knot to the next. A catalogue needs none."""
    tangents = np.zeros((len(_KNOTS) - 1, 2), np.float32)
    if not len(work.capacities):
        _chords(work.prices, _KNOTS.astype(float), tangents)
    return tangents


def room_to_climb() -> Floats:
    """The scratch of `climb`."""
    return zeros(_BASE + SCALES, WIDTH, dtype=np.float32)


@leaf_kernel
def _chords(prices: Floats, knots: Floats, tangents: Floats) -> None:
    for k in range(len(tangents)):
        low = price(prices, knots[k])
        slope = (price(prices, knots[k + 1]) - low) / (knots[k + 1] - knots[k])
        tangents[k, 0], tangents[k, 1] = slope, low - slope * knots[k]


@inlined
def _knot(mass: float) -> np.uint32:
    knot: Any = (np.float32(mass).view(np.int32) >> _DROPPED_BITS) - _FIRST
    return np.uint32(min(max(knot, 0), _LAST - _FIRST - 1))


@helper
def climb(
    work: Groups,
    tangents: Floats,
    directions: Floats,
    phase: float,
    least: float,
    lanes: Floats,
    found: Floats,
) -> int:
    """List the directions of some loads that have more than the least ratio, and count them.

    Args:
        work, tangents: The cell's groups, and the `tangents_of` their τ.
        directions: Where to begin: a row of x and a row of y for each scale.
        phase: Between 0 and 1, shifts the masses at which to begin.
        least: That ratio.
        lanes: The `room_to_climb`.
        found: Room for the directions (2, 8 · `SCALES`).
    """
    groups, lightest = work.groups, 1.0
    for group in range(work.counts[1]):
        lightest = min(lightest, groups[2, group])
    step = np.log(np.float32(lightest)) / np.float32(SCALES)
    for scale in range(SCALES):
        slope = tangents[_knot(np.exp(step * np.float32(scale + phase))), 0]
        store(lanes, _X + scale, load(directions, 2 * scale))
        store(lanes, _Y + scale, load(directions, 2 * scale + 1))
        store(lanes, _OFFSET + scale, slope)

    # The scales take turns, so that the processor has one to work on while another waits.
    for _ in range(_CLIMBS):
        for k in range(SCALES):
            dx, dy, offset = load(lanes, _X + k), load(lanes, _Y + k), load(lanes, _OFFSET + k)
            u = v = mass = spread(np.float32(0))
            for group in range(work.counts[1]):
                x, y = spread(np.float32(groups[0, group])), spread(np.float32(groups[1, group]))
                taken = where_greater(dx * x + dy * y, offset, groups[2, group])
                u, v, mass = u + taken * x, v + taken * y, mass + taken
            length = hypot(u, v) + 1e-30
            store(lanes, _X + k, u / length)
            store(lanes, _Y + k, v / length)
            store(lanes, _RATIO + k, length)
            store(lanes, _MASS + k, maximum(mass, lightest))
        for k in range(SCALES):
            for lane in range(WIDTH):
                knot = _knot(lanes[_MASS + k, lane])
                lanes[_SLOPE + k, lane] = tangents[knot, 0]
                lanes[_BASE + k, lane] = tangents[knot, 1]
        for k in range(SCALES):
            slopes = load(lanes, _SLOPE + k)
            prices = load(lanes, _MASS + k) * slopes + load(lanes, _BASE + k)
            ratios = load(lanes, _RATIO + k) / prices
            store(lanes, _RATIO + k, ratios)
            store(lanes, _OFFSET + k, ratios * slopes)

    count = 0
    for k in range(SCALES):
        for lane in range(WIDTH):
            if lanes[_RATIO + k, lane] > least:
                x, y, new = lanes[_X + k, lane], lanes[_Y + k, lane], True
                for other in range(count):
                    new &= (found[0, other] - x) ** 2 + (found[1, other] - y) ** 2 > _ALIKE
                found[0, count], found[1, count] = x, y
                count += new
    return count
