"""The four parts of the adaptive loop: solve, indicate, mark, refine."""

import math
import warnings

from mpi4py import MPI

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from liftedfem import mesh
from liftedfem.lifting.cells import cell_flags, cell_values
from liftedfem.lifting.datum import MOST_LAYERS
from liftedfem.lifting.handle import Handle
from liftedfem.lifting.indicators import local_gaps, slopes
from liftedfem.lifting.partitions import needed_breaks
from liftedfem.lifting.solution import LiftedSolution, handle_of
from liftedfem.lifting.space import Base
from liftedfem.lifting.termination import Outcome, converge
from liftedfem.model.arrays import Bools, Floats
from liftedfem.model.errors import InputError, checked_number
from liftedfem.runtime.control import Control
from liftedfem.runtime.petsc import log_event

DISCRETE_GAP = 2e-3
MOST_ITERATIONS = 4000

_TIGHT_GAP, _TIGHTEST_GAP = 5e-4, 1e-4
"""Between these discrete gaps, the limit on the steps grows in inverse proportion to the gap."""

_FEW_SPLITS = 2e-3
"""The s-partitions have settled once v asks for less than this share of new intervals."""

_WORK_EXPONENT = 1.3
"""The pairs of breakpoints make a column's work grow with this power of its length."""


def solve(
    solution: LiftedSolution, gap: float = DISCRETE_GAP, *, iterations: int = MOST_ITERATIONS
) -> LiftedSolution:
    """Solve on the solution's mesh, and bisect in s wherever v asks for it.

    Args:
        solution: The grid, and the iterate to start from.
        gap: Stop once the discrete primal and dual values differ by no larger a share, and the
            dual one has settled.
        iterations: Stop after this many in any case. `discrete_gap` says what was reached.

    Warns:
        UserWarning: If the grid's levels cannot represent the masses.
    """
    checked_number(gap, "the discrete gap", 0, 1)
    checked_number(iterations, "iterations", 1, whole=True)
    control = Control(handle_of(solution).comm)
    for note in solution.notes:
        warnings.warn(note, stacklevel=2)
    return solve_under(control, solution, gap, iterations)


def solve_under(
    control: Control, solution: LiftedSolution, gap: float, iterations: int
) -> LiftedSolution:
    """`solve`, with a clock to watch and a place for progress."""
    handle, done = solution._handle, 0
    fields, exactness = handle.fields, handle.exactness
    while True:
        outcome = converge(fields, gap, iterations - done, exactness, control)
        fields, exactness, done = outcome.fields, outcome.exactness, done + outcome.steps
        if not handle.local or done >= iterations or control.expired():
            break
        needed, space = needed_breaks(fields), fields.space
        missing = space.comm.allreduce(np.count_nonzero(needed & ~space.columns.breaks))
        if missing <= _FEW_SPLITS * space.unknowns:
            break
        # With its neighbours' breakpoints at each node, the network has room to move.
        wanted = space.base.patches.spread(space.levels, needed)
        fields = fields.repartitioned(space.columns.breaks | wanted)
    return solution_of(outcome, solution, done)


def solution_of(outcome: Outcome, before: LiftedSolution, steps: int) -> LiftedSolution:
    """The solution that so many steps have made of an earlier one."""
    handle = Handle(outcome.fields, before._handle.local, outcome.exactness)
    return LiftedSolution(
        handle,
        energy=outcome.values.dual * handle.unit.cost_scale,
        discrete_gap=outcome.values.gap,
        cell_size=handle.survey.cell_size,
        binary_fraction=handle.survey.binary_fraction,
        iterations=before.iterations + steps,
    )


def most_iterations(gap: float) -> int:
    """The limit on the steps on one grid, which is higher for a tight discrete gap."""
    return round(MOST_ITERATIONS * _TIGHT_GAP / np.clip(gap, _TIGHTEST_GAP, _TIGHT_GAP))


def indicate(solution: LiftedSolution, criterion: str = "max") -> Floats:
    """A refinement indicator for each cell of ``solution.mesh`` on this rank. The largest is 1.

    Args:
        solution: A solved grid.
        criterion: ``"gradient"`` is the steepest slope of v over the cell, its jump to the boundary
            data included. ``"gap"`` is the cell's share of the continuous primal-dual gap.
            ``"max"`` is the larger of the two.
    """
    criteria = {"gradient": [slopes], "gap": [local_gaps], "max": [slopes, local_gaps]}
    if criterion not in criteria:
        raise InputError(f"the criterion must be 'gradient', 'gap' or 'max', not {criterion!r}")
    parts = [indicator(handle_of(solution).fields) for indicator in criteria[criterion]]
    return np.maximum.reduce([part / (_largest(solution, part) or 1) for part in parts])


def mark(
    solution: LiftedSolution, indicator: ArrayLike | dolfinx.fem.Function, threshold: float = 0.15
) -> Bools:
    """The paper's rule: the cells whose indicator is at least that share of the largest.

    The indicator has a number for each of the rank's cells, or is a DG0 Function on
    ``solution.mesh``.
    """
    values = cell_values(solution, indicator)
    return values >= checked_number(threshold, "the threshold", 0, 1) * _largest(solution, values)


def refine(solution: LiftedSolution, marked: ArrayLike) -> LiftedSolution:
    """Halve the size of the marked cells, rebalance the ranks, and prolong v and φ.

    ``marked`` has a truth value for each of the rank's cells, or the local indices of some.

    Layers are split at the values of the boundary data, and line measures get one for each cell
    across the domain. With local partitions, the new nodes inherit the breakpoints that v needs
    near their parents.
    """
    flags = cell_flags(solution, marked)
    size = solution.cell_size / 2 if solution.cell_size > 0 else math.inf
    return bisect(with_levels_for(solution, size), flags, flags)


def with_levels_for(solution: LiftedSolution, size: float) -> LiftedSolution:
    """The grid with all levels that the data need at a cell size, or itself if it has them."""
    handle, space = solution._handle, solution._fields.space
    levels = space.base.datum.levels(np.clip(1 / size, 1, MOST_LAYERS), space.levels)
    if len(levels) == len(space.levels):
        return solution
    breaks = space.columns.on_levels(levels).breaks | (not handle.local)
    fields = handle.fields.repartitioned(breaks, levels)
    if handle.local:
        fields = fields.repartitioned(breaks | needed_breaks(fields))
    return LiftedSolution(
        Handle(fields, handle.local, handle.exactness), iterations=solution.iterations
    )


@log_event("LiftedRefine")
def bisect(solution: LiftedSolution, once: Bools, twice: Bools) -> LiftedSolution:
    """`refine`, for cells that are to be halved and cells that are to be quartered."""
    handle, fields, space = solution._handle, solution._fields, solution._fields.space
    old, breaks = space.base.triangulation, space.columns.breaks
    if handle.local:
        breaks = space.base.patches.spread(space.levels, needed_breaks(fields))
    work = old.halo.pull(space.dual_columns.counts**_WORK_EXPONENT)[old.cells].sum(axis=1)
    step = mesh.refine(old, once, twice, work)
    base = Base(space.base.datum, step.triangulation)
    finer = fields.prolonged(base, step.node_parents, breaks)
    return LiftedSolution(
        Handle(finer, handle.local, handle.exactness), iterations=solution.iterations
    )


def _largest(solution: LiftedSolution, values: Floats) -> float:
    return solution._handle.comm.allreduce(float(values.max(initial=0)), MPI.MAX)
