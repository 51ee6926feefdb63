"""The passes over this rank's edges: the ADMM's projections, and the sum of the excesses."""

from typing import NamedTuple

import numpy as np

from liftedfem.bounds.streets.columns import Groups
from liftedfem.bounds.streets.projection import Edge, excess, limit_to, project
from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import helper, leaf_kernel

_RELAXATION = 1.6
_MOVES_PER_GROUP = 4
"""Beyond so many moves, sorting by insertion is helped by passes with long strides."""


class Cells(NamedTuple):
    """This rank's edges, with their lengths, free capacities, largest flows and conductances."""

    lengths: Floats
    existing: Floats
    most: Floats
    conductances: Floats


class Unknowns(NamedTuple):
    """The ADMM's state on the edges.

    Attributes:
        rises, multipliers: q and u per group.
        order: Per edge, its groups from the highest z to the lowest, as the last step left them.
        mixture: The share of each offer, per edge and direction.
    """

    rises: Floats
    multipliers: Floats
    order: Ints
    mixture: Floats


@leaf_kernel
def project_edges(
    cells: Cells,
    groups: Groups,
    state: Unknowns,
    penalty: float,
    potentials: Floats,
    right: Floats,
    edge: Edge,
    z: Floats,
) -> None:
    """Update q and u on every edge, and add ∇ᵀΩ(q − u − ∇V) to the groups' right-hand side."""
    rises, multipliers = state.rises, state.multipliers
    for cell in range(len(cells.lengths)):
        first, last = groups.starts[cell], groups.starts[cell + 1]
        order, conductance = state.order[first:last], cells.conductances[cell]
        for k in range(last - first):
            at = first + order[k]
            slope = potentials[groups.heads[at]] - potentials[groups.tails[at]]
            z[k] = multipliers[at] + rises[at] + _RELAXATION * (slope - rises[at])
        _line_up(edge, z, order, groups.masses[first:last])
        limit_to(edge, cells.most[cell])
        step = 1 / (penalty * conductance)
        project(edge, cells.lengths[cell], cells.existing[cell], step, state.mixture[cell])
        for k in range(last - first):
            at = first + order[k]
            rise = edge.rises[0, k] if k < edge.counts[0] else -edge.rises[1, last - first - 1 - k]
            rises[at], multipliers[at] = rise, z[k] - rise
        for at in range(first, last):
            tail, head = groups.tails[at], groups.heads[at]
            misfit = rises[at] - multipliers[at] - (potentials[head] - potentials[tail])
            right[head] += conductance * groups.masses[at] * misfit
            right[tail] -= conductance * groups.masses[at] * misfit


@leaf_kernel
def total_excess(
    cells: Cells, groups: Groups, orders: Ints, potentials: Floats, edge: Edge, z: Floats
) -> float:
    """Σ h(∇V) over the edges. Their orders are a start for the sort, and are changed."""
    total = 0.0
    for cell in range(len(cells.lengths)):
        first, last = groups.starts[cell], groups.starts[cell + 1]
        order = orders[first:last]
        for k in range(last - first):
            at = first + order[k]
            z[k] = potentials[groups.heads[at]] - potentials[groups.tails[at]]
        _line_up(edge, z, order, groups.masses[first:last])
        limit_to(edge, cells.most[cell])
        total += excess(edge, cells.lengths[cell], cells.existing[cell])
    return total


@helper
def _line_up(edge: Edge, z: Floats, order: Ints, masses: Floats) -> None:
    """Sort z and its order from high to low, and deal the groups out to the two directions."""
    count = len(order)
    if not _insert(z, order, 1, _MOVES_PER_GROUP * count):
        stride = count
        while stride > 1:
            stride = max(stride // 3, 1)
            _insert(z, order, stride, count * count)
    rising = 0
    while rising < count and z[rising] > 0:
        edge.given[0, rising], edge.masses[0, rising] = z[rising], masses[order[rising]]
        rising += 1
    for k in range(count - rising):
        edge.given[1, k], edge.masses[1, k] = -z[count - 1 - k], masses[order[count - 1 - k]]
    edge.counts[0], edge.counts[1] = rising, count - rising


@helper
def _insert(z: Floats, order: Ints, stride: int, moves: int) -> bool:
    """One pass of Shell's sort, which is given up after so many moves. Says if it was finished."""
    for k in range(stride, len(order)):
        value, group, at = z[k], order[k], k
        while at >= stride and z[np.uint64(at - stride)] < value:
            z[np.uint64(at)] = z[np.uint64(at - stride)]
            order[np.uint64(at)] = order[np.uint64(at - stride)]
            at -= stride
            moves -= 1
        z[np.uint64(at)], order[np.uint64(at)] = value, group
        if moves < 0:
            return False
    return True
