"""From the wavelets' coefficients to the groups that certificate.npz holds."""

import numpy as np

from liftedfem.bounds.commodities.columns import Lists
from liftedfem.bounds.commodities.groups import Groups, expand, find_groups
from liftedfem.bounds.commodities.wavelets import Wavelets
from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import leaf_kernel


def stored_columns(
    basis: Wavelets,
    work: Groups,
    nodes: Lists,
    field: Floats,
    sources: tuple[Ints, Ints],
    rents: Floats,
) -> tuple[Ints, Ints, Floats]:
    """The number of groups at each node, and their breaks and values.

    At a source's node, one number is added to all sources' potentials and taken from all sinks'.
    That changes no load's sum and no gain, and gives the source its rent.

    Args:
        basis, work: The wavelets.
        nodes, field: The columns of the owned nodes, and their coefficients.
        sources: The places in the order of the sources at those nodes, and their nodes.
        rents: The value of each source's potential at its own node.
    """
    sizes, count = np.diff(nodes.starts) + 1, len(basis.order)
    breaks, values = np.empty(sizes.sum(), np.int64), np.empty(sizes.sum())
    _expand_columns(work, basis.ranges, nodes, field, breaks, values)
    keys = np.arange(len(sizes)).repeat(sizes) * count + breaks
    order = np.argsort(keys, kind="stable")
    breaks, values, (place, host) = breaks[order], values[order], sources
    own = np.searchsorted(keys[order], host * count + place, "right") - 1
    shifts = np.zeros(len(sizes))
    shifts[host] = rents[place] - values[own]
    values += shifts.repeat(sizes) * np.where(breaks < len(rents), 1, -1)
    return sizes, breaks.astype(np.int32), values


@leaf_kernel
def _expand_columns(
    work: Groups, ranges: Ints, nodes: Lists, field: Floats, breaks: Ints, values: Floats
) -> None:
    for node in range(len(nodes.starts) - 1):
        first, last = nodes.starts[node], nodes.starts[node + 1]
        find_groups(work, nodes.wavelets[first:last])
        expand(work, field[first:last], field[first:last])
        for group in range(last - first + 1):
            slot, at = work.slots[group], first + node + group
            breaks[at] = ranges[work.links[0, slot >> 1], slot & 1]
            values[at] = work.groups[0, group]
