"""A transport cost as a table, which compiled code can read whatever the function is.

The knots are the floating-point numbers with a short mantissa, so that the bits of a mass are its
place in the table. Interpolation keeps τ concave, and is right to about 1e-6 away from kinks.
"""

from collections.abc import Callable

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.model.terminals import MASS_TOLERANCE
from liftedfem.runtime.jit import helper

_DROPPED_BITS = 52 - 8
_STEP = 1 << _DROPPED_BITS
_FIRST, _LAST = (int(np.float64(m).view(np.int64)) >> _DROPPED_BITS for m in (MASS_TOLERANCE, 2))


def price_table(tau: Callable[[Floats], Floats]) -> Floats:
    """Tabulate the cost of a problem of unit mass. It is taken as constant beyond 1."""
    knots = (np.arange(_FIRST, _LAST + 1, dtype=np.int64) << _DROPPED_BITS).view(np.float64)
    return tau(np.clip(knots, np.nextafter(MASS_TOLERANCE, 1), 1))


@helper
def price(table: Floats, mass: float) -> float:
    """τ(|mass|), interpolated in a `price_table`."""
    size = min(abs(mass), 1.0)
    if size <= MASS_TOLERANCE:
        return 0.0
    bits = np.float64(size).view(np.int64)
    knot = (bits >> _DROPPED_BITS) - _FIRST
    return table[knot] + (table[knot + 1] - table[knot]) * ((bits & (_STEP - 1)) / _STEP)
