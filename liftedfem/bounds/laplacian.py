"""The Laplacian ∇ᵀΩ∇ as a distributed PETSc matrix, and the solvers of all kinds of bound."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from liftedfem.mesh import Simplices
from liftedfem.model.arrays import Floats
from liftedfem.runtime.petsc import configure

_ACCURACY, _MOST_STEPS = 1e-9, 30
"""Where iterative solvers stop. The limit on steps is for those with an approximate inverse."""


def assembled(mesh: Simplices, hats: Floats, conductances: Floats) -> PETSc.Mat:
    """∇ᵀΩ∇, given the gradients (C, corners, d) of the cells' hat functions and Ω. Collective."""
    nodes, rows = mesh.nodes[mesh.cells].astype(PETSc.IntType), (mesh.owned, mesh.node_count)
    matrix, corners = PETSc.Mat().createAIJ((rows, rows), comm=mesh.comm), nodes.shape[1]
    matrix.setPreallocationCOO(nodes.repeat(corners, 1).ravel(), np.tile(nodes, corners).ravel())
    matrix.setValuesCOO(np.einsum("c,cid,cjd->cij", conductances, hats, hats).ravel())
    return matrix


def ksp(kind: str, matrix: PETSc.Mat, ordering: str = "natural", shell: object = None) -> PETSc.KSP:
    """A solver that takes over a positive definite matrix, with the prefix `liftedfem_<kind>_`.

    Args:
        kind, matrix: The kind of bound, and its matrix.
        ordering: That of the Cholesky factorisation, which is the default solver.
        shell: An approximate inverse. Given one, the default is conjugate gradients.
    """
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOperators(matrix)
    if shell is None:
        solver.setType("preonly")
        solver.pc.setType("cholesky")
        solver.pc.setFactorOrdering(ordering)
    else:
        solver.setType("cg")
        solver.pc.setType("python")
        solver.pc.setPythonContext(shell)
    solver.setTolerances(_ACCURACY, max_it=None if shell is None else _MOST_STEPS)
    configure(solver, kind)
    _fit_to_options(solver, matrix, shell)
    matrix.destroy()
    return solver


def _fit_to_options(solver: PETSc.KSP, matrix: PETSc.Mat, shell: object) -> None:
    """Change those defaults that would not work with the user's options."""
    asked, method = PETSc.Options(solver.getOptionsPrefix()).getAll(), solver.pc.getType()
    if shell is not None:
        if method not in ("python", "none"):  # The others need a matrix with entries.
            solver.pc.setType("python")
            solver.pc.setPythonContext(shell)
        return
    # A direct solve of many right-hand sides at once calls no monitor.
    watched = any(name.startswith("ksp_monitor") for name in asked)
    if "ksp_type" not in asked and (watched or method not in ("cholesky", "lu")):
        solver.setType("cg")
    if method != "cholesky" and matrix.getType().endswith("sbaij"):
        matrix.convert("aij")


class Laplacian:
    """∇ᵀΩ∇ with natural boundary conditions, in a PETSc KSP. All is collective.

    The matrix is scalar and the right-hand sides are many. So every rank factorises a copy and
    solves for its share of them, which takes two exchanges. A distributed factorisation would take
    dozens in each of the thousands of solves.

    Args:
        kind: The kind of bound.
        mesh, hats, conductances: As in `assembled`.
        count: The number of right-hand sides.
        springs: Are added to the diagonal at the owned nodes. Without any, each right-hand side
            must sum to zero.
    """

    def __init__(
        self,
        kind: str,
        mesh: Simplices,
        hats: Floats,
        conductances: Floats,
        count: int,
        springs: Floats | None = None,
    ) -> None:
        self._comm = comm = mesh.comm
        matrix = assembled(mesh, hats, conductances)
        if springs is None:
            # A spring at node 0 then fixes the free constant and nothing else.
            springs = matrix.getDiagonal().array * (mesh.nodes[: mesh.owned] == 0)
        matrix.setDiagonal(PETSc.Vec().createWithArray(springs, comm=comm), addv=True)
        self._solver = ksp(kind, matrix.getRedundantMatrix(comm.size, PETSc.COMM_SELF), "qmd")
        matrix.destroy()

        shares = np.diff(np.arange(comm.size + 1) * count // comm.size)
        mine, self._count = shares[comm.rank], count
        self._right, self._solutions = np.zeros((2, mine, mesh.node_count))
        self._blocks = [
            PETSc.Mat().createDense(
                (mesh.node_count, mine), array=part.ravel(), comm=PETSc.COMM_SELF
            )
            for part in (self._right, self._solutions)
        ]
        # What travels: all potentials at this rank's nodes, and its potentials at each rank's.
        nodes = comm.allgather(mesh.nodes)
        self._here = np.empty((count, len(mesh.nodes))), shares * len(mesh.nodes)
        self._there = np.empty(mine * sum(map(len, nodes))), [mine * len(part) for part in nodes]
        rows = np.arange(mine)[:, None] * mesh.node_count
        self._places = np.concatenate([(rows + part).ravel() for part in nodes])

    def solve(self, x: Floats) -> None:
        """Replace this rank's parts of the right-hand sides, per local node, by the solutions."""
        self._here[0][:] = x[:, : self._count].T
        self._comm.Alltoallv([*self._here, MPI.DOUBLE], [*self._there, MPI.DOUBLE])
        if len(self._right):
            self._right.reshape(-1)[:] = np.bincount(self._places, self._there[0])
            self._solver.matSolve(*self._blocks)
            self._solutions.take(self._places, out=self._there[0], mode="clip")
        self._comm.Alltoallv([*self._there, MPI.DOUBLE], [*self._here, MPI.DOUBLE])
        x[:, : self._count] = self._here[0].T
