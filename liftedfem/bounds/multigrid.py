"""One V-cycle of algebraic multigrid for many Dirichlet problems of one Laplacian at once.

A *layer* is one such problem: a value per node, which is held at zero on some nodes. All layers
share one hierarchy of matrices, and are relaxed together in vector lanes. On the coarser levels,
a layer's held nodes become springs on the diagonal.

Split a level's matrix as A = M − N, where M is the lower triangle within a rank, with as much added
to its diagonal as its row has on other ranks. With the interpolation P, the cycle is

    x = M⁻¹ b,   e = the next level's cycle for PᵀN x,   x ← M⁻ᵀ (b + Nᵀx + NᵀP e).

That is a symmetric operator B. The ADMM may use it in place of A⁻¹ and converges to the same
solution, if the eigenvalues of BA stay below 4/3. Those springs can raise them above 1, so each
layer is scaled by an estimate of its largest. PETSc forms the distributed products, and each rank
keeps its own rows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from liftedfem.mesh import Ghosts, Simplices
from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.runtime.jit import inlined, leaf_kernel
from liftedfem.runtime.lanes import WIDTH, load, spread, store, zeros

STRIDE = 2 * WIDTH
"""The layers that are relaxed together. The number of all layers is a multiple of it."""

_STRONG = 0.3
"""A coupling is strong from this share of its row's largest."""
_SLIGHT = 0.25
"""Interpolation weights below this share of their row's largest are dropped."""
_FIRMEST = 1.4
"""A node acts on the next level like a spring of at most this multiple of its diagonal, since the
relaxation mends the field round it."""
_HELD = 0.7
"""A coarse function is held in a layer if more than this share of it lies on held nodes."""
_LARGEST, _POWER_STEPS = 1.15, 6
"""The largest eigenvalue of BA that is aimed at, and the steps that estimate it."""
_GATHERED = 2000
"""Smaller levels lie on rank 0, since much of them would be on the ranks' borders."""
_FEWEST_NODES, _LEAST_COARSENING = 4, 0.9
"""The hierarchy ends at so few nodes, or when the next level would keep this share of them."""


class _Sweep(NamedTuple):
    """A sum for each row of a level, whose columns count lanes in the array of all levels."""

    starts: Ints
    columns: Ints
    values: Floats


class _Level(NamedTuple):
    """This rank's rows of one level, with global columns.

    Attributes:
        first: The global index of the first.
        lower, rest: The strictly lower part of −M, and N.
        inverses: Per row and layer, one over the diagonal of M, or zero if it is held.
        restriction: PᵀN of the level before.
        correction: NᵀP.
    """

    first: int
    lower: sparse.csr_array
    rest: sparse.csr_array
    inverses: Floats
    restriction: sparse.csr_array | None
    correction: sparse.csr_array | None


