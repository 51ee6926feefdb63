"""From polygons that touch and overlap to sides that meet only at their ends.

A corner that was meant to lie on a slanted side is off it by rounding, and would leave a gap or an
overlap that nobody meant. So such a side is bent through the corner. This defines the ground.
"""

import numpy as np

from ..effort import spend
from ..exact import orientation
from ..reading import Array
from .boxes import Boxes, TooIntricate, foot, ranges

ROUNDING = 1e-12
"""A point this near a border lies on it, as a share of the terminals' extent."""

STRAY = 1e-6
"""How far a terminal may lie on forbidden ground, since surveyed coordinates have few digits."""

MOST_CORNERS = 500_000
"""The most corners of all polygons together, and the most crossings of their sides."""

LAST_DIGITS = 16
_MOST_PASSES = 24


def tolerance(share: float, extent: float, points: Array) -> float:
    """That share of an extent, plus the last digits of the largest coordinate."""
    return float(share * extent + LAST_DIGITS * np.spacing(np.abs(points).max(initial=0)))


def crossing(a: Array, b: Array, c: Array, d: Array) -> tuple[Array, Array]:
    """The pairs of segments ab and cd that cross properly, and where on ab, from 0 to 1."""
    k = np.flatnonzero(orientation(c, d, a) * orientation(c, d, b) < 0)
    k = k[orientation(a[k], b[k], c[k]) * orientation(a[k], b[k], d[k]) < 0]
    normal = (d[k] - c[k])[:, ::-1] * [1, -1]
    before, after = (np.abs(((x[k] - c[k]) * normal).sum(axis=1)) for x in (a, b))
    return k, before / np.maximum(before + after, np.finfo(float).tiny)


def chains(ends: Array, which: Array, places: Array, stops: Array) -> tuple[Array, Array]:
    """Cut segments at stops, given with their segment and their place on it.

    Returns:
        The pieces as pairs of points, and the segment of each, in order along the segments.
    """
    every = np.arange(len(ends))
    which = np.concatenate([every, which, every])
    order = np.lexsort((np.concatenate([0 * every - 1, places, 0 * every + 2]), which))
    which, stops = which[order], np.concatenate([ends[:, 0], stops, ends[:, 1]])[order]
    piece = (which[1:] == which[:-1]) & (stops[1:] != stops[:-1])
    return np.column_stack([stops[:-1], stops[1:]])[piece], which[1:][piece]


