"""Ragged columns of potentials: at each node, runs of terminals that share one value."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..effort import spend
from ..exact import power_of_two
from ..ground.boxes import ranges
from ..reading import Array, integers, numbers, require
from .bound import normalised

_BLOCK = 2**17
"""About so many groups are laid out at a time."""
_MOST_MARKS = 2**21
"""The limit on a block's triangles times the breaks that any of its nodes has."""


class Groups(NamedTuple):
    """For some triangles, the runs of sources, or of sinks, that share V at all three corners.

    Short rows are filled up with groups that are empty, and repeat the last one's values.

    Attributes:
        edges: The place in the order where each group begins, and where the last ends.
        values: The normalised potentials (corner, triangle, group).
        counts: The groups that are not empty, per triangle.
    """

    edges: Array
    values: Array
    counts: Array

    def rows(self, which: Array) -> "Groups":
        """Those of some of the triangles."""
        width = self.counts[which].max()
        return Groups(
            self.edges[which, : width + 1], self.values[:, which, :width], self.counts[which]
        )


class Columns(NamedTuple):
    """The potentials of all terminals at some nodes.

    Attributes:
        starts, breaks, values: As stored.
        scale: The power of two that normalises the values.
        sources, terminals: Their numbers.
    """

    starts: Array
    breaks: Array
    values: Array
    scale: float
    sources: int
    terminals: int

    def at(self, nodes: Array) -> "Columns":
        """The columns of some of the nodes."""
        entries = ranges(self.starts[nodes], self.starts[nodes + 1])[1]
        starts = np.append(0, np.cumsum(self.starts[nodes + 1] - self.starts[nodes]))
        return self._replace(
            starts=starts, breaks=self.breaks[entries], values=self.values[entries]
        )

    def blocks(self, corners: Array) -> Iterator[tuple[Array, Groups, Groups]]:
        """Runs of triangles, as their indices and their groups of sources and of sinks.

        That is fastest if triangles that follow one another are near one another.
        """
        sizes = np.diff(self.starts)[corners].sum(axis=1)
        cuts = np.flatnonzero(np.diff(np.cumsum(sizes) // (3 * _BLOCK))) + 1
        stack = list(filter(len, np.split(np.arange(len(corners)), cuts)))[::-1]
        while stack:
            block = stack.pop()
            spend(20 * sizes[block].sum() + 5 * self.terminals, "the groups")
            nodes, local = np.unique(corners[block], return_inverse=True)
            columns, used = self.at(nodes), np.zeros(self.terminals + 1, bool)
            used[columns.breaks] = used[[self.sources, self.terminals]] = True
            if len(block) > 1 and len(block) * np.count_nonzero(used) > _MOST_MARKS:
                stack += np.array_split(block, 2)[::-1]
            else:
                yield block, *columns._groups(local, used)

    def _groups(self, corners: Array, used: Array) -> tuple[Groups, Groups]:
        """Merge the corners' columns, in a full table of the nodes and the `used` breaks."""
        breaks, places, nodes = np.flatnonzero(used), np.cumsum(used) - 1, len(self.starts) - 1
        spend(5 * (nodes + len(corners)) * len(breaks), "the groups")
        marks = (np.arange(nodes) * len(breaks)).repeat(np.diff(self.starts)) + places[self.breaks]
        begins = np.zeros((nodes, len(breaks)), bool)
        begins.ravel()[marks] = True
        values = normalised(self.values.astype(float), self.scale)[0]
        values = values.repeat(np.diff(marks, append=begins.size))
        begins, border = begins[corners].any(axis=1), places[self.sources]
        begins[:, border] = True

        def side(first: int, last: int) -> Groups:
            marked = begins[:, first:last]
            counts = np.count_nonzero(marked, axis=1)
            spend(60 * len(counts) * counts.max(), "the groups")
            edges = np.full((len(counts), counts.max() + 1), last)
            real = np.arange(edges.shape[1]) < counts[:, None]
            edges[real] = np.broadcast_to(np.arange(first, last), marked.shape)[marked]
            read = np.minimum(edges[:, :-1], edges[np.arange(len(counts)), counts - 1, None])
            rows = corners.T[..., None] * len(breaks)
            return Groups(breaks.take(edges), values.take(rows + read), counts)

        return side(0, border), side(border, len(breaks) - 1)


def read_columns(arrays: Mapping[str, Array], nodes: int, sources: int, terminals: int) -> Columns:
    """The stored columns. They are checked piece by piece, since copies of them would be large."""
    starts = integers(arrays["starts"], "`starts`")
    breaks, values = np.asarray(arrays["breaks"]), np.asarray(arrays["values"])
    require(breaks.dtype.kind in "iu", "`breaks` should be integers")
    require(breaks.ndim == 1 and values.shape == breaks.shape, "each break needs one value")
    require(starts.shape == (nodes + 1,), "`starts` needs an entry per point, and one")
    require(
        starts[0] == 0 and starts[-1] == len(breaks) and (starts[:-1] < starts[1:]).all(),
        "`starts` should rise from 0 to the number of groups",
    )
    require(breaks[starts[:-1]] == 0, "a node's groups miss a terminal: they do not begin at 0")
    rising = breaks[:-1] < breaks[1:]
    rising[starts[1:-1] - 1] = True
    require(
        rising.all() and breaks.max() < terminals,
        "a node's breaks do not rise, or pass the last terminal",
    )
    pieces = np.array_split(values, 1 + len(values) // _BLOCK)
    largest = max(np.abs(numbers(piece, "the values")).max() for piece in pieces)
    return Columns(starts, breaks, values, power_of_two(largest), sources, terminals)


def full_columns(potentials: Array, sources: int) -> Columns:
    """The columns of a table (node, terminal) that needs no normalising."""
    nodes, terminals = potentials.shape
    starts, breaks = terminals * np.arange(nodes + 1), np.tile(np.arange(terminals), nodes)
    return Columns(starts, breaks, potentials.ravel(), 1.0, sources, terminals)