class Multigrid:
    """The hierarchy of one Laplacian. All is collective.

    Args:
        mesh, matrix: The nodes, and a symmetric matrix whose rows sum to zero. It is destroyed.
        springs: Per owned node and layer, an addition to the diagonal. Infinity holds the node.
            It is overwritten.
        widths: Per local node, a number of lanes beyond which `right` stays zero.
        check: Is called between the steps of the set-up, and may raise on all ranks.

    Attributes:
        right: Per local node and layer, this rank's contribution to the right-hand side.
    """

    def __init__(
        self,
        mesh: Simplices,
        matrix: PETSc.Mat,
        springs: Floats,
        widths: Ints,
        check: Callable[[], None],
    ) -> None:
        comm, ghosts, layers = mesh.comm, mesh.nodes[mesh.owned :], springs.shape[1]
        fine = _rows(matrix)
        levels = _hierarchy(comm, matrix, springs, check)
        copies = [
            _ghosts_of(levels, k, ghosts[: None if k == 0 else 0]) for k in range(len(levels))
        ]
        owned = [len(level.inverses) for level in levels]
        offsets = np.cumsum([0, *(n + len(more) for n, more in zip(owned, copies, strict=True))])
        self._all = zeros(offsets[-1], layers, dtype=np.float32)
        self._rows = np.split(self._all, offsets[1:-1])
        self._ghosts = [Ghosts(comm, *pair) for pair in zip(owned, copies, strict=True)]
        self.right, self._widths = self._all[: len(widths)], widths

        def placed(rows: sparse.csr_array, k: int) -> sparse.csr_array:
            """Rows whose columns are nodes of level k, with their places in the one array."""
            places = offsets[k] + _local(rows.indices, levels[k].first, owned[k], copies[k])
            parts = rows.data, places, rows.indptr
            return sparse.csr_array(parts, (rows.shape[0], offsets[-1]))

        self._down, self._up = [], []
        for k, level in enumerate(levels):
            check()
            down, up = placed(level.lower, k), placed(level.rest, k)
            if level.restriction is None:
                down += sparse.eye_array(*down.shape, format="csr")
            else:
                down += placed(level.restriction, k - 1)
            if level.correction is not None:
                up += placed(level.correction, k + 1)
            used = widths[: owned[0]] if k == 0 else used_lanes(level.inverses > 0)
            shared = int(offsets[k]), used, level.inverses, self._all
            self._down.append((_sweep(down, layers), False, *shared))
            self._up.append((_sweep(up, layers), True, *shared))
        fine = placed(fine, 0)[:, : offsets[1]]
        largest = self._largest_eigenvalues(comm, fine, springs, check)
        self._factors = (_LARGEST / largest.clip(1)).astype(np.float32)

    def solve(self, field: Floats) -> None:
        """Add the cycle's result for `right` to a field at the local nodes, and clear `right`."""
        self._cycle()
        _move(self._widths, self._factors, self.right, field)
        self._rows[0][len(self.right) :] = 0

    def destroy(self) -> None:
        """Free the levels now, since the next mesh's would otherwise meet them in memory."""
        del self._down, self._up, self._rows, self._all, self.right

    def _cycle(self) -> None:
        """Replace the right-hand side by B times it."""
        ghosts, rows = self._ghosts, self._rows
        ghosts[0].collect(rows[0])
        for k, sweep in enumerate(self._down):
            _relax(*sweep)
            ghosts[k].refresh(rows[k])
        for k, sweep in reversed(list(enumerate(self._up))):
            _relax(*sweep)
            ghosts[k].refresh(rows[k])

    def _largest_eigenvalues(
        self,
        comm: MPI.Intracomm,
        rows: sparse.csr_array,
        springs: Floats,
        check: Callable[[], None],
    ) -> Floats:
        """Of BA in each layer, by the power method from a smooth start, as only such overshoot."""
        x, free = self._rows[0], self._down[0][4] > 0
        springs[~free] = 0
        owned, layers = x[: len(free)], x.shape[1]
        owned[:] = free * ~comm.allreduce(free.all(axis=0), np.logical_and)
        self._cycle()
        for _ in range(_POWER_STEPS):
            check()
            forces = np.empty_like(owned)
            for k in range(0, layers, STRIDE):
                some = slice(k, k + STRIDE)
                forces[:, some] = rows @ x[:, some] + springs[:, some] * owned[:, some]
            forces *= free
            energies = comm.allreduce(np.einsum("nl,nl->l", forces, owned, dtype=float))
            forces *= np.divide(1, np.sqrt(energies.clip(0)), np.zeros(layers), where=energies > 0)
            x[len(free) :], owned[:] = 0, forces
            self._cycle()
        x[len(free) :] = 0
        largest = comm.allreduce(np.einsum("nl,nl->l", forces, owned, dtype=float))
        owned[:] = 0
        return largest


def used_lanes(used: Bools) -> Ints:
    """Per row of truth values, the lanes up to its last true one."""
    lanes = np.packbits(used, axis=1) > 0
    return np.where(lanes, np.arange(1, lanes.shape[1] + 1, dtype=np.int32), 0).max(axis=1)


