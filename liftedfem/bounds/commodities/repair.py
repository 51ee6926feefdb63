"""Making a field feasible where it is worst, so that it need not be scaled down by that much."""

from mpi4py import MPI

import numpy as np

from liftedfem.bounds.commodities.columns import EMPTY, Cells, Columns
from liftedfem.bounds.commodities.groups import (
    ACCURACY,
    Groups,
    expand,
    find_groups,
    largest_ratio,
    steepest,
    write_load,
)
from liftedfem.bounds.commodities.loads import gradients
from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.runtime.control import Control
from liftedfem.runtime.jit import kernel
from liftedfem.runtime.lanes import WIDTH

_HALVING = 0.5
"""Each target keeps this share of the last one's excess over 1."""
_AIM = 0.7
"""A violated load is moved to this share of the target's excess, so that the moves end."""
_VISITS = 2.0
"""The visits of all sweeps together, per cell of the mesh."""
_SPREAD = 15
"""Reaching a target takes about so many visits for each cell above it."""
_BLOCK = 10_000
"""The cells between two looks at the clock."""
_MOST_SWEEPS, _MOST_MOVES = 100, 8
"""The sweeps towards one target, and the moves in one visit."""


def repaired(
    space: Columns, start: Floats, work: Groups, floor: float, control: Control
) -> tuple[Floats, float]:
    """A field near the start, and at least its largest ratio. Collective.

    Cells above a target are projected on their worst loads by moving their corners' values, and
    their neighbours are looked at again. The target falls while that ends within a budget.

    Args:
        space, start, work: The columns, a field that is left as it was, and room.
        floor: A ratio that is not worth lowering.
        control: The clock.
    """
    mesh, cells, field = space.mesh, space.cells, start.copy()
    comm, ratios = mesh.comm, np.zeros(len(mesh.cells))

    def sweep(which: Bools, target: float) -> Bools:
        """Visit some cells, and return those that have changed."""
        moved, ghosts = np.zeros(len(field), bool), field[mesh.owned :].copy()
        left = np.flatnonzero(which)
        while len(left):
            _visit(cells, left[:_BLOCK], field, work, floor, target, ratios, moved)
            if len(left := left[_BLOCK:]) and control.overdue_here():
                break
        control.check_ending(len(left) > 0)
        field[mesh.owned :] -= ghosts
        mesh.ghosts.collect(field)
        mesh.ghosts.refresh(field)
        moved = mesh.summed(moved)
        return moved[mesh.cells[:, 0]] | moved[mesh.cells[:, 1]] | moved[mesh.cells[:, 2]]

    def worst() -> float:
        return comm.allreduce(float(np.nan_to_num(ratios, nan=np.inf).max(initial=0)), MPI.MAX)

    sweep(np.ones(len(ratios), bool), np.inf)
    best, ratio, budget = start, worst(), _VISITS * mesh.cell_count
    while floor * (1 + 2 * ACCURACY) < ratio < np.inf:
        target = max(1 + _HALVING * (ratio - 1), floor)
        pending = ratios > target
        if _SPREAD * comm.allreduce(int(pending.sum())) > budget:
            break
        for _ in range(_MOST_SWEEPS):
            count = comm.allreduce(int(pending.sum()))
            if not count or (budget := budget - count) < 0:
                break
            pending = sweep(pending, target)
        if count:
            break
        best, ratio = field.copy(), worst()
    return best, ratio


@kernel
def _visit(
    cells: Cells,
    which: Ints,
    field: Floats,
    work: Groups,
    floor: float,
    target: float,
    ratios: Floats,
    moved: Bools,
) -> None:
    """Find the ratios of some cells, and move the corners of those that are above the target."""
    x, y, s = np.empty((3, field.shape[1]))
    for cell in which:
        corners, hats, layers = cells.corners[cell], cells.hats[cell], cells.widths[cell] * WIDTH
        find_groups(work, cells.wavelets, corners[0], corners[1], corners[2])
        for _ in range(_MOST_MOVES):
            gradients(cells, cell, field, x, y)
            expand(work, x, y)
            ratios[cell], dx, dy = largest_ratio(work, floor)
            if not ratios[cell] > target:
                break
            ratio, mass, _, _ = steepest(work, dx, dy)
            s[:] = 0
            surplus = (ratio - 1 - _AIM * (target - 1)) * write_load(work, mass, s)
            square = 0.0
            for i in range(3):
                slope, wavelets = dx * hats[i, 0] + dy * hats[i, 1], cells.wavelets[corners[i]]
                for e in range(layers):
                    square += (slope * s[e]) ** 2 * (wavelets[e] != EMPTY)
            for i in range(3):
                step = surplus / square * (dx * hats[i, 0] + dy * hats[i, 1])
                values, wavelets = field[corners[i]], cells.wavelets[corners[i]]
                for e in range(layers):
                    values[e] -= step * s[e] * (wavelets[e] != EMPTY)
                moved[corners[i]] = True
