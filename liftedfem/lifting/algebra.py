"""The discrete saddle point problem as PETSc objects, which the caller owns and has to destroy."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from liftedfem.lifting.operator import Operator
from liftedfem.lifting.solution import LiftedSolution, handle_of
from liftedfem.model.arrays import Floats, Ints


def system(solution: LiftedSolution) -> tuple[PETSc.Mat, PETSc.Vec]:
    """K and f of min over μ, max over Q of Q·(Kμ + f) on the solution's grid. Collective.

    μ has an entry for each breakpoint of v, and Q an x and a y for each breakpoint of φ, in the
    order of `LiftedSolution.breakpoints`. K is assembled here, and in the user's unit of length.
    """
    operator = Operator(handle_of(solution).fields.space)
    space, size = operator.space, operator.blocks.size
    padded = operator.assembled(np.arange(len(space.base.patches.nodes)), size)
    rows = _numbered(space.comm, np.add.outer(2 * operator.q_slots, [0, 1]).ravel(), 2 * size)
    columns = _numbered(space.comm, operator.mu_slots, size)
    matrix = padded.createSubMatrix(rows, columns)
    matrix.scale(solution._unit.length)
    term = np.zeros((size, 2))
    term[: len(operator.boundary_term)] = operator.boundary_term * solution._unit.length
    for thing in (operator, padded, rows, columns):
        thing.destroy()
    return matrix, _vector(space.comm, term[operator.q_slots])


def saddle_point(solution: LiftedSolution) -> tuple[PETSc.Vec, PETSc.Vec]:
    """The solution's μ and Q for its `system`. Collective.

    μ is the drop of v at each breakpoint. Q is the integral of φˣ up to each breakpoint, over the
    ground's weight at its node.
    """
    fields = handle_of(solution).fields
    comm, (mu, q) = fields.space.comm, fields.summed()
    return _vector(comm, mu), _vector(comm, q * solution._unit.price)


def _numbered(comm: MPI.Intracomm, slots: Ints, size: int) -> PETSc.IS:
    """The global indices of some of this rank's slots, of which it has so many."""
    indices = slots + (comm.exscan(size) or 0)
    return PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=comm)


def _vector(comm: MPI.Intracomm, values: Floats) -> PETSc.Vec:
    return PETSc.Vec().createWithArray(values.flatten(), comm=comm)
