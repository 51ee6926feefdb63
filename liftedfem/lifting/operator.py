"""The weak gradient of the lifted field, as a distributed PETSc matrix."""

from typing import NamedTuple

from mpi4py import MPI  # noqa: F401  (loads the MPI library that PETSc needs)

import numpy as np
from petsc4py import PETSc

from liftedfem.lifting.boundary import ranges
from liftedfem.lifting.overlaps import lift
from liftedfem.lifting.space import Space
from liftedfem.model.arrays import Floats


class Operator(NamedTuple):
    """K and f such that ∫ φˣ·dD_x v = q·(Kv + f), the jump to the boundary data included.

    The unknowns q are φˣ times the width of their interval, with the two components adjacent.

    Attributes:
        matrix: K. Its owner has to destroy it.
        load: f, with one row per interval of q.
        v_steps, node_steps: Diagonal metrics between which the norm of K is at most 1. The step
            of q_b is that of its node times τ(|b|).
    """

    matrix: PETSc.Mat
    load: Floats
    v_steps: Floats
    node_steps: Floats


def assemble(space: Space) -> Operator:
    """Lift the plane matrices to the space. Collective."""
    rows, patches = space.dual_columns, space.base.patches
    around, indices, intervals = space.around
    # Each q_b is measured against its own limit τ(|b|), however the masses vary.
    weights = space.prices[rows.lower, rows.upper]
    pointers, loads = np.zeros(2 * rows.size + 1, PETSc.IntType), np.zeros(around.size)
    grid = space.levels, rows.partitions, around.partitions, patches.entries, patches.couplings
    for _ in ("count", "fill"):
        csr = pointers, np.empty(pointers[-1], PETSc.IntType), np.empty(pointers[-1])
        lift(*grid, indices, csr, weights, loads)
    matrix = PETSc.Mat().create(space.comm)
    matrix.setSizes(((2 * rows.size, None), (space.columns.size, space.unknowns)))
    matrix.setType(PETSc.Mat.Type.AIJ)
    matrix.setPreallocationCSR(csr)

    totals = np.zeros(space.columns.size)
    intervals.push(loads, totals, np.add)
    reach = patches.reduce(np.hypot(*patches.couplings.T))
    load = space.base.boundary.load(rows) + _under_the_columns(space)
    # Beside a cut, no neighbour sees some intervals. They are held, so any step serves.
    return Operator(matrix, load, 1 / np.where(totals > 0, totals, 1), 1 / reach)


def _under_the_columns(space: Space) -> Floats:
    """What v = 1 adds where a node looks across a cut and under its neighbour's column."""
    columns, patches = space.dual_columns, space.base.patches
    raised = np.flatnonzero(patches.shifts > 0)
    nodes = np.searchsorted(patches.offsets, raised, side="right") - 1
    which, interval = ranges(columns.starts[nodes], columns.counts[nodes])
    entry = raised[which]
    under = space.levels[0] + patches.shifts[entry] - space.levels[columns.lower[interval]]
    share = (under / columns.widths[interval]).clip(0, 1)
    load = np.zeros((columns.size, 2))
    np.add.at(load, interval, -share[:, None] * patches.couplings[entry])
    return load
