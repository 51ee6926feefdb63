"""The objective of the bounds with a potential per terminal: the cheapest plan of who serves whom.

The gain c_ij is the rise of V_i + V_j from source i to sink j, and a plan π costs Σ π_ij c_ij. With
one source or one sink the plan is fixed. Otherwise it is one more multiplier of the ADMM, and its
dual solution gives the sources' *rents* V_i(x_i). An optional sink may instead draw on one more
source without a limit, whose gain is the sink's revenue per mass.

The plan holds the pairs of near terminals, and any other pair while it is cheap enough to get mass.
Each rank has the pairs of its own sinks.
"""

from copy import copy

from mpi4py import MPI

import numpy as np

from liftedfem.bounds.gain_table import GainTable
from liftedfem.bounds.pairs import Pairs, first_pairs
from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.units import UnitProblem
from liftedfem.runtime.jit import leaf_kernel

_SWEEPS = 3
"""The alternations between sources and sinks that stand in for a projection on all plans."""
_FINAL_STEPS = 100
_STEPS_PER_PRICING = 10
_NEWTON_STEPS, _NEWTON_ACCURACY = 50, 1e-9

type Carried = tuple[Ints, Ints, Floats]
"""Sources, sinks and the masses between them. One past the last source leaves a sink out."""


def amounts(unit: UnitProblem) -> Floats:
    """The most that each terminal can give or take. A capacity counts up to the whole demand."""
    return np.abs(unit.masses).clip(max=1)


class Plan:
    """The plan, with the terminals in a given order. All is collective.

    Args:
        comm: The ranks.
        unit: The problem.
        order: Its terminals, the sources first.
        step: The plan's penalty, where the ADMM's is 1.

    Attributes:
        sources, sinks: The masses.
        optional: Which sinks may be left out.
        capacity: Whether there is a choice of how much each source gives.
        fixed: Whether there is only one plan.
        pairs: This rank's.
    """

    def __init__(self, comm: MPI.Intracomm, unit: UnitProblem, order: Ints, step: float) -> None:
        count, self._comm, self.step = int(np.sum(unit.masses > 0)), comm, step
        self.sources, self.sinks = masses = np.split(amounts(unit)[order], [count])
        self.optional = unit.terminals.optional[order[count:]]
        self._offers = unit.terminals.revenues[order[count:]] / self.sinks
        self._supplies = np.append(self.sources, np.ones(int(self.optional.any())))
        self.capacity = not unit.terminals.fixed and len(self._supplies) > 1
        self.fixed = min(len(self._supplies), len(self.sinks)) == 1 and not self.capacity
        self._rents, self._discounts = np.zeros(len(self._supplies)), np.zeros(len(self.sinks))

        self._owners = np.arange(len(self.sinks)) * comm.size // len(self.sinks)
        pairs = first_pairs(comm, np.split(unit.points[order], [count]), masses)
        pairs = pairs.sent(comm, self._owners)
        pairs.density[:] = 1 / np.bincount(pairs.sinks, self.sources[pairs.sources])[pairs.sinks]
        self._complete = comm.allreduce(len(pairs.sinks)) == count * len(self.sinks)
        left = np.flatnonzero(self.optional & (self._owners == comm.rank))
        self.pairs = Pairs.joined(pairs, Pairs.empty(np.full(len(left), count), left, lasting=True))
        self._steps = 0

    def follow(self, sinks: Ints) -> None:
        """Take the pairs of these sinks. Each sink is named on one rank."""
        comm, owners = self._comm, np.zeros(len(self.sinks), np.int64)
        owners[sinks] = comm.rank
        self._discounts = comm.allreduce(np.where(self._owners == comm.rank, self._discounts, 0))
        self._owners = comm.allreduce(owners)
        self.pairs = self.pairs.sent(comm, self._owners)

    def start_from(self, other: "Plan") -> None:
        """Take over the plan for the same terminals under another cost."""
        self.pairs, self._owners = other.pairs, other._owners

    def carried(self, density: Floats | None = None) -> Carried:
        """The masses of this rank's pairs, at their own density or at another."""
        sources, sinks, own, _ = self.pairs
        products = self._supplies[sources] * self.sinks[sinks]
        return sources, sinks, products * (own if density is None else density)

    def rounded(self) -> tuple[Floats, Floats]:
        """The terminals' signed masses if the sinks that get over half are served, and the shares.

        A source's share is 1, and a sink's is what it gets of its mass.
        """
        count, (sources, sinks, masses) = len(self.sources), self.carried()
        taken = self._comm.allreduce(
            np.bincount(sinks, masses * (sources < count), len(self.sinks))
        )
        served = np.where(self.optional, taken / self.sinks, 1).clip(0, 1)
        masses *= ((served > 0.5) / served.clip(0.5))[sinks]
        given = self._comm.allreduce(np.bincount(sources, masses, count)[:count])
        return np.append(given, -self.sinks * (served > 0.5)), np.append(np.ones(count), served)

    def advance(self, gains: GainTable, penalty: float) -> Carried:
        """Move the plan towards the cheaper pairs. Returns twice the new plan less the old."""
        self._steps += 1
        if not self._complete and self._steps % _STEPS_PER_PRICING == 0:
            self._price(*gains.cheapest(self._rents))
        old = self.pairs.density
        self._balance(gains.at(*self.pairs[:2], self._offers), self.step * penalty)
        return self.carried(2 * self.pairs.density - old)

    def value(self, gains: GainTable, ratio: float | None = None) -> tuple[float, Floats]:
        """At most the cheapest plan's cost, and the rents that show it.

        Args:
            gains: Of all pairs.
            ratio: If given, the plan is solved for closely. Both results are then to be divided by
                it, like the gains and unlike the revenues.
        """
        plan, count, offers = copy(self), len(self.sources), self._offers * (ratio or 1)
        plan._rents, plan._discounts = self._rents.copy(), self._discounts.copy()
        costs, best = gains.at(*self.pairs[:2], offers), (-np.inf, self._rents[:count].copy())
        if len(self.sinks) == 1 and self.fixed:
            costs = self._comm.allreduce(np.bincount(self.pairs.sources, costs, count))
            plan._rents = costs[0] - costs
        for k in range(1 + _FINAL_STEPS if ratio and not self.fixed else 1):
            if k:
                plan._balance(costs, self.step * k**2)
            if k % _STEPS_PER_PRICING:
                continue
            (sources, sinks, least), prices = gains.cheapest(plan._rents), offers.copy()
            np.minimum.at(prices, sinks, least)
            mine = self._owners == self._comm.rank
            value = self._comm.allreduce(self.sinks[mine] @ prices[mine])
            if (value := float(value - self._supplies @ plan._rents)) > best[0]:
                best = value, plan._rents[:count].copy()
            if ratio and not self._complete:
                plan._price(sources, sinks, least)
                costs = gains.at(*plan.pairs[:2], offers)
        return best

    def _price(self, sources: Ints, sinks: Ints, least: Floats) -> None:
        """Drop idle pairs, and add those whose gain and rent are below what their sink pays."""
        pairs, cheap = self.pairs, least + self._discounts[sinks] < 0
        new = Pairs.empty(sources[cheap], sinks[cheap], lasting=False)
        self.pairs = Pairs.joined(pairs.chosen(pairs.lasting | (pairs.density > 0)), new)

    def _balance(self, gains: Floats, step: float) -> None:
        """A step down the gains, and back to about the nearest plan."""
        sources, sinks, density, _ = self.pairs
        rents, discounts, count = self._rents, self._discounts, len(self.sources)
        wanted = density / step - gains
        for _ in range(_SWEEPS):
            given = sources, sinks, wanted, discounts, self.sinks
            _find_thresholds(self._comm, given, rents, count, 1 / step)
            if self.capacity:
                rents.clip(0, out=rents)
            taken = sinks, sources, wanted, rents, self._supplies
            _find_thresholds(MPI.COMM_SELF, taken, discounts, len(discounts), 1 / step)
        density = step * (wanted - rents[sources] - discounts[sinks]).clip(0)
        self.pairs = self.pairs._replace(density=density)


