"""Kernels that find a cell's worst sample and load, as seen from eight directions at a time.

For a direction and a mass f, the worst sample and the worst load are found apart. The first has the
largest fall of φ over f steps, and the second takes the steepest terminals on either side.
"""

from typing import NamedTuple

import numpy as np

from liftedfem.bounds.joined.loads import Listed
from liftedfem.bounds.sheets.circle import Singles
from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import helper, kernel, leaf_kernel
from liftedfem.runtime.lanes import WIDTH, load, maximum, spread, store, where_greater
from liftedfem.verify.kinds.joined import DIRECTIONS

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


class View(NamedTuple):
    """A cell as seen from eight directions, which are the columns.

    Attributes:
        heights: The samples' components, listed twice over.
        falls: The largest fall of these over 0, …, P − 1 places.
        slopes: Each terminal's gradient's component, per step.
        ahead: The steps of mass that a load takes from steeper terminals of the same side.
        sums, marks: Scratch space, with a row per mass.
        worst: The largest ratio, and the mass that has it.
    """

    heights: Singles
    falls: Singles
    slopes: Singles
    ahead: Singles
    sums: Singles
    marks: Singles
    worst: Singles


def blank_view(tables: Tables) -> View:
    """The scratch space of `screen` and `largest_ratio`."""
    samples, count, masses = len(tables.waves), len(tables.sizes), len(tables.limits)
    lengths = 2 * samples, samples, count, count, masses, masses, 2
    return View(*(np.zeros((length, WIDTH), np.float32) for length in lengths))


def axes_at(angles: Floats) -> Singles:
    """The x and the y of eight directions (…, 2, 8)."""
    return np.stack([np.cos(angles), np.sin(angles)], axis=-2).astype(np.float32)


