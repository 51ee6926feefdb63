"""What a load on an edge can gain from the potentials, beyond the price of carrying it."""

from typing import NamedTuple

import numpy as np

from ..measure import Measure
from ..reading import Array, require


class Tariff(NamedTuple):
    """The prices of flows on edges, each a little too low.

    Attributes:
        measure: The problem.
        rounding: At least the relative error of any sum of masses, lengths or gains.
    """

    measure: Measure
    rounding: float

    def prices(self, lengths: Array, existing: Array, flows: Array) -> Array:
        """At most the price of flows on edges with those lengths and free capacities."""
        paid, prices = flows > existing, np.zeros(len(flows))
        prices[paid] = lengths[paid] * self.measure.cost(flows[paid])
        require(np.isfinite(prices), "no size of pipe holds the flow that a dead end must carry")
        return prices * (1 - self.rounding)

    def excess(
        self, lengths: Array, existing: Array, masses: Array, slopes: Array, most: Array
    ) -> Array:
        """Per edge, at least the largest Σ σ · slope − price(Σ σ) of any load 0 ≤ σ ≤ masses.

        For any total it is best to take the steepest groups first. That gain is concave and
        piecewise linear in the total. So its excess over a concave price is largest where a group
        is full, and that over a step where the pipe is full.

        Args:
            lengths, existing: Per edge. On one of infinite length no pipe can be laid.
            masses, slopes: A row per edge, whose slopes fall and are not negative.
            most: Per edge, a flow beyond which no size of a catalogue need be filled.
        """
        zeros = np.zeros((len(masses), 1))
        filled = np.hstack([zeros, masses.cumsum(axis=1)])
        gains = np.hstack([zeros, (masses * slopes).cumsum(axis=1)])
        slopes, rows = np.hstack([slopes, zeros]), np.arange(len(masses))[:, None]

        def gain_within(limits: Array, full: Array) -> Array:
            """The tangent after so many full groups, which lies above the gain everywhere."""
            return gains[rows, full] + slopes[rows, full] * (limits - filled[rows, full])

        free, utmost = (
            gain_within(limit, (filled[:, 1:] <= limit).sum(axis=1, keepdims=True))
            for limit in (existing[:, None], most[:, None])
        )
        if (pipes := self.measure.catalogue) is None:
            bought, rates = gains, self.measure.cost(filled)
        else:
            order = np.argsort(pipes.holds)
            limits, rates = pipes.holds[order], pipes.prices[order]
            first_size = rows * (len(limits) + 1) + np.searchsorted(limits, filled[:, 1:])
            counts = np.bincount(first_size.ravel(), minlength=len(rows) * (len(limits) + 1))
            full = counts.reshape(-1, len(limits) + 1).cumsum(axis=1)
            bought = np.minimum(gain_within(limits, full[:, :-1]), utmost)
        up, down = 1 + self.rounding, 1 - self.rounding
        laid = np.isfinite(lengths)
        excess = (bought * up - np.where(laid, lengths, 0)[:, None] * rates * down).max(axis=1)
        return np.maximum(free[:, 0] * up, np.where(laid, excess, 0.0))
