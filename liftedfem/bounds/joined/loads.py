"""Kernels for the constraints |φ(s) − φ(s + f) + Σ σ_k ∇V_k| ≤ τ(f) of one cell.

A cell's field (2, M) holds, for either axis, the coefficients of φ and then the scaled gradients
of V, with zeros up to a multiple of eight. A constraint is a row of that length. Masses are counted
in steps between samples, and all is in single precision.
"""

from typing import NamedTuple

import numpy as np

from liftedfem.bounds.sheets.circle import Singles
from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import kernel
from liftedfem.runtime.lanes import WIDTH, load, maximum, spread, store, total
from liftedfem.verify.joined import DIRECTIONS

_COARSE, _FINE = DIRECTIONS[0], DIRECTIONS[-1]


class Tables(NamedTuple):
    """What all cells' constraints are made of.

    Attributes:
        waves: Row a takes the coefficients to sample a.
        sizes: Each terminal's mass, rounded up. The sources come first.
        sources: How many they are.
        scales: Per terminal, the entry of a row for each step of its mass.
        limits: The cost of 0, 1, … steps, as far as a load can go.
    """

    waves: Singles
    sizes: Ints
    sources: int
    scales: Singles
    limits: Singles


class Listed(NamedTuple):
    """The constraints that are projected on.

    Attributes:
        counts: How many each cell has.
        rows: Their rows (C, room, M).
        masses: Their f (C, room).
        multipliers: Their vectors λ (C, room, 2), and zero past the count.
    """

    counts: Ints
    rows: Singles
    masses: Ints
    multipliers: Singles

    def resized(self, room: int) -> "Listed":
        """A copy with room for so many in each cell, which no count may exceed."""
        kept, parts = min(room, self.masses.shape[1]), []
        for part in self[1:]:
            parts.append(np.zeros((len(part), room, *part.shape[2:]), part.dtype))
            parts[-1][:, :kept] = part[:, :kept]
        return Listed(self.counts.copy(), *parts)


@kernel
def project(listed: Listed, limits: Singles, fields: Singles, sweeps: int) -> None:
    """Move z by the field less q, bring q towards z's projection, and set the field to 2q − z.

    `fields` holds these three. The projection is Dykstra's over the listed rows. It goes on from
    the multipliers that it had, which account for z − q.
    """
    counts, rows, masses, multipliers = listed
    field, q, z = fields[0], fields[1], fields[2]
    zero, one, room, lanes = np.float32(0), np.float32(1), rows.shape[1], rows.shape[2] // WIDTH
    for cell in range(len(counts)):
        x, y = 2 * cell * lanes, (2 * cell + 1) * lanes
        for i in range(x, y + lanes):
            store(z, i, load(z, i) + load(field, i) - load(q, i))
            store(q, i, load(field, i))
        for _ in range(sweeps if counts[cell] > 1 else 1):
            for t in range(counts[cell]):
                first = (cell * room + t) * lanes
                xs = ys = squares = spread(zero)
                for i in range(lanes):
                    row = load(rows, first + i)
                    xs, ys = xs + row * load(q, x + i), ys + row * load(q, y + i)
                    squares = squares + row * row
                norm, old_x, old_y = (
                    total(squares),
                    multipliers[cell, t, 0],
                    multipliers[cell, t, 1],
                )
                dx, dy = total(xs) + norm * old_x, total(ys) + norm * old_y
                excess = (
                    one - min(limits[masses[cell, t]] / np.sqrt(dx * dx + dy * dy), one)
                ) / norm
                multipliers[cell, t, 0], multipliers[cell, t, 1] = excess * dx, excess * dy
                dx, dy = excess * dx - old_x, excess * dy - old_y
                for i in range(lanes if dx != 0 or dy != 0 else 0):
                    store(q, x + i, load(q, x + i) - load(rows, first + i) * dx)
                    store(q, y + i, load(q, y + i) - load(rows, first + i) * dy)
        for i in range(x, y + lanes):
            store(field, i, load(q, i) * np.float32(2) - load(z, i))


class _Look(NamedTuple):
    """A cell as seen from eight directions, which are the columns.

    Attributes:
        axes: The directions' x and y.
        heights: The samples' components, listed twice over.
        falls: The largest fall of these over 0, …, P − 1 places.
        ratios: The largest ratio for loads of 0, 1, … steps.
        slopes: The gradients' components per step. Here and below, the directions are the rows.
        order: The terminals of either side by falling slope.
    """

    axes: Singles
    heights: Singles
    falls: Singles
    ratios: Singles
    slopes: Singles
    order: Ints


def blank_look(tables: Tables) -> _Look:
    """The scratch space of `screen` and `largest_ratio`."""
    samples, count = len(tables.waves), len(tables.sizes)
    lengths = 2, 2 * samples, samples, len(tables.limits)
    axes, heights, falls, ratios = (np.zeros((length, WIDTH), np.float32) for length in lengths)
    order = np.tile(np.arange(count), (WIDTH, 1))
    return _Look(axes, heights, falls, ratios, np.zeros((WIDTH, count), np.float32), order)


