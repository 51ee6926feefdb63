"""The objective of the bounds with a potential per terminal: the cheapest plan of who serves whom.

The gain c_ij is the rise of V_i + V_j from source i to sink j, and a plan π costs Σ π_ij c_ij. With
one source or one sink the plan is fixed. Otherwise it is one more multiplier of the ADMM, and its
dual solution gives the sources' *rents* V_i(x_i). An optional sink may instead draw on one more
source without a limit, whose gain is the sink's revenue per mass.
"""

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.units import UnitProblem
from liftedfem.runtime.jit import kernel

_SWEEPS = 3
"""The alternations between sources and sinks that stand in for a projection on all plans."""
_FINAL_STEPS = 100


def amounts(unit: UnitProblem) -> Floats:
    """The most that each terminal can give or take. A capacity counts up to the whole demand."""
    return np.abs(unit.masses).clip(max=1)


class Plan:
    """The plan, whole on every rank, with the terminals in a given order.

    Args:
        unit: The problem.
        order: Its terminals, the sources first.
        step: The plan's penalty, where the ADMM's is 1.

    Attributes:
        sources, sinks: The masses.
        optional: Which sinks may be left out.
        capacity: Whether there is a choice of how much each source gives.
        fixed: Whether there is only one plan.
        density: π_ij over m_i m_j, with a last row for what is left out if any sink may be.
    """

    def __init__(self, unit: UnitProblem, order: Ints, step: float) -> None:
        count, self.step = np.sum(unit.masses > 0), step
        self.sources, self.sinks = np.split(amounts(unit)[order], [count])
        self.optional = unit.terminals.optional[order[count:]]
        extra = int(self.optional.any())
        self._offers = np.tile(unit.terminals.revenues[order[count:]] / self.sinks, (extra, 1))
        self._supplies = np.append(self.sources, np.ones(extra))
        self.capacity = not unit.terminals.fixed and len(self._supplies) > 1
        self.fixed = min(len(self._supplies), len(self.sinks)) == 1 and not self.capacity
        self.density = np.zeros((len(self._supplies), len(self.sinks)))
        self.density[:count] = 1 / self.sources.sum()
        self._rents, self._prices = np.zeros(len(self._supplies)), np.zeros(len(self.sinks))

    def masses(self, density: Floats) -> Floats:
        """The π of a density."""
        return self.sources[:, None] * density[: len(self.sources)] * self.sinks

    def advance(self, gains: Floats, penalty: float) -> Floats:
        """Move the plan towards the cheaper pairs. Returns twice the new plan less the old."""
        old, gains = self.density.copy(), np.vstack([gains, self._offers])
        self._balance(self.density, gains, self.step * penalty, self._rents, self._prices)
        return self.masses(2 * self.density - old)

    def value(self, gains: Floats, ratio: float | None = None) -> tuple[float, Floats]:
        """At most the cheapest plan's cost, and the rents that show it.

        Args:
            gains: Per source and sink.
            ratio: If given, the plan is solved for closely. Both results are then to be divided by
                it, like the gains and unlike the revenues.
        """
        if len(self.sinks) == 1 and self.fixed:
            return float(self.sources @ gains[:, 0]), gains[0, 0] - gains[:, 0]
        density, rents, prices = self.density.copy(), self._rents.copy(), self._prices.copy()
        gains, best = np.vstack([gains, self._offers * (ratio or 1)]), (-np.inf, rents)
        for k in range(_FINAL_STEPS if ratio and not self.fixed else 1):
            if k:
                self._balance(density, gains, self.step * k**2, rents, prices)
            value = self.sinks @ (gains + rents[:, None]).min(axis=0) - self._supplies @ rents
            if value > best[0]:
                best = float(value), rents[: len(self.sources)].copy()
        return best

    def _balance(
        self, density: Floats, gains: Floats, step: float, rents: Floats, prices: Floats
    ) -> None:
        least = 0.0 if self.capacity else -np.inf
        wanted, count = density / step - gains, len(self.sources)
        for _ in range(_SWEEPS):
            rents[:count] = _thresholds(wanted[:count] + prices, self.sinks, 1 / step).clip(least)
            prices[:] = -_thresholds((wanted - rents[:, None]).T.copy(), self._supplies, 1 / step)
        density[:] = step * (wanted + prices - rents[:, None]).clip(0)


@kernel
def _thresholds(values: Floats, masses: Floats, total: float) -> Floats:
    """For each row, the t at which Σ masses · max(values − t, 0) is the total."""
    thresholds = np.full(len(values), -np.inf)
    for row in range(len(values)):
        count, before = len(masses) + 1, len(masses) + 2
        while 0 < count < before:
            before, count, mass, moment = count, 0, 0.0, 0.0
            for k in range(len(masses)):
                if values[row, k] > thresholds[row]:
                    count += 1
                    mass += masses[k]
                    moment += masses[k] * values[row, k]
            if count:
                thresholds[row] = (moment - total) / mass
    return thresholds