class Noding:
    """The polygons' sides, cut wherever they meet.

    Attributes:
        points: The terminals, then the corners and the crossings.
        segments: Distinct pairs of points. No corner is within `rounding` of another's segment.
        segment, ring: Pairs that say which segments make up which polygon.
        rounding: The distance below which places are not told apart.
        stray: `STRAY` as a distance.
    """

    def __init__(self, rings: list[Array], terminals: Array) -> None:
        counts = np.array([len(ring) for ring in rings], np.int64)
        if counts.sum() > MOST_CORNERS:
            raise TooIntricate(
                f"the polygons have {counts.sum():,} corners, and the limit is {MOST_CORNERS:,}"
            )
        self.points, self._terminals = np.vstack([terminals, *rings]), len(terminals)
        extent = float(np.ptp(terminals, axis=0).max()) if len(terminals) else 0.0
        self.rounding = tolerance(ROUNDING, extent, self.points)
        if 0 < STRAY * extent < self.rounding:
            raise TooIntricate(
                f"coordinates reach {np.abs(self.points).max():.3g}, which leaves too few digits "
                f"for terminals that span {extent:.3g}"
            )
        self.stray = tolerance(STRAY, extent, self.points)
        self.ring = np.repeat(np.arange(len(rings)), counts)
        tails = len(terminals) + np.arange(counts.sum())
        heads = tails + 1
        heads[np.cumsum(counts) - 1] -= counts
        self._keep(self._merged()[np.column_stack([tails, heads])], np.arange(len(tails)))
        self._resolve()

    def _keep(self, sides: Array, parents: Array) -> None:
        """Take new sides, each of the same polygon as the old one at `parents`."""
        proper = sides[:, 0] != sides[:, 1]
        sides, count = np.sort(sides[proper], axis=1), len(self.points)
        keys, self.segment = np.unique(sides[:, 0] * count + sides[:, 1], return_inverse=True)
        self.segments, self.ring = np.column_stack(divmod(keys, count)), self.ring[parents[proper]]

    def _cut(self, which: Array, places: Array, stops: Array) -> None:
        pieces, whole = chains(self.segments, which, places, stops)
        starts, stops = np.searchsorted(whole, [self.segment, self.segment + 1])
        count = (stops - starts).sum()
        spend(500 * count, "the polygons' common sides", 16 * count)
        parents, piece = ranges(starts, stops)
        self._keep(pieces[piece], parents)

    def _merged(self) -> Array:
        """For each point, the first one at the same place."""
        from scipy.spatial import KDTree

        _, first, place = np.unique(self.points @ [1, 1j], return_index=True, return_inverse=True)
        tree = KDTree(self.points[first])
        if tree.count_neighbors(tree, self.rounding) > 64 * len(first):
            raise TooIntricate("many corners differ only in their last digits")
        pairs = first[tree.query_pairs(self.rounding, output_type="ndarray")]
        leader = np.arange(len(self.points))
        for low, high in sorted(np.sort(pairs, axis=1).tolist()):
            if leader[low] == low and leader[high] == high:
                leader[high] = low
        return leader[first[place]]

    def _bend(self, candidates: Array, reach: float) -> bool:
        """Lead segments through the candidates that they pass within reach. Whether any did."""
        tails, heads = self.points[self.segments.T]
        which, stop = Boxes(self.points[candidates, None]).near(tails, heads, reach)
        stop, tails, heads = candidates[stop], tails[which], heads[which]
        places, gaps = foot(self.points[stop], tails, heads)
        # Both pieces are shorter than the whole, so that bending comes to an end.
        longer = np.maximum(*(np.hypot(*(self.points[stop] - x).T) for x in (tails, heads)))
        on = (gaps <= reach) & (longer < np.hypot(*(heads - tails).T))
        self._cut(which[on], places[on], stop[on])
        return bool(on.any())

    def _cross(self) -> bool:
        """Cut segments where they cross. Whether any did."""
        ends = self.points[self.segments]
        pairs, count = [np.zeros((0, 2), np.int64)], 0
        found = [np.zeros((0, 2))]
        for i, j in Boxes(ends).batches(ends[:, 0], ends[:, 1], self.rounding):
            apart = (i < j) & (self.segments[i, :, None] != self.segments[j, None]).all(axis=(1, 2))
            i, j = i[apart], j[apart]
            k, place = crossing(ends[i, 0], ends[i, 1], ends[j, 0], ends[j, 1])
            pairs.append(np.column_stack([i[k], j[k]]))
            found.append(ends[i[k], 0] + place[:, None] * (ends[i[k], 1] - ends[i[k], 0]))
            if (count := count + len(k)) > MOST_CORNERS:
                raise TooIntricate(f"the polygons' sides cross more than {MOST_CORNERS:,} times")
        if not count:
            return False
        self.points = np.vstack([self.points, *found])
        which, stops = np.vstack(pairs).ravel(), self._merged()[-count:].repeat(2)
        self._cut(which, foot(self.points[stops], ends[which, 0], ends[which, 1])[0], stops)
        return True

    def _resolve(self) -> None:
        for _ in range(_MOST_PASSES):
            used = np.union1d(self._merged()[: self._terminals], self.segments)
            if not self._bend(used, self.rounding) and not self._cross():
                kept = np.union1d(np.arange(self._terminals), used)
                self.points, self.segments = self.points[kept], np.searchsorted(kept, self.segments)
                return
        raise TooIntricate("several sides pass within the last digits of one another")

    def lead_through(self, terminals: Array, segments: Array) -> None:
        """Bend a segment through each of these terminals, or move its end if that is nearest."""
        ends = self.segments[segments]
        places = foot(self.points[terminals], *self.points[ends.T])[0]
        inner = (places > 0) & (places < 1)
        self._cut(segments[inner], places[inner], terminals[inner])
        target = np.arange(len(self.points))
        target[np.where(places > 0, ends[:, 1], ends[:, 0])[~inner]] = terminals[~inner]
        self._keep(target[self.segments[self.segment]], np.arange(len(self.segment)))
        self._resolve()
