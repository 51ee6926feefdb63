"""Kernels for the constraints |φ(s) − φ(s + f) + Σ σ_k ∇V_k| ≤ τ(f) of one cell.

Only the joined bound has potentials V, so their arrays have no columns for the sheets alone. All is
in single precision, and s and f are counted in samples. A field φ is given by its coefficients
(C, 2, G, 2, 8), or its samples (C, 2, P). Row s of `waves` takes the coefficients to sample s.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftedfem.bounds.admm import overshoot, update_multiplier
from liftedfem.bounds.sheets.circle import Singles
from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import helper, inlined, kernel, leaf_kernel
from liftedfem.runtime.lanes import WIDTH, load, maximum, spread, store, total, where_greater


class Active(NamedTuple):
    """The constraints that are projected on.

    Attributes:
        counts: How many each cell has.
        pairs: The s and the f of each (C, room, 2).
        loads: Their σ, as factors on the scaled gradients (C, room, ·).
        multipliers: Their vectors λ (C, room, 2), and zero past the count.
    """

    counts: Ints
    pairs: NDArray[np.int32]
    loads: Singles
    multipliers: Singles

    def resized(self, room: int) -> "Active":
        """A copy with room for so many in each cell, which no count may exceed."""
        widths = (0, 0), (0, max(room - self.pairs.shape[1], 0)), (0, 0)
        lists: list[Any] = [np.pad(part[:, :room], widths) for part in self[1:]]
        return Active(self.counts.copy(), *lists)


class Limits(NamedTuple):
    """The limit on the difference of two samples, arranged for blocks of eight samples.

    Attributes:
        factors: At [j, i, lane], 1 / limit² from that lane of a block to sample i of the block
            that lies j blocks ahead. It is 0 from a sample to itself.
        least: The least limit from a block to the one that lies j blocks ahead.
    """

    factors: Singles
    least: Singles


def arranged(limits: Floats) -> Limits:
    """The tables, given the limit for samples that are 0, …, P − 1 places apart."""
    count = len(limits)
    ahead, sample, lane = np.ogrid[: count // WIDTH // 2 + 1, :WIDTH, :WIDTH]
    table = limits[(ahead * WIDTH + sample - lane) % count]
    factors = np.divide(1, table**2, out=np.zeros_like(table), where=table > 0)
    return Limits(*(part.astype(np.float32) for part in (factors, table.min(axis=(1, 2)))))


@inlined
def _add_row(
    active: Active, waves: Singles, cell: int, t: int, x: float, y: float, q: Singles, p: Singles
) -> None:
    """Add a constraint's row times the vector (x, y) to the coefficients q and the gradients p."""
    lanes, more = waves.size // len(waves) // WIDTH, active.loads.shape[2] // WIDTH
    s, f = active.pairs[cell, t, 0], active.pairs[cell, t, 1]
    a, b, first = s * lanes, (s + f) % len(waves) * lanes, (cell * active.loads.shape[1] + t) * more
    for i in range(lanes):
        row, at = load(waves, a + i) - load(waves, b + i), 2 * cell * lanes + i
        store(q, at, load(q, at) + row * x)
        store(q, at + lanes, load(q, at + lanes) + row * y)
    for i in range(more):
        row, at = load(active.loads, first + i), 2 * cell * more + i
        store(p, at, load(p, at) + row * x)
        store(p, at + more, load(p, at + more) + row * y)


@inlined
def _begin(fields: Singles, cell: int, lanes: int) -> None:
    """Start q from z less the old multipliers, which is the field."""
    field, q = fields[0], fields[1]
    for i in range(2 * cell * lanes, 2 * (cell + 1) * lanes):
        store(q, i, load(field, i))


@inlined
def _end(fields: Singles, cell: int, lanes: int) -> None:
    field, q, u = fields[0], fields[1], fields[2]
    for i in range(2 * cell * lanes, 2 * (cell + 1) * lanes):
        store(field, i, update_multiplier(u, i, load(field, i) + load(u, i), load(q, i)))


