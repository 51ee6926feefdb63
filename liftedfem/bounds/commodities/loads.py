"""The loads that each cell is projected on, and the projection.

A load limits |Σ_e s_e ∇u_e|, where e runs over the layers and s has length 1. The kernels hold a
cell's gradients as two rows of single precision.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from liftedfem.bounds.admm import overshoot
from liftedfem.bounds.commodities.columns import Cells
from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import inlined, leaf_kernel
from liftedfem.runtime.lanes import WIDTH, load, spread, store, total
from liftedfem.runtime.memory import paged_zeros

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
        coefficients: The loads' s, each as wide as its cell (·, 8).
    """

    starts: Ints
    rows: Floats
    blocks: Ints
    coefficients: Floats

    def used(self) -> Floats:
        """The coefficients without the spare room."""
        return self.coefficients[: self.blocks[-1]]

    def cells(self) -> Ints:
        """The cell of each load."""
        return np.arange(len(self.starts) - 1).repeat(np.diff(self.starts))

    def firsts(self) -> Ints:
        """The first lane of each load's coefficients."""
        cell = self.cells()
        widths = np.diff(self.blocks)[cell] // np.diff(self.starts)[cell]
        return self.blocks[cell] + (np.arange(len(cell)) - self.starts[cell]) * widths


def no_loads(cells: int, rows: int = 0, blocks: int = 0) -> Loads:
    """Empty lists with that much room."""
    starts = np.zeros((2, cells + 1), np.int64)
    coefficients = paged_zeros((blocks, WIDTH), np.float32)
    return Loads(starts[0], np.empty((rows, 3), np.float32), starts[1], coefficients)


def repriced(loads: Loads, old: Price, new: Price) -> Loads:
    """The same loads with their limits under another concave cost.

    A load's first coefficient is its mass, in the scale of its limit. So their quotient is the old
    price per mass, which tells the mass.
    """
    firsts, masses = loads.firsts(), np.geomspace(1, _LIGHTEST, _RATES)
    rows = loads.rows[: len(firsts)].copy()
    rates = rows[:, LIMIT] / np.abs(loads.coefficients[firsts, 0]).clip(1e-30)
    rows[:, LIMIT] *= np.interp(rates, old(masses) / masses, new(masses) / old(masses))
    return loads._replace(rows=rows)


@inlined
def lane_gradients(cells: Cells, cell: int, field: Floats, lane: int) -> Any:
    """Both components of eight layers' gradients on a cell."""
    corners, hats, lanes = cells.corners, cells.hats, field.shape[1] // WIDTH
    base = load(field, corners[cell, 0] * lanes + lane)
    u = load(field, corners[cell, 1] * lanes + lane) - base
    v = load(field, corners[cell, 2] * lanes + lane) - base
    return u * hats[cell, 1, 0] + v * hats[cell, 2, 0], u * hats[cell, 1, 1] + v * hats[cell, 2, 1]


@inlined
def gradients(cells: Cells, cell: int, field: Floats, x: Floats, y: Floats) -> None:
    """Write the gradient of each of the cell's layers to x and y."""
    for lane in range(cells.widths[cell]):
        along_x, along_y = lane_gradients(cells, cell, field, lane)
        store(x, lane, along_x)
        store(y, lane, along_y)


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
def project(
    cells: Cells, loads: Loads, field: Floats, scratch: Floats, pulls: Floats, right: Floats
) -> None:
    """Do one sweep of Dykstra's method per cell, from the last multipliers λ to new ones λ′.

    Subtracts ∇ᵀΩ(2λ′ − λ) from `right`. The solution for that is the change of the field, so a
    cell without loads costs nothing. ``pulls`` has a row of three for each of a cell's loads.
    """
    x, y, lanes = scratch[0], scratch[1], field.shape[1] // WIDTH
    rows, coefficients, corners, hats = loads.rows, loads.coefficients, cells.corners, cells.hats
    for cell in range(len(hats)):
        first, last = np.uint32(loads.starts[cell]), np.uint32(loads.starts[cell + 1])
        if first == last:
            continue
        width, offset, count = cells.widths[cell], 0, np.uint32(0)
        gradients(cells, cell, field, x, y)
        for k in range(first, last):
            at = loads.blocks[cell] + offset
            old_u, old_v = rows[k, MULTIPLIER_X], rows[k, MULTIPLIER_Y]
            u, v = combine(coefficients, at, width, x, y)
            share = overshoot(u + old_u, v + old_v, rows[k, LIMIT])
            u, v = share * (u + old_u), share * (v + old_v)
            if share > 0 or old_u != 0 or old_v != 0:
                rows[k, MULTIPLIER_X], rows[k, MULTIPLIER_Y] = u, v
                pulls[count, 0], pulls[count, 1] = old_u - u - u, old_v - v - v
                pulls[count, 2], count = offset, count + np.uint32(1)
                if k + 1 < last:
                    add(coefficients, at, width, old_u - u, old_v - v, x, y)
            offset += width
        if not count:
            continue
        omega = cells.conductances[cell]
        bx, by = np.float32(omega * hats[cell, 1, 0]), np.float32(omega * hats[cell, 1, 1])
        cx, cy = np.float32(omega * hats[cell, 2, 0]), np.float32(omega * hats[cell, 2, 1])
        a, b, c = corners[cell, 0] * lanes, corners[cell, 1] * lanes, corners[cell, 2] * lanes
        for lane in range(width):
            along_x = along_y = spread(np.float32(0))
            for k in range(count):
                s = load(coefficients, loads.blocks[cell] + np.int64(pulls[k, 2]) + lane)
                along_x, along_y = along_x + s * pulls[k, 0], along_y + s * pulls[k, 1]
            on_b, on_c = along_x * bx + along_y * by, along_x * cx + along_y * cy
            store(right, a + lane, load(right, a + lane) - on_b - on_c)
            store(right, b + lane, load(right, b + lane) + on_b)
            store(right, c + lane, load(right, c + lane) + on_c)
