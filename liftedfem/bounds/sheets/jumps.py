"""Kernels for B, which takes fields on the cells to their tangential jumps across the edges.

Fields are coefficients (C, 2, G, 2, 8) of either precision. Jumps are doubles (E, G, 2, 8).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import leaf_kernel
from liftedfem.runtime.lanes import load, store

type Field = NDArray[np.floating]


class Sides(NamedTuple):
    """The three sides of each cell, counter-clockwise.

    Attributes:
        vectors: From tail to head (C, 3, 2).
        edges: The index of each side's edge (C, 3), or −1 on the boundary.
        phases: Rows (G, 2, 8) of factors that shift a field in s.
        twists: The row of `phases` that takes a cell's s to that of each side's edge (C, 3),
            or −1 where they are the same.
    """

    vectors: Floats
    edges: Ints
    phases: Floats
    twists: Ints


@leaf_kernel
def jumps(sides: Sides, field: Field, out: Floats) -> None:
    """Add Bφ to `out`."""
    vectors, edges, phases, twists = sides
    lanes = 2 * out.shape[1]
    for cell in range(len(edges)):
        x, y = 2 * cell * lanes, (2 * cell + 1) * lanes
        for side in range(3):
            edge, row = edges[cell, side] * lanes, twists[cell, side] * lanes
            tx, ty = vectors[cell, side, 0], vectors[cell, side, 1]
            for i in range(0, lanes if edge >= 0 else 0, 2):
                real = load(field, x + i) * tx + load(field, y + i) * ty
                imag = load(field, x + i + 1) * tx + load(field, y + i + 1) * ty
                if row >= 0:
                    cos, sin = load(phases, row + i), load(phases, row + i + 1)
                    real, imag = real * cos - imag * sin, imag * cos + real * sin
                store(out, edge + i, load(out, edge + i) + real)
                store(out, edge + i + 1, load(out, edge + i + 1) + imag)


@leaf_kernel
def correct(sides: Sides, conductances: Floats, multipliers: Floats, field: Field) -> None:
    """Subtract Ω⁻¹B*w from φ."""
    vectors, edges, phases, twists = sides
    lanes = 2 * multipliers.shape[1]
    for cell in range(len(edges)):
        x, y = 2 * cell * lanes, (2 * cell + 1) * lanes
        for side in range(3):
            edge, row = edges[cell, side] * lanes, twists[cell, side] * lanes
            tx, ty = (
                vectors[cell, side, 0] / conductances[cell],
                vectors[cell, side, 1] / conductances[cell],
            )
            for i in range(0, lanes if edge >= 0 else 0, 2):
                real, imag = load(multipliers, edge + i), load(multipliers, edge + i + 1)
                if row >= 0:
                    cos, sin = load(phases, row + i), load(phases, row + i + 1)
                    real, imag = real * cos + imag * sin, imag * cos - real * sin
                store(field, x + i, load(field, x + i) - real * tx)
                store(field, x + i + 1, load(field, x + i + 1) - imag * tx)
                store(field, y + i, load(field, y + i) - real * ty)
                store(field, y + i + 1, load(field, y + i + 1) - imag * ty)
