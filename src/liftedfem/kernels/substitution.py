"""Triangular solves with many right-hand sides, which lie side by side in memory.

The factor L is sparse by columns, without its unit diagonal. Only its leading columns are given:
the remaining unknowns are the caller's to solve for, between the two passes.
"""

from liftedfem.arrays import Floats, Ints
from liftedfem.kernels.jit import kernel
from liftedfem.kernels.lanes import WIDTH, load, store


@kernel
def forward(starts: Ints, rows: Ints, entries: Floats, x: Floats) -> None:
    """Replace x by L⁻¹x."""
    width = x.shape[1] // WIDTH
    for column in range(len(starts) - 1):
        for part in range(width):
            value = load(x, column * width + part)
            for k in range(starts[column], starts[column + 1]):
                at = rows[k] * width + part
                store(x, at, load(x, at) - entries[k] * value)


@kernel
def backward(starts: Ints, rows: Ints, entries: Floats, pivots: Floats, x: Floats) -> None:
    """Replace x by L⁻ᵀD⁻¹x, where D holds the pivots."""
    width = x.shape[1] // WIDTH
    for column in range(len(starts) - 2, -1, -1):
        scale = 1 / pivots[column]
        for part in range(width):
            value = load(x, column * width + part) * scale
            for k in range(starts[column], starts[column + 1]):
                value = value - entries[k] * load(x, rows[k] * width + part)
            store(x, column * width + part, value)
