"""The weighted Laplacian, factorised once per mesh for all potentials."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from liftedfem.bounds.laplacian import assembled
from liftedfem.mesh import Triangulation
from liftedfem.model.arrays import Floats


class Laplacian:
    """∇ᵀΩ∇ with natural boundary conditions, in a PETSc KSP. All is collective.

    The matrix is scalar and the right-hand sides are many. So every rank factorises a copy and
    solves for its share of them, which takes two exchanges. A distributed factorisation would take
    dozens in each of the thousands of solves.

    Args:
        mesh: The mesh.
        hats: The gradients (C, 3, 2) of each cell's hat functions.
        weights: Ω per cell.
        count: The number of right-hand sides.
        springs: What is added to the diagonal at the owned nodes. Without, loads must sum to zero.
    """

    def __init__(
        self,
        mesh: Triangulation,
        hats: Floats,
        weights: Floats,
        count: int,
        springs: Floats | None = None,
    ) -> None:
        self._comm = comm = mesh.comm
        blocks = np.einsum("c,cid,cjd->cij", weights, hats, hats)
        if springs is None:
            # The loads sum to zero, so a spring at node 0 fixes the free constant and nothing else.
            cell, corner = np.nonzero(mesh.nodes[mesh.cells] == 0)
            blocks[cell, corner, corner] *= 2
        matrix = assembled(mesh, blocks)
        if springs is not None:
            matrix.setDiagonal(PETSc.Vec().createWithArray(springs, comm=comm), addv=True)
        copy = matrix.getRedundantMatrix(comm.size, PETSc.COMM_SELF)
        self._solver = PETSc.KSP().create(PETSc.COMM_SELF)
        self._solver.setOperators(copy)
        self._solver.setType("preonly")
        self._solver.pc.setType("cholesky")
        self._solver.pc.setFactorOrdering("qmd")
        matrix.destroy()

        shares = np.diff(np.arange(comm.size + 1) * count // comm.size)
        mine, self._count = shares[comm.rank], count
        self._loads, self._solutions = np.zeros((2, mine, mesh.node_count))
        self._blocks = [
            PETSc.Mat().createDense(
                (mesh.node_count, mine), array=part.ravel(), comm=PETSc.COMM_SELF
            )
            for part in (self._loads, self._solutions)
        ]
        # What travels: all potentials at this rank's nodes, and its potentials at each rank's.
        nodes = comm.allgather(mesh.nodes)
        self._here = np.empty((count, len(mesh.nodes))), shares * len(mesh.nodes)
        self._there = np.empty(mine * sum(map(len, nodes))), [mine * len(part) for part in nodes]
        rows = np.arange(mine)[:, None] * mesh.node_count
        self._places = np.concatenate([(rows + part).ravel() for part in nodes])

    def solve(self, x: Floats) -> None:
        """Replace this rank's contributions to the loads, per local node, by the solutions."""
        self._here[0][:] = x[:, : self._count].T
        self._comm.Alltoallv([*self._here, MPI.DOUBLE], [*self._there, MPI.DOUBLE])
        if len(self._loads):
            self._loads.reshape(-1)[:] = np.bincount(self._places, self._there[0])
            self._solver.matSolve(*self._blocks)
            self._solutions.take(self._places, out=self._there[0], mode="clip")
        self._comm.Alltoallv([*self._there, MPI.DOUBLE], [*self._here, MPI.DOUBLE])
        x[:, : self._count] = self._here[0].T
