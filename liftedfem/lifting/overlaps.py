"""Loops over the overlaps of two s-partitions.

A set of columns is given as ``(starts, lower, upper)``: column i holds the intervals ``starts[i]``
to ``starts[i + 1]``, and interval a reaches from ``levels[lower[a]]`` to ``levels[upper[a]]``. A
column seen with a shift has all its levels raised by it.
"""

from typing import Any

import numpy as np

from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.runtime.jit import inlined, leaf_kernel

Partitions = tuple[Ints, Ints, Ints]

SLIVER = 1e-12
"""A shorter overlap is rounding error in a shift."""


@inlined
def _skip(upper: Ints, levels: Floats, a: Any, last: Any, height: float) -> Any:
    """The first interval from a on that ends above the height."""
    while a < last and levels[upper[a]] <= height + SLIVER:
        a += 1
    return a


@leaf_kernel
def resample(
    levels: Floats,
    source: Partitions,
    values: Floats,
    below: float,
    picks: Ints,
    shifts: Floats,
    target: Partitions,
    means: Floats,
) -> None:
    """Add the means of source column ``picks[j]``, shifted, over the intervals of target column j.

    Each row of ``values`` belongs to a source interval. Outside its column a field is zero,
    but the first has the value ``below`` under it.
    """
    starts, lower, upper = source
    for j in range(len(picks)):
        a, last = np.int64(starts[picks[j]]), np.int64(starts[picks[j] + 1])
        for b in range(target[0][j], target[0][j + 1]):
            bottom, top = levels[target[1][b]] - shifts[j], levels[target[2][b]] - shifts[j]
            under = max(0.0, min(top, levels[0]) - bottom) / (top - bottom)
            means[b, 0] += under * below
            a = _skip(upper, levels, a, last, bottom)
            for c in range(a, last):
                overlap = min(top, levels[upper[c]]) - max(bottom, levels[lower[c]])
                if overlap <= SLIVER:
                    break
                for d in range(values.shape[1]):
                    means[b, d] += values[c, d] * (overlap / (top - bottom))


@leaf_kernel
def varying_levels(
    levels: Floats,
    columns: Partitions,
    patches: tuple[Ints, Ints, Floats],
    v: Floats,
    flagged: Bools,
    tolerance: float,
    varying: Bools,
) -> None:
    """Mark each node's levels where v jumps or differs from a neighbour's, or under a flag."""
    starts, lower, upper = columns
    offsets, neighbours, shifts = patches
    for j in range(len(offsets) - 1):
        for b in range(starts[j] + 1, starts[j + 1]):
            varying[j, lower[b]] = v[b - 1] - v[b] > tolerance
        for b in range(starts[j], starts[j + 1]):
            if flagged[b]:
                for k in range(lower[b], upper[b] + 1):
                    varying[j, k] = True
        for e in range(offsets[j], offsets[j + 1]):
            a, last = np.int64(starts[neighbours[e]]), np.int64(starts[neighbours[e] + 1])
            for b in range(starts[j], starts[j + 1]):
                a = _skip(upper, levels, a, last, levels[lower[b]] - shifts[e])
                for c in range(a, last):
                    bottom, top = levels[lower[c]] + shifts[e], levels[upper[c]] + shifts[e]
                    if bottom >= levels[upper[b]] - SLIVER:
                        break
                    if abs(v[c] - v[b]) > tolerance:
                        for k in range(lower[b], upper[b]):
                            if levels[k + 1] > bottom + SLIVER and levels[k] < top - SLIVER:
                                varying[j, k] = varying[j, k + 1] = True
