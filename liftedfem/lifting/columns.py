"""Ragged columns: one partition of the s-axis for each node or cell."""

from functools import cache, cached_property

from mpi4py import MPI

import numpy as np

from liftedfem.lifting.overlaps import Partitions, resample
from liftedfem.mesh import Halo
from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.verify.ground.boxes import ranges

SAME_LEVEL = 1e-9
"""Values of s that differ by less are one level."""


class Columns:
    """Partitions whose breakpoints are levels. Fields hold one row per interval, bottom first.

    Args:
        levels: The increasing s-values that may be breakpoints.
        breaks: Per column and level, whether it is one. The first and last always are.

    Attributes:
        starts: Column i has the intervals ``starts[i]`` to ``starts[i + 1]``.
        breakpoints: The indices of their levels, column by column.
        lower, upper: The indices of the levels that bound each interval.
    """

    def __init__(self, levels: Floats, breaks: Bools) -> None:
        self.levels = levels
        self.breaks = breaks
        self.counts: Ints = breaks.sum(axis=1) - 1
        self.starts = np.concatenate([[0], np.cumsum(self.counts)]).astype(np.uint32)
        indices = np.arange(len(levels), dtype=np.uint16)
        self.breakpoints = np.broadcast_to(indices, breaks.shape)[breaks]
        self.lower = self.breakpoints[self.breakpoints < len(levels) - 1]
        self.upper = self.breakpoints[self.breakpoints > 0]

    def __len__(self) -> int:
        return len(self.breaks)

    @property
    def size(self) -> int:
        """The number of intervals in all columns."""
        return len(self.lower)

    @property
    def partitions(self) -> Partitions:
        """The columns as plain arrays, for the kernels of `overlaps`."""
        return self.starts, self.lower, self.upper

    @cached_property
    def widths(self) -> Floats:
        """The width in s of each interval."""
        return self.levels[self.upper] - self.levels[self.lower]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Repeat one value per column for each of its intervals."""
        return np.repeat(values, self.counts, axis=0)

    def reduce(self, values: Floats, combine: np.ufunc = np.add) -> Floats:
        """Combine the values of each column's intervals."""
        return combine.reduceat(values, self.starts[:-1].astype(np.intp), axis=0)

    def running_sums(self, values: Floats) -> Floats:
        """Per interval, the sum of the values from the bottom of its column up to its own."""
        sums = np.cumsum(values, axis=0)
        return sums - self.spread((sums - values)[self.starts[:-1]])

    @cached_property
    def bottoms(self) -> Ints:
        """Per interval, the index of its lower end among the breakpoints of all columns."""
        return np.flatnonzero(self.breakpoints < len(self.levels) - 1)

    def integrated(self, values: Floats) -> Floats:
        """Per breakpoint, the sum of the values of the intervals below it."""
        sums = np.zeros((self.size + len(self), *values.shape[1:]))
        sums[self.bottoms + 1] = self.running_sums(values)
        return sums

    def differences(self, sums: Floats) -> Floats:
        """The inverse of `integrated`."""
        return np.diff(sums, axis=0)[self.bottoms]

    def drops(self, values: Floats, below: Floats | float) -> Floats:
        """Per breakpoint, how far a field falls there. It is ``below`` under a column, 0 above."""
        bottoms = self.bottoms
        drops = np.zeros((self.size + len(self), *values.shape[1:]))
        drops[bottoms[self.starts[:-1]]] = below
        drops[bottoms + 1] = values
        drops[bottoms] -= values
        return drops

    def holding(self, layer: int) -> Ints:
        """Per column, the interval that holds the layer above a level."""
        return self.starts[:-1] + self.breaks[:, 1 : layer + 1].sum(axis=1)

    def on_levels(self, levels: Floats) -> "Columns":
        """The same partitions, on levels that include their own."""
        if levels is self.levels:
            return self
        breaks = np.zeros((len(self), len(levels)), bool)
        breaks[:, np.searchsorted(levels, self.levels)] = self.breaks
        return Columns(levels, breaks)

    def pull(self, comm: MPI.Intracomm, halo: Halo) -> tuple["Columns", Ints]:
        """The columns that a halo wants, and the global indices of their intervals. Collective."""
        pulled = Columns(self.levels, halo.pull(self.breaks).reshape(-1, len(self.levels)))
        firsts = halo.pull(self.starts[:-1] + np.int64(comm.exscan(self.size) or 0)).ravel()
        return pulled, ranges(firsts, firsts + pulled.counts)[1]

    def fetch(self, comm: MPI.Intracomm, halo: Halo, rows: Floats) -> tuple["Columns", Floats]:
        """The columns that a halo wants, with their rows of a field. Collective."""
        columns, indices = self.pull(comm, halo)
        return columns, Halo(comm, self.size, indices).pull(rows)

    def sample(
        self,
        rows: Floats,
        target: "Columns",
        picks: Ints | None = None,
        shifts: Floats | None = None,
        below: float = 1.0,
    ) -> Floats:
        """The means of fields over another set of columns.

        Args:
            rows: The fields, with one row per interval.
            target: The other columns.
            picks: The column that each of them reads. By default, the one of the same index.
            shifts: By how much that column is raised.
            below: The first field's value under a raised column: 1 for v, and 0 for φ.
        """
        picks = np.arange(len(target)) if picks is None else picks.astype(np.int64)
        shifts = np.zeros(len(target)) if shifts is None else np.ascontiguousarray(shifts)
        means = np.zeros((target.size, rows.shape[1]))
        resample(self.levels, self.partitions, rows, below, picks, shifts, target.partitions, means)
        return means


def shifted(levels: Floats, breaks: Bools, shifts: Floats) -> Bools:
    """Breakpoints with each row raised by its shift. One that meets no level gives both nearest."""
    moved = breaks.copy()
    for shift in np.unique(shifts[shifts != 0]):
        which = np.flatnonzero(shifts == shift)
        rows, old = np.nonzero(breaks[which])
        heights = (levels[old] + shift).clip(levels[0], levels[-1])
        moved[which, 1:-1] = False
        moved[which[rows], np.searchsorted(levels, heights - SAME_LEVEL)] = True
        moved[which[rows], np.searchsorted(levels, heights + SAME_LEVEL) - 1] = True
    return moved


@cache
def _generations(count: int) -> list[tuple[Ints, Ints, Ints]]:
    """The bisection tree over ``count`` levels: per depth, deepest first, (low, middle, high)."""
    generations = []
    low, high = np.array([0]), np.array([count - 1])
    while (wide := high - low > 1).any():
        low, high = low[wide], high[wide]
        middle = (low + high) // 2
        generations.append((low, middle, high))
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
    return generations[::-1]


def ancestors(breaks: Bools) -> Bools:
    """The breakpoints that bisection makes on its way to the given ones.

    A column with ``breaks`` and one with their ancestors are at most one bisection apart.
    """
    by_level = np.ascontiguousarray(breaks.T)
    needed = np.zeros_like(by_level)
    needed[[0, -1]] = True
    for low, middle, high in _generations(len(by_level)):
        made = by_level[middle] | needed[middle]
        needed[low] |= made
        needed[high] |= made
    return np.ascontiguousarray(needed.T)