def _hierarchy(
    comm: MPI.Intracomm, matrix: PETSc.Mat, springs: Floats, check: Callable[[], None]
) -> list[_Level]:
    levels: list[_Level] = []
    restriction, held = None, np.isinf(springs).astype(np.float32)
    while True:
        check()
        (first, _), size, rows = matrix.getOwnershipRange(), matrix.size[0], _rows(matrix)
        lower, rest, diagonal = _splitting(rows, first)
        inverses = zeros(*springs.shape, dtype=np.float32)
        np.divide(1, np.add(springs, diagonal[:, None], out=inverses), out=inverses)
        inverses[held > _HELD] = 0
        weights = _interpolation(rows[:, first : first + len(diagonal)])
        most = _FIRMEST * np.where(np.isinf(diagonal), 1, diagonal).astype(np.float32)[:, None]
        with np.errstate(divide="ignore", over="ignore"):
            springs = weights.T.astype(np.float32) @ (1 / (1 / springs + 1 / most))
        held = _normalised(weights.T.tocsr()).astype(np.float32) @ held
        coarse = comm.allreduce(len(springs))
        useful = comm.allreduce(bool((held <= _HELD).any()), MPI.LOR)
        if not (useful and _FEWEST_NODES <= coarse <= _LEAST_COARSENING * size):
            matrix.destroy()
            return [*levels, _Level(first, lower, rest, inverses, restriction, None)]
        weights.indices += comm.exscan(len(springs)) or 0
        if coarse <= _GATHERED:
            springs, held = (np.vstack(comm.gather(rows) or [rows[:0]]) for rows in (springs, held))
        interpolation = _distributed(comm, weights, len(springs))
        remainder = _distributed(comm, rest, len(diagonal))
        correction = remainder.transposeMatMult(interpolation)
        levels.append(_Level(first, lower, rest, inverses, restriction, _rows(correction)))
        fine, matrix = matrix, matrix.ptap(interpolation)
        restriction = _rows(correction.transpose())
        for item in (fine, interpolation, remainder, correction):
            item.destroy()


def _rows(matrix: PETSc.Mat) -> sparse.csr_array:
    starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, starts), (len(starts) - 1, matrix.size[1]))


def _distributed(comm: MPI.Intracomm, rows: sparse.csr_array, owned_columns: int) -> PETSc.Mat:
    parts = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    sizes = (rows.shape[0], None), (owned_columns, None)
    return PETSc.Mat().createAIJ(sizes, csr=parts, comm=comm)


def _splitting(
    rows: sparse.csr_array, first: int
) -> tuple[sparse.csr_array, sparse.csr_array, Floats]:
    """The strictly lower part of −M, all of N, and the diagonal of M."""
    count, entries = rows.shape[0], rows.tocoo()
    row, column, pulls = entries.row, entries.col - first, -entries.data
    foreign, own, lower = (column < 0) | (column >= count), column == row, column < row
    lower &= ~foreign
    surplus = np.bincount(row, np.abs(pulls) * foreign, count)
    diagonal = np.bincount(row, pulls * ~own, count) + surplus
    pulls[own] = surplus[row[own]]

    def part(kept: Bools) -> sparse.csr_array:
        return sparse.csr_array((pulls[kept], (row[kept], entries.col[kept])), rows.shape)

    # A node that stands for a whole island only carries a constant, which changes nothing.
    return part(lower), part(~lower & (pulls != 0)), np.where(diagonal > 0, diagonal, np.inf)


def _interpolation(block: sparse.csr_array) -> sparse.csr_array:
    """From an independent set of the strong couplings, and smoothed once. Its rows sum to 1."""
    pulls = _leading(-block, _STRONG)
    is_coarse = np.zeros(block.shape[0], bool)
    _choose_coarse(pulls.indptr, pulls.indices, is_coarse)
    kept, fine = sparse.diags_array(is_coarse * 1.0), sparse.diags_array(~is_coarse * 1.0)
    direct = _normalised((kept + fine @ pulls).tocsr()[:, is_coarse])
    return _normalised(_leading(((kept + fine @ _leading(-block, 0.0)) @ direct).tocsr(), _SLIGHT))


def _leading(rows: sparse.csr_array, share: float) -> sparse.csr_array:
    """The positive entries that exceed a share of their row's largest."""
    row, largest = np.arange(rows.shape[0]).repeat(np.diff(rows.indptr)), np.zeros(rows.shape[0])
    np.maximum.at(largest, row, rows.data)
    kept = rows.data > share * largest[row]
    return sparse.csr_array((rows.data[kept], (row[kept], rows.indices[kept])), rows.shape)


