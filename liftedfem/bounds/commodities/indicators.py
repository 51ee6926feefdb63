"""What a field and its multipliers say about each cell."""

from collections.abc import Callable

import numpy as np

from liftedfem.bounds.commodities.columns import EMPTY, Cells, Columns
from liftedfem.bounds.commodities.loads import (
    LIMIT,
    MULTIPLIER_X,
    MULTIPLIER_Y,
    Loads,
    lane_gradients,
)
from liftedfem.bounds.commodities.transfer import flux_per_multiplier
from liftedfem.bounds.planar import gap_density
from liftedfem.model.arrays import Bools, Floats
from liftedfem.model.units import UnitProblem
from liftedfem.runtime.jit import leaf_kernel
from liftedfem.runtime.lanes import WIDTH, load, spread, store


def first_flux(unit: UnitProblem, space: Columns, loads: Loads) -> Floats:
    """The flux (C, 2) of wavelet 0, which is that of all mass but for the wavelet's height."""
    counts, cell = np.diff(loads.starts), loads.cells()
    firsts = loads.coefficients[loads.firsts(), 0]
    sums = [np.bincount(cell, firsts * loads.rows[: len(cell), k], len(counts)) for k in (1, 2)]
    return np.column_stack(sums) * (flux_per_multiplier(space) * unit.length**2)[:, None]


def spending(space: Columns, loads: Loads) -> Floats:
    """Per cell, the cost of its relaxed flow. The sum over all cells is about the bound."""
    cell = loads.cells()
    rows = loads.rows[: len(cell)]
    costs = rows[:, LIMIT] * np.hypot(rows[:, MULTIPLIER_X], rows[:, MULTIPLIER_Y])
    return space.cells.conductances * np.bincount(cell, costs, len(space.weights))


def mesh_gaps(
    unit: UnitProblem,
    space: Columns,
    field: Floats,
    loads: Loads,
    tips: Bools,
    check: Callable[[], None],
) -> Floats:
    """Per cell, the size of the `gap_density` of all layers, times its area. Collective."""
    mesh, cells = space.mesh, space.cells
    areas, density = mesh.areas / unit.length**2, np.zeros(len(mesh.cells))
    # A jump of the weight is no error: a gradient's part along a border does not jump with it.
    scales = space.weights, flux_per_multiplier(space) * unit.length**2
    gradients, fluxes = np.empty((2, 2, len(areas), WIDTH), np.float32)
    for lane in range(field.shape[1] // WIDTH):
        check()
        _lane_fields(cells, loads, field, lane, *scales, gradients, fluxes)
        skipped = tips[:, None] | (cells.wavelets[:, lane * WIDTH : (lane + 1) * WIDTH] == EMPTY)
        components = zip(gradients, fluxes, strict=True)
        density += gap_density(mesh, areas, skipped, components)
    return areas * np.abs(density)


@leaf_kernel
def _lane_fields(
    cells: Cells,
    loads: Loads,
    field: Floats,
    lane: int,
    weights: Floats,
    factors: Floats,
    gradients: Floats,
    fluxes: Floats,
) -> None:
    """Write both components of eight layers' gradients and fluxes on each cell."""
    count = len(weights)
    for cell in range(count):
        x, y = lane_gradients(cells, cell, field, lane)
        store(gradients, cell, x * weights[cell])
        store(gradients, count + cell, y * weights[cell])
        u = v = spread(np.float32(0))
        if lane < cells.widths[cell]:
            at = loads.blocks[cell] + lane
            for k in range(loads.starts[cell], loads.starts[cell + 1]):
                s, at = load(loads.coefficients, at), at + cells.widths[cell]
                u, v = u + s * loads.rows[k, MULTIPLIER_X], v + s * loads.rows[k, MULTIPLIER_Y]
        store(fluxes, cell, u * factors[cell])
        store(fluxes, count + cell, v * factors[cell])