@helper
def _look(samples: Singles, field: Singles, tables: Tables, axes: Singles, view: View) -> None:
    """Fill in the heights, falls and slopes."""
    heights, falls, count, first = view.heights, view.falls, samples.shape[1], tables.waves.shape[1]
    x, y = load(axes, 0), load(axes, 1)
    for a in range(count):
        store(heights, a, x * samples[0, a] + y * samples[1, a])
        store(heights, count + a, load(heights, a))
    for d in range(1, count // 2 + 1):
        down = up = spread(np.float32(0))
        for a in range(count):
            down = maximum(down, load(heights, a) - load(heights, a + d))
            up = maximum(up, load(heights, a + d) - load(heights, a))
        store(falls, d, down)
        store(falls, count - d, up)
    for k, scale in enumerate(tables.scales):
        store(view.slopes, k, (x * field[0, first + k] + y * field[1, first + k]) * scale)


@helper
def _turn_round(view: View) -> None:
    """Make what `_look` has filled in that of the opposite directions."""
    for part in (view.heights, view.slopes):
        for i in range(len(part)):
            store(part, i, load(part, i) * np.float32(-1))
    count = len(view.falls)
    for d in range(1, count // 2):
        down, up = load(view.falls, d), load(view.falls, count - d)
        store(view.falls, d, up)
        store(view.falls, count - d, down)


@helper
def _weigh(tables: Tables, view: View) -> None:
    """Fill in the rest. Counting the steps ahead of each terminal takes the place of a sort."""
    _, sizes, sources, _, limits = tables
    _, falls, slopes, ahead, sums, marks, worst = view
    zeros, lowest, most = spread(np.float32(0)), spread(np.float32(-np.inf)), len(limits) - 1
    for f in range(1, most + 1):
        store(sums, f, load(falls, np.uint32(f) % np.uint32(len(falls))))
    for low, high in ((0, sources), (sources, len(sizes))):
        for k in range(low, high):
            slope, size, steps = load(slopes, k), np.float32(sizes[k]), zeros
            for other in range(low, k):
                passes = where_greater(slope, load(slopes, other), np.float32(1))
                store(ahead, other, load(ahead, other) + passes * size)
                steps = steps + (np.float32(1) - passes) * np.float32(sizes[other])
            store(ahead, k, steps)
        # The slopes are marked, negated, at the steps where their terminals begin.
        for f in range(most):
            store(marks, f, lowest)
        for k in range(low, high):
            for lane in range(WIDTH if sizes[k] else 0):
                marks[min(np.uint32(ahead[k, lane]), np.uint32(most)), lane] = -slopes[k, lane]
        descent, climbed = lowest, zeros
        for f in range(most):
            descent = maximum(descent, load(marks, f))
            climbed = climbed - descent
            store(sums, f + 1, load(sums, f + 1) + climbed)
    top = mass = zeros
    for f in range(1, most + 1):
        ratio = load(sums, f) / limits[f]
        mass, top = maximum(mass, where_greater(ratio, top, np.float32(f))), maximum(ratio, top)
    store(worst, 0, top)
    store(worst, 1, mass)


@helper
def _add(listed: Listed, cell: int, tables: Tables, view: View, lane: int) -> None:
    """List the worst constraint of that direction, unless it is listed already."""
    waves, sizes, _, scales, _ = tables
    counts, rows, masses, _ = listed
    heights, size, count, first = view.heights, counts[cell], len(waves), waves.shape[1]
    f = np.int64(view.worst[1, lane])
    start, d, largest = 0, f % count, np.float32(0)
    for a in range(count):
        fall = heights[a, lane] - heights[a + d, lane]
        if fall > largest:
            start, largest = a, fall
    row, high, low = rows[cell, size], waves[start], waves[(start + d) % count]
    for i in range(first):
        row[i] = high[i] - low[i]
    for k in range(len(sizes)):
        row[first + k] = min(max(f - np.int64(view.ahead[k, lane]), 0), sizes[k]) * scales[k]
    for t in range(size):
        if masses[cell, t] == f:
            differences = 0
            for i in range(len(row)):
                differences += rows[cell, t, i] != row[i]
            if differences == 0:
                return
    masses[cell, size], counts[cell] = f, size + 1


@leaf_kernel
def screen(
    listed: Listed,
    samples: Singles,
    field: Singles,
    tables: Tables,
    axes: Singles,
    floor: float,
    view: View,
) -> None:
    """Keep the rows with a multiplier, and add each direction's worst if it is above the floor.

    The directions are the axes and their opposites. A cell that has no room left gets no further
    rows, which can slow the iteration but not falsify the bound.
    """
    counts, rows, masses, multipliers = listed
    lanes, room = rows.shape[2] // WIDTH, rows.shape[1]
    for cell in range(len(counts)):
        size = 0
        for t in range(counts[cell]):
            x, y = multipliers[cell, t, 0], multipliers[cell, t, 1]
            if x != 0 or y != 0:
                multipliers[cell, t, 0] = multipliers[cell, t, 1] = 0
                multipliers[cell, size, 0], multipliers[cell, size, 1] = x, y
                masses[cell, size] = masses[cell, t]
                source, target = (cell * room + t) * lanes, (cell * room + size) * lanes
                for i in range(lanes):
                    store(rows, target + i, load(rows, source + i))
                size += 1
        counts[cell] = size
        _look(samples[cell], field[cell], tables, axes, view)
        for opposite in range(2):
            if opposite:
                _turn_round(view)
            _weigh(tables, view)
            for lane in range(WIDTH):
                if view.worst[0, lane] > floor and counts[cell] < room:
                    _add(listed, cell, tables, view, lane)


def largest_ratio(samples: Singles, field: Singles, tables: Tables, view: View) -> float:
    """The largest ratio on any cell as the verifier bounds it, by the same directions."""
    coarse = np.arange(_COARSE) * 2 * np.pi / _COARSE
    # An arc has nine fine directions, of which the middle one is the coarse one.
    fine = coarse[:, None] + np.r_[-4:0, 1:5] * 2 * np.pi / _FINE
    largest = _largest(samples, field, tables, axes_at(coarse[:WIDTH]), axes_at(fine), view)
    return float(largest / np.cos(np.pi / _FINE))


@kernel
def _largest(
    samples: Singles, field: Singles, tables: Tables, axes: Singles, fine: Singles, view: View
) -> float:
    ratios, largest = np.empty((len(samples), _COARSE)), 0.0
    for cell in range(len(samples)):
        _look(samples[cell], field[cell], tables, axes, view)
        for opposite in range(2):
            _weigh(tables, view)
            _turn_round(view)
            for lane in range(WIDTH):
                ratios[cell, opposite * WIDTH + lane] = view.worst[0, lane]
                largest = max(largest, view.worst[0, lane])
    for cell in range(len(samples)):
        for arc in range(_COARSE):
            if ratios[cell, arc] > largest * np.cos(np.pi / _COARSE):
                _look(samples[cell], field[cell], tables, fine[arc], view)
                _weigh(tables, view)
                for lane in range(WIDTH):
                    largest = max(largest, view.worst[0, lane])
    return largest
