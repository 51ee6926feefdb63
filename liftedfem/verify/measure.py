"""The problem as the checks see it."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .costs import Catalogue, Cost
from .exact import EPS, power_of_two
from .reading import Array
from .streets.plan import Plan

if TYPE_CHECKING:
    from .ground import Terrain
    from .ground.raster import RasterTerrain

LINES, CAPACITIES, REVENUES = "line measures", "capacities", "revenues"
CATALOGUES, GROUND, STREETS = "catalogues", "obstacles and weights", "streets"
"""What a problem may have beyond exact point masses and a concave cost in the open plane."""

NO_MASS = 1e-12
"""A sum of masses up to this share of the total is zero. A network may leave that much unmoved."""
BALANCED = 1.1e-14
"""Totals that differ by no more than this share differ by the rounding of their terms."""
LIGHTEST_SHARE = 1e-6
"""Beyond rounding, a network may leave no more than this share of any terminal's mass unmoved."""
AGREEMENT = 1e-10
"""A stated figure may miss the confirmed one by this share. The verdict has the confirmed one."""


class Measure(NamedTuple):
    """Sources and sinks, and the price of transport between them.

    Attributes:
        points: The terminals, sources first.
        masses: The most that each gives or takes, positive at sources.
        lines: The line measures as rows (x0, y0, x1, y1, signed mass).
        cost: τ for m > 0, which is concave unless it is a `Catalogue`.
        capacity: Whether a source may give less than its mass, which is then at most the demand.
        ground: None on plain ground.
        dent: The share by which τ may lie below a concave function.
        offers: If the problem states revenues, that of each sink, or ∞ where it must be served.
        streets: None in the plane.
    """

    points: Array
    masses: Array
    lines: Array
    cost: Cost
    capacity: bool = False
    ground: "Terrain | RasterTerrain | None" = None
    dent: float = 0.0
    offers: Array | None = None
    streets: Plan | None = None

    @property
    def catalogue(self) -> Catalogue | None:
        return self.cost if isinstance(self.cost, Catalogue) else None

    @property
    def revenues(self) -> Array:
        """What is forgone if a terminal is left out, which is ∞ unless it is an optional sink."""
        revenues = np.full(len(self.masses), np.inf)
        if self.offers is not None:
            revenues[self.masses < 0] = self.offers
        return revenues

    @property
    def most(self) -> Array:
        """The most mass that each terminal gives or takes."""
        return np.abs(self.masses)

    @property
    def features(self) -> set[str]:
        """What a theorem has to cover if it is to say anything about this problem."""
        present = {
            LINES: len(self.lines),
            CAPACITIES: self.capacity,
            REVENUES: np.isfinite(self.revenues).any(),
            CATALOGUES: self.catalogue is not None,
            STREETS: self.streets is not None,
        }
        return {feature for feature, there in present.items() if there}

    @property
    def total(self) -> float:
        """The mass that is moved if every sink is served."""
        masses = np.append(self.masses, self.lines[:, 4])
        return float(-masses.clip(max=0).sum() if self.capacity else np.abs(masses).sum() / 2)

    @property
    def imbalance(self) -> float:
        """By how much the supply misses the demand that must be met."""
        excess = math.fsum([*self.masses[np.isinf(self.revenues)], *self.lines[:, 4]])
        return max(-excess, 0.0) if self.capacity else abs(excess)

    @property
    def free_mass(self) -> float:
        """The most mass, beyond the imbalance, that a network can leave unmoved."""
        pieces = min(np.count_nonzero(self.masses > 0), np.count_nonzero(self.masses < 0))
        return NO_MASS * self.total if pieces > 1 or self.capacity else 0.0

    @property
    def negligible(self) -> float:
        """The mass that counts as nothing in a network.

        That is `NO_MASS` of the total, unless the lightest terminal would notice it. Then it is no
        more than the rounding of the masses, without those that cancel where they lie.
        """
        masses = np.append(self.masses, self.lines[:, 4])
        places = np.unique(self._places @ [1, 1j], return_inverse=True)[1]
        moved = -np.bincount(places, masses).clip(max=0).sum()
        lightest = np.abs(masses[masses != 0]).min(initial=np.inf)
        return float(
            min(NO_MASS * self.total, max(LIGHTEST_SHARE * lightest, 2 * BALANCED * moved))
        )

    @property
    def working_extent(self) -> float:
        """The extent, but no more than ten times the way that the total mass has to go.

        Allowances that are not paid for are shares of this, since a far terminal that needs no
        road does not raise it. Each terminal counts what a road to its nearest partner would cost.
        """
        from scipy.spatial import KDTree

        places, masses = self._places, np.append(self.masses, self.lines[:, 4])
        sources, distances = masses > 0, np.zeros(len(masses))
        if sources.all():
            return 0.0
        for side in (sources, ~sources)[self.capacity :]:
            distances[side] = KDTree(places[~side]).query(places[side])[0]
        revenues = np.append(self.revenues, np.full(len(self.lines), np.inf))
        roads = np.minimum(self.cost(np.abs(masses)) * distances, revenues)
        # Cutting a terminal into many raises the sum for free, but not the longest way.
        way = min(roads.sum() / self.bulk_price, (roads / self.cost(np.abs(masses))).max())
        return min(self.near(1, 0), 10 * float(way))

    @property
    def _places(self) -> Array:
        """The terminals, and the middles of the line measures."""
        return np.vstack([self.points, (self.lines[:, :2] + self.lines[:, 2:4]) / 2])

    @property
    def support(self) -> Array:
        return np.vstack([self.points, self.lines[:, :2], self.lines[:, 2:4]])

    @property
    def bulk_price(self) -> float:
        """The price of the total mass at the least rate of any flow. A concave τ has it there."""
        if (pipes := self.catalogue) is None:
            return float(self.cost(np.array(self.total)))
        return float((pipes.prices * np.maximum(self.total / pipes.holds, 1)).min())

    @property
    def least_rate(self) -> float:
        """The least price per mass and length of a new pipe, up to rounding and `dent`."""
        return self.bulk_price / self.total if self.total else 0.0

    @property
    def unit_price(self) -> float:
        """A power of two near the price of the total mass."""
        return power_of_two(self.bulk_price)

    @property
    def least_weight(self) -> float:
        return 1.0 if self.ground is None else self.ground.least

    @property
    def plain_factor(self) -> float:
        """What is left of a bound for plain ground and a cost that is exactly concave."""
        return self.least_weight / (1 + self.dent)

    def detours(self, moves: Array) -> float:
        """At least the cost of taking each terminal's mass that far on a road of its own."""
        return float(self.cost(self.most) @ moves)

    def near(self, share: float, roundings: int) -> float:
        """A distance: that share of the problem's size, plus that many last digits."""
        last_digit = np.spacing(np.abs(self.support).max())
        return float(share * np.ptp(self.support, axis=0).max() + roundings * last_digit)

    def tau(self, sums: Array) -> Array:
        """At most a concave τ(|m|), for sums m of masses that were computed in floating point."""
        total, imbalance = self.total, self.imbalance
        error = 2 * len(self.masses) * EPS * total + imbalance * (imbalance > BALANCED * total)
        sizes = np.abs(sums) - error
        return np.where(sizes > NO_MASS * total, self.cost(sizes.clip(0)), 0.0)

    def lengths(self, tails: Array, heads: Array) -> Array:
        """The weighted lengths of segments."""
        return norm(heads - tails) if self.ground is None else self.ground.lengths(tails, heads)


def cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def norm(a: Array) -> Array:
    return np.hypot(a[..., 0], a[..., 1])