@kernel
def _view(samples: Singles, field: Singles, tables: Tables, angles: Floats, look: _Look) -> None:
    """Fill `look` for one cell and eight directions."""
    waves, sizes, sources, scales, limits = tables
    axes, heights, falls, ratios, slopes, order = look
    count, first, most = samples.shape[1], waves.shape[1], len(limits) - 1
    for lane in range(WIDTH):
        axes[0, lane], axes[1, lane] = np.cos(angles[lane]), np.sin(angles[lane])
    for a in range(count):
        store(heights, a, load(axes, 0) * samples[0, a] + load(axes, 1) * samples[1, a])
        store(heights, count + a, load(heights, a))
    for d in range(1, count // 2 + 1):
        down = up = spread(np.float32(0))
        for a in range(count):
            down = maximum(down, load(heights, a) - load(heights, a + d))
            up = maximum(up, load(heights, a + d) - load(heights, a))
        store(falls, d, down)
        store(falls, count - d, up)
    for f in range(1, most + 1):
        store(ratios, f, load(falls, f % count))
    for lane in range(WIDTH):
        x, y = axes[0, lane], axes[1, lane]
        for k in range(len(sizes)):
            slopes[lane, k] = (x * field[0, first + k] + y * field[1, first + k]) * scales[k]
        for low, high in ((0, sources), (sources, len(sizes))):
            # Sorting by insertion is quick, since the last cell's order is nearly right.
            for place in range(low + 1, high):
                k, i = order[lane, place], place
                while i > low and slopes[lane, order[lane, i - 1]] < slopes[lane, k]:
                    order[lane, i] = order[lane, i - 1]
                    i -= 1
                order[lane, i] = k
            f, climbed = 0, np.float32(0)
            for place in range(low, high):
                k = order[lane, place]
                for _ in range(min(sizes[k], most - f)):
                    f, climbed = f + 1, climbed + slopes[lane, k]
                    ratios[f, lane] += climbed
    for f in range(1, most + 1):
        store(ratios, f, load(ratios, f) / limits[f])


@kernel
def _add(listed: Listed, cell: int, tables: Tables, look: _Look, lane: int, f: int) -> None:
    """List the worst constraint of that direction and mass, unless it is listed already."""
    waves, sizes, sources, scales, _ = tables
    counts, rows, masses, _ = listed
    heights, size, (count, first) = look.heights, counts[cell], waves.shape
    start, d = 0, f % count
    for a in range(count):
        if (
            heights[a, lane] - heights[a + d, lane]
            > heights[start, lane] - heights[start + d, lane]
        ):
            start = a
    row, high, low = rows[cell, size], waves[start], waves[(start + d) % count]
    for i in range(first):
        row[i] = high[i] - low[i]
    left = f
    for place in range(len(sizes)):
        k, left = look.order[lane, place], f if place == sources else left
        row[first + k] = min(left, sizes[k]) * scales[k]
        left -= min(left, sizes[k])
    for t in range(size):
        same, i = masses[cell, t] == f, len(row)
        while same and i:
            i -= 1
            same = rows[cell, t, i] == row[i]
        if same:
            return
    masses[cell, size], counts[cell] = f, size + 1


@kernel
def screen(
    listed: Listed,
    samples: Singles,
    field: Singles,
    tables: Tables,
    floor: float,
    turn: float,
    look: _Look,
) -> None:
    """Keep the rows with a multiplier, and add each direction's worst if it is above the floor.

    The directions start at the angle `turn`. A cell that has no room left gets no further rows,
    which can slow the iteration but not falsify the bound.
    """
    counts, rows, masses, multipliers = listed
    angles, ratios = np.empty(WIDTH), look.ratios
    for cell in range(len(counts)):
        size = 0
        for t in range(counts[cell]):
            x, y = multipliers[cell, t, 0], multipliers[cell, t, 1]
            if x != 0 or y != 0:
                multipliers[cell, t, 0] = multipliers[cell, t, 1] = 0
                multipliers[cell, size, 0], multipliers[cell, size, 1] = x, y
                masses[cell, size] = masses[cell, t]
                for i in range(rows.shape[2]):
                    rows[cell, size, i] = rows[cell, t, i]
                size += 1
        counts[cell] = size
    for group in range(_COARSE // WIDTH):
        for lane in range(WIDTH):
            angles[lane] = turn + 2 * np.pi * (lane / WIDTH + group / _COARSE)
        for cell in range(len(counts)):
            _view(samples[cell], field[cell], tables, angles, look)
            for lane in range(WIDTH):
                worst = 1
                for f in range(2, len(ratios)):
                    if ratios[f, lane] > ratios[worst, lane]:
                        worst = f
                if ratios[worst, lane] > floor and counts[cell] < rows.shape[1]:
                    _add(listed, cell, tables, look, lane, worst)


@kernel
def largest_ratio(samples: Singles, field: Singles, tables: Tables, look: _Look) -> float:
    """The largest ratio on any cell as the verifier bounds it, by the same directions."""
    angles, coarse, largest = np.empty(WIDTH), np.zeros((len(samples), _COARSE)), 0.0
    for group in range(_COARSE // WIDTH):
        for lane in range(WIDTH):
            angles[lane] = 2 * np.pi * (group * WIDTH + lane) / _COARSE
        for cell in range(len(samples)):
            _view(samples[cell], field[cell], tables, angles, look)
            for f in range(1, len(look.ratios)):
                for lane in range(WIDTH):
                    arc = group * WIDTH + lane
                    coarse[cell, arc] = max(coarse[cell, arc], look.ratios[f, lane])
                    largest = max(largest, coarse[cell, arc])
    for arc in range(_COARSE):
        # An arc has nine fine directions, of which the middle one is known.
        for lane in range(WIDTH):
            offset = lane - WIDTH // 2 + (lane >= WIDTH // 2)
            angles[lane] = 2 * np.pi * (arc / _COARSE + offset / _FINE)
        for cell in range(len(samples)):
            if coarse[cell, arc] > largest * np.cos(np.pi / _COARSE):
                _view(samples[cell], field[cell], tables, angles, look)
                for ratio in look.ratios.flat:
                    largest = max(largest, ratio)
    return largest / np.cos(np.pi / _FINE)
