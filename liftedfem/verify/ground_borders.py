"""The lines along which the ground's weight changes, and the weighted length of segments.

A place has the least weight of the areas that touch it. So along a border the cheaper side counts,
the seam between two obstacles is closed, and a single point of contact can be passed.
"""

import numpy as np

from .ground_boxes import MOST_PAIRS, Array, Boxes, TooIntricate, foot, ranges
from .ground_exact import orientation
from .ground_noding import Noding, chains, crossing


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
        least: The least weight anywhere.
        rounding: A point this near a border lies on it.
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
        k, segment = self._lines.near(terminals[strays], terminals[strays], noding.stray)
        gaps = foot(terminals[strays[k]], self._ends[segment, 0], self._ends[segment, 1])[1]
        order = np.flatnonzero(gaps <= noding.stray)
        order = order[np.argsort(gaps[order], kind="stable")]
        if len(nearest := order[np.unique(k[order], return_index=True)[1]]):
            noding.lead_through(strays[k[nearest]], kept[segment[nearest]])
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

        self._ends = self.points[self.segments]
        self._lines = Boxes(self._ends)
        self._corners = np.unique(self.segments)
        self._corner_boxes = Boxes(self.points[self._corners, None])
        return np.flatnonzero(differ)

    def area_weights(self, places: Array) -> Array:
        """The weight at each place, exactly. On a border it is that of either side."""
        return self._painted(self._inside(places), len(places))

    def weight_at(self, places: Array) -> Array:
        """The weight at each place. Within rounding of a border, the cheaper side counts."""
        weights = self.area_weights(places)
        place, segment, _ = self.touching(places)
        np.minimum.at(weights, place, np.minimum(self.left, self.right)[segment])
        return weights

    def touching(self, places: Array) -> tuple[Array, Array, Array]:
        """The pairs of a place and a segment that it lies on, and the distance between the two."""
        place, segment = self._lines.near(places, places, self.rounding)
        gaps = foot(places[place], self._ends[segment, 0], self._ends[segment, 1])[1]
        on = gaps <= self.rounding
        return place[on], segment[on], gaps[on]

    def lengths(self, tails: Array, heads: Array) -> Array:
        """The weighted length of each segment, which is infinite if it enters forbidden ground.

        A segment is led through the corners that it passes within rounding, and ends that lie
        within rounding of a border are moved onto it. Both detours are charged.
        """
        count = len(tails)
        points = np.vstack([tails, heads, self.points[self._corners]])
        which, corner = self._corner_boxes.near(tails, heads, self.rounding)
        places, gaps = foot(points[2 * count + corner], tails[which], heads[which])
        on = (gaps <= self.rounding) & (places > 0) & (places < 1)
        ends = np.arange(2 * count).reshape(2, -1).T
        pieces, whole = chains(ends, which[on], places[on], 2 * count + corner[on])
        lengths = self._piece_lengths(points[pieces[:, 0]], points[pieces[:, 1]])
        return np.bincount(whole, lengths, count).astype(float)

    def _piece_lengths(self, tails: Array, heads: Array) -> Array:
        """Likewise for segments that pass no corner."""
        count = len(tails)
        piece, segment = self._lines.near(tails, heads, self.rounding)
        a, b, c, d = tails[piece], heads[piece], self._ends[segment, 0], self._ends[segment, 1]
        gaps = np.array([foot(a, c, d)[1], foot(b, c, d)[1]])
        on = gaps <= self.rounding
        detours = np.zeros(count)
        np.maximum.at(detours, piece, (gaps * on).sum(axis=0))

        weights, along = np.zeros(count), on.all(axis=0)
        np.maximum.at(weights, piece[along], np.minimum(self.left, self.right)[segment[along]])

        clear = np.flatnonzero(~on.any(axis=0))
        k, places = crossing(a[clear], b[clear], c[clear], d[clear])
        order = np.lexsort((places, piece[clear[k]]))
        k, places = clear[k[order]], places[order]
        from_left, piece = orientation(c[k], d[k], a[k]) > 0, piece[k]
        sides = self.left[segment[k]], self.right[segment[k]]
        before, after = np.where(from_left, sides, sides[::-1])
        first, last = np.diff(piece, prepend=-1) != 0, np.diff(piece, append=count) != 0
        spans = places - np.where(first, 0, np.roll(places, 1))
        blocked = np.isinf(before + after)
        before, after = np.where(blocked, 0, [before, after])
        shares = np.where(blocked, np.inf, spans * before + last * (1 - places) * after)
        weights = np.maximum(weights, np.bincount(piece, shares, count))

        plain = weights == 0
        weights[plain] = self.area_weights((tails[plain] + heads[plain]) / 2)
        lengths = np.hypot(*(heads - tails).T) + detours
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


def _odd(keys: Array) -> Array:
    distinct, counts = np.unique(keys, return_counts=True)
    return distinct[counts % 2 == 1]
