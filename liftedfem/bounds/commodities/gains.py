"""The gains of the plan, as a linear function of the wavelets' coefficients."""

from mpi4py import MPI

import numpy as np

from liftedfem.bounds.commodities.wavelets import Wavelets
from liftedfem.bounds.plan import Plan
from liftedfem.bounds.ragged import Lists
from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import kernel
from liftedfem.verify.ground.boxes import ranges


class Gains:
    """The linear map from a field to the gains. All is collective.

    A part of a wavelet at a terminal's node adds to a rectangle of pairs.

    Args:
        comm: The ranks.
        basis: The wavelets.
        nodes: The columns of the local nodes.
        terminals, hosts: The places in the order of the terminals at owned nodes, and those nodes.
    """

    def __init__(
        self, comm: MPI.Intracomm, basis: Wavelets, nodes: Lists, terminals: Ints, hosts: Ints
    ) -> None:
        _, sources, count = basis.ranges[0]
        self._comm, self._shape, self._size = comm, (sources, count - sources), len(nodes.wavelets)
        host, entries = ranges(nodes.starts[hosts], nodes.starts[hosts + 1])
        entries, place = entries.repeat(2), terminals[host].repeat(2)
        wavelet, part = nodes.wavelets[entries], np.arange(len(entries)) % 2
        first, last = basis.ranges[wavelet, part], basis.ranges[wavelet, part + 1]
        at_source, own = place < sources, (first <= place) & (place < last)
        heights = basis.heights[2 * wavelet + part] * np.where(at_source, -1, 1)
        used = (own | (at_source != (first < sources))) & (heights != 0)
        others = np.where(at_source, [[sources], [count]], [[0], [sources]])
        others, itself = np.where(own, others, [first, last]), np.array([place, place + 1])
        rows, columns = np.where(at_source, itself, others), np.where(at_source, others, itself)
        self._terms = np.vstack([entries, rows, columns - sources]).T[used].copy(), heights[used]
        self._own, self._norms = own[used], basis.norms[wavelet[used]]
        self._sinks, self._siblings = (
            place[used] - sources,
            np.bincount(place, own & used)[place[used]],
        )

    def of(self, field: Floats) -> Floats:
        """The gains (sources, sinks)."""
        gains = np.zeros(self._shape)
        _apply(*self._terms, field, gains, False)
        self._comm.Allreduce(MPI.IN_PLACE, gains)
        return gains

    def add_derivative(self, masses: Floats, right: Floats) -> None:
        """Add this rank's share of the derivative of Σ π_ij c_ij."""
        _apply(*self._terms, right, masses, True)

    def springs(self, plan: Plan) -> Floats:
        """A diagonal that bounds the plan's penalty, so that the blocks stay apart."""
        if plan.fixed:
            return np.zeros(self._size)
        springs, (terms, heights) = np.zeros(self._size + 1), self._terms
        # What is common to all pairs of a terminal moves no mass, unless its own mass may vary.
        gives = self._own & (self._sinks < 0) & plan.capacity
        takes = self._own & (self._sinks >= 0) & plan.optional[self._sinks.clip(0)]
        squares = heights**2 * np.where(takes, self._siblings, ~self._own)
        squares[gives] = (self._norms / plan.sources[terms[:, 1]])[gives]
        _apply(terms, squares, springs, plan.masses(np.ones(self._shape)), True)
        return (2 + plan.capacity + plan.optional.any()) * plan.step * springs[:-1]


@kernel
def _apply(terms: Ints, heights: Floats, field: Floats, pairs: Floats, transposed: bool) -> None:
    for k in range(len(terms)):
        entry, top, bottom, left, right = terms[k]
        added, summed = 0.0 if transposed else heights[k] * field[entry], 0.0
        for i in range(top, bottom):
            for j in range(left, right):
                summed += pairs[i, j]
                pairs[i, j] += added
        if transposed:
            field[entry] += heights[k] * summed
