"""The gains of all pairs of a source and a sink, in room that grows with the terminals alone.

Far terminals share their potentials. So a gain c_ij is the sum of a term of source i, which is
constant on *runs* of sinks, and a term of sink j, which is constant on runs of sources.
"""

from typing import NamedTuple

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import inlined, leaf_kernel


class GainTable(NamedTuple):
    """The runs of all sources, and then of this rank's sinks. The other sinks have none.

    Attributes:
        sources: Their number.
        starts: Where each terminal's runs begin.
        breaks, values: The first terminal of each run, counted within its side, and its term.
    """

    sources: int
    starts: Ints
    breaks: Ints
    values: Floats

    @staticmethod
    def full(gains: Floats) -> "GainTable":
        """The table of a matrix (source, sink)."""
        sources, sinks = gains.shape
        starts = np.append(np.arange(sources), sources * np.arange(1, sinks + 2))
        breaks = np.append(np.zeros(sources, np.int64), np.tile(np.arange(sources), sinks))
        return GainTable(sources, starts, breaks, np.append(np.zeros(sources), gains.T))

    def at(self, sources: Ints, sinks: Ints, offers: Floats) -> Floats:
        """The gains of some pairs. For one past the last source, that is the sink's offer."""
        gains = offers[sinks]
        _apply(self, sources, sinks, gains, False)
        return gains

    def summed(self, sources: Ints, sinks: Ints, masses: Floats) -> Floats:
        """The mass that some pairs have in each run. This is the transpose of `at`."""
        table = self._replace(values=np.zeros(len(self.breaks)))
        _apply(table, sources, sinks, masses, True)
        return table.values

    def cheapest(self, rents: Floats) -> tuple[Ints, Ints, Floats]:
        """For each run of each sink, the source with the least c_ij + r_i, the sink, and that."""
        first, sizes = self.starts[self.sources], np.diff(self.starts)
        changes = np.argsort(self.breaks[:first], kind="stable")
        owners = np.arange(self.sources).repeat(sizes[: self.sources])
        sources, least = np.zeros(len(self.breaks) - first, np.int64), self.values[first:].copy()
        tree = np.full(2 * self.sources, np.inf), np.zeros(2 * self.sources, np.int64)
        _sweep(self, changes, owners, rents, *tree, sources, least)
        return sources, np.arange(len(sizes) - self.sources).repeat(sizes[self.sources :]), least


@inlined
def run_of(starts: Ints, breaks: Ints, terminal: int, other: int) -> int:
    """The run of a terminal that holds another one."""
    low, high = starts[terminal], starts[terminal + 1]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if breaks[middle] <= other else (low, middle)
    return int(low)


@leaf_kernel
def _apply(table: GainTable, sources: Ints, sinks: Ints, pairs: Floats, transposed: bool) -> None:
    count, starts, breaks, values = table
    for k in range(len(sources)):
        i, j = sources[k], sinks[k]
        if i < count:
            there, here = run_of(starts, breaks, i, j), run_of(starts, breaks, count + j, i)
            if transposed:
                values[there] += pairs[k]
                values[here] += pairs[k]
            else:
                pairs[k] = values[there] + values[here]


@leaf_kernel
def _sweep(
    table: GainTable,
    changes: Ints,
    owners: Ints,
    rents: Floats,
    minima: Floats,
    winners: Ints,
    sources: Ints,
    least: Floats,
) -> None:
    """Find the least source's term plus rent in each run of each sink, and add it to `least`.

    The sinks are taken in turn. A tournament tree, whose node k has the children 2k and 2k + 1,
    holds the sources' present terms. `changes` lists their runs by the sink where each begins.
    """
    count, starts, breaks, values = table
    done = 0
    for j in range(len(starts) - 1 - count):
        while done < len(changes) and breaks[changes[done]] <= j:
            i = owners[changes[done]]
            node = count + i
            minima[node], winners[node] = values[changes[done]] + rents[i], i
            while node > 1:
                better = node ^ (minima[node ^ 1] < minima[node])
                node //= 2
                minima[node], winners[node] = minima[better], winners[better]
            done += 1
        last = starts[count + j + 1]
        for run in range(starts[count + j], last):
            low, high = count + breaks[run], count + (breaks[run + 1] if run + 1 < last else count)
            best = low
            while low < high:
                if low % 2 and minima[low] < minima[best]:
                    best = low
                if high % 2 and minima[high - 1] < minima[best]:
                    best = high - 1
                low, high = (low + 1) // 2, high // 2
            sources[run - len(changes)] = winners[best]
            least[run - len(changes)] += minima[best]
