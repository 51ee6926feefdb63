"""Making a field feasible where it is worst, so that it need not be scaled down by that much."""

from mpi4py import MPI

import numpy as np

from liftedfem.bounds.commodities.columns import Cells
from liftedfem.bounds.commodities.groups import (
    ACCURACY,
    Groups,
    expand,
    find_groups,
    largest_ratio,
    steepest,
    write_load,
)
from liftedfem.bounds.commodities.laplacians import Laplacians
from liftedfem.bounds.commodities.loads import gradients
from liftedfem.mesh import Triangulation
from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.runtime.jit import kernel

_HALVING = 0.5
"""Each target keeps this share of the last one's excess over 1."""
_AIM = 0.7
"""A violated load is moved to this share of the target's excess, so that the moves end."""
_VISITS = 1.5
"""The visits of all sweeps together, per cell of the mesh."""
_MOST_SWEEPS, _MOST_MOVES = 100, 8
"""The sweeps towards one target, and the moves in one visit."""


def repaired(
    mesh: Triangulation, cells: Cells, space: Laplacians, work: Groups, floor: float
) -> tuple[Floats, float]:
    """A field near the space's, and at least its largest ratio. Collective.

    Cells above a target are projected on their worst loads by moving their corners' values, and
    their neighbours are looked at again. The target falls while that ends within a budget.

    Args:
        mesh, cells, space, work: The discretisation. Its field is left as it was.
        floor: A ratio that is not worth lowering.
    """
    comm, original, triangles = mesh.comm, space.field.copy(), mesh.cells.astype(np.int64)
    ratios, moved = np.zeros(len(triangles)), np.zeros(len(mesh.nodes), bool)

    def sweep(which: Bools, target: float) -> Bools:
        """Visit some cells, and return those that have changed."""
        field = space.field.copy()
        moved[:] = False
        _visit(cells, triangles, np.flatnonzero(which), field, work, floor, target, ratios, moved)
        space.add(field - space.field)
        return mesh.summed(moved)[triangles].any(axis=1)

    def worst() -> float:
        return comm.allreduce(float(np.nan_to_num(ratios, nan=np.inf).max(initial=0)), MPI.MAX)

    sweep(np.ones(len(ratios), bool), np.inf)
    best, ratio, budget = original, worst(), _VISITS * mesh.cell_count
    while floor * (1 + 2 * ACCURACY) < ratio < np.inf:
        target = max(1 + _HALVING * (ratio - 1), floor)
        pending = ratios > target
        for _ in range(_MOST_SWEEPS):
            count = comm.allreduce(int(pending.sum()))
            if not count or (budget := budget - count) < 0:
                break
            pending = sweep(pending, target)
        if count:
            break
        best, ratio = space.field.copy(), worst()
    space.add((original - space.field) / np.maximum(space.summed(np.ones(len(original))), 1))
    return best, ratio


@kernel
def _visit(
    cells: Cells,
    triangles: Ints,
    which: Ints,
    field: Floats,
    work: Groups,
    floor: float,
    target: float,
    ratios: Floats,
    moved: Bools,
) -> None:
    """Find the ratios of some cells, and move the corners of those that are above the target."""
    x, y, s = np.empty((3, len(work.parents)))
    zero = len(field) - 1
    for cell in which:
        first, last = cells.starts[cell], cells.starts[cell + 1]
        hats = cells.hats[cell]
        find_groups(work, cells.wavelets[first:last])
        for _ in range(_MOST_MOVES):
            gradients(cells, cell, field, x, y)
            expand(work, x, y)
            ratios[cell], dx, dy = largest_ratio(work, floor)
            if not ratios[cell] > target:
                break
            ratio, mass, _, _ = steepest(work, dx, dy)
            surplus = (ratio - 1 - _AIM * (target - 1)) * write_load(work, mass, s)
            square = 0.0
            for i in range(3):
                slope = dx * hats[i, 0] + dy * hats[i, 1]
                for e in range(last - first):
                    square += (slope * s[e]) ** 2 * (cells.corners[first + e, i] != zero)
            for i in range(3):
                step = surplus / square * (dx * hats[i, 0] + dy * hats[i, 1])
                for e in range(last - first):
                    field[cells.corners[first + e, i]] -= step * s[e]
                moved[triangles[cell, i]] = True
            field[zero] = 0
