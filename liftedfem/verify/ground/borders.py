"""The lines along which the ground's weight changes, and the weighted length of segments.

A place has the least weight of the areas that touch it. So along a border the cheaper side counts,
the seam between two obstacles is closed, and a single point of contact can be passed.
"""

from typing import NamedTuple

import numpy as np

from ..exact import EPS, orientation
from ..measure import cross, norm
from ..reading import Array
from .boxes import MOST_PAIRS, Boxes, TooIntricate, foot, nearest, ranges
from .noding import Noding, chains, crossing

FOOT_ERROR = 4
"""A point that is computed on a segment misses it by fewer than this many last digits."""


class Snapped(NamedTuple):
    """Places, of which those within rounding of a border have been moved onto it.

    Attributes:
        points: The new positions. One that stands for a point of a segment is rounded.
        corner: The index in `Borders.points` of the corner at each, or −1.
        segment: The segment that each lies inside, or −1.
        moves: At least the distance from each old position to the true new one.
    """

    points: Array
    corner: Array
    segment: Array
    moves: Array


class Borders:
    """Weights on the plane, which are 1 outside all polygons and infinite where forbidden.

    Args:
        outline: The polygon outside which all is forbidden, or None.
        polygons: Pairs of a polygon's corners and its weight. A later one wins.
        terminals: Rows (x, y).

    Attributes:
        points: The terminals, then the corners and the crossings.
        segments: Pairs of points, which meet only at their ends.
        left, right: The weights on their two sides, which differ.
        lines: Finds the segments near others.
        least: The least weight anywhere.
        rounding: A point this near a border lies on it.
        strayed: The farthest that a border was drawn towards a terminal.
    """

    def __init__(
        self, outline: Array | None, polygons: list[tuple[Array, float]], terminals: Array
    ) -> None:
        self._bounded = outline is not None
        rings = [ring for ring, _ in polygons] + ([] if outline is None else [outline])
        self._weights = np.array([*(weight for _, weight in polygons), 1.0])
        noding = Noding(rings, terminals)
        self.rounding, self._count = noding.rounding, len(rings) + 1
        kept = self._weigh(noding)

        # Terminals that have strayed onto forbidden ground draw the nearest border to them.
        strays = np.flatnonzero(np.isinf(self.weight_at(terminals)))
        k, segment = self.lines.near(terminals[strays], terminals[strays], noding.stray)
        gaps = foot(terminals[strays[k]], *self.ends(segment))[1]
        best = nearest(k, gaps, noding.stray)
        self.strayed = float(gaps[best].max(initial=0))
        if len(best):
            noding.lead_through(strays[k[best]], kept[segment[best]])
            self._weigh(noding)

    def _weigh(self, noding: Noding) -> Array:
        """Find the weights beside all segments. Returns those segments where the two differ."""
        self.points = noding.points
        sides = self.points[noding.segments[noding.segment]]
        self._sides = np.where(
            (sides[:, 0, 1] > sides[:, 1, 1])[:, None, None], sides[:, ::-1], sides
        )
        self._ring = noding.ring
        extents = np.full((self._count, 2, 2), [[np.inf], [-np.inf]])
        np.minimum.at(extents[:, 0], self._ring, sides.min(axis=1))
        np.maximum.at(extents[:, 1], self._ring, sides.max(axis=1))
        self._present = np.unique(self._ring)
        self._extents = Boxes(extents[self._present])

        # A segment's middle is on one side of it. The other side differs by the segment's polygons.
        tails, heads = self.points[noding.segments.T]
        middles, (dx, dy) = (tails + heads) / 2, (heads - tails).T
        side = orientation(tails, heads, middles)
        on_left = np.where(side != 0, side, np.where(dy != 0, -dy, dx)) > 0
        inside = self._inside(middles)
        across = _odd(np.append(inside, noding.segment * self._count + noding.ring))
        here, there = self._painted(inside, len(tails)), self._painted(across, len(tails))
        differ = here != there
        self.segments = noding.segments[differ]
        self.left = np.where(on_left, here, there)[differ]
        self.right = np.where(on_left, there, here)[differ]
        self.least = float(np.append(here, there).min(initial=np.inf if self._bounded else 1))

        self.lines = Boxes(self.points[self.segments])
        self._corners = np.unique(self.segments)
        self._corner_boxes = Boxes(self.points[self._corners, None])
        return np.flatnonzero(differ)

    def area_weights(self, places: Array) -> Array:
        """The weight at each place, exactly. On a border it is that of either side."""
        return self._painted(self._inside(places), len(places))

    def weight_at(self, places: Array) -> Array:
        """The weight at each place. Within rounding of a border, the cheaper side counts."""
        weights = self.area_weights(places)
        place, segment = self.lines.near(places, places, self.rounding)
        on = foot(places[place], *self.ends(segment))[1] <= self.rounding
        np.minimum.at(weights, place[on], np.minimum(self.left, self.right)[segment[on]])
        return weights

    def ends(self, segment: Array) -> tuple[Array, Array]:
        """The positions of some segments' tails and heads."""
        return self.points[self.segments[segment, 0]], self.points[self.segments[segment, 1]]

    def snapped(self, places: Array, fixed: Array | None = None) -> Snapped:
        """Move each place to a corner within rounding, or else to the nearest such segment.

        A place is never on two segments but at their corner, so that it cannot bridge a thin wall.
        Places that are marked as `fixed` stay, and count as being on no border.
        """
        points, (corner, segment) = places.copy(), np.full((2, len(places)), -1)
        loose = np.arange(len(places)) if fixed is None else np.flatnonzero(~fixed)
        k, near = self._corner_boxes.near(places[loose], places[loose], self.rounding)
        k, near = loose[k], self._corners[near]
        best = nearest(k, np.hypot(*(places[k] - self.points[near]).T), self.rounding)
        corner[k[best]], points[k[best]] = near[best], self.points[near[best]]

        loose = loose[corner[loose] < 0]
        k, near = self.lines.near(places[loose], places[loose], self.rounding)
        k, (tails, heads) = loose[k], self.ends(near)
        along, gaps = foot(places[k], tails, heads)
        best = nearest(k, gaps, self.rounding)
        segment[k[best]] = near[best]
        points[k[best]] = (tails + along[:, None] * (heads - tails))[best]
        error = FOOT_ERROR * np.spacing(np.abs(self.points).max(initial=0))
        return Snapped(
            points, corner, segment, np.hypot(*(points - places).T) + error * (segment >= 0)
        )

    def holds(self, segment: Array, places: Snapped, k: Array) -> Array:
        """Whether each segment has the place with index k on it."""
        tail, head = self.segments[segment].T
        corner = places.corner[k]
        return (places.segment[k] == segment) | (corner == tail) | (corner == head)

    def lengths(self, tails: Array, heads: Array) -> Array:
        """The weighted length of each segment, which is infinite if it enters forbidden ground.

        Its ends are snapped, which is charged, and it is led through the corners that it passes
        within rounding.
        """
        count, ends = len(tails), self.snapped(np.vstack([tails, heads]))
        tails, heads = ends.points[:count], ends.points[count:]
        which, corner = self._corner_boxes.near(tails, heads, self.rounding)
        corner = self._corners[corner]
        places, gaps = foot(self.points[corner], tails[which], heads[which])
        on = (gaps <= self.rounding) & (places > 0) & (places < 1)
        corner = corner[on]
        passed = Snapped(self.points[corner], corner, np.full(len(corner), -1), 0.0 * corner)
        stops = Snapped(*map(np.concatenate, zip(ends, passed, strict=True)))
        pairs, added = np.arange(2 * count).reshape(2, -1).T, 2 * count + np.arange(len(corner))
        pieces, whole = chains(pairs, which[on], places[on], added)
        return np.bincount(whole, self._piece_lengths(stops, pieces), count).astype(float)

    def _piece_lengths(self, stops: Snapped, pieces: Array) -> Array:
        """The weighted length for each pair of stops between which there is no corner."""
        count, (tails, heads) = len(pieces), stops.points[pieces.T]
        piece, segment = self.lines.near(tails, heads, self.rounding)
        a, b, (c, d) = tails[piece], heads[piece], self.ends(segment)
        on = np.array([self.holds(segment, stops, end[piece]) for end in pieces.T])

        # Only a piece without length lies along several segments.
        cheapest, along = np.full(count, np.inf), on.all(axis=0)
        np.minimum.at(cheapest, piece[along], np.minimum(self.left, self.right)[segment[along]])
        weights = np.where(np.isinf(cheapest), 0, cheapest)

        # Bent through some corners, a segment may hit another one, which no crossing would show.
        weights[piece[_passes(a, b, c) | _passes(a, b, d)]] = np.inf

        clear = np.flatnonzero(~on.any(axis=0))
        k, places = crossing(a[clear], b[clear], c[clear], d[clear])
        order = np.lexsort((places, piece[clear[k]]))
        k, places = clear[k[order]], places[order]
        from_left, piece = orientation(c[k], d[k], a[k]) > 0, piece[k]
        doubts = _crossing_error(a[k], b[k], c[k], d[k])
        sides = self.left[segment[k]], self.right[segment[k]]
        before, after = np.where(from_left, sides, sides[::-1])
        first, last = np.diff(piece, prepend=-1) != 0, np.diff(piece, append=count) != 0
        spans = places - np.where(first, 0, np.roll(places, 1))
        # Near the tip of a thin wedge, rounding may swap crossings. A span's middle is not misled.
        middles = a[k] + np.stack([places - spans / 2, (1 + places) / 2])[..., None] * (b - a)[k]
        before = np.maximum(before, self.area_weights(middles[0]))
        after[last] = np.maximum(after[last], self.area_weights(middles[1, last]))
        blocked = np.isinf(before + after)
        before, after = np.where(blocked, 0, [before, after])
        shares = spans * before + last * (1 - places) * after + doubts * np.abs(after - before)
        weights = np.maximum(weights, np.bincount(piece, np.where(blocked, np.inf, shares), count))

        plain = weights == 0
        weights[plain] = self.area_weights((tails[plain] + heads[plain]) / 2)
        lengths = np.hypot(*(heads - tails).T) + stops.moves[pieces].sum(axis=1)
        return np.where(np.isinf(weights), 1, lengths) * weights

    def _inside(self, places: Array) -> Array:
        """The pairs of a place and a polygon that holds it, as place · count + polygon.

        Sides are counted along a ray to the right. A place on a side is thought of as moved a
        little to the right, and much less upwards.
        """
        place, ring = self._extents.near(places, places, self.rounding)
        ring, heights = self._present[ring], np.unique(places[:, 1])

        def ranked(rings: Array, y: Array) -> Array:
            return rings * (len(heights) + 1) + np.searchsorted(heights, y)

        keys = ranked(ring, places[place, 1])
        order = np.argsort(keys)
        place, ring, keys = place[order], ring[order], keys[order]
        starts, stops = (np.searchsorted(keys, ranked(self._ring, y)) for y in self._sides.T[1])
        if (work := int((stops - starts).sum())) > 10 * MOST_PAIRS:
            raise TooIntricate("the polygons wind to and fro too often")
        counts = np.zeros(len(keys), np.int64)
        for block in np.array_split(np.arange(len(starts)), 1 + work // 2**18):
            side, pair = ranges(starts[block], stops[block])
            low, high = self._sides[block[side], 0], self._sides[block[side], 1]
            counts += np.bincount(
                pair[orientation(low, high, places[place[pair]]) > 0], None, len(keys)
            )
        return (place * self._count + ring)[counts % 2 == 1]

    def _painted(self, inside: Array, count: int) -> Array:
        """The weight at each of `count` places, given the polygons that hold them."""
        place, ring = divmod(inside, self._count)
        is_outline = self._bounded & (ring == self._count - 2)
        top, allowed = np.full(count, -1), np.full(count, not self._bounded)
        np.maximum.at(top, place[~is_outline], ring[~is_outline])
        allowed[place[is_outline]] = True
        return np.where(allowed, self._weights[top], np.inf)


def _passes(a: Array, b: Array, corners: Array) -> Array:
    """Whether each corner lies exactly on the segment ab, and is neither of its ends."""
    found = ((corners >= np.minimum(a, b)) & (corners <= np.maximum(a, b))).all(axis=1)
    found &= (corners != a).any(axis=1) & (corners != b).any(axis=1)
    found[found] = orientation(a[found], b[found], corners[found]) == 0
    return found


def _crossing_error(a: Array, b: Array, c: Array, d: Array) -> Array:
    """At least the rounding error in the place at which ab crosses cd."""
    error = 4 * EPS * (norm(a - c) + norm(b - c)) * norm(d - c)
    return error / np.maximum(np.abs(cross(d - c, b - a)), error)


def _odd(keys: Array) -> Array:
    distinct, counts = np.unique(keys, return_counts=True)
    return distinct[counts % 2 == 1]
