"""The gains of the plan, as a linear function of the wavelets' coefficients at the terminals."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from liftedfem.bounds.commodities.wavelets import Wavelets
from liftedfem.bounds.gain_table import GainTable, run_of
from liftedfem.bounds.plan import Carried, Plan
from liftedfem.bounds.ragged import Lists
from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import leaf_kernel


class _Terms(NamedTuple):
    """What parts of wavelets add to the runs of terminals.

    Attributes:
        places: Rows of a sample, its terminal, the part, the first run, and one past the last.
        heights: The factors on the samples.
    """

    places: Ints
    heights: Floats


class Gains:
    """The linear map from the samples to the gains. All is collective.

    The other side's wavelets at a terminal cut that side into runs. A part that holds the terminal
    itself adds to all of them.

    Args:
        comm: The ranks.
        basis: The wavelets.
        lists: Those at each of this rank's terminals. A sample is an entry of these lists.
        terminals: The rising places in the order of those terminals.
        plan: Who serves whom. It is made to follow this rank's sinks.
    """

    def __init__(
        self, comm: MPI.Intracomm, basis: Wavelets, lists: Lists, terminals: Ints, plan: Plan
    ) -> None:
        sources, count = map(int, basis.ranges[0, 1:])
        self._comm, self._basis, self._plan, self._size = comm, basis, plan, len(lists.wavelets)
        plan.follow(terminals[terminals >= sources] - sources)
        given = basis.ranges, lists, terminals
        sizes = np.zeros(count, np.int64)
        _count_runs(*given, sizes)
        comm.Allreduce(MPI.IN_PLACE, sizes[:sources])
        starts = np.append(0, np.cumsum(sizes))
        self._table = GainTable(sources, starts, np.zeros(starts[-1], np.int64), np.zeros(0))
        # Only the pages that are written take memory.
        places, heights = np.empty((2 * self._size, 5), np.int32), np.empty(2 * self._size)
        used = _list_terms(*given, basis.heights, self._table, _Terms(places, heights))
        self._terms, self._shared = _Terms(places[:used], heights[:used]), slice(starts[sources])
        comm.Allreduce(MPI.IN_PLACE, self._table.breaks[self._shared])

    def of(self, samples: Floats) -> GainTable:
        """The gains."""
        values = np.zeros(len(self._table.breaks))
        _apply(self._terms, samples, values, False)
        self._comm.Allreduce(MPI.IN_PLACE, values[self._shared])
        return self._table._replace(values=values)

    def add_derivative(self, carried: Carried, samples: Floats) -> None:
        """Add the derivative of Σ π_ij c_ij by this rank's samples."""
        masses = self._table.summed(*carried)
        self._comm.Allreduce(MPI.IN_PLACE, masses[self._shared])
        _apply(self._terms, samples, masses, True)

    def springs(self) -> Floats:
        """A diagonal that bounds the plan's penalty, so that the blocks stay apart."""
        plan, basis, heights = self._plan, self._basis, self._terms.heights
        if plan.fixed:
            return np.zeros(self._size)
        sample, terminal, part = self._terms.places.T[:3]
        count, masses = len(plan.sources), np.append(plan.sources, plan.sinks)[terminal]
        at_source = terminal < count
        own = at_source == (basis.ranges[:, :2].ravel()[part] < count)
        # What is common to all pairs of a terminal moves no mass, unless its own mass may vary.
        squares = np.where(own, 0, heights**2 * basis.masses[part] * masses)
        gives = own & at_source & plan.capacity
        squares[gives] = basis.norms[part[gives] // 2] * plan.sinks.sum()
        takes = own & np.append(np.zeros(count, bool), plan.optional)[terminal]
        siblings = np.bincount(terminal, own)[terminal]
        squares[takes] = (heights**2 * siblings * masses)[takes] * plan.sources.sum()
        factor = (2 + plan.capacity + plan.optional.any()) * plan.step
        return factor * np.bincount(sample, squares, self._size)


@leaf_kernel
def _count_runs(ranges: Ints, lists: Lists, terminals: Ints, sizes: Ints) -> None:
    sources = ranges[0, 1]
    for row, terminal in enumerate(terminals):
        sizes[terminal] = 1
        for sample in range(lists.starts[row], lists.starts[row + 1]):
            k = lists.wavelets[sample]
            sizes[terminal] += k > 0 and (ranges[k, 0] < sources) != (terminal < sources)


@leaf_kernel
def _list_terms(
    ranges: Ints, lists: Lists, terminals: Ints, heights: Floats, table: GainTable, terms: _Terms
) -> int:
    """Fill in the breaks of the terminals' runs, and the terms. Returns the number of terms."""
    (sources, starts, breaks, _), used = table, 0
    for row, terminal in enumerate(terminals):
        at_source, first, last = terminal < sources, starts[terminal], starts[terminal + 1]
        offset, filled = sources if at_source else 0, first + 1
        for sample in range(lists.starts[row], lists.starts[row + 1]):
            k = lists.wavelets[sample]
            if k > 0 and (ranges[k, 0] < sources) != at_source:
                place = filled
                while breaks[place - 1] > ranges[k, 1] - offset:
                    breaks[place] = breaks[place - 1]
                    place -= 1
                breaks[place], filled = ranges[k, 1] - offset, filled + 1
        for sample in range(lists.starts[row], lists.starts[row + 1]):
            k = lists.wavelets[sample]
            for part in range(2 * k, 2 * k + 2):
                begin, end, low, high = ranges[k, part % 2], ranges[k, part % 2 + 1], first, last
                if (begin < sources) != at_source:
                    low = run_of(starts, breaks, terminal, begin - offset)
                    high = run_of(starts, breaks, terminal, end - 1 - offset) + 1
                elif not begin <= terminal < end:
                    continue
                if heights[part] != 0:
                    term = terms.places[used]
                    term[0], term[1], term[2], term[3], term[4] = sample, terminal, part, low, high
                    terms.heights[used] = -heights[part] if at_source else heights[part]
                    used += 1
    return used


@leaf_kernel
def _apply(terms: _Terms, samples: Floats, runs: Floats, transposed: bool) -> None:
    for k, height in enumerate(terms.heights):
        sample, first, last = terms.places[k, 0], terms.places[k, 3], terms.places[k, 4]
        added, summed = 0.0 if transposed else height * samples[sample], 0.0
        for run in range(first, last):
            summed += runs[run]
            runs[run] += added
        if transposed:
            samples[sample] += height * summed