def _normalised(rows: sparse.csr_array) -> sparse.csr_array:
    rows.data /= rows.sum(axis=1).repeat(np.diff(rows.indptr))
    return rows


def _ghosts_of(levels: list[_Level], k: int, given: Ints) -> Ints:
    """Some given ghosts of level k, and then all others that any sweep reads."""
    level = levels[k]
    readers = [level.rest, levels[k - 1].correction if k else None]
    readers.append(levels[k + 1].restriction if k + 1 < len(levels) else None)
    read = np.concatenate([rows.indices for rows in readers if rows is not None])
    read = read[(read < level.first) | (read >= level.first + len(level.inverses))]
    return np.append(given, np.setdiff1d(read, given)).astype(np.int64)


def _local(indices: Ints, first: int, owned: int, ghosts: Ints) -> Ints:
    """Global indices as local ones, in which the ghosts follow the owned nodes."""
    local, order = indices - np.int64(first), np.argsort(ghosts)
    foreign = (local < 0) | (local >= owned)
    local[foreign] = owned + order[np.searchsorted(ghosts, indices[foreign], sorter=order)]
    return local


def _sweep(rows: sparse.csr_array, layers: int) -> _Sweep:
    columns = rows.indices.astype(np.uint32) * np.uint32(layers // WIDTH)
    return _Sweep(rows.indptr.astype(np.uint32), columns, rows.data.astype(np.float32))


@leaf_kernel
def _choose_coarse(starts: Ints, strong: Ints, is_coarse: Bools) -> None:
    """Make each node coarse that is not yet strongly coupled to a coarse one."""
    for node in range(len(is_coarse)):
        served = False
        for at in range(starts[node], starts[node + 1]):
            served |= is_coarse[strong[at]]
        is_coarse[node] = not served


@leaf_kernel
def _relax(
    sweep: _Sweep, upwards: bool, first: int, widths: Ints, inverses: Floats, x: Floats
) -> None:
    """Set each row of a level to its sum over its diagonal. Upwards, add that, last row first."""
    starts, columns, values = sweep
    lanes, count, kept = x.shape[1] // WIDTH, len(widths), np.float32(upwards)
    for turn in range(count):
        row: Any = np.uint32(count - 1 - turn if upwards else turn)
        own, here, k = row * lanes, (first + row) * lanes, 0
        # Four sums at a time hide the wait for each addition. The last two lanes may be left over.
        while k + 2 < widths[row]:
            a = b = c = d = spread(np.float32(0))
            for at in range(starts[row], starts[row + 1]):
                there, value = columns[at] + k, values[at]
                a, b = a + load(x, there) * value, b + load(x, there + 1) * value
                c, d = c + load(x, there + 2) * value, d + load(x, there + 3) * value
            _update(x, here + k, kept, a, b, inverses, own + k)
            _update(x, here + k + 2, kept, c, d, inverses, own + k + 2)
            k += 4
        if k < widths[row]:
            a = b = spread(np.float32(0))
            for at in range(starts[row], starts[row + 1]):
                there, value = columns[at] + k, values[at]
                a, b = a + load(x, there) * value, b + load(x, there + 1) * value
            _update(x, here + k, kept, a, b, inverses, own + k)


@inlined
def _update(x: Floats, at: int, kept: Any, a: Any, b: Any, inverses: Floats, own: int) -> None:
    """Set two lanes to their sums over their diagonals, plus a multiple of what they were."""
    store(x, at, load(x, at) * kept + a * load(inverses, own))
    store(x, at + 1, load(x, at + 1) * kept + b * load(inverses, own + 1))


@leaf_kernel
def _move(widths: Ints, factors: Floats, changes: Floats, field: Floats) -> None:
    """Add the changes, times a factor per layer, to the field, and clear them."""
    lanes = field.shape[1] // WIDTH
    for node in range(len(widths)):
        for lane in range(widths[node]):
            k = node * lanes + lane
            store(field, k, load(field, k) + load(changes, k) * load(factors, lane))
            store(changes, k, 0.0)
