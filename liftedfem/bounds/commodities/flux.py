"""What the multipliers say: a flux of mass, and where a finer mesh would raise the bound."""

import numpy as np

from liftedfem.bounds.commodities.columns import Cells
from liftedfem.bounds.commodities.laplacians import Laplacians
from liftedfem.bounds.commodities.loads import (
    MULTIPLIER_X,
    MULTIPLIER_Y,
    Loads,
    gradients,
    lanes_for,
)
from liftedfem.model.arrays import Bools, Floats
from liftedfem.runtime.jit import kernel
from liftedfem.runtime.lanes import WIDTH


def cell_fields(cells: Cells, loads: Loads, field: Floats) -> Floats:
    """Per entry, the two components of the gradient and the two of the multiplier (4, ·)."""
    fields = np.zeros((4, len(cells.wavelets)), np.float32)
    _fill(cells, loads, field, fields)
    return fields


def indicators(
    cells: Cells, space: Laplacians, fields: Floats, areas: Floats, weights: Floats, tips: Bools
) -> Floats:
    """As `marking.indicate`, for ragged columns. Collective.

    Args:
        cells, space: The discretisation.
        fields: The gradients and the fluxes, like `cell_fields`.
        areas, weights: Per cell.
        tips: Per nodal entry and one more, whether no mean is taken there.
    """
    sizes = np.diff(cells.starts)
    spread = areas.repeat(sizes)

    def patch_sums(values: Floats) -> Floats:
        sums = (np.bincount(corner, values, len(tips)) for corner in cells.corners.T)
        return space.summed(np.add.reduce(list(sums)))

    shares = np.where(tips, 0, 1 / (3 * patch_sums(spread).clip(1e-300)))
    counted, products = sum(~tips[corner] / 3 for corner in cells.corners.T), np.zeros(len(spread))

    def roughness(values: Floats) -> Floats:
        means = shares * patch_sums(spread * values)
        return counted * values - sum(means[corner] for corner in cells.corners.T)

    # A jump of the weight is no error: the gradient's part along a border does not jump with it.
    scale = weights.repeat(sizes)
    for gradient, flux in zip(fields[:2], fields[2:], strict=True):
        products += roughness(gradient * scale) * roughness(flux / scale)
    return areas * np.abs(np.bincount(np.arange(len(sizes)).repeat(sizes), products, len(sizes)))


@kernel
def _fill(cells: Cells, loads: Loads, field: Floats, fields: Floats) -> None:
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
