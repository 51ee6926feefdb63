"""The boundary image u₀, the cuts to interior terminals, and the levels that both give.

Walking counter-clockwise round the boundary, u₀ adds up the signed masses. Round an interior
terminal the image u is many-valued: it changes by the terminal's mass with each turn. A straight
cut from the terminal to the boundary picks one sheet, and whatever looks across the cut sees the
other side shifted in s. The cut is thus the paper's backward flux. It need not follow mesh edges.
"""

import numpy as np
from numpy.typing import ArrayLike

from liftedfem.lifting.columns import SAME_LEVEL
from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.errors import InputError
from liftedfem.model.hull import cross, locate, point_at, side_lengths
from liftedfem.model.units import UnitProblem

SNAP_DISTANCE = 5e-4
"""The lifting moves a terminal onto the boundary if it is this near, at unit size.

That changes the energy very little, and saves a cut that no mesh would resolve.
"""

MOST_LAYERS = 128
"""Beyond this many layers that the boundary data force, the lifted problem is not solved."""

MOST_SHIFTED_LAYERS = 400
"""The limit once the cuts' shifts have added layers, most of which no node needs."""

MOST_CUTS = 8
"""Beyond this many interior terminals, the lifted problem is not solved."""

_SHORTEST_STRETCH = 4 * SNAP_DISTANCE
"""The least length of boundary on which u₀ must differ from its value on the longest piece."""

# The turning point lies just beside its terminal, so that it is inside a cell, never on an edge.
_BESIDE = 1e-7 * np.array([np.cos(1.0), np.sin(1.0)])


class Unliftable(InputError):
    """The problem is valid, but past a limit of the lifted solve."""