@leaf_kernel
def project(
    active: Active,
    waves: Singles,
    prices: Singles,
    sheets: Singles,
    gradients: Singles,
    sweeps: int,
) -> None:
    """Project z = field + u on the active constraints, update u, and set the field to q − u.

    `sheets` and `gradients` each hold the field, q and u. The projection is Dykstra's, and goes on
    from the multipliers that it had, which add up to u. `prices` is τ(f).
    """
    counts, pairs, loads, multipliers = active
    q, p = sheets[1], gradients[1]
    lanes, more = waves.size // len(waves) // WIDTH, loads.shape[2] // WIDTH
    for cell in range(len(counts)):
        _begin(sheets, cell, lanes)
        _begin(gradients, cell, more)
        for _ in range(sweeps if counts[cell] > 1 else 1):
            for t in range(counts[cell]):
                s, f = pairs[cell, t, 0], pairs[cell, t, 1]
                a, b = s * lanes, (s + f) % len(waves) * lanes
                xs = ys = squares = spread(np.float32(0))
                for i in range(lanes):
                    row, at = load(waves, a + i) - load(waves, b + i), 2 * cell * lanes + i
                    xs, ys = xs + row * load(q, at), ys + row * load(q, at + lanes)
                    squares = squares + row * row
                for i in range(more):
                    row, at = (
                        load(loads, (cell * loads.shape[1] + t) * more + i),
                        2 * cell * more + i,
                    )
                    xs, ys = xs + row * load(p, at), ys + row * load(p, at + more)
                    squares = squares + row * row
                norm, old_x, old_y = (
                    total(squares),
                    multipliers[cell, t, 0],
                    multipliers[cell, t, 1],
                )
                x, y = total(xs) + norm * old_x, total(ys) + norm * old_y
                share = overshoot(x, y, prices[f]) / norm
                multipliers[cell, t, 0], multipliers[cell, t, 1] = share * x, share * y
                if share > 0 or old_x != 0 or old_y != 0:
                    _add_row(active, waves, cell, t, old_x - share * x, old_y - share * y, q, p)
        _end(sheets, cell, lanes)
        _end(gradients, cell, more)


@leaf_kernel
def add_rows(active: Active, waves: Singles, sheets: Singles, gradients: Singles) -> None:
    """Add each active constraint's row, times its multiplier."""
    for cell in range(len(active.counts)):
        for t in range(active.counts[cell]):
            x, y = active.multipliers[cell, t, 0], active.multipliers[cell, t, 1]
            _add_row(active, waves, cell, t, x, y, sheets, gradients)


@helper
def drop_idle(active: Active, cell: int) -> None:
    """Keep only those of a cell's constraints that have a multiplier."""
    counts, pairs, loads, multipliers = active
    size = 0
    for t in range(counts[cell]):
        if multipliers[cell, t, 0] != 0 or multipliers[cell, t, 1] != 0:
            for k in range(2):
                value, multipliers[cell, t, k] = multipliers[cell, t, k], 0
                pairs[cell, size, k], multipliers[cell, size, k] = pairs[cell, t, k], value
            for k in range(loads.shape[2]):
                loads[cell, size, k] = loads[cell, t, k]
            size += 1
    counts[cell] = size


@helper
def add_new(active: Active, cell: int, s: int, f: Any) -> None:
    """List a constraint whose load stands just past the count, unless it is listed already."""
    counts, pairs, loads, _ = active
    size = counts[cell]
    for t in range(size):
        same = pairs[cell, t, 0] == s and pairs[cell, t, 1] == f
        for k in range(loads.shape[2] if same else 0):
            same &= loads[cell, t, k] == loads[cell, size, k]
        if same:
            return
    pairs[cell, size, 0], pairs[cell, size, 1], counts[cell] = s, f, size + 1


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
    discs, worst = np.empty((4, 2 * count // WIDTH), np.float32), np.empty((2, count), np.float32)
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
    discs, worst = np.empty((4, 2 * count // WIDTH), np.float32), np.empty((2, count), np.float32)
    for cell in range(len(samples)):
        _worst_partners(samples[cell, 0], samples[cell, 1], limits, floor, discs, worst)
        for a in range(count):
            if worst[0, a] > np.float32(floor) * np.float32(floor):
                floor = np.sqrt(np.float64(worst[0, a]))
    return floor
