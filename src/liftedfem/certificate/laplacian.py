"""The weighted Laplacian, factorised once per mesh for all potentials."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import splu

from liftedfem.arrays import Floats, Ints
from liftedfem.kernels.substitution import backward, forward
from liftedfem.mesh import Halo, Triangulation


class Laplacian:
    """∇ᵀΩ∇ with natural boundary conditions, solved by substructuring. Collective.

    Each rank eliminates the nodes that only its own cells touch. What remains, the Laplacian
    condensed on the shared nodes, is inverted by a distributed PETSc KSP. A solve then costs one
    reduction, and its substitutions run across the potentials in vector registers.

    Args:
        mesh: The mesh.
        hats: The gradients (C, 3, 2) of each cell's hat functions.
        weights: Ω per cell.

    Attributes:
        place: The row that each local node has in the arrays given to `solve`.
    """

    def __init__(self, mesh: Triangulation, hats: Floats, weights: Floats) -> None:
        self._comm = mesh.comm
        size = len(mesh.nodes)
        holders = np.zeros(mesh.owned, np.int64)
        mesh.halo.push(np.ones(size, np.int64), holders, np.add)
        # Node 0 joins the shared ones, where it fixes the free constant.
        kept = (holders > 1) | (mesh.nodes[: mesh.owned] == 0)
        numbers = np.cumsum(kept) - 1 + (mesh.comm.exscan(int(kept.sum())) or 0)
        numbers = mesh.halo.pull(np.where(kept, numbers, -1))
        shared = numbers >= 0
        self._numbers = numbers[shared]
        self._inner = inner = size - len(self._numbers)

        blocks = np.einsum("c,cid,cjd->cij", weights, hats, hats)
        pairs = np.repeat(mesh.cells, 3, axis=1).ravel(), np.tile(mesh.cells, 3).ravel()
        stiffness = sparse.csc_array((blocks.ravel(), pairs), (size, size))
        # This makes a rank's own matrix definite, and is taken off again after the elimination.
        shift = shared * stiffness.diagonal()
        stiffness = sparse.csc_array(stiffness + sparse.diags_array(shift))
        order = np.concatenate([_ordering(stiffness, np.flatnonzero(~shared)), *shared.nonzero()])
        self.place = np.argsort(order)

        lower, self._pivots = _factorise(stiffness[order][:, order])
        strict = sparse.tril(lower[:, :inner], -1, format="csc")
        self._factor = (
            strict.indptr.astype(np.uint32),
            strict.indices.astype(np.uint32),
            strict.data,
        )
        corner = lower[inner:, inner:].toarray()
        condensed = corner * self._pivots[inner:] @ corner.T
        condensed -= np.diag(shift[shared] * (self._numbers > 0))
        self._inverse = _inverse_rows(mesh.comm, int(kept.sum()), self._numbers, condensed)

    def solve(self, x: Floats) -> None:
        """Replace this rank's contributions to the right-hand sides by the solutions."""
        forward(*self._factor, x)
        shared = np.zeros((self._inverse.shape[1], x.shape[1]))
        shared[self._numbers] = x[self._inner :]
        self._comm.Allreduce(MPI.IN_PLACE, shared)
        x[self._inner :] = self._inverse @ shared
        backward(*self._factor, self._pivots, x)


def _ordering(matrix: sparse.csc_array, nodes: Ints) -> Ints:
    """Those nodes in an order of elimination that causes little fill."""
    if not len(nodes):
        return nodes
    options = {"SymmetricMode": True}
    factors = splu(matrix[nodes][:, nodes], "MMD_AT_PLUS_A", 0, 1, 1, options)
    return nodes[np.argsort(factors.perm_c)]


def _factorise(matrix: sparse.csc_array) -> tuple[sparse.csc_array, Floats]:
    """L and the diagonal of D in LDLᵀ, without reordering."""
    if not matrix.shape[0]:
        return matrix, np.empty(0)
    factors = splu(matrix, "NATURAL", 0, 1, 1, {"SymmetricMode": True})
    return sparse.csc_array(factors.L), factors.U.diagonal()


def _inverse_rows(comm: MPI.Intracomm, owned: int, rows: Ints, block: Floats) -> Floats:
    """Those rows of the inverse of the matrix to which each rank adds a block at its rows."""
    matrix = PETSc.Mat().createAIJ(((owned, None), (owned, None)), comm=comm)
    indices = rows.astype(PETSc.IntType)
    matrix.setPreallocationCOO(np.repeat(indices, len(rows)), np.tile(indices, len(rows)))
    matrix.setValuesCOO(block.ravel())
    solver = PETSc.KSP().create(comm)
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.pc.setType("redundant")
    identity = PETSc.Mat().createDense(matrix.getSizes(), comm=comm)
    identity.assemble()
    identity.shift(1.0)
    inverse = identity.duplicate()
    solver.matSolve(identity, inverse)
    wanted = Halo(comm, owned, rows).pull(np.array(inverse.getDenseArray(), order="C"))
    for handle in (solver, matrix, identity, inverse):
        handle.destroy()
    return wanted
