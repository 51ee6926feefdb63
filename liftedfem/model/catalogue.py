"""Pipes and cables as they are bought: in a few sizes, each with a capacity and a price."""

import copy
import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from liftedfem.model.arrays import Floats
from liftedfem.model.cleaning import MAGNITUDE
from liftedfem.model.costs import Cost
from liftedfem.model.errors import InputError

FIT = 1e-9
"""A pipe holds a flow that exceeds its capacity by this share, since flows are rounded sums."""

MOST_SIZES, _MOST_STEPS = 1000, 100_000


class Catalogue(Cost):
    """Sizes of pipe or cable. A flow costs the cheapest set of them that holds it.

    In the plane any number may lie side by side. Along streets an edge holds one, so a flow beyond
    the largest size has an infinite price there.

    Args:
        capacities: The most that each size carries, in the masses' unit and in any order.
        prices: The price of each per unit of length.
        names: What the outputs call them. The default is each one's capacity.

    Raises:
        InputError: Unless there is a positive capacity and price for each size.
    """

    concave = False
    format = 3
    units = ("", "")
    """Those of the capacities and the prices, if a price list states them."""

    def __init__(
        self, capacities: ArrayLike, prices: ArrayLike, names: Iterable[str] | None = None
    ) -> None:
        self.capacities, self.prices = _column(capacities, "capacity"), _column(prices, "price")
        if isinstance(names, str) or not isinstance(names, Iterable | None):
            raise InputError("a catalogue's names must be a list with one for each size")
        labels = (f"{capacity:.12g}" for capacity in self.capacities) if names is None else names
        self.names = [str(name) for name in labels]
        if not len(self.capacities) == len(self.prices) == len(self.names):
            raise InputError(
                f"the catalogue has {len(self.capacities)} capacities, {len(self.prices)} prices "
                f"and {len(self.names)} names, but needs as many of each"
            )
        self._stairs = _Staircase(self.capacities, self.prices, math.inf)
        self.notes: list[str] = []

    def __repr__(self) -> str:
        return f"catalogue of {len(self.names)} size{'s' * (len(self.names) > 1)}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Catalogue) and self._rows == other._rows

    def __hash__(self) -> int:
        return hash(self._rows)

    @property
    def _rows(self) -> tuple[tuple[float, float, str], ...]:
        return tuple(zip(self.capacities.tolist(), self.prices.tolist(), self.names, strict=True))

    def limited_to(self, pipes: float) -> "Catalogue":
        """See `Cost`. The limit is 1 or infinite."""
        other = copy.copy(self)
        other._stairs = _Staircase(self.capacities, self.prices, pipes)
        other.largest_flow = pipes * float(self.capacities.max()) * (1 + FIT)
        return other

    def least_rate(self, total: float) -> float:
        """See `Cost`."""
        return float((self.prices / np.minimum(self.capacities * (1 + FIT), total)).min())

    def steps(self, total: float) -> tuple[Floats, Floats]:
        """See `Cost`. The last step holds `total` if any set does, and all include `FIT`."""
        limits, prices = self._stairs.up_to(total)
        count = np.searchsorted(limits, total) + 1
        return limits[1:count], prices[1:count]

    def check(self, smallest: float, total: float) -> list[str]:
        """Refuse sizes that are far too small for the masses. Returns the notes of its reader."""
        self._stairs.up_to(total)
        return list(self.notes)

    def sizes(self, masses: ArrayLike) -> list[list[int]]:
        """For each flow the pipes that its price buys, the largest first, as rows of the catalogue.

        A flow of 0 gets none, and so does one that no set holds.
        """
        flows = np.abs(np.asarray(masses, float)).ravel()
        steps = np.searchsorted(self._stairs.up_to(flows.max(initial=0))[0], flows).tolist()
        sets = {step: self._stairs.pipes(step) for step in set(steps)}
        return [list(sets[step]) for step in steps]

    def _positive(self, mass: Floats) -> Floats:
        limits, prices = self._stairs.up_to(float(mass.max(initial=0)))
        return np.append(prices, np.inf)[np.searchsorted(limits, mass)]


class _Staircase:
    """The sets of pipes that hold more than every cheaper set, listed as far as is asked.

    Step 0 is the empty set, and each later step is an earlier one with one more pipe.
    """

    def __init__(self, capacities: Floats, prices: Floats, pipes: float) -> None:
        self._sizes = list(zip(capacities.tolist(), prices.tolist(), strict=True))
        self._single = pipes == 1
        self._held, self._paid, self._made_of = [0.0], [0.0], [(0, 0)]
        # For each size, the first step that holds more than the last one if that size is added.
        self._bases = [0] * len(prices)
        self._arrays = np.zeros(1), np.zeros(1)

    def up_to(self, flow: float) -> tuple[Floats, Floats]:
        """The largest flow and the price of each step, at least until one holds this flow."""
        while self._held[-1] * (1 + FIT) < flow and self._climb():
            if len(self._held) > _MOST_STEPS:
                raise InputError(
                    f"a flow of {flow:g} would take too many pipes side by side, as the largest "
                    f"size holds {max(self._sizes)[0]:g}: are both in the same unit?"
                )
        if len(self._arrays[0]) < len(self._held):
            self._arrays = np.array(self._held) * (1 + FIT), np.array(self._paid)
        return self._arrays

    def pipes(self, step: int) -> list[int]:
        """The sizes in a step's set."""
        found = []
        while 0 < step < len(self._held):
            step, size = self._made_of[step]
            found.append(size)
        return sorted(found, key=self._sizes.__getitem__, reverse=True)

    def _climb(self) -> bool:
        """Add the cheapest set that holds more than the last step, if there is one."""
        held, offers = self._held, []
        for size, (capacity, price) in enumerate(self._sizes):
            base = self._bases[size]
            while base < len(held) - 1 and held[base] + capacity <= held[-1]:
                base += 1
            self._bases[size] = base
            if not (base and self._single):
                offers.append((self._paid[base] + price, -held[base] - capacity, base, size))
        if offers:
            price, minus_capacity, base, size = min(offers)
            held.append(-minus_capacity)
            self._paid.append(price)
            self._made_of.append((base, size))
        return bool(offers)


def _column(given: ArrayLike, what: str) -> Floats:
    """The positive numbers of one of a catalogue's columns."""
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError, OverflowError):
        values = np.zeros(0)
    if values.ndim != 1 or not 1 <= len(values) <= MOST_SIZES:
        raise InputError(
            f"a catalogue needs a list of 1 to {MOST_SIZES:,} numbers for the {what} of its "
            f"sizes, not {given!r:.60}"
        )
    for k in np.flatnonzero(~((values >= 1 / MAGNITUDE) & (values <= MAGNITUDE)))[:1]:
        raise InputError(
            f"the {what} of size {k + 1} in the catalogue must be positive and finite, not "
            f"{values[k]:g}"
        )
    return values