def _find_thresholds(
    comm: MPI.Intracomm,
    entries: tuple[Ints, Ints, Floats, Floats, Floats],
    thresholds: Floats,
    count: int,
    total: float,
) -> None:
    """Move the first rows' t until Σ mass · max(value − shift − t, 0) is the total, by Newton.

    The entries are rows, columns and values, and then the columns' shifts and masses.
    """
    sums = np.empty((len(thresholds), 2))
    for _ in range(_NEWTON_STEPS):
        _sum_above(*entries, thresholds, sums)
        comm.Allreduce(MPI.IN_PLACE, sums)
        if not _newton_step(sums[:count], total, thresholds):
            break


@leaf_kernel
def _sum_above(
    rows: Ints,
    columns: Ints,
    values: Floats,
    shifts: Floats,
    masses: Floats,
    thresholds: Floats,
    sums: Floats,
) -> None:
    """For each row, the mass of the entries that are above its threshold, and their moment."""
    for row in range(len(sums)):
        sums[row, 0] = sums[row, 1] = 0.0
    for k in range(len(rows)):
        value = values[k] - shifts[columns[k]]
        if value > thresholds[rows[k]]:
            sums[rows[k], 0] += masses[columns[k]]
            sums[rows[k], 1] += masses[columns[k]] * value


@leaf_kernel
def _newton_step(sums: Floats, total: float, thresholds: Floats) -> bool:
    """Whether any threshold has moved. One that is above all entries starts again from below."""
    moved = False
    for row in range(len(sums)):
        mass, moment, old = sums[row, 0], sums[row, 1], thresholds[row]
        if mass > 0:
            thresholds[row] = (moment - total) / mass
            moved |= abs(thresholds[row] - old) > _NEWTON_ACCURACY * (abs(moment) + total) / mass
        else:
            thresholds[row] = -np.inf
            moved |= old > -np.inf
    return moved
