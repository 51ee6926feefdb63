"""LDL* factors of many Hermitian matrices with one pattern, eight matrices at a time.

Each Fourier mode has its own complex Laplacian. PETSc, which is real here, would factorise them
one by one as 2 × 2 blocks. Side by side in single precision they take an eighth of the memory.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from liftedfem.bounds.sheets.circle import Singles
from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import kernel
from liftedfem.runtime.lanes import WIDTH, load, store


class Pattern(NamedTuple):
    """The entries of L by columns, with rising rows. Each column starts on the diagonal."""

    starts: Ints
    rows: Ints

    def places(self, rows: Ints, columns: Ints) -> Ints:
        """Where those entries of the lower triangle stand."""
        size = len(self.starts) - 1
        keys = np.repeat(np.arange(size), np.diff(self.starts)) * size + self.rows
        return np.searchsorted(keys, columns * size + rows)


def analysed(rows: Ints, columns: Ints) -> tuple[Ints, Pattern]:
    """For a symmetric pattern with a diagonal, new indices that keep L sparse, and its pattern."""
    # In a graph's Laplacian no fill cancels, and with so small a shift none underflows.
    links = sparse.csc_array((np.ones(len(rows)), (rows, columns)))
    matrix = sparse.diags_array(links.sum(axis=0) + 1e-9, format="csc") - links
    factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    lower = factors.L.sorted_indices()
    lower.eliminate_zeros()
    pattern = Pattern(lower.indptr.astype(np.int64), lower.indices.astype(np.int64))
    return factors.perm_c.astype(np.int64), pattern


@kernel
def factorise(pattern: Pattern, sizes: Floats, twists: Ints, phases: Floats, out: Singles) -> None:
    """Put L, with D⁻¹ on its diagonal, into `out` (G, entries, 2, 8).

    Entry p of the matrices is `sizes[p]` times row `twists[p]` of `phases` (·, G, 2, 8).
    """
    starts, rows = pattern
    groups, count = len(out), len(rows)
    work = np.empty((count, 2, WIDTH))
    for group in range(groups):
        for p in range(2 * count):
            row = 2 * (twists[p // 2] * groups + group)
            store(work, p, load(phases, row + p % 2) * sizes[p // 2])
        for column in range(len(starts) - 1):
            first, end = starts[column], starts[column + 1]
            inverse = 1.0 / load(work, 2 * first)
            store(out, 2 * (group * count + first), inverse)
            for p in range(first + 1, end):
                real, imag = load(work, 2 * p) * inverse, load(work, 2 * p + 1) * inverse
                store(out, 2 * (group * count + p), real)
                store(out, 2 * (group * count + p) + 1, imag)
                target = starts[rows[p]]
                for below in range(p, end):
                    while rows[target] < rows[below]:
                        target += 1
                    a, b = load(work, 2 * below), load(work, 2 * below + 1)
                    store(work, 2 * target, load(work, 2 * target) - a * real - b * imag)
                    store(work, 2 * target + 1, load(work, 2 * target + 1) - b * real + a * imag)


@kernel
def substitute(pattern: Pattern, factors: Singles, right: Floats, out: Floats) -> None:
    """Solve for right-hand sides (rows, G, 2, 8), in single precision."""
    starts, rows = pattern
    groups, size, count = len(factors), len(starts) - 1, len(rows)
    x = np.empty((size, 2, WIDTH), np.float32)
    for group in range(groups):
        base = 2 * group * count
        for row in range(size):
            store(x, 2 * row, load(right, 2 * (row * groups + group)))
            store(x, 2 * row + 1, load(right, 2 * (row * groups + group) + 1))
        for column in range(size):
            real, imag = load(x, 2 * column), load(x, 2 * column + 1)
            for p in range(starts[column] + 1, starts[column + 1]):
                a, b, row = load(factors, base + 2 * p), load(factors, base + 2 * p + 1), rows[p]
                store(x, 2 * row, load(x, 2 * row) - a * real + b * imag)
                store(x, 2 * row + 1, load(x, 2 * row + 1) - a * imag - b * real)
        for column in range(size - 1, -1, -1):
            inverse = load(factors, base + 2 * starts[column])
            real, imag = load(x, 2 * column) * inverse, load(x, 2 * column + 1) * inverse
            for p in range(starts[column + 1] - 1, starts[column], -1):
                a, b = load(factors, base + 2 * p), load(factors, base + 2 * p + 1)
                c, d = load(x, 2 * rows[p]), load(x, 2 * rows[p] + 1)
                real, imag = real - (a * c + b * d), imag - (a * d - b * c)
            store(x, 2 * column, real)
            store(x, 2 * column + 1, imag)
            store(out, 2 * (column * groups + group), real)
            store(out, 2 * (column * groups + group) + 1, imag)
