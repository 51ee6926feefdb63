"""The search for pairs of samples of one cell that violate |φ(s) − φ(s + f)| ≤ τ(f).

Fields are samples (C, 2, P) in single precision.
"""

from typing import NamedTuple

import numpy as np

from liftedfem.bounds.sheets.circle import Singles
from liftedfem.bounds.sheets.constraints import Active, add_new, drop_idle
from liftedfem.model.arrays import Floats
from liftedfem.runtime.jit import helper, inlined, kernel
from liftedfem.runtime.lanes import (
    WIDTH,
    any_greater,
    hypot,
    load,
    maximum,
    spread,
    store,
    where_greater,
)


class Limits(NamedTuple):
    """The limit on the difference of two samples, arranged for blocks of eight samples.

    Attributes:
        factors: At [j, i, lane], 1 / limit² from that lane of a block to sample i of the block
            that lies j blocks ahead. It is 0 from a sample to itself.
        least: The least limit from a block to the one that lies j blocks ahead. It is filled up
            with ∞ to whole lanes.
    """

    factors: Singles
    least: Singles


def arranged(limits: Floats) -> Limits:
    """The tables, given the limit for samples that are 0, …, P − 1 places apart."""
    count = len(limits)
    ahead, sample, lane = np.ogrid[: count // WIDTH // 2 + 1, :WIDTH, :WIDTH]
    table = limits[(ahead * WIDTH + sample - lane) % count]
    factors = np.divide(1, table**2, out=np.zeros_like(table), where=table > 0)
    least = np.pad(table.min(axis=(1, 2)), (0, -len(table) % WIDTH), constant_values=np.inf)
    return Limits(factors.astype(np.float32), least.astype(np.float32))


@inlined
def _enclose(x: Singles, y: Singles, discs: Singles) -> None:
    """The centre and radius of a disc round each block of samples, listed twice over."""
    blocks = len(x) // WIDTH
    for block in range(blocks):
        first = block * WIDTH
        cx = (x[first] + x[first + WIDTH - 1]) * np.float32(0.5)
        cy = (y[first] + y[first + WIDTH - 1]) * np.float32(0.5)
        square = np.float32(0)
        for a in range(first, first + WIDTH):
            square = max(square, (x[a] - cx) ** 2 + (y[a] - cy) ** 2)
        for place in (block, block + blocks):
            discs[0, place], discs[1, place], discs[2, place] = cx, cy, np.sqrt(square)


@helper
def _worst_partners(
    x: Singles, y: Singles, limits: Limits, floor: float, discs: Singles, worst: Singles
) -> None:
    """For each sample, the largest squared ratio to any in the half circle ahead, and with which.

    These are the rows of `worst`. Ratios below `floor` count as `floor`, and two blocks are passed
    over if their discs show that they have no others.
    """
    factors, least = limits
    blocks, bar = len(x) // WIDTH, np.float32(floor)
    _enclose(x, y, discs)
    room = discs[3]
    for block in range(blocks):
        cx, cy, radii = discs[0, block:], discs[1, block:], discs[2, block:]
        xs, ys = load(x, block), load(y, block)
        top, partner = spread(bar * bar), spread(np.float32(0))
        for group in range(len(least) // WIDTH):
            allowed = load(least, group) * bar - load(radii, group) - radii[0]
            reach = hypot(load(cx, group) - cx[0], load(cy, group) - cy[0])
            if not any_greater(reach, allowed):
                continue
            store(room, 0, allowed - reach)
            for j in range(group * WIDTH, (group + 1) * WIDTH):
                if not room[j % WIDTH] < 0:
                    continue
                first = WIDTH * (block + j - (blocks if block + j >= blocks else 0))
                for i in range(WIDTH):
                    b = np.uint64(first + i)
                    dx, dy = xs - x[b], ys - y[b]
                    square = (dx * dx + dy * dy) * load(factors, j * WIDTH + i)
                    partner = partner + where_greater(square, top, np.float32(b) - partner)
                    top = maximum(square, top)
        store(worst, block, top)
        store(worst, blocks + block, partner)


@kernel
def screen(active: Active, samples: Singles, limits: Limits, floor: float, most: int) -> None:
    """Keep the pairs with a multiplier, and add the worst others that are above the floor.

    Neighbouring samples say nearly the same, so only local maxima count, and at most `most` per
    cell. `active` has room for those.
    """
    count = samples.shape[2]
    discs, worst = (
        np.zeros((4, 2 * count // WIDTH + WIDTH), np.float32),
        np.empty((2, count), np.float32),
    )
    peaks, bar = np.empty(count, np.int64), np.float32(floor) * np.float32(floor)
    squares, partners = worst[0], worst[1]
    for cell in range(len(samples)):
        drop_idle(active, cell)
        _worst_partners(samples[cell, 0], samples[cell, 1], limits, floor, discs, worst)
        found = 0
        for a in range(count):
            if squares[a] > bar and squares[a - 1] <= squares[a] >= squares[a + 1 - count]:
                peaks[found] = a
                found += 1
        full = active.counts[cell] + most
        while found and active.counts[cell] < full:
            best = 0
            for k in range(found):
                if squares[peaks[k]] > squares[peaks[best]]:
                    best = k
            a, b = peaks[best], int(partners[peaks[best]])
            found -= 1
            peaks[best] = peaks[found]
            # A pair begins at the sample from which the other is at most half the circle ahead.
            low, f = min(a, b), abs(a - b)
            if 2 * f > count:
                low, f = low + f, count - f
            add_new(active, cell, low, f)


@kernel
def largest_ratio(samples: Singles, limits: Limits, floor: float) -> float:
    """The largest ratio of a pair's difference to its limit on any cell, or else `floor`."""
    count = samples.shape[2]
    discs, worst = (
        np.zeros((4, 2 * count // WIDTH + WIDTH), np.float32),
        np.empty((2, count), np.float32),
    )
    for cell in range(len(samples)):
        _worst_partners(samples[cell, 0], samples[cell, 1], limits, floor, discs, worst)
        for a in range(count):
            if worst[0, a] > np.float32(floor) * np.float32(floor):
                floor = np.sqrt(np.float64(worst[0, a]))
    return floor
