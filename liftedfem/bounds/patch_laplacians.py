"""The ADMM's linear system, which falls apart into one Dirichlet problem per wavelet."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from liftedfem.bounds.laplacian import assembled, ksp
from liftedfem.bounds.ragged import Lists
from liftedfem.mesh import Simplices
from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import kernel

_SHIFT = 1e-14
"""The share added to the diagonal, since a patch may hold an island that nothing else fixes."""


class Laplacians:
    """∇ᵀΩ∇ on each wavelet's patch, as one block diagonal PETSc matrix. All is collective.

    The ranks share out the wavelets, and each factorises only its own blocks. PETSc scatters lead
    between that layout and the columns of the local nodes.

    Args:
        kind: The kind of bound.
        mesh, hats, conductances: As in `assembled`.
        nodes: The columns of the local nodes.
        count: The number of wavelets.
        springs: Per nodal entry, this rank's addition to the diagonal.
        look: Called between the steps of the set-up, which it may end by raising on all ranks.

    Attributes:
        right: This rank's contributions to the right-hand side per nodal entry, and one spare.
    """

    def __init__(
        self,
        kind: str,
        mesh: Simplices,
        hats: Floats,
        conductances: Floats,
        nodes: Lists,
        count: int,
        springs: Floats,
        look: Callable[[], None] = lambda: None,
    ) -> None:
        comm, size = mesh.comm, mesh.node_count
        scalar, places = _in_elimination_order(assembled(mesh, hats, conductances), comm)
        patches = np.bincount(nodes.wavelets[: nodes.starts[mesh.owned]], minlength=count)
        comm.Allreduce(MPI.IN_PLACE, patches)
        keys = nodes.wavelets * np.int64(size) + places[mesh.nodes].repeat(np.diff(nodes.starts))
        mine, rows = _number(comm, keys, _owners(patches, comm.size)[nodes.wavelets])
        look()

        self.right = np.zeros(len(keys) + 1)
        self._right = PETSc.Vec().createWithArray(self.right[:-1], comm=PETSc.COMM_SELF)
        self._sum = PETSc.Vec().createMPI((len(mine), None), comm=comm)
        self._change = self._sum.duplicate()
        wanted = PETSc.IS().createGeneral(rows, PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._sum, wanted, self._right, None)
        wanted.destroy()

        self.right[:-1] = springs
        self._gather()
        starts = np.zeros(len(mine) + 1, PETSc.IntType)
        csr = starts, *_restrict(mine, *scalar, starts)
        diagonal, (wavelet, node) = csr[2][starts[:-1]], np.divmod(mine, size)
        # Where a patch is the whole mesh a spring fixes the constant, and nothing else.
        free = (patches[wavelet] == size) & (node == size - 1)
        csr[2][starts[:-1]] += self._sum.array_r + diagonal * (free + _SHIFT)
        look()
        matrix = PETSc.Mat().createSBAIJ(len(mine), 1, csr=csr, comm=PETSc.COMM_SELF)
        self._solver = ksp(kind, matrix)
        self._shares = [
            PETSc.Vec().createWithArray(vector.array, comm=PETSc.COMM_SELF)
            for vector in (self._sum, self._change)
        ]

    def solution(self) -> Floats:
        """The solution per nodal entry, which takes the place of `right`."""
        self._gather()
        if self._shares[0].size:
            self._solver.solve(*self._shares)
        self._scatter.scatter(self._change, self._right)
        return self.right[:-1]

    def summed(self, values: Floats) -> Floats:
        """Values per nodal entry and one more, summed over the ranks that have that node."""
        self.right[:] = values
        self._gather()
        self._scatter.scatter(self._sum, self._right)
        return self.right.copy()

    def destroy(self) -> None:
        """Free the factors now, since the next mesh's would otherwise meet them in memory."""
        vectors = self._sum, self._change, self._right
        for item in (self._solver, self._scatter, *self._shares, *vectors):
            item.destroy()

    def _gather(self) -> None:
        self._sum.array[:] = 0
        add, reverse = PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE
        self._scatter.scatter(self._right, self._sum, add, reverse)


def _in_elimination_order(
    matrix: PETSc.Mat, comm: MPI.Intracomm
) -> tuple[tuple[Ints, Ints, Floats], Ints]:
    """The scalar Laplacian's rows in an order that keeps every patch's factor sparse.

    Returns:
        The rows in compressed form, and each node's place among them.
    """
    copy = matrix.getRedundantMatrix(comm.size, PETSc.COMM_SELF)
    order = copy.getOrdering("qmd")[0]
    permuted = copy.permute(order, order)
    found = permuted.getValuesCSR(), np.argsort(order.indices)
    for item in (matrix, copy, permuted, order):
        item.destroy()
    return found


def _owners(patches: Ints, ranks: int) -> Ints:
    """Deal the wavelets out, the largest patch first, each to the rank with the least so far."""
    owners, totals = np.zeros(len(patches), np.int32), np.zeros(ranks)
    for k in np.argsort(-patches, kind="stable"):
        owners[k] = totals.argmin()
        totals[owners[k]] += patches[k] * np.log2(patches[k] + 2)
    return owners


def _number(comm: MPI.Intracomm, keys: Ints, owners: Ints) -> tuple[Ints, Ints]:
    """The distinct keys that this rank owns, and the global row of each key that it has."""
    order, sent = np.argsort(owners, kind="stable"), np.bincount(owners, minlength=comm.size)
    received = np.array(comm.alltoall(sent.tolist()))
    asked, rows = np.empty(received.sum(), np.int64), np.empty_like(keys)
    comm.Alltoallv([keys[order], sent], [asked, received])
    mine, answers = np.unique(asked, return_inverse=True)
    comm.Alltoallv([answers + (comm.exscan(len(mine)) or 0), received], [rows, sent])
    numbers = np.empty(len(keys), PETSc.IntType)
    numbers[order] = rows
    return mine, numbers


@kernel
def _restrict(
    keys: Ints, firsts: Ints, neighbours: Ints, entries: Floats, starts: Ints
) -> tuple[Ints, Floats]:
    """The upper triangle of the scalar matrix on each patch, for keys wavelet · N + node."""
    size, room = len(firsts) - 1, 0
    for key in keys:
        node = key % size
        for at in range(firsts[node], firsts[node + 1]):
            room += neighbours[at] >= node
    columns, values = np.empty(room, starts.dtype), np.empty(room)
    rows, listed, total = np.full(size, -1), 0, 0
    for row in range(len(keys)):
        wavelet, node = divmod(keys[row], size)
        while listed < len(keys) and keys[listed] < (wavelet + 1) * size:
            rows[keys[listed] - wavelet * size] = listed
            listed += 1
        for at in range(firsts[node], firsts[node + 1]):
            if rows[neighbours[at]] >= row:
                columns[total], values[total] = rows[neighbours[at]], entries[at]
                total += 1
        starts[row + 1] = total
    return columns[:total], values[:total]
