"""Kernels that find a cell's most violated constraint, along eight directions at a time.

Along a direction e, the constraint of a mass f has the left side e·(φ(s) − φ(s + f) + Σ σ_k ∇V_k).
It is largest for the sample s from which e·φ falls most over f, and for the load σ that takes the
steepest sources and sinks first. Masses are counted in steps between samples.
"""

from typing import NamedTuple

import numpy as np

from liftedfem.bounds.sheets.circle import Singles
from liftedfem.bounds.sheets.constraints import Active, add_new, drop_idle
from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import helper, kernel, leaf_kernel
from liftedfem.runtime.lanes import WIDTH, load, maximum, spread, store, where_greater
from liftedfem.verify.kinds.joined import DIRECTIONS

ROOM = 32
"""The most constraints that a cell lists."""
_COARSE, _FINE = DIRECTIONS[0], DIRECTIONS[-1]


class Tables(NamedTuple):
    """The terminals and the prices, which are the same on all cells.

    Attributes:
        sizes: Each terminal's mass, rounded up. The sources come first.
        sources: How many they are.
        scales: Per terminal, the factor on its scaled gradient for each step of its mass in a load.
        limits: The cost of 0, 1, … steps, as far as a load can go.
    """

    sizes: Ints
    sources: int
    scales: Singles
    limits: Singles


class View(NamedTuple):
    """A cell's fields along eight directions, one in each column.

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


def blank_view(tables: Tables, samples: int) -> View:
    """The scratch space of `screen` and `largest_ratio`."""
    count, masses = len(tables.sizes), len(tables.limits)
    lengths = 2 * samples, samples, count, count, masses, masses, 2
    return View(*(np.zeros((length, WIDTH), np.float32) for length in lengths))


def axes_at(angles: Floats) -> Singles:
    """The x and the y of eight directions (…, 2, 8)."""
    return np.stack([np.cos(angles), np.sin(angles)], axis=-2).astype(np.float32)


@helper
def _take_components(
    samples: Singles, gradients: Singles, tables: Tables, axes: Singles, view: View
) -> None:
    """Take the components of φ and ∇V along the axes, as the view's heights, falls and slopes."""
    heights, falls, count = view.heights, view.falls, samples.shape[1]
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
        store(view.slopes, k, (x * gradients[0, k] + y * gradients[1, k]) * scale)


@helper
def _reverse(view: View) -> None:
    """Change the view's heights, falls and slopes to those along the opposite directions."""
    for part in (view.heights, view.slopes):
        for i in range(len(part)):
            store(part, i, load(part, i) * np.float32(-1))
    count = len(view.falls)
    for d in range(1, count // 2):
        down, up = load(view.falls, d), load(view.falls, count - d)
        store(view.falls, d, up)
        store(view.falls, count - d, down)


@helper
def _find_worst(tables: Tables, view: View) -> None:
    """Maximise the constraint's left side over τ(f) along each direction, into the view's `worst`.

    Sorting the terminals by slope would differ from lane to lane. Instead each terminal counts the
    mass of the steeper ones, which says from which f on it joins the load.
    """
    sizes, sources, _, limits = tables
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
def _add(active: Active, cell: int, tables: Tables, view: View, lane: int) -> None:
    """List the worst constraint along one direction, unless it is listed already."""
    heights, count, f = view.heights, len(view.falls), np.int64(view.worst[1, lane])
    start, largest = 0, np.float32(0)
    for a in range(count):
        fall = heights[a, lane] - heights[a + f % count, lane]
        if fall > largest:
            start, largest = a, fall
    for k, size in enumerate(tables.sizes):
        taken = min(max(f - np.int64(view.ahead[k, lane]), 0), size)
        active.loads[cell, active.counts[cell], k] = taken * tables.scales[k]
    add_new(active, cell, start, f)


@leaf_kernel
def screen(
    active: Active,
    samples: Singles,
    gradients: Singles,
    tables: Tables,
    axes: Singles,
    floor: float,
    view: View,
) -> None:
    """Keep the constraints with a multiplier, and add each direction's worst above the floor.

    The directions are the axes and their opposites. A cell that has no room left gets no further
    ones, which can slow the iteration but not falsify the bound.
    """
    for cell in range(len(samples)):
        drop_idle(active, cell)
        _take_components(samples[cell], gradients[cell], tables, axes, view)
        for opposite in range(2):
            if opposite:
                _reverse(view)
            _find_worst(tables, view)
            for lane in range(WIDTH):
                if view.worst[0, lane] > floor and active.counts[cell] < ROOM:
                    _add(active, cell, tables, view, lane)


def largest_ratio(samples: Singles, gradients: Singles, tables: Tables, view: View) -> float:
    """The largest ratio on any cell as the verifier bounds it, by the same directions."""
    coarse = np.arange(_COARSE) * 2 * np.pi / _COARSE
    # An arc has nine fine directions, of which the middle one is the coarse one.
    fine = coarse[:, None] + np.r_[-4:0, 1:5] * 2 * np.pi / _FINE
    largest = _largest(samples, gradients, tables, axes_at(coarse[:WIDTH]), axes_at(fine), view)
    return float(largest / np.cos(np.pi / _FINE))


@kernel
def _largest(
    samples: Singles, gradients: Singles, tables: Tables, axes: Singles, fine: Singles, view: View
) -> float:
    ratios, largest = np.empty((len(samples), _COARSE)), 0.0
    for cell in range(len(samples)):
        _take_components(samples[cell], gradients[cell], tables, axes, view)
        for opposite in range(2):
            _find_worst(tables, view)
            _reverse(view)
            for lane in range(WIDTH):
                ratios[cell, opposite * WIDTH + lane] = view.worst[0, lane]
                largest = max(largest, view.worst[0, lane])
    for cell in range(len(samples)):
        for arc in range(_COARSE):
            if ratios[cell, arc] > largest * np.cos(np.pi / _COARSE):
                _take_components(samples[cell], gradients[cell], tables, fine[arc], view)
                _find_worst(tables, view)
                for lane in range(WIDTH):
                    largest = max(largest, view.worst[0, lane])
    return largest
