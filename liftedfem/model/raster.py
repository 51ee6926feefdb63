"""The kind of ground whose weights are those of pixels."""

from functools import cached_property
from typing import Any

import numpy as np
import shapely
from numpy.typing import ArrayLike

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.errors import InputError
from liftedfem.model.ground import Ground, Shapes
from liftedfem.model.ground_polygons import place_name
from liftedfem.model.hull import cross
from liftedfem.model.raster_grid import drift
from liftedfem.model.walls import stray_of
from liftedfem.verify.ground.boxes import TooIntricate
from liftedfem.verify.ground.grid import Grid
from liftedfem.verify.ground.grid_cells import Overlay
from liftedfem.verify.ground.triangles import fenced

_STRAY = 1e-6
"""By this share of a pixel a terminal may miss the data, since coordinates have few digits."""


class Raster(Ground):
    """Pixels with weights, less what a domain and obstacles forbid.

    Pixels without data are forbidden, and so is all beyond the edge. A place has the least weight
    of the pixels that touch it. So a network may run along a pixel without data, and pass between
    two that share only a corner, but not between two that share a side, nor between one and
    an obstacle.

    Args:
        terminals: Rows (x, y).
        shapes: The polygons, among which there is no region.
        grid: The pixels, or `Triangles`, whose pixels serve only the search and the bound.

    Attributes:
        terminals: The given ones. One that missed the data by a hair has been put on its border.
        fences: The domain and the obstacles as a ground of their own, or None without any.
    """

    format = 4
    barrier_hint = ". Pixels without data are barriers, as obstacles are"
    grid: Grid

    def __init__(self, terminals: Floats, shapes: Shapes, grid: Grid) -> None:
        if shapes.regions:
            raise InputError(
                "regions cannot be combined with a raster: write their weights into its pixels"
            )
        self.grid, self._least = grid, float(grid.weights.min())
        terminals, strays = terminals.copy(), np.isinf(grid.weight_at(terminals, 0))
        terminals[strays] = self.snapped(terminals[strays], _STRAY * grid.size + drift(grid))
        for point in terminals[np.isinf(grid.weight_at(terminals, 0))][:1]:
            cause = self._off_data(point) + _wall_advice(point, shapes.obstacles, terminals)
            raise InputError(f"the terminal at {place_name(point)} lies {cause}")
        # A polygon that is meant to follow a grid line must leave no gap beside it.
        reach, outline = grid.rounding + drift(grid), shapes.outline
        shapes = shapes._replace(
            outline=None if outline is None else self.snapped(outline, reach),
            obstacles=[self.snapped(ring, reach) for ring in shapes.obstacles],
        )
        self.fences = Ground(terminals, shapes) if outline is not None or shapes.obstacles else None
        try:
            self._fenced = None if self.fences is None else fenced(grid, self.fences.borders)
        except TooIntricate as error:
            raise InputError(f"the ground is too intricate: {error}") from None
        super().__init__(terminals, shapes)

    @property
    def rounding(self) -> float:
        """A bend that is this near a grid line lies on it."""
        return self.grid.rounding

    @property
    def least_weight(self) -> float:
        """The least weight of any pixel."""
        return self._least

    @property
    def corners(self) -> Floats:
        """The terminals, the raster's four corners, and those of the `fences`."""
        corners = self.terminals if self.fences is None else self.fences.corners
        return np.vstack([corners, self.grid.frame])

    @property
    def detail(self) -> int:
        """See `Ground`."""
        return len(self.corners) + self.grid.weights.size

    def weight_at(self, points: ArrayLike) -> Floats:
        """See `Ground`."""
        points = np.asarray(points, float).reshape(-1, 2)
        weights = self.grid.weight_at(points, self.rounding)
        return weights if self.fences is None else weights * self.fences.weight_at(points)

    def lengths(self, starts: ArrayLike, ends: ArrayLike) -> Floats:
        """See `Ground`."""
        grid = self._fenced or self.grid
        return grid.lengths(*(np.asarray(x, float).reshape(-1, 2) for x in (starts, ends)))

    def snapped(self, points: Floats, reach: ArrayLike | None = None) -> Floats:
        """The points, with each coordinate that is within rounding of a grid line exactly on it."""
        nearest = self.grid.nearest_corners(points)
        near = np.abs(points - nearest) <= (self.rounding if reach is None else np.asarray(reach))
        return np.where(near, nearest, points)

    def cell_weights(self, points: Floats, cells: Ints) -> Floats:
        """The weight that the verifier gives each triangle: the least of the pixels it overlaps.

        It is infinite if none of them has data, or if the `fences` forbid the whole triangle.
        """
        if self._fenced is None or not len(cells):
            return Overlay(self.grid, points).least_weights(cells)
        a, b, c = points[cells.T]
        turned = np.where(cross(b - a, c - a)[:, None] > 0, cells, cells[:, ::-1])
        return self._fenced.cell_weights(points, turned)[0]

    @cached_property
    def parts(self) -> Ints:
        """See `Ground`. A barrier that is partly pixels and partly polygons goes unnoticed."""
        from scipy import ndimage

        labels = ndimage.label(np.isfinite(self.grid.weights), np.ones((3, 3)))[0]
        labels = np.pad(labels, 1)
        touched = [labels[i + 1, j + 1] for i, j in self.grid.touching(self.terminals, 0)]
        pieces = np.max(touched, axis=0).astype(np.int64)
        if self.fences is not None:
            pieces = pieces * len(pieces) + self.fences.parts
        return np.unique(pieces, return_inverse=True)[1]

    def numbers(self) -> list[Floats]:
        """See `Ground`."""
        return [*super().numbers(), *self.grid.statement().values()]

    def statement(self) -> dict[str, Any]:
        """See `Ground`."""
        return super().statement() | {"weight": self.grid.statement()}

    def _off_data(self, point: Floats) -> str:
        low, high = self.grid.frame[[0, 2]]
        if gap := np.hypot(*(point - point.clip(low, high))):
            return (
                f"off the raster, by {gap:.3g}. The raster reaches from {place_name(low)} to "
                f"{place_name(high)}"
            )
        return "on a pixel without data"


def _wall_advice(point: Floats, obstacles: list[Floats], terminals: Floats) -> str:
    """What to do about a terminal on an obstacle's side, to which it may have been moved."""
    sides = [shapely.LinearRing(ring) for ring in obstacles]
    if not shapely.dwithin(sides, shapely.Point(point), stray_of(terminals)).any():
        return ""
    return (
        ". It is reached at the nearest wall or edge of a clearance, and there is no data there: "
        "give a point at another wall, or give the pixels round the building a weight"
    )
