"""The objective: the cheapest plan π_ij of who serves whom, under the potentials' gains c_ij.

The gain c_ij is the rise of V_i + V_j from source i to sink j. With one source or one sink the plan
is fixed. Otherwise it is one more multiplier of the ADMM, and its dual solution gives the sources'
*rents* V_i(x_i).
"""

from mpi4py import MPI

import numpy as np

from liftedfem.bounds.commodities.columns import Lists
from liftedfem.bounds.commodities.wavelets import Wavelets, supplies
from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.units import UnitProblem
from liftedfem.runtime.jit import kernel
from liftedfem.verify.ground.boxes import ranges

_STEP = 3.0
"""The plan's penalty, times the cost of the best network."""
_SWEEPS = 3
"""The alternations between sources and sinks that stand in for a projection on all plans."""
_FINAL_STEPS = 100


class Plan:
    """The plan, whole on every rank, with the terminals in the wavelets' order.

    Args:
        unit, basis: The problem and its wavelets.
        cost: The unit cost of the best network.

    Attributes:
        sources, sinks: The masses.
        fixed: Whether there is only one plan.
        density: π_ij over m_i m_j.
    """

    def __init__(self, unit: UnitProblem, basis: Wavelets, cost: float) -> None:
        self.sources, self.sinks = np.split(supplies(unit)[basis.order], [basis.ranges[0, 1]])
        self.capacity = unit.problem.supply == "capacity" and len(self.sources) > 1
        self.fixed = min(len(self.sources), len(self.sinks)) == 1 and not self.capacity
        self.density = np.full((len(self.sources), len(self.sinks)), 1 / self.sources.sum())
        self.step = _STEP / cost
        self._rents, self._prices = np.zeros(len(self.sources)), np.zeros(len(self.sinks))

    def masses(self, density: Floats) -> Floats:
        """The π of a density."""
        return self.sources[:, None] * density * self.sinks

    def advance(self, gains: Floats, stiffness: float) -> Floats:
        """Move the plan towards the cheaper pairs. Returns twice the new plan less the old."""
        old, step = self.density.copy(), self.step * stiffness
        self._balance(self.density, gains, step, self._rents, self._prices)
        return self.masses(2 * self.density - old)

    def value(self, gains: Floats, polished: bool = False) -> tuple[float, Floats]:
        """At most the cheapest plan's cost, and the rents that show it."""
        if len(self.sinks) == 1 and self.fixed:
            return float(self.sources @ gains[:, 0]), gains[0, 0] - gains[:, 0]
        density, rents, prices = self.density.copy(), self._rents.copy(), self._prices.copy()
        best = -np.inf, rents
        for k in range(_FINAL_STEPS if polished and not self.fixed else 1):
            value = self.sinks @ (gains + rents[:, None]).min(axis=0) - self.sources @ rents
            if value > best[0]:
                best = float(value), rents.copy()
            if polished and not self.fixed:
                self._balance(density, gains, self.step * (k + 1) ** 2, rents, prices)
        return best

    def _balance(
        self, density: Floats, gains: Floats, step: float, rents: Floats, prices: Floats
    ) -> None:
        least = 0.0 if self.capacity else -np.inf
        wanted = density / step - gains
        for _ in range(_SWEEPS):
            rents[:] = _levels(wanted + prices, self.sinks, 1 / step).clip(least)
            prices[:] = -_levels((wanted - rents[:, None]).T.copy(), self.sources, 1 / step)
        density[:] = step * (wanted + prices - rents[:, None]).clip(0)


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

    def of(self, field: Floats) -> Floats:
        """The gains (sources, sinks)."""
        gains = np.zeros(self._shape)
        _apply(*self._terms, field, gains, False)
        self._comm.Allreduce(MPI.IN_PLACE, gains)
        return gains

    def loads(self, masses: Floats, right: Floats) -> None:
        """Add this rank's share of the derivative of Σ π_ij c_ij."""
        _apply(*self._terms, right, masses, True)

    def springs(self, plan: Plan) -> Floats:
        """A diagonal that bounds the plan's penalty, so that the blocks stay apart."""
        if plan.fixed:
            return np.zeros(self._size)
        weights, (terms, heights) = np.zeros(self._size + 1), self._terms
        # What is common to all pairs of a terminal moves no mass, unless a source may give less.
        counted = ~self._own | (plan.capacity & (terms[:, 4] - terms[:, 3] == self._shape[1]))
        squares = np.where(self._own, self._norms / plan.sources[terms[:, 1]], heights**2)
        _apply(terms, squares * counted, weights, plan.masses(np.ones(self._shape)), True)
        return (2 + plan.capacity) * plan.step * weights[:-1]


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


@kernel
def _levels(values: Floats, masses: Floats, total: float) -> Floats:
    """For each row, the level at which Σ masses · max(values − level, 0) is the total."""
    levels = np.empty(len(values))
    for row in range(len(values)):
        level, count, before = -np.inf, len(masses) + 1, len(masses) + 2
        while 0 < count < before:
            before, count, mass, moment = count, 0, 0.0, 0.0
            for k in range(len(masses)):
                if values[row, k] > level:
                    count, mass, moment = (
                        count + 1,
                        mass + masses[k],
                        moment + masses[k] * values[row, k],
                    )
            if count:
                level = (moment - total) / mass
        levels[row] = level
    return levels
