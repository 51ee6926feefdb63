"""The loads that each cell is projected on, and the projection.

A load limits |Σ_e s_e ∇u_e|, where e runs over the cell's entries and s has length 1. The kernels
hold a cell's gradients as two rows of single precision, padded to whole lanes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from liftedfem.bounds.admm import overshoot
from liftedfem.bounds.commodities.columns import Cells, Lists, places_in, pull_ragged
from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import inlined, kernel, leaf_kernel
from liftedfem.runtime.lanes import WIDTH, load, spread, store, total, zeros

LIMIT, MULTIPLIER_X, MULTIPLIER_Y = range(3)
"""The columns of `Loads.rows`."""


_LIGHTEST, _RATES = 1e-9, 4096
"""The least mass, and the number of masses, at which two costs are compared."""

type Price = Callable[[Floats], Floats]


class Loads(NamedTuple):
    """Each cell's list of loads. The arrays may have room to spare.

    Attributes:
        starts: Where each cell's rows begin.
        rows: Per load, its limit and its scaled multiplier.
        blocks: Where each cell's coefficients begin, counted in lanes.
        coefficients: The loads' s, each padded with zeros (·, 8).
    """

    starts: Ints
    rows: Floats
    blocks: Ints
    coefficients: Floats


def no_loads(cells: int, rows: int = 0, blocks: int = 0) -> Loads:
    """Empty lists with that much room."""
    starts = np.zeros((2, cells + 1), np.int64)
    single = np.float32
    return Loads(
        starts[0], np.empty((rows, 3), single), starts[1], zeros(blocks, WIDTH, dtype=single)
    )


def repriced(loads: Loads, old: Price, new: Price) -> Loads:
    """The same loads with their limits under another concave cost.

    A load's first coefficient is its mass, in the scale of its limit. So their quotient is the old
    price per mass, which tells the mass.
    """
    counts, masses = np.diff(loads.starts), np.geomspace(1, _LIGHTEST, _RATES)
    cell = np.arange(len(counts)).repeat(counts)
    widths = np.diff(loads.blocks)[cell] // counts[cell]
    firsts = loads.blocks[cell] + (np.arange(len(cell)) - loads.starts[cell]) * widths
    rows = loads.rows[: len(cell)].copy()
    rates = rows[:, LIMIT] / np.abs(loads.coefficients[firsts, 0]).clip(1e-30)
    rows[:, LIMIT] *= np.interp(rates, old(masses) / masses, new(masses) / old(masses))
    return loads._replace(rows=rows)


def inherited(
    comm: MPI.Intracomm, loads: Loads, old: Lists, parents: Ints, new: Lists, count: int
) -> Loads:
    """The loads of each cell's parent, which are loads under any columns. Collective.

    Dropping a wavelet's coefficient merges two parts, and a new zero spreads a share evenly.
    """
    starts, rows = pull_ragged(comm, loads.starts, parents, loads.rows)
    pulled = Loads(starts, rows, *pull_ragged(comm, loads.blocks, parents, loads.coefficients))
    old = Lists(*pull_ragged(comm, old.starts, parents, old.wavelets))
    blocks = np.append(0, np.cumsum(np.diff(starts) * -(-np.diff(new.starts) // WIDTH)))
    result = Loads(starts, rows, blocks, zeros(blocks[-1], WIDTH, dtype=np.float32))
    _copy_coefficients(pulled, old.starts, places_in(old, new, count), new.starts, result)
    return result


@kernel
def _copy_coefficients(old: Loads, firsts: Ints, places: Ints, starts: Ints, new: Loads) -> None:
    source, target = old.coefficients.reshape(-1), new.coefficients.reshape(-1)
    for cell in range(len(starts) - 1):
        length, here = starts[cell + 1] - starts[cell], new.blocks[cell] * WIDTH
        there = old.blocks[cell] * WIDTH - firsts[cell]
        for k in range(new.starts[cell], new.starts[cell + 1]):
            square = 0.0
            for e in range(length):
                if places[starts[cell] + e] >= 0:
                    target[here + e] = source[there + places[starts[cell] + e]]
                    square += target[here + e] ** 2
            norm = max(np.sqrt(square), 1e-20)
            for e in range(length):
                target[here + e] /= norm
            new.rows[k, LIMIT] /= norm
            new.rows[k, MULTIPLIER_X] *= norm
            new.rows[k, MULTIPLIER_Y] *= norm
            here += lanes_for(length) * WIDTH
            there += lanes_for(firsts[cell + 1] - firsts[cell]) * WIDTH


@inlined
def lanes_for(length: int) -> int:
    """The lanes that hold so many entries."""
    return (length + WIDTH - 1) // WIDTH


@inlined
def gradients(cells: Cells, cell: int, field: Floats, x: Floats, y: Floats) -> None:
    """Write the gradient of each of the cell's wavelets to x and y."""
    corners, hats = cells.corners, cells.hats
    first = np.uint64(cells.starts[cell])
    ux, uy, vx, vy = hats[cell, 1, 0], hats[cell, 1, 1], hats[cell, 2, 0], hats[cell, 2, 1]
    for e in range(np.uint64(cells.starts[cell + 1]) - first):
        base = field[corners[first + e, 0]]
        u, v = field[corners[first + e, 1]] - base, field[corners[first + e, 2]] - base
        x[e], y[e] = ux * u + vx * v, uy * u + vy * v


