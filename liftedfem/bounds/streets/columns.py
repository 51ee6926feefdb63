"""The ragged columns on this rank's part of the mesh.

The wavelets of a node cut the order of the commodities into as many groups, each of which begins
at the place that is a wavelet's number. So an *entry* stands for a wavelet's coefficient or for a
group's potential, as the case may be. An edge has the groups that both its ends' wavelets leave.
"""

from typing import NamedTuple

import numpy as np

from liftedfem.bounds.ragged import Lists
from liftedfem.bounds.streets.clusters import Clusters
from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import leaf_kernel


class Splits(NamedTuple):
    """The Haar transform at the nodes, as a list of splits of one group into two.

    Attributes:
        entries: The entry of each split's wavelet, which becomes that of its second part.
        wholes: The entry of the group that it splits, which becomes that of its first part.
        wavelets, heights: Its wavelet, and `Clusters.heights`.
    """

    entries: Ints
    wholes: Ints
    wavelets: Ints
    heights: Floats


class Groups(NamedTuple):
    """The groups of commodities whose potentials rise alike along an edge.

    Attributes:
        starts: Where each edge's groups begin.
        tails, heads: Per group, its entry at either end. One past the last entry stands for zero.
        masses: Per group.
    """

    starts: Ints
    tails: Ints
    heads: Ints
    masses: Floats


class Columns:
    """The entries of some nodes, and the groups of the edges between them.

    Args:
        clusters: The wavelets.
        patches: Their keys on the whole graph.
        nodes: The graph's node for each local one.
        cells: The two local nodes of each edge.

    Attributes:
        count: The number of wavelets, or 1 if there is none.
        lists, keys: The wavelets of the local nodes, and a rising key for each entry.
        groups, group_keys: The edges' groups, and a rising key for each.
    """

    def __init__(self, clusters: Clusters, patches: Ints, nodes: Ints, cells: Ints) -> None:
        self.count = count = max(len(clusters.parents), 1)
        owners, self._chosen = _rows(patches, nodes, count)
        wavelets, self._sums = patches[self._chosen] % count, clusters.sums
        self.keys = owners * count + wavelets
        starts = np.searchsorted(owners, np.arange(len(nodes) + 1))
        self.lists = Lists(starts, wavelets.astype(np.int32))

        downwards = np.argsort(owners * count + clusters.depths[wavelets], kind="stable")
        wholes = self.entries(owners, clusters.firsts[wavelets])
        self._splits = Splits(
            entries=downwards.astype(np.uint32),
            wholes=wholes[downwards].astype(np.uint32),
            wavelets=wavelets[downwards].astype(np.uint32),
            heights=clusters.heights,
        )

        ends, entries = _rows(self.keys, cells.ravel(), count)
        keys = np.sort(ends // 2 * count + wavelets[entries])
        self.group_keys = keys[np.diff(keys, prepend=-1) > 0]
        edges, breaks = np.divmod(self.group_keys, count)
        tails, heads = (self.entries(end[edges], breaks).astype(np.uint32) for end in cells.T)
        starts = np.searchsorted(edges, np.arange(len(cells) + 1))
        self.groups = Groups(starts, tails, heads, self._masses(breaks))

    def entries(self, nodes: Ints, places: Ints) -> Ints:
        """The entry of the group that holds each place at each node."""
        found = np.searchsorted(self.keys, nodes * np.int64(self.count) + places, "right") - 1
        return np.where(found < self.lists.starts[nodes], len(self.keys), found)

    def to_groups(self, coefficients: Floats, potentials: Floats) -> None:
        """Write the groups' potentials, given the wavelets' coefficients."""
        _synthesise(self._splits, coefficients, potentials)

    def to_wavelets(self, right: Floats) -> None:
        """Turn a right-hand side for the groups into one for the wavelets, in place."""
        _analyse(self._splits, right)

    def coefficients(self, potentials: Floats) -> Floats:
        """The local wavelets' coefficients, given a potential per key on the whole graph."""
        weighted = potentials[self._chosen] * self._masses(self.lists.wavelets)
        self.to_wavelets(weighted)
        return weighted

    def unsorted(self) -> Ints:
        """The groups of each edge, numbered from 0."""
        starts = self.groups.starts
        return (np.arange(starts[-1]) - starts[:-1].repeat(np.diff(starts))).astype(np.uint32)

    def per_edge(self, combine: np.ufunc, values: Floats) -> Floats:
        """The values of each edge's groups, combined with 0."""
        combined = np.zeros(len(self.groups.starts) - 1)
        combine.at(combined, self.group_keys // self.count, values)
        return combined

    def _masses(self, breaks: Ints) -> Floats:
        """Those of the groups that begin at some columns' breaks, each of which starts with 0."""
        following = np.roll(breaks, -1)
        return self._sums[np.where(following, following, -1)] - self._sums[breaks]


def _rows(keys: Ints, rows: Ints, count: int) -> tuple[Ints, Ints]:
    """Of rising keys row · count + item, all in some rows: which row each is in, and its index."""
    firsts, lasts = (np.searchsorted(keys, (rows + step) * np.int64(count)) for step in (0, 1))
    sizes = lasts - firsts
    chosen = np.arange(sizes.sum()) + (lasts - sizes.cumsum()).repeat(sizes)
    return np.arange(len(rows)).repeat(sizes), chosen


@leaf_kernel
def _synthesise(splits: Splits, coefficients: Floats, potentials: Floats) -> None:
    """The inverse Haar transform. Wavelet 0 is its own whole, and starts its node from zero."""
    for split in range(len(splits.entries)):
        entry, whole, wavelet = splits.entries[split], splits.wholes[split], splits.wavelets[split]
        shared = potentials[whole] if wavelet else 0.0
        potentials[whole] = shared + splits.heights[wavelet, 0] * coefficients[entry]
        potentials[entry] = shared + splits.heights[wavelet, 1] * coefficients[entry]


@leaf_kernel
def _analyse(splits: Splits, right: Floats) -> None:
    """The transpose of `_synthesise`."""
    for split in range(len(splits.entries) - 1, -1, -1):
        entry, whole, wavelet = splits.entries[split], splits.wholes[split], splits.wavelets[split]
        first, second = right[whole] if wavelet else 0.0, right[entry]
        right[whole] = first + second
        right[entry] = splits.heights[wavelet, 0] * first + splits.heights[wavelet, 1] * second
