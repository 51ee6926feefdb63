"""The price of a flow as the kernels read it: a concave cost's table, or a catalogue's steps.

The two differ in their number of axes, so each kernel is compiled for the one that it meets.
"""

import math

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.model.terminals import MASS_TOLERANCE
from liftedfem.runtime import prices
from liftedfem.runtime.jit import helper

_LIMIT, _PRICE = range(2)


def staircase(limits: Floats, values: Floats) -> Floats:
    """The table of a cost in steps, given the largest flow and the price of each."""
    # The length is a power of 2, and the last price holds for all larger flows.
    table = np.full((2, 2 ** (len(limits) + 1).bit_length()), math.inf)
    table[_LIMIT, : len(limits)] = np.append(MASS_TOLERANCE, limits[:-1])
    table[_PRICE] = np.pad(np.append(0, values), (0, table.shape[1] - len(values) - 1), "edge")
    return table


@helper
def price(table: Floats, mass: float) -> float:
    """τ(|mass|), from a `price_table` or a `staircase`."""
    if table.ndim == 1:
        return prices.price(table, mass)
    size, step, stride = abs(mass), 0, table.shape[1] // 2
    while stride:
        step += stride * (size > table[_LIMIT, step + stride - 1])
        stride //= 2
    return float(table[_PRICE, step])
