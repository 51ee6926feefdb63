"""Which of many boxes a segment comes near: a bounding volume hierarchy, searched with arrays."""

from collections.abc import Iterator

import numpy as np

from ..effort import spend
from ..exact import EPS
from ..reading import Array, Rejected

MOST_PAIRS = 30_000_000
"""The most pairs of a segment and a box that one search may find."""

_BATCH = 2**18
_NUMBERS_PER_PAIR = 24
"""About as many as the callers of `Boxes.near` hold."""


class TooIntricate(Rejected):
    """The ground is past a limit, or has details that rounding cannot resolve."""


class Boxes:
    """A balanced binary tree over the bounding boxes of shapes, given as (shape, corner, 2)."""

    def __init__(self, shapes: Array) -> None:
        from scipy.spatial import KDTree

        count = len(shapes)
        self._tiers: list[tuple[Array, Array]] = []
        if not count:
            return
        # Leaves are repeated up to a power of two, so that halves of the order are subtrees.
        leaves = np.arange(1 << (count - 1).bit_length())
        low, high = shapes.min(axis=1), shapes.max(axis=1)
        self._order = KDTree((low + high)[leaves % count], leafsize=2).indices
        spare = (self._order >= count)[:, None]
        low, high = (np.where(spare, np.nan, x[self._order % count]) for x in (low, high))
        while True:
            self._tiers.insert(0, ((low + high).T / 2, (high - low).T / 2))
            if len(low) == 1:
                break
            low, high = np.fmin(low[::2], low[1::2]), np.fmax(high[::2], high[1::2])

    def batches(self, tails: Array, heads: Array, reach: float) -> Iterator[tuple[Array, Array]]:
        """Pairs (segment, shape), among them all whose box lies within `reach` of the segment.

        The reach must be well above the rounding error of the shapes' coordinates.
        """
        (x, y), (dx, dy) = (tails + heads).T / 2, (heads - tails).T / 2
        # The middle of a segment that ends far away is rounded far more than the boxes are.
        margins = 2 * reach + 8 * EPS * (np.abs(x) + np.abs(y) + np.abs(dx) + np.abs(dy))
        every, found = np.arange(len(tails)), 0
        stack = [(0, every, np.zeros_like(every))] if self._tiers else []
        while stack:
            depth, k, box = stack.pop()
            if len(k) > _BATCH:
                half = len(k) // 2
                stack += [(depth, k[half:], box[half:]), (depth, k[:half], box[:half])]
                continue
            spend(60 * len(k), "the ground")
            centres, halves = self._tiers[depth]
            u, v, a, b = centres[0, box] - x[k], centres[1, box] - y[k], dx[k], dy[k]
            width, height = halves[0, box] + margins[k], halves[1, box] + margins[k]
            near = (np.abs(u) <= width + np.abs(a)) & (np.abs(v) <= height + np.abs(b))
            near &= np.abs(a * v - b * u) <= np.abs(a) * height + np.abs(b) * width
            k, box = k[near], box[near]
            if depth + 1 < len(self._tiers):
                stack.append((depth + 1, k.repeat(2), (2 * box[:, None] + [0, 1]).ravel()))
                continue
            if (found := found + len(k)) > MOST_PAIRS:
                raise TooIntricate(f"more than {MOST_PAIRS:,} pairs of lines pass each other")
            yield k, self._order[box]

    def near(self, tails: Array, heads: Array, reach: float) -> tuple[Array, Array]:
        """All of `batches` at once."""
        none = np.zeros(0, np.int64)
        found, count = [(none, none)], 0
        for batch in self.batches(tails, heads, reach):
            count += len(batch[0])
            spend(200 * len(batch[0]), "the ground", _NUMBERS_PER_PAIR * count)
            found.append(batch)
        segments, shapes = zip(*found, strict=True)
        return np.concatenate(segments), np.concatenate(shapes)


def foot(points: Array, tails: Array, heads: Array) -> tuple[Array, Array]:
    """Where each point's nearest place on its segment is, from 0 to 1, and the distance to it."""
    along, offset = heads - tails, points - tails
    square = (along * along).sum(axis=-1)
    place = ((offset * along).sum(axis=-1) / np.where(square > 0, square, 1)).clip(0, 1)
    gap = offset - place[..., None] * along
    return place, np.hypot(gap[..., 0], gap[..., 1])


def nearest(owners: Array, distances: Array, reach: float) -> Array:
    """The index of each owner's least distance, for those that have one within reach."""
    order = np.flatnonzero(distances <= reach)
    order = order[np.argsort(distances[order], kind="stable")]
    return order[np.unique(owners[order], return_index=True)[1]]


def ranges(starts: Array, stops: Array) -> tuple[Array, Array]:
    """For every integer of each range, the range's number and that integer."""
    counts = stops - starts
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) + (stops - np.cumsum(counts))[which]