class Datum:
    """What the sources and sinks prescribe on a convex domain, in unit coordinates.

    Args:
        unit: The problem.
        polygon: The domain's corners, counter-clockwise.
        directions: The angle of each interior terminal's cut. The default is the shortest cut.

    Attributes:
        interior: The indices of the terminals that have a cut.
        knots: The arc lengths, from 0 to the perimeter, between which u₀ is linear.
        heights: u₀ at both ends of each such piece, before the cuts add their masses. With those,
            its least value is zero.
        boundary_mass: The signed masses on the boundary together, by which ``heights`` rises.
    """

    def __init__(
        self, unit: UnitProblem, polygon: Floats, directions: ArrayLike | None = None
    ) -> None:
        self.unit = unit
        self.polygon = polygon
        self._priced: tuple[Floats, Floats] | None = None
        self.perimeter = float(side_lengths(polygon).sum())
        arcs, depths = locate(polygon, unit.points)
        self.interior: Ints = np.flatnonzero(depths > SNAP_DISTANCE)
        if len(self.interior) > MOST_CUTS:
            raise Unliftable(
                f"{len(self.interior)} terminals lie inside the domain, and the lifted problem "
                f"takes at most {MOST_CUTS}"
            )
        if len(self.interior) and len(unit.lines):
            raise Unliftable("beside line measures, no terminal may lie inside the domain")
        self.cut_masses = unit.masses[self.interior]
        self._centres = unit.points[self.interior] + _BESIDE
        if directions is None:
            towards = point_at(polygon, arcs[self.interior]) - self._centres
            directions = np.arctan2(towards[:, 1], towards[:, 0])
        given = np.atleast_1d(directions)
        numbers = given.dtype.kind in "fiu" and np.isfinite(given).all()
        if given.shape != self.interior.shape or not numbers:
            raise InputError(
                f"cuts needs one finite angle for each of the {len(self.interior)} interior "
                "terminals"
            )
        self.directions = given.astype(float)
        self._accumulate(np.delete(arcs, self.interior), np.delete(unit.masses, self.interior))
        self.heights -= self._boundary_values()[0]

    def _accumulate(self, arcs: Floats, masses: Floats) -> None:
        lines = self.unit.lines
        ends, depths = locate(self.polygon, lines[:, :4].reshape(-1, 2))
        middles, middle_depths = locate(self.polygon, (lines[:, :2] + lines[:, 2:4]) / 2)
        if (np.concatenate([depths, middle_depths]) > SNAP_DISTANCE).any():
            raise Unliftable("the line sources and sinks do not lie on the domain's boundary")
        self.knots = np.unique([0, self.perimeter, *arcs, *ends])
        halves = np.linalg.norm(lines[:, :2] - lines[:, 2:4], axis=1) / 2
        centres = (self.knots[:-1] + self.knots[1:])[:, None] / 2
        apart = np.abs(
            (centres - middles + self.perimeter / 2) % self.perimeter - self.perimeter / 2
        )
        shares = (apart < halves) * np.diff(self.knots)[:, None]
        rises = shares / shares.sum(axis=0) @ lines[:, 4]
        jumps = np.bincount(np.searchsorted(self.knots, arcs), masses, len(rises))
        self.heights = np.cumsum(np.column_stack([jumps, rises])).reshape(-1, 2)
        self.boundary_mass = float(self.heights[-1, 1])

    def turns(self, points: Floats) -> Floats:
        """The angle (…, cuts) of each point round each interior terminal, from its cut, over 2π."""
        offsets = points[..., None, :] - self._centres
        return (np.arctan2(offsets[..., 1], offsets[..., 0]) - self.directions) / (2 * np.pi) % 1

    def crossings(self, here: Floats, there: Floats) -> Floats:
        """Per cut, 1 where the straight way crosses it counter-clockwise and −1 clockwise."""
        return np.round(self.turns(here) - self.turns(there))

    def shifts(self, here: Floats, there: Floats) -> Floats:
        """What to add to u at ``there`` to see it on the sheet of ``here``."""
        return -self.crossings(here, there) @ self.cut_masses

    def passed(self, points: Floats) -> Floats:
        """The mass of the cuts that end between the first corner and each boundary point."""
        return (self.turns(points) < self.turns(self.polygon[0])) @ self.cut_masses

    def levels(self, layers: float, given: ArrayLike = ()) -> Floats:
        """The values that u can take, with line measures cut into about ``layers`` layers.

        The ``given`` levels are among them.
        """
        values, lengths = self._boundary_values(), np.diff(self.knots)
        steady = np.abs(self.heights - self.heights[lengths.argmax(), 0]).max(axis=1) < SAME_LEVEL
        if not len(self.interior) and lengths[~steady].sum() < _SHORTEST_STRETCH:
            raise Unliftable("the sources and sinks nearly cancel, so no mesh would see a flux")
        # A region that reaches across a cut holds a boundary value plus or minus the cut's mass.
        margin = min(1.0, np.abs(self.cut_masses).sum()) + SAME_LEVEL
        lowest, highest = values[0] - margin, values[-1] + margin
        _check_layers(values, MOST_LAYERS)
        for mass in self.cut_masses:
            values = _distinct(values[:, None] + [-mass, 0, mass])
        values = values[(values > lowest) & (values < highest)]
        _check_layers(values, MOST_SHIFTED_LAYERS)
        known = np.abs(values[:, None] - given).min(axis=1, initial=np.inf) <= SAME_LEVEL
        values = np.sort(np.append(values[~known], given))
        low, high = np.sort(self.heights, axis=1).T
        while True:
            middles = (values[:-1] + values[1:]) / 2
            sloped = ((middles[:, None] > low) & (middles[:, None] < high)).any(axis=1)
            wide = sloped & (np.diff(values) > np.ptp(values) / layers + SAME_LEVEL)
            if not wide.any():
                return values
            values = np.sort(np.concatenate([values, middles[wide]]))

    def missing(self, levels: Floats) -> int:
        """How many of the values that point masses give to u₀ lie between these levels."""
        distances = np.abs(self._boundary_values()[:, None] - levels).min(axis=1)
        return int(np.count_nonzero(distances > SAME_LEVEL))

    def prices(self, levels: Floats) -> Floats:
        """τ between each two levels. The last answer is kept, since a user's τ may be slow."""
        if self._priced is None or self._priced[0] is not levels:
            self._priced = levels, self.unit.tau(levels[:, None] - levels)
        return self._priced[1]

    def _boundary_values(self) -> Floats:
        """The distinct values of u₀ between the knots and the ends of the cuts."""
        samples = np.sort(np.concatenate([self.knots[:-1], self._exits()]))
        middles = (samples + np.append(samples[1:], self.perimeter)) / 2
        pieces = np.searchsorted(self.knots[1:-1], middles)
        passed = self.passed(point_at(self.polygon, middles))
        return _distinct(self.heights[pieces] + passed[:, None])

    def _exits(self) -> Floats:
        """The arc lengths at which the cuts meet the boundary."""
        rays = np.column_stack([np.cos(self.directions), np.sin(self.directions)])
        sides = np.roll(self.polygon, -1, axis=0) - self.polygon
        room = cross(sides, self._centres[:, None] - self.polygon)
        reach = 1 / (cross(rays[:, None], sides) / room).max(axis=1)
        return locate(self.polygon, self._centres + reach[:, None] * rays)[0]


def _check_layers(levels: Floats, most: int) -> None:
    if len(levels) - 1 > most:
        raise Unliftable(
            f"the masses give {len(levels) - 1:,} layers, and the limit of the lifting is {most}"
        )


def _distinct(values: Floats) -> Floats:
    ordered = np.sort(values, axis=None)
    return ordered[np.diff(ordered, prepend=-np.inf) > SAME_LEVEL]
