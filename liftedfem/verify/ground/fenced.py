"""A grid of pixels, less what a domain and obstacles forbid.

A place has the least weight of the free areas that touch it. So a pixel counts along a grid line
only where its side of the line is free, and the seam between an obstacle and no data is closed.
"""

import numpy as np

from ..exact import orientation
from ..measure import cross, norm
from ..reading import Array
from .borders import Borders
from .boxes import Boxes, TooIntricate, foot
from .cells import IdealMesh
from .grid import Grid
from .grid_cells import Overlay
from .noding import chains

_ASIDE = 4
"""Whether a side of a grid line is free is looked up this many roundings away from it."""
_SHORTEST = 16
"""A piece shorter than this many such distances crosses a line, unless a wall runs along that."""


class FencedGrid(Grid):
    """The pixels of a grid within borders whose weights are 1 or infinite."""

    def __init__(self, grid: Grid, borders: Borders) -> None:
        super().__init__(grid.weights, grid.origin, grid.size)
        self._borders, self._aside = borders, _ASIDE * max(grid.rounding, borders.rounding)
        if grid.size.min() < 2 * _SHORTEST * self._aside:
            raise TooIntricate("the polygons' coordinates leave too few digits for the pixels")
        self._corners = borders.points[np.unique(borders.segments)]
        self._corner_boxes = Boxes(self._corners[:, None])

    def lengths(self, tails: Array, heads: Array) -> Array:
        """See `Grid`. Segments are first cut at the corners that they pass, where seams end."""
        count, along = len(tails), heads - tails
        which, corner = self._corner_boxes.near(tails, heads, self._aside)
        places, gaps = foot(self._corners[corner], tails[which], heads[which])
        passed = (gaps <= self._aside) & (places > 0) & (places < 1)
        which, places = which[passed], places[passed]
        stops = np.vstack([tails, heads, tails[which] + places[:, None] * along[which]])
        ends, added = np.arange(2 * count).reshape(2, -1).T, 2 * count + np.arange(len(which))
        pieces, whole = chains(ends, which, places, added)
        lengths = np.bincount(whole, self._between_corners(*stops[pieces.T]), count)
        return np.where(np.isinf(self._borders.lengths(tails, heads)), np.inf, lengths)

    def _between_corners(self, tails: Array, heads: Array) -> Array:
        """The weighted lengths of segments that pass no corner of the borders."""
        return super().lengths(tails, heads)

    def piece_weights(self, middles: Array, spans: Array) -> Array:
        """See `Grid`."""
        weights, lines = super().piece_weights(middles, spans), self.nearest_corners(middles)
        for axis in range(2):
            follows = np.abs(middles - lines)[:, axis] <= self.rounding
            short = follows & (np.abs(spans[:, 1 - axis]) <= _SHORTEST * self._aside)
            follows[short] = self._on_walls(middles[short], axis)
            sides = np.array([middles[follows]] * 2)
            sides[..., axis] = lines[follows, axis] + self._aside * np.array([[-1], [1]])
            free = [self._borders.area_weights(side) for side in sides]
            pixels = [self.weight_at(side, self.rounding) for side in sides]
            weights[follows] = np.multiply(free, pixels).min(axis=0)
        return weights

    def _on_walls(self, places: Array, axis: int) -> Array:
        """Whether each place is well between the ends of a border that keeps that coordinate."""
        place, segment = self._borders.lines.near(places, places, self._aside)
        offsets = np.array(self._borders.ends(segment)) - places[place]
        along, margin = offsets[..., 1 - axis], _SHORTEST * self._aside
        on = (np.abs(offsets[..., axis]) <= self._aside).all(axis=0)
        on &= (along.min(axis=0) < -margin) & (along.max(axis=0) > margin)
        return np.bincount(place[on], minlength=len(places)) > 0

    def cell_weights(self, points: Array, cells: Array) -> tuple[Array, Array]:
        """At most each cell's weight on the ideal mesh, and how far each node is from that mesh.

        The cells are counter-clockwise. Nodes beside a pixel without data stay where they are, so
        a mesh that covers the pixels still does.
        """
        exact = self._on_borders(points)
        around = [self.of_pixels(*pixel) for pixel in self.touching(points, self._aside)]
        ideal = IdealMesh(self._borders, points, cells, np.isinf(around).any(axis=0) & ~exact)
        shifts = ideal.nodes.moves
        weights = Overlay(self, points).least_weights(cells)

        # A cell that moves may come to overlap a pixel that it only touched, so it is enlarged.
        moved = ((shifts > 0) & ~exact)[cells].any(axis=1)
        corners = points[cells[moved]]
        sides = np.roll(corners, 1, axis=1) - corners
        heights = cross(sides[:, 0], sides[:, 1]) / norm(sides).max(axis=1)
        # The centroid is a third of a height from each side, and as much again covers rounding.
        growth = 6 * (shifts[cells[moved]].max(axis=1) + self.rounding) / heights
        corners += growth[:, None, None] * (corners - corners.mean(axis=1, keepdims=True))
        apart = np.arange(3 * len(corners)).reshape(-1, 3)
        weights[moved] = Overlay(self, corners.reshape(-1, 2)).least_weights(apart)
        return weights * ideal.least_weights() * (1 - ideal.stretch), shifts

    def _on_borders(self, points: Array) -> Array:
        """Whether each point lies exactly on the corner or the segment that it is snapped to."""
        snapped = self._borders.snapped(points)
        exact, k = (snapped.corner >= 0) & (snapped.moves == 0), snapped.segment >= 0
        exact[k] = orientation(*self._borders.ends(snapped.segment[k]), points[k]) == 0
        return exact
