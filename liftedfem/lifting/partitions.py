"""Which breakpoints a column needs."""

import numpy as np

from liftedfem.lifting.fields import Fields
from liftedfem.lifting.overlaps import varying_levels
from liftedfem.model.arrays import Bools

_NO_DIFFERENCE = 0.03
"""A smaller difference in v counts as none."""


def needed_breaks(fields: Fields) -> Bools:
    """Per owned node, all levels in the intervals where v is not plainly 0 or 1. Collective.

    That is where v varies over the node's patch, is fractional, or misses the boundary data.
    """
    space, v = fields.space, fields.v
    columns, patches = space.columns, space.base.patches
    around, intervals = space.around
    undecided = (np.abs(v - 0.5) < 0.5 - _NO_DIFFERENCE) | (
        space.base.boundary.misfit(columns, v) > _NO_DIFFERENCE
    )
    needed = np.zeros_like(columns.breaks)
    varying_levels(
        space.levels,
        around.partitions,
        patches.entries,
        intervals.pull(v),
        undecided,
        _NO_DIFFERENCE,
        needed,
    )
    return needed
