"""Kernels for the constraints |φ(a) − φ(b)| ≤ τ(distance) on pairs of samples of one cell.

All is in single precision. Fields are coefficients (C, 2, G, 2, 8), or samples (C, 2, P). Row a of
`waves` takes coefficients to sample a, so a pair's constraint has the difference of two such rows.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftedfem.bounds.sheets.circle import Singles
from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import helper, inlined, kernel, leaf_kernel
from liftedfem.runtime.lanes import WIDTH, load, maximum, spread, store, total, where_greater


class Active(NamedTuple):
    """The pairs that are projected on.

    Attributes:
        counts: How many each cell has.
        ends: The two samples of each (C, room, 2), the lower first.
        multipliers: Their vectors λ (C, room, 2), and zero past the count.
    """

    counts: Ints
    ends: NDArray[np.int32]
    multipliers: Singles

    def widened(self, room: int) -> "Active":
        """With room for so many pairs in each cell."""
        widths = (0, 0), (0, room - self.ends.shape[1]), (0, 0)
        return Active(self.counts, np.pad(self.ends, widths), np.pad(self.multipliers, widths))


def no_pairs(cells: int) -> Active:
    """Empty lists for so many cells."""
    shape = cells, 0, 2
    return Active(np.zeros(cells, np.int64), np.zeros(shape, np.int32), np.zeros(shape, np.float32))


class Limits(NamedTuple):
    """The limit for each distance, also arranged for blocks of eight samples.

    Attributes:
        plain: For samples that are 0, …, P − 1 places apart in either direction.
        weights: At [j, i, lane], 1 / limit² from that lane of a block to sample i of the block
            that lies j blocks ahead. It is 0 from a sample to itself.
        least: The least limit from a block to the one that lies j blocks ahead.
    """

    plain: Singles
    weights: Singles
    least: Singles


def arranged(limits: Floats) -> Limits:
    """The tables for the given limit at each distance."""
    count = len(limits)
    ahead, sample, lane = np.ogrid[: count // WIDTH // 2 + 1, :WIDTH, :WIDTH]
    table = limits[(ahead * WIDTH + sample - lane) % count]
    weights = np.divide(1, table**2, out=np.zeros_like(table), where=table > 0)
    return Limits(*(part.astype(np.float32) for part in (limits, weights, table.min(axis=(1, 2)))))


@leaf_kernel
def project(
    active: Active,
    waves: Singles,
    limits: Singles,
    norms: Singles,
    fields: Singles,
    sweeps: int,
) -> None:
    """Move z by φ − q, bring q towards the projection of z, and set φ to 2q − z.

    `fields` holds φ, q and z. The projection is Dykstra's over the active pairs, whose rows have
    the squared `norms`. It goes on from the multipliers that it had, which account for z − q.
    """
    counts, ends, multipliers = active
    phi, q, z = fields[0], fields[1], fields[2]
    zero, one = np.float32(0), np.float32(1)
    lanes = waves.size // len(waves) // WIDTH
    for cell in range(len(counts)):
        x, y = 2 * cell * lanes, (2 * cell + 1) * lanes
        for i in range(x, y + lanes):
            move = load(phi, i) - load(q, i)
            store(z, i, load(z, i) + move)
            store(q, i, load(phi, i))
        for _ in range(sweeps if counts[cell] > 1 else 1):
            for t in range(counts[cell]):
                low, high = ends[cell, t, 0], ends[cell, t, 1]
                a, b, norm = low * lanes, high * lanes, norms[high - low]
                x0 = x1 = y0 = y1 = spread(zero)
                for i in range(0, lanes, 2):
                    real = load(waves, a + i) - load(waves, b + i)
                    imag = load(waves, a + i + 1) - load(waves, b + i + 1)
                    x0, x1 = x0 + real * load(q, x + i), x1 + imag * load(q, x + i + 1)
                    y0, y1 = y0 + real * load(q, y + i), y1 + imag * load(q, y + i + 1)
                old_x, old_y = multipliers[cell, t, 0], multipliers[cell, t, 1]
                dx, dy = total(x0 + x1) + norm * old_x, total(y0 + y1) + norm * old_y
                excess = (one - min(limits[high - low] / np.sqrt(dx * dx + dy * dy), one)) / norm
                multipliers[cell, t, 0], multipliers[cell, t, 1] = excess * dx, excess * dy
                dx, dy = multipliers[cell, t, 0] - old_x, multipliers[cell, t, 1] - old_y
                if dx != 0 or dy != 0:
                    for i in range(lanes):
                        row = load(waves, a + i) - load(waves, b + i)
                        store(q, x + i, load(q, x + i) - row * dx)
                        store(q, y + i, load(q, y + i) - row * dy)
        for i in range(x, y + lanes):
            store(phi, i, load(q, i) * np.float32(2) - load(z, i))


@leaf_kernel
def add_rows(active: Active, waves: Singles, field: Singles) -> None:
    """Add each active pair's row, times its multiplier."""
    counts, ends, multipliers = active
    lanes = waves.size // len(waves) // WIDTH
    for cell in range(len(counts)):
        for t in range(counts[cell]):
            a, b = ends[cell, t, 0] * lanes, ends[cell, t, 1] * lanes
            for axis in range(2):
                first, factor = (2 * cell + axis) * lanes, multipliers[cell, t, axis]
                for i in range(lanes):
                    row = load(waves, a + i) - load(waves, b + i)
                    store(field, first + i, load(field, first + i) + row * factor)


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
    _, weights, least = limits
    blocks, bar = len(x) // WIDTH, np.float32(floor)
    _enclose(x, y, discs)
    room = discs[3]
    for block in range(blocks):
        cx, cy, radii = discs[0, block:], discs[1, block:], discs[2, block:]
        x0, y0, radius = cx[0], cy[0], radii[0]
        for j in range(len(least)):
            reach = np.sqrt((cx[j] - x0) ** 2 + (cy[j] - y0) ** 2) + radii[j] + radius
            room[j] = bar * least[j] - reach
        xs, ys = load(x, block), load(y, block)
        top, partner = spread(bar * bar), spread(np.float32(0))
        for j in range(len(least)):
            if room[j] >= 0:
                continue
            first = WIDTH * (block + j - (blocks if block + j >= blocks else 0))
            for i in range(WIDTH):
                b = np.uint64(first + i)
                dx, dy = xs - x[b], ys - y[b]
                square = (dx * dx + dy * dy) * load(weights, j * WIDTH + i)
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
    counts, ends, multipliers = active
    count = samples.shape[2]
    discs, worst = np.empty((4, 2 * count // WIDTH), np.float32), np.empty((2, count), np.float32)
    peaks, bar = np.empty(count, np.int64), np.float32(floor) * np.float32(floor)
    squares, partners = worst[0], worst[1]
    for cell in range(len(samples)):
        size = 0
        for t in range(counts[cell]):
            if multipliers[cell, t, 0] != 0 or multipliers[cell, t, 1] != 0:
                for k in range(2):
                    value, multipliers[cell, t, k] = multipliers[cell, t, k], 0
                    ends[cell, size, k], multipliers[cell, size, k] = ends[cell, t, k], value
                size += 1
        _worst_partners(samples[cell, 0], samples[cell, 1], limits, floor, discs, worst)
        found = 0
        for a in range(count):
            if squares[a] > bar and squares[a - 1] <= squares[a] >= squares[a + 1 - count]:
                peaks[found] = a
                found += 1
        full = size + most
        while found and size < full:
            best = 0
            for k in range(found):
                if squares[peaks[k]] > squares[peaks[best]]:
                    best = k
            a, b = peaks[best], int(partners[peaks[best]])
            found -= 1
            a, b, peaks[best], known = min(a, b), max(a, b), peaks[found], False
            for t in range(size):
                known |= ends[cell, t, 0] == a and ends[cell, t, 1] == b
            if not known:
                ends[cell, size, 0], ends[cell, size, 1] = a, b
                size += 1
        counts[cell] = size


@kernel
def largest_ratio(samples: Singles, limits: Limits, floor: float) -> float:
    """The largest ratio of a pair's difference to its limit on any cell, or else `floor`."""
    count = samples.shape[2]
    discs, worst = np.empty((4, 2 * count // WIDTH), np.float32), np.empty((2, count), np.float32)
    for cell in range(len(samples)):
        _worst_partners(samples[cell, 0], samples[cell, 1], limits, floor, discs, worst)
        for a in range(count):
            if worst[0, a] > np.float32(floor) * np.float32(floor):
                floor = np.sqrt(np.float64(worst[0, a]))
    return floor
