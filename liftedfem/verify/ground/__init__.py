"""Reading the domain, the obstacles and the weighted regions of a problem."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from ..exact import orientation
from ..measure import Measure
from ..mesh import Mesh
from ..reading import Array, keys, number, require, rows
from .borders import Borders
from .boxes import Boxes, foot
from .cells import IdealMesh
from .noding import LAST_DIGITS, MOST_CORNERS, ROUNDING, STRAY, tolerance

WEIGHT_RANGE = 1e12
"""Weights lie between this and its inverse."""
_LEEWAY = 4
"""By this factor the tolerance of all the ground may exceed that of one side."""


class Terrain:
    """Obstacles, weights, and a domain that is not convex. `least` is the least weight anywhere."""

    def __init__(self, borders: Borders, terminals: Array) -> None:
        self.borders, self.least = borders, borders.least
        self._ideal = lru_cache(1)(lambda mesh: IdealMesh(borders, mesh.points, mesh.cells))
        require(np.isfinite(borders.weight_at(terminals)), "a terminal lies on forbidden ground")

    def lengths(self, tails: Array, heads: Array) -> Array:
        """At least the weighted lengths of segments. One that leaves the ground is rejected."""
        lengths = self.borders.lengths(tails, heads)
        for k in np.flatnonzero(~np.isfinite(lengths))[:1]:
            edge = "from ({:.9g}, {:.9g}) to ({:.9g}, {:.9g})".format(*tails[k], *heads[k])
            require(False, f"the edge {edge} enters an obstacle or leaves the domain")
        return lengths

    def cell_weights(self, mesh: Mesh) -> Array:
        """At most each cell's weight. A mesh that does not cover the ground is rejected."""
        return self._ideal(mesh).cell_weights(mesh.free)

    def node_shifts(self, mesh: Mesh) -> Array:
        """At least how far each node is from its place in the mesh that those weights hold on."""
        return self._ideal(mesh).nodes.moves


def read_ground(document: Mapping[str, Any], measure: Measure, magnitude: float) -> Terrain:
    """The ground that a problem states, with coordinates of at most that magnitude."""
    regions, obstacles = document.get("regions", []), document.get("obstacles", [])
    for region in regions:
        keys(region, ["polygon", "weight"], [], "a region")
    weights = [number(region["weight"], "a region's weight") for region in regions]
    require(
        [1 / WEIGHT_RANGE <= weight <= WEIGHT_RANGE for weight in weights],
        f"a region's weight is not between {1 / WEIGHT_RANGE:g} and {WEIGHT_RANGE:g}",
    )
    bounded = "domain" in document
    given = [*(r["polygon"] for r in regions), *obstacles, *[document.get("domain")] * bounded]
    rings = [rows(corners, 2, "a polygon's corners", magnitude) for corners in given]
    rings = [ring[(ring != np.roll(ring, 1, axis=0)).any(axis=1)] for ring in rings]
    require([len(ring) >= 3 for ring in rings], "a polygon has fewer than three corners")
    require(sum(map(len, rings)) <= MOST_CORNERS, "the polygons have too many corners")
    ring, following, sides = _sides(rings)
    _check_simple(ring, following, sides)
    outline = rings.pop() if bounded else None
    polygons = list(zip(rings, weights + [np.inf] * len(obstacles), strict=True))
    borders = Borders(outline, polygons, measure.points)
    if len(measure.points):
        _check_details(borders, sides, measure)
    return Terrain(borders, measure.points)


def _sides(rings: list[Array]) -> tuple[Array, Array, Array]:
    """For each side of the polygons, its polygon, the side that follows it, and its two ends."""
    counts = np.array([len(ring) for ring in rings])
    ring, tails = np.repeat(np.arange(len(rings)), counts), np.vstack(rings)
    following = np.arange(len(tails)) + 1
    following[np.cumsum(counts) - 1] -= counts
    return ring, following, np.stack([tails, tails[following]], axis=1)


def _check_details(borders: Borders, sides: Array, measure: Measure) -> None:
    """Reject ground in which a wall or a gap vanishes only because something else lies far away.

    The borders have one tolerance, which grows with the farthest terminal and corner. Wherever it
    joins a point to a side, their own digits and the working extent have to account for that.
    """
    extent, points = measure.working_extent, np.vstack([measure.points, sides[:, 0]])
    require(
        borders.strayed <= tolerance(STRAY, extent, measure.points),
        "a terminal lies on forbidden ground",
    )
    for side, k in Boxes(points[:, None]).batches(sides[:, 0], sides[:, 1], borders.rounding):
        gaps = foot(points[k], sides[side, 0], sides[side, 1])[1]
        digits = np.spacing(np.abs(sides[side]).max(axis=(1, 2)))
        meant = gaps <= _LEEWAY * (ROUNDING * extent + LAST_DIGITS * digits)
        for x, y in points[k[~meant & (gaps <= borders.rounding)]][:1]:
            require(
                False,
                f"the ground's detail at ({x:.9g}, {y:.9g}) is lost in rounding, "
                "because a terminal or a corner lies very far away",
            )


def _check_simple(ring: Array, following: Array, sides: Array) -> None:
    """Reject a polygon that crosses or touches itself, since its inside is open to dispute."""
    low, high, reach = sides.min(axis=1), sides.max(axis=1), 16 * np.spacing(np.abs(sides).max())
    for i, j in Boxes(sides).batches(sides[:, 0], sides[:, 1], reach):
        apart = (ring[i] == ring[j]) & (i < j) & (following[i] != j) & (following[j] != i)
        i, j = i[apart], j[apart]
        meet = ((low[i] <= high[j]) & (low[j] <= high[i])).all(axis=1)
        for line, ends in ((sides[i], sides[j]), (sides[j], sides[i])):
            meet &= orientation(line[:, :1], line[:, 1:], ends).prod(axis=1) <= 0
        require(~meet, "a polygon crosses or touches itself")
