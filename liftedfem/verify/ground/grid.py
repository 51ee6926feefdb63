"""Weights on a grid of pixels, and the weighted length of segments.

A place has the least weight of the pixels that touch it, as with polygons. So along a grid line the
cheaper side counts, and a network can pass between two pixels that share only a corner.
"""

from collections.abc import Iterator

import numpy as np

from ..effort import spend
from ..measure import norm
from ..reading import Array
from .boxes import ranges
from .noding import ROUNDING, tolerance

MOST_PIXELS = 25_000_000
FINEST = 1000
"""A pixel's sides are at least this many times as long as the grid's rounding."""
_BLOCK = 2**18


def quanta(origin: Array, size: Array, shape: tuple[int, ...]) -> Array:
    """For x and y, a power of two whose multiples are doubles up to two extents from the origin."""
    return np.spacing(np.abs(origin) + 2 * (size * shape[::-1]).max())


def blocks(sizes: Array) -> Iterator[Array]:
    """Consecutive indices whose sizes add up to little more than fits the cache."""
    cuts = np.flatnonzero(np.diff(np.cumsum(sizes) // _BLOCK)) + 1
    return iter(np.split(np.arange(len(sizes)), cuts))


class Grid:
    """Pixels with weights, which are infinite without data and beyond the edge.

    Args:
        weights: Rows of pixels from south to north, each from west to east.
        origin, size: The south-western corner, and a pixel's width and height. They are multiples
            of the `quanta`, so that all grid lines are exact, and exactly evenly spaced.

    Attributes:
        lines: The x of the vertical grid lines, and the y of the horizontal ones.
        frame, extent: The four corners, counter-clockwise from the origin, and the longer side.
        rounding: A point of a network that is this near a grid line lies on it.
    """

    def __init__(self, weights: Array, origin: Array, size: Array) -> None:
        self.weights, self.origin, self.size = weights, origin, size
        counts = np.array(weights.shape[::-1])
        self.frame = origin + size * counts * np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
        self.lines = tuple(origin[k] + size[k] * np.arange(counts[k] + 1) for k in range(2))
        self.extent = float((size * counts).max())
        self.rounding = tolerance(ROUNDING, self.extent, self.frame)

    def statement(self) -> dict[str, Array]:
        """The key `weight` of a problem on this grid. The rows run from south to north."""
        return {"values": self.weights, "origin": self.origin, "pixel_size": self.size}

    def touching(self, places: Array, reach: float) -> Iterator[tuple[Array, Array]]:
        """Four times a row and a column for each place: all the pixels within reach of it."""
        columns, rows = (
            [np.searchsorted(lines, x - reach) - 1, np.searchsorted(lines, x + reach, "right") - 1]
            for lines, x in zip(self.lines, places.T, strict=True)
        )
        return ((row, column) for row in rows for column in columns)

    def of_pixels(self, rows: Array, columns: Array) -> Array:
        """The weights of pixels that may lie beyond the edge."""
        height, width = self.weights.shape
        inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        return np.where(inside, self.weights[rows * inside, columns * inside], np.inf)

    def weight_at(self, places: Array, reach: float) -> Array:
        """The least weight within reach of each place. The reach is less than half a pixel."""
        return np.min([self.of_pixels(*pixel) for pixel in self.touching(places, reach)], axis=0)

    def lengths(self, tails: Array, heads: Array) -> Array:
        """The weighted length of each segment, which is infinite if it enters forbidden ground."""
        low, high = np.minimum(tails, heads).T, np.maximum(tails, heads).T
        first = np.array([np.searchsorted(self.lines[k], low[k], "right") for k in range(2)])
        last = np.array([np.searchsorted(self.lines[k], high[k]) for k in range(2)]).clip(first)
        pieces = 1 + (last - first).sum(axis=0)
        spend(400 * pieces.sum(), "the edges' ways through the pixels")
        lengths = np.zeros(len(tails))
        for k in blocks(pieces):
            lengths[k] = self._walked(tails[k], heads[k], first[:, k], last[:, k])
        return lengths

    def _walked(self, tails: Array, heads: Array, first: Array, last: Array) -> Array:
        """`lengths`, given the ranges of vertical and of horizontal lines that are crossed.

        These cut a segment into pieces. A piece whose middle is within rounding of a cheaper pixel
        is moved there, and the way to that pixel and back is charged at both of its ends.
        """
        every, along = np.arange(len(tails)), heads - tails
        owners, places = [every, every], [np.zeros(len(tails)), np.ones(len(tails))]
        for k in range(2):
            segment, line = ranges(first[k], last[k])
            owners.append(segment)
            places.append((self.lines[k][line] - tails[segment, k]) / along[segment, k])
        segment, place = np.concatenate(owners), np.concatenate(places)
        order = np.lexsort((place, segment))
        segment, place = segment[order], place[order]
        piece = np.flatnonzero(segment[1:] == segment[:-1])
        segment, begin, end = segment[piece], place[piece], place[piece + 1]

        middles = tails[segment] + ((begin + end) / 2)[:, None] * along[segment]
        spans = (end - begin)[:, None] * along[segment]
        weights = self.piece_weights(middles, spans)
        gaps = np.abs(middles - self.nearest_corners(middles))
        moves = np.where(gaps <= 2 * self.rounding, gaps, 0).sum(axis=1)
        charged = np.where(np.isinf(weights), 1, norm(spans) + 4 * moves)
        return np.bincount(segment, charged * weights, len(tails))

    def piece_weights(self, middles: Array, spans: Array) -> Array:
        """The weights of pieces that cross no grid line, given their middles and their vectors."""
        return self.weight_at(middles, self.rounding)

    def nearest_corners(self, places: Array) -> Array:
        """The nearest crossing of two grid lines, if those went on beyond the edge."""
        return self.origin + self.size * np.rint((places - self.origin) / self.size)
