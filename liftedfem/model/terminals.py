"""Where mass enters and leaves, and how much of it may."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.model.errors import InputError

MASS_TOLERANCE = 1e-12
"""Sums of masses that differ by less than this share of the total mass count as equal."""


@dataclass(frozen=True, eq=False)
class Terminals:
    """The sources, then the sinks, each with a least and a most mass.

    A source gives any amount in its range. A sink takes its most mass or, if its least is 0,
    nothing at all.

    Attributes:
        points: Rows (x, y).
        masses: The most mass of each, positive at sources and negative at sinks.
        least: The least mass of each, without sign.
        revenues: What leaving a sink out costs. It is infinite for all other terminals.
        lines: The line measures as rows (x0, y0, x1, y1, signed mass).
        total: The mass that moves if every sink is served.
    """

    points: Floats
    masses: Floats
    least: Floats
    revenues: Floats
    lines: Floats
    total: float

    @property
    def most(self) -> Floats:
        """The most mass of each, without sign."""
        return np.abs(self.masses)

    @property
    def fixed(self) -> bool:
        """Whether all masses are settled, so that only the routes are to be chosen."""
        return bool((self.least == self.most).all())

    @property
    def optional(self) -> Bools:
        """The sinks that may be left out."""
        return np.isfinite(self.revenues)

    @property
    def support(self) -> Floats:
        """The points, then the ends of the lines."""
        return np.vstack([self.points, self.lines[:, :4].reshape(-1, 2)])

    def served(self, outflow: Floats) -> Bools:
        """Which terminals are sinks that get their mass, given what leaves each of them."""
        return (self.masses < 0) & (outflow[: len(self.masses)] < self.masses / 2)

    def forgone(self, outflow: Floats) -> float:
        """The revenue of the sinks that are left out, given what leaves each terminal."""
        return float(self.revenues[self.optional & ~self.served(outflow)].sum())

    def check_parts(self, parts: Ints, name: Callable[[int], str], hint: str) -> None:
        """Refuse terminals that the ground cuts off from the mass that they need or have to give.

        Args:
            parts: For each terminal the connected piece of ground that it lies on.
            name: A terminal as messages give it.
            hint: Ends each message.
        """
        if not parts.any():
            return
        sources = self.masses > 0
        given = np.bincount(parts, self.most * sources)[parts]
        needed = np.bincount(parts, self.least * ~sources)[parts]
        for k in np.flatnonzero(given == 0)[:1]:
            raise InputError(f"no source can reach {name(k)}{hint}")
        for k in np.flatnonzero((needed == 0) & sources & (self.least > 0))[:1]:
            raise InputError(f"{name(k)} can reach no sink{hint}")
        for k in np.flatnonzero((needed - given > MASS_TOLERANCE * self.total) & ~sources)[:1]:
            raise InputError(
                f"{name(k)} is cut off from the mass that it needs: "
                f"the sources that can reach it have {given[k]:.12g}, and the sinks there need "
                f"{needed[k]:.12g}{hint}"
            )
