"""One standard form for all copies of a problem: moved, turned, mirrored, scaled or reordered.

A random search amplifies the slightest difference in its input. In the standard form such copies
are equal bit for bit, barring an unlucky rounding, and so is whatever the search makes of them.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from liftedfem.model.arrays import Floats
from liftedfem.model.units import UnitProblem
from liftedfem.network.graph import Network
from liftedfem.network.spanning import neighbours

_GRID = 1e-7
"""How finely positions are kept, as a share of the distance between the closest terminals."""

_MASS_BITS = 42
"""Enough that subsets which balanced still do so to `MASS_TOLERANCE`."""

_PRICE_BITS = 36
"""Few enough to drop the rounding of τ, which depends on the units."""

_TIE, _MOST_ANCHORS = 1e-7, 128
"""Terminals whose distances from the centre agree this well tie as the farthest, up to so many."""


class Frame:
    """A problem in standard form: centred, with radius 1/2, and reversed if need be.

    Attributes:
        points, masses: The terminals, sorted by position.
        scale: The problem's own length, and cost, for one unit of the standard form.
    """

    def __init__(self, unit: UnitProblem) -> None:
        self._unit = unit
        # Exact sums and the user's own masses keep the terminals' order out of the rounding.
        given = unit.problem.masses
        masses = _rounded(2 * given / math.fsum(np.abs(given)), _MASS_BITS)
        places = unit.points[:, 0] + 1j * unit.points[:, 1]
        self._centre = complex(math.fsum(places.real), math.fsum(places.imag)) / len(places)
        offsets = places - self._centre

        # The farthest terminal goes on the x-axis. A score without symmetry settles which of
        # several it is, whether to mirror and whether to reverse.
        radii = np.abs(offsets)
        far = np.flatnonzero(radii >= (1 - _TIE) * radii.max())
        axes = 2 * offsets[far[np.argsort(masses[far] ** 2)[:_MOST_ANCHORS]]]
        poses = offsets / axes[:, None]
        poses = np.stack([poses, poses.conj()])
        scores = np.exp(np.cos(7.3 * poses.real + 1.1) + np.sin(5.9 * poses.imag + 0.4)) @ masses
        self._mirrored, anchor = divmod(int(np.abs(scores).argmax()), len(axes))
        self._axis = axes[anchor]
        self.scale = float(abs(self._axis))
        pose = poses[self._mirrored, anchor]
        points = np.column_stack([pose.real, pose.imag])

        tails, heads = neighbours(points).T
        grid = 2.0 ** math.frexp(_GRID * np.abs(pose[tails] - pose[heads]).min())[1]
        points = np.round(points / grid) * grid + 0.0
        self._order = np.lexsort(points.T)
        self.points = points[self._order]
        self._sign = math.copysign(1, scores[self._mirrored, anchor])
        self.masses = self._sign * masses[self._order]

    def tau(self, mass: ArrayLike) -> Floats:
        """The cost, without the last digits that depend on the units."""
        return _rounded(self._unit.tau(mass), _PRICE_BITS)

    def steps(self) -> tuple[Floats, Floats]:
        """A catalogue's steps, with the prices of `tau`."""
        limits, prices = self._unit.steps()
        return limits, _rounded(prices, _PRICE_BITS)

    def restored(self, flow: Network) -> Network:
        """A flow of the standard form as one of the problem itself."""
        terminals = len(self._order)
        branches = flow.points[terminals:] @ [1, -1j if self._mirrored else 1j]
        places = self._centre + self._axis * branches
        points = np.vstack([self._unit.points, np.column_stack([places.real, places.imag])])
        numbers = np.append(self._order, np.arange(terminals, len(points)))
        return Network(points, numbers[flow.edges], self._sign * flow.masses)


def _rounded(values: Floats, bits: int) -> Floats:
    """The values with mantissas of this many bits."""
    mantissas, exponents = np.frexp(values)
    return np.ldexp(np.round(mantissas * 2.0**bits), exponents - bits)
