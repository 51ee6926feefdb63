"""Weights on many triangles: exact lengths, and a grid of pixels that is nowhere dearer.

A place has the least weight of the triangles within rounding of it. Where there is none, it has the
greatest weight of all, and the problem's domain keeps a network away. A bound that holds for the
pixels holds for the triangles too.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..effort import spend
from ..measure import cross, norm
from ..reading import Array, integers, keys, numbers, require, rows
from . import WEIGHT_RANGE
from .borders import Borders
from .boxes import Boxes, foot, ranges
from .fenced import FencedGrid
from .grid import FINEST, Grid, blocks

TRIANGLE_KEYS = ("values", "points", "cells")
MOST_TRIANGLES = 2_000_000
_MOST_PIXELS, _PIXELS_PER_TRIANGLE = 2**21, 64
_RIM = 2
"""The pixels round the triangles' box, which hold a terminal that has strayed off the mesh."""
_SPREAD = 8
"""A triangle lowers the pixels within so many roundings, which is more than `lengths` allows."""


class Triangles(Grid):
    """Weighted triangles. As a `Grid`, each pixel has the least weight of those that touch it.

    Args:
        points: Rows (x, y).
        cells: Rows of three points, which enclose an area.
        values: The weight of each cell.
    """

    def __init__(self, points: Array, cells: Array, values: Array) -> None:
        self.points, self.cells, self.values = points, cells, values
        self._dearest = float(values.max())
        low, high = points.min(axis=0), points.max(axis=0)
        most = min(_MOST_PIXELS, _PIXELS_PER_TRIANGLE * len(cells))
        least_side = max(math.sqrt((high - low).prod() / most), (high - low).max() / most)
        # With a power of two, all grid lines are exact.
        side = math.ldexp(1, math.frexp(least_side)[1])
        first, last = np.floor(low / side) - _RIM, np.ceil(high / side) + _RIM
        shape = (last - first).astype(np.int64)[::-1]
        super().__init__(np.full(shape, self._dearest), first * side, np.full(2, side))
        require(side >= FINEST * self.rounding, "the cells are too small for their coordinates")
        for block in np.array_split(np.arange(len(cells)), 1 + len(cells) // 2**16):
            self._lower_pixels(points[cells[block]], values[block])

    def statement(self) -> dict[str, Array]:
        """See `Grid`."""
        return dict(zip(TRIANGLE_KEYS, (self.values, self.points, self.cells), strict=True))

    def weight_at(self, places: Array, reach: float) -> Array:
        """The least weight within reach of each place, and at least within rounding."""
        reach = max(reach, self.rounding)
        place, cell = self._boxes.near(places, places, reach)
        tails, heads = self._sides(cell)
        turns = cross(heads - tails, places[place, None] - tails)
        inside = (turns > 0).all(axis=1) | (turns < 0).all(axis=1)
        near = inside | (foot(places[place, None], tails, heads)[1] <= reach).any(axis=1)
        weights = np.full(len(places), self._dearest)
        np.minimum.at(weights, place[near], self.values[cell[near]])
        # Never less than the pixels, which forbids all beyond their edge.
        return np.maximum(weights, super().weight_at(places, reach))

    def lengths(self, tails: Array, heads: Array) -> Array:
        """See `Grid`."""
        return self.integrals(tails, heads, self.piece_weights)

    def integrals(
        self, tails: Array, heads: Array, weigh: Callable[[Array, Array], Array]
    ) -> Array:
        """Cut segments at the sides and the corners that they meet, and sum the weighted pieces.

        `weigh` is like `piece_weights`.
        """
        segment, cell = self._boxes.near(tails, heads, 2 * self.rounding)
        p, q, (a, b) = tails[segment, None], heads[segment, None], self._sides(cell)
        owners = np.repeat(segment[:, None], 3, axis=1)
        before, after = cross(q - p, a - p), cross(q - p, b - p)
        crossed = np.sign(before) * np.sign(after) < 0
        shares = before[crossed] / (before - after)[crossed]
        crossings = a[crossed] + shares[:, None] * (b - a)[crossed]
        at_sides = foot(crossings, tails[owners[crossed]], heads[owners[crossed]])[0]
        at_corners, gaps = foot(a, p, q)
        passed, every = gaps <= 2 * self.rounding, np.arange(len(tails))

        segment = np.concatenate([every, every, owners[crossed], owners[passed]])
        place = np.concatenate([0.0 * every, 0.0 * every + 1, at_sides, at_corners[passed]])
        order = np.lexsort((place, segment))
        segment, place = segment[order], place[order]
        piece = np.flatnonzero((segment[1:] == segment[:-1]) & (place[1:] > place[:-1]))
        segment, begin, end = segment[piece], place[piece], place[piece + 1]
        along = (heads - tails)[segment]
        spans = (end - begin)[:, None] * along
        weights = weigh(tails[segment] + ((begin + end) / 2)[:, None] * along, spans)
        charged = np.where(np.isinf(weights), 1, norm(spans))
        lengths = np.bincount(segment, charged * weights, len(tails))
        return np.where(self._holds(tails) & self._holds(heads), lengths, np.inf)

    @cached_property
    def _boxes(self) -> Boxes:
        spend(2000 * len(self.cells), "the weighted triangles")
        return Boxes(self.points[self.cells])

    def _sides(self, cell: Array) -> tuple[Array, Array]:
        corners = self.points[self.cells[cell]]
        return corners, np.roll(corners, -1, axis=1)

    def _holds(self, places: Array) -> Array:
        return np.isfinite(super().weight_at(places, self.rounding))

    def _lower_pixels(self, corners: Array, values: Array) -> None:
        """Give each pixel that a triangle comes near at most its weight, row by row."""
        (xs, ys), margin = self.lines, _SPREAD * self.rounding

        def reached(lines: Array, low: Array, high: Array) -> tuple[Array, Array]:
            first, last = np.searchsorted(lines, [low - margin, high + margin])
            return (first - 1).clip(0), last.clip(max=len(lines) - 1)

        heights = corners[..., 1]
        bottoms, tops = reached(ys, heights.min(axis=1), heights.max(axis=1))
        for block in blocks(tops - bottoms):
            cell, row = ranges(bottoms[block], tops[block])
            cell = block[cell]
            spend(500 * len(cell), "the weighted triangles")
            strips = ys[row, None] - margin, ys[row + 1, None] + margin
            firsts, lasts = reached(xs, *_widths(corners[cell], *strips))
            for part in blocks((lasts - firsts).clip(0)):
                k, column = ranges(firsts[part], np.maximum(firsts, lasts)[part])
                spend(50 * len(k), "the weighted triangles")
                pixels = row[part[k]] * (len(xs) - 1) + column
                np.minimum.at(self.weights.reshape(-1), pixels, values[cell[part[k]]])


class FencedTriangles(FencedGrid):
    """Triangles within borders. Along a wall, only the triangle on its free side counts."""

    def __init__(self, triangles: Triangles, borders: Borders) -> None:
        super().__init__(triangles, borders)
        self._triangles = triangles

    def _between_corners(self, tails: Array, heads: Array) -> Array:
        return self._triangles.integrals(tails, heads, self._free_weights)

    def _free_weights(self, middles: Array, spans: Array) -> Array:
        weights = self._triangles.piece_weights(middles, spans)
        lengths = norm(spans)[:, None]
        aside = self._aside * spans[:, ::-1] * [-1, 1] / np.where(lengths > 0, lengths, 1)
        left, right = (
            self._triangles.weight_at(side, 0) * self._borders.area_weights(side)
            for side in (middles + aside, middles - aside)
        )
        # A piece without a free side passes a point of contact, or the borders forbid it anyway.
        free = np.minimum(left, right)
        return np.where(np.isinf(free), weights, np.maximum(weights, free))


def fenced(grid: Grid, borders: Borders) -> FencedGrid:
    """Pixels or triangles, less what the borders forbid."""
    if isinstance(grid, Triangles):
        return FencedTriangles(grid, borders)
    return FencedGrid(grid, borders)


def read_triangles(stated: Any, magnitude: float) -> Triangles:
    """The triangles that the key `weight` states, with coordinates of at most that magnitude."""
    keys(stated, TRIANGLE_KEYS, [], "the weighted mesh")
    points = rows(stated["points"], 2, "the weighted mesh's points", magnitude)
    cells = integers(stated["cells"], "the weighted cells")
    values = numbers(stated["values"], "the cells' weights", WEIGHT_RANGE)
    require(
        values.ndim == 1 and cells.shape == (len(values), 3) and 0 < len(cells) <= MOST_TRIANGLES,
        f"a weighted mesh has 1 to {MOST_TRIANGLES:,} cells, each with three points and a weight",
    )
    require((cells >= 0) & (cells < len(points)), "a weighted cell has a point that does not exist")
    require(values >= 1 / WEIGHT_RANGE, f"a cell's weight is below {1 / WEIGHT_RANGE:g}")
    require(np.ptp(points, axis=0) >= 1 / magnitude, "the weighted mesh has no area")
    return Triangles(points, cells, values)


def _widths(corners: Array, bottoms: Array, tops: Array) -> tuple[Array, Array]:
    """The least and the greatest x of the part of each triangle between two heights."""
    x, y = np.moveaxis(corners, 2, 0)
    dx, dy = np.roll(x, -1, axis=1) - x, np.roll(y, -1, axis=1) - y
    meets = (np.minimum(y, y + dy) <= tops) & (np.maximum(y, y + dy) >= bottoms)
    ends = [
        x + dx * np.divide(height - y, dy, np.full(dy.shape, level), where=dy != 0).clip(0, 1)
        for height, level in ((bottoms, 0.0), (tops, 1.0))
    ]
    low, high = np.minimum(*ends), np.maximum(*ends)
    return np.where(meets, low, np.inf).min(axis=1), np.where(meets, high, -np.inf).max(axis=1)
