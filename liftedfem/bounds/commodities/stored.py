"""From the wavelets' coefficients to the groups that certificate.npz holds."""

import numpy as np

from liftedfem.bounds.commodities.columns import EMPTY
from liftedfem.bounds.commodities.groups import Groups, expand, find_groups
from liftedfem.bounds.commodities.wavelets import Wavelets
from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import leaf_kernel


def stored_columns(
    basis: Wavelets, work: Groups, wavelets: Ints, field: Floats
) -> tuple[Ints, Ints, Floats]:
    """The number of groups at some nodes, and their rising breaks and their values.

    Args:
        basis, work: The wavelets.
        wavelets, field: The nodes' layers, and their coefficients.
    """
    sizes = np.count_nonzero(wavelets != EMPTY, axis=1) + 1
    breaks, values = np.empty(sizes.sum(), np.int32), np.empty(sizes.sum())
    _expand_columns(work, basis.ranges, wavelets, field, breaks, values)
    return sizes, breaks, values


@leaf_kernel
def _expand_columns(
    work: Groups, ranges: Ints, wavelets: Ints, field: Floats, breaks: Ints, values: Floats
) -> None:
    first = 0
    for node in range(len(wavelets)):
        find_groups(work, wavelets, node, node, node)
        expand(work, field[node], field[node])
        for group in range(work.counts[2]):
            slot, at = work.slots[group], first + group
            begins = ranges[work.links[0, slot >> 1], slot & 1]
            while at > first and breaks[at - 1] > begins:
                breaks[at], values[at], at = breaks[at - 1], values[at - 1], at - 1
            breaks[at], values[at] = begins, work.groups[0, group]
        first += work.counts[2]
