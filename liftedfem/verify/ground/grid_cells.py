"""Which pixels the cells of a mesh overlap, exactly, and that the mesh covers the raster.

A cell overlaps a pixel if their interiors meet. One that only touches it, along a side or at a
corner, does not. docs/theory/commodities.md has the argument.
"""

from collections.abc import Iterator

import numpy as np

from ..effort import spend
from ..exact import EPS, orientation
from ..reading import Array, require
from .boxes import ranges
from .grid import Grid, blocks

_WHAT = "the cells' pixels"


class Overlay:
    """The nodes of a mesh on a grid."""

    def __init__(self, grid: Grid, points: Array) -> None:
        self._grid, self._points = grid, points
        # For each node, the last grid line that is not after it, and the first not before it.
        pairs = list(zip(grid.lines, points.T, strict=True))
        self._floor = np.array([np.searchsorted(lines, x, "right") - 1 for lines, x in pairs])
        self._ceiling = np.array([np.searchsorted(lines, x) for lines, x in pairs])
        offsets = points - grid.origin
        self._steps = np.rint(offsets / grid.size)
        exact = (np.abs(offsets) < 1.5 * grid.extent) & (grid.nearest_corners(points) == points)
        self._on_corner = exact.all(axis=1)

    def least_weights(self, cells: Array) -> Array:
        """The least weight of the pixels that each cell overlaps."""
        weights, pixels = np.full(len(cells), np.inf), np.append(self._grid.weights, np.inf)
        for cell, starts, stops in self._runs(cells):
            # In falling order, the reduction spends nothing on the pixels between two runs.
            order = np.argsort(-starts)
            bounds = np.column_stack([starts, stops])[order].ravel()
            spend(2 * (stops - starts).sum(), _WHAT)
            least = np.minimum.reduceat(pixels[: stops.max(initial=0) + 1], bounds)[::2]
            np.minimum.at(weights, cell[order], least)
        return weights

    def check_cover(self, cells: Array, free: Array, terminals: Array) -> None:
        """Reject a mesh that a network could leave, given its cells and its free edges."""
        grid, data = self._grid, np.isfinite(self._grid.weights)
        self._refuse(self._met(free) & data)
        # Now each pixel with data lies in the mesh as a whole, or not at all.
        covered = self._met(cells) & data
        reached = np.pad(covered, 1)
        reached = reached[:-2] | reached[1:-1] | reached[2:]
        reached = reached[:, :-2] | reached[:, 1:-1] | reached[:, 2:]
        for rows, columns in grid.touching(terminals, grid.rounding):
            reached[rows.clip(0, len(data) - 1), columns.clip(0, data.shape[1] - 1)] = True
        self._refuse(reached & data & ~covered)

    def _refuse(self, pixels: Array) -> None:
        row, column = np.unravel_index(pixels.argmax(), pixels.shape)
        x, y = self._grid.origin + self._grid.size * [column + 0.5, row + 0.5]
        require(not pixels.any(), f"the mesh leaves out free ground at ({x:.9g}, {y:.9g})")

    def _met(self, shapes: Array) -> Array:
        """Whether each pixel's interior is met by any of these cells or edges."""
        changes = np.zeros(self._grid.weights.size + 1, np.int32)
        for _, starts, stops in self._runs(shapes):
            np.add.at(changes, starts, np.int32(1))
            np.add.at(changes, stops, np.int32(-1))
        return changes[:-1].cumsum(dtype=np.int32).reshape(self._grid.weights.shape) > 0

    def _runs(self, shapes: Array) -> Iterator[tuple[Array, Array, Array]]:
        """The pixels whose interior a cell or an edge meets, row by row and in batches.

        Yields:
            For each run of pixels its shape, and its range in the flattened weights.
        """
        height, width = self._grid.weights.shape
        first = self._floor[1][shapes].min(axis=1).clip(0, height)
        last = self._ceiling[1][shapes].max(axis=1).clip(0, height)
        spend(500 * (last - first).sum(), _WHAT)
        for block in blocks(1 + last - first):
            shape, row = ranges(first[block], last[block])
            corners = shapes[block]
            upwards = np.take_along_axis(corners, self._points[corners, 1].argsort(axis=1), axis=1)
            west, east = self._columns(upwards[shape].T, row).clip(0, width)
            some = west < east
            yield block[shape[some]], (row * width + west)[some], (row * width + east)[some]

    def _columns(self, corners: Array, row: Array) -> Array:
        """The grid lines that enclose each shape's part of a row, given its corners upwards.

        That part is the hull of the corners in the row, and of where sides cross the row's borders.
        """
        floor, ceiling = self._floor[:, corners], self._ceiling[:, corners]
        within = (floor[1] >= row) & (ceiling[1] <= row + 1)
        west = np.where(within, floor[0], len(self._grid.lines[0])).min(axis=0)
        east = np.where(within, ceiling[0], -1).max(axis=0)
        for low, high in zip(*np.triu_indices(len(corners), 1), strict=True):
            for line in (row, row + 1):
                k = np.flatnonzero((floor[1, low] < line) & (line < ceiling[1, high]))
                before, after = self._crossings(corners[low, k], corners[high, k], line[k])
                west[k], east[k] = np.minimum(west[k], before), np.maximum(east[k], after)
        return np.array([west, east])

    def _crossings(self, low: Array, high: Array, line: Array) -> tuple[Array, Array]:
        """The floor and the ceiling of the column in which rising sides cross horizontal lines."""
        (left, _), (width, _) = self._grid.origin, self._grid.size
        a, b, y = self._points[low], self._points[high], self._grid.lines[1][line]
        x = a[:, 0] + (b[:, 0] - a[:, 0]) * ((y - a[:, 1]) / (b[:, 1] - a[:, 1]))
        error = 8 * EPS * (np.abs(a[:, 0]) + np.abs(b[:, 0]) + abs(left))
        require(error < width / 4, "the mesh has a point that is too far away")
        # Beyond the edge, any line serves that leaves the crossing on the same side of the pixels.
        column = np.rint((x - left) / width).clip(0, self._grid.weights.shape[1]).astype(np.int64)
        corner = np.column_stack([self._grid.lines[0][column], y])
        side, unsure = np.sign(x - corner[:, 0]), np.abs(x - corner[:, 0]) <= error

        # Between two corners of pixels the sign follows from small integers, which is far quicker.
        whole = unsure & self._on_corner[low] & self._on_corner[high]
        p, q = (self._steps[end[whole]].astype(np.int64).T for end in (low, high))
        turn = (q[0] - p[0]) * (line[whole] - p[1]) - (q[1] - p[1]) * (column[whole] - p[0])
        side[whole], unsure = np.sign(turn), unsure & ~whole
        side[unsure] = orientation(a[unsure], b[unsure], corner[unsure])
        return column - (side < 0), column + (side > 0)
