"""What the pictures have in common. The colours are chosen with colour blindness in mind."""

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.network.quantities import decimals
from liftedfem.result import Result, percent

SOURCE = "#D55E00"
SINK = "#0072B2"
EDGE = "#333333"
STREET = "#C8C8C8"
UNSERVED = "#555555"
KEPT = "#009E73"
ASTRAY = "#56B4E9"
OBSTACLE = (0.68, 0.68, 0.68)

_PLAIN_RANGE = (1e-6, 1e15)
"""Numbers beyond it are written with an exponent."""


def relative_widths(result: Result) -> Floats:
    """Edge widths in (0, 1] that grow like the root of the mass, so that light edges stay visible.

    Where no edge carries much of the mass, all are thin, or they would run into one another.
    """
    masses = result.network.masses
    return np.maximum(np.sqrt(masses / masses.max(initial=result.problem.total_mass / 4)), 0.08)


def readable(value: float, digits: int = 7) -> str:
    """A number as people write it, such as 138,172,000, to at least so many digits."""
    if value and not _PLAIN_RANGE[0] <= abs(value) < _PLAIN_RANGE[1]:
        return f"{value:.{digits}g}"
    text = f"{value + 0.0:,.{decimals(value, digits)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def headline(result: Result) -> str:
    """The cost, any profit and the gap in one line."""
    profit = "" if result.profit is None else f", profit {readable(result.profit)}"
    return f"cost {readable(result.cost)}{profit}, {proven_gap(result)}"


def proven_gap(result: Result) -> str:
    """The end of the headline."""
    return f"proven gap {percent(result.gap)}"
