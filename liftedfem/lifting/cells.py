"""What a user gives for the cells of a solution's mesh. If it is wrong on one rank, all raise."""

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from liftedfem.lifting.solution import LiftedSolution, handle_of
from liftedfem.model.arrays import Bools, Floats
from liftedfem.model.errors import InputError
from liftedfem.runtime.internals import unwrapped


def cell_values(solution: LiftedSolution, given: Any) -> Floats:
    """A number for each of the rank's cells, from an array or a DG0 Function. Collective."""
    count = _cell_count(solution)
    if isinstance(given, dolfinx.fem.Function):
        space = given.function_space
        constant = space.dofmap.list.shape[1] == space.value_size == 1
        # A copy of the solution has a mesh of its own, on the same cells.
        same = unwrapped(space.mesh.topology) is unwrapped(solution.mesh.topology)
        _require(
            solution,
            constant and same,
            "the indicator must be a scalar DG0 Function on solution.mesh",
        )
        given = given.x.array[space.dofmap.list[:count, 0]]
    values = np.asarray(given)
    fits = values.shape == (count,) and values.dtype.kind in "fiu" and np.isfinite(values).all()
    _require(
        solution, fits, "the indicator must hold one finite number for each of the rank's cells"
    )
    return values


def cell_flags(solution: LiftedSolution, given: Any) -> Bools:
    """A truth value for each of the rank's cells, from those or from local indices. Collective."""
    count, marked = _cell_count(solution), np.asarray(given)
    if marked.shape == (0,) or (marked.ndim == 1 and marked.dtype.kind in "iu"):
        # Zeros and ones for all cells were meant as truth values, not as the first two cells.
        ambiguous = len(marked) == count > 2 and marked.max() <= 1
        if not ambiguous and ((marked >= 0) & (marked < count)).all():
            marked = np.isin(np.arange(count), marked)
    _require(
        solution,
        marked.shape == (count,) and marked.dtype == bool,
        "the marks must be one True or False for each of the rank's cells, or their indices",
    )
    return marked


def _cell_count(solution: LiftedSolution) -> int:
    return len(handle_of(solution).fields.space.base.triangulation.cells)


def _require(solution: LiftedSolution, holds: Any, message: str) -> None:
    if not handle_of(solution).comm.allreduce(bool(holds), MPI.LAND):
        raise InputError(message)
