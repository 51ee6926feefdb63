"""What the pictures have in common. The colours stay apart under every kind of colour blindness."""

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.result import Result, percent

SOURCE = "#D55E00"
SINK = "#0072B2"
EDGE = "#333333"


def relative_widths(result: Result) -> Floats:
    """Edge widths in (0, 1] that grow like the root of the mass, so that light edges stay visible.

    Where no edge carries much of the mass, all are thin, or they would run into one another.
    """
    masses = result.network.masses
    return np.maximum(np.sqrt(masses / masses.max(initial=result.problem.total_mass / 4)), 0.08)


def headline(result: Result) -> str:
    """The cost and the gap in one line."""
    return f"cost {result.cost:.7g}, proven gap {percent(result.gap)}"