@inlined
def combine(coefficients: Floats, at: int, width: int, x: Floats, y: Floats) -> Any:
    """The vector Σ_e s_e (x_e, y_e)."""
    u = v = spread(np.float32(0))
    for k in range(width):
        s = load(coefficients, at + k)
        u, v = u + s * load(x, k), v + s * load(y, k)
    return total(u), total(v)


@inlined
def add(coefficients: Floats, at: int, width: int, u: Any, v: Any, x: Floats, y: Floats) -> None:
    """Add s_e (u, v) to each (x_e, y_e)."""
    for k in range(width):
        s = load(coefficients, at + k)
        store(x, k, load(x, k) + s * u)
        store(y, k, load(y, k) + s * v)


@leaf_kernel
def project(cells: Cells, loads: Loads, field: Floats, scratch: Floats, right: Floats) -> None:
    """Do one sweep of Dykstra's method per cell, from the last multipliers λ to new ones λ′.

    Subtracts ∇ᵀΩ(2λ′ − λ) from `right`. The solution for that is the change of the field, so a
    cell without loads costs nothing.
    """
    x, y, pull_x, pull_y = scratch[0], scratch[1], scratch[2], scratch[3]
    rows, coefficients, corners, hats = loads.rows, loads.coefficients, cells.corners, cells.hats
    for cell in range(len(hats)):
        if loads.starts[cell] == loads.starts[cell + 1]:
            continue
        length = cells.starts[cell + 1] - cells.starts[cell]
        width, at, pulled = lanes_for(length), loads.blocks[cell], False
        gradients(cells, cell, field, x, y)
        for k in range(width):
            store(pull_x, k, 0.0)
            store(pull_y, k, 0.0)
        for k in range(loads.starts[cell], loads.starts[cell + 1]):
            old_u, old_v = rows[k, MULTIPLIER_X], rows[k, MULTIPLIER_Y]
            u, v = combine(coefficients, at, width, x, y)
            share = overshoot(u + old_u, v + old_v, rows[k, LIMIT])
            u, v = share * (u + old_u), share * (v + old_v)
            if share > 0 or old_u != 0 or old_v != 0:
                rows[k, MULTIPLIER_X], rows[k, MULTIPLIER_Y], pulled = u, v, True
                add(coefficients, at, width, old_u - u, old_v - v, x, y)
                add(coefficients, at, width, old_u - u - u, old_v - v - v, pull_x, pull_y)
            at += width
        if pulled:
            first, omega = np.uint64(cells.starts[cell]), cells.conductances[cell]
            for i in range(3):
                a, b = omega * hats[cell, i, 0], omega * hats[cell, i, 1]
                for e in range(np.uint64(length)):
                    right[corners[first + e, i]] += a * pull_x[e] + b * pull_y[e]


@kernel
def cell_fields(cells: Cells, loads: Loads, field: Floats) -> Floats:
    """Per entry, the two components of the gradient and the two of the multiplier (4, ·)."""
    fields = np.zeros((4, len(cells.wavelets)), np.float32)
    flat = loads.coefficients.reshape(-1)
    for cell in range(len(cells.hats)):
        first, length = cells.starts[cell], cells.starts[cell + 1] - cells.starts[cell]
        gradients(cells, cell, field, fields[0, first:], fields[1, first:])
        at = loads.blocks[cell] * WIDTH
        for k in range(loads.starts[cell], loads.starts[cell + 1]):
            for e in range(length):
                fields[2, first + e] += flat[at + e] * loads.rows[k, MULTIPLIER_X]
                fields[3, first + e] += flat[at + e] * loads.rows[k, MULTIPLIER_Y]
            at += lanes_for(length) * WIDTH
    return fields
