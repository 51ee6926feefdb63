"""A raster as the search sees it."""

from typing import override

import numpy as np

from liftedfem.mesh.raster import divided
from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.ground import Ground
from liftedfem.model.raster import Raster
from liftedfem.model.units import UnitProblem
from liftedfem.network.raster import straightening, walking
from liftedfem.network.raster.lattice import Lattice
from liftedfem.network.raster.walking import PAD, Pixels
from liftedfem.network.terrain.cells import Terrain
from liftedfem.network.terrain.walking import SLACK

_STEPS, _MOST_PARTS = 96, 150_000
"""Large pixels are divided until so many span the terminals, or there are so many in all."""

_SLACK = 0.25
"""The search's tolerance at grid lines over the ground's own, so that what it allows is valid."""

_GRAIN = 0.4
"""The first step of a polish, in pixels."""


class PixelTerrain(Terrain):
    """Pixels, and the `cells` of the domain and the obstacles if there are any.

    Attributes:
        pixels: What the kernels walk through.
        lattice: The graph from which routes are taken.
    """

    def __init__(self, unit: UnitProblem) -> None:
        ground = unit.problem.ground
        assert isinstance(ground, Raster)
        grid = ground.grid
        if ground.fences is None:
            self.cells, self.terminals = np.empty((0, SLACK + 1)), unit.points.copy()
            self.corners, self.solid = np.empty((0, 2)), np.empty(0, bool)
        else:
            super().__init__(unit, _framed(ground))
        strays = (ground.terminals != unit.problem.points).any(axis=1)
        self.terminals[strays] = unit.to_unit(ground.terminals[strays])
        self.unit_weight = float(grid.weight_at(ground.terminals, ground.rounding).max())
        self.least = ground.least_weight / self.unit_weight

        weights, size = divided(ground, _STEPS, _MOST_PARTS)
        weights, size = np.pad(weights, PAD, constant_values=np.inf), size / unit.length
        weights /= self.unit_weight
        (left, bottom), (width, height) = unit.to_unit(grid.origin) - PAD * size, size
        slack = _SLACK * ground.rounding / unit.length / float(size.max())
        self.pixels = Pixels(weights, left, bottom, width, height, slack, self.cells)
        self.grain = _GRAIN * float(size.min())
        self.lattice = Lattice(self.pixels, self.spans)

    def spans(self, starts: Floats, ends: Floats) -> Floats:
        """The weighted lengths of segments."""
        homes, pairs = self.locate(starts), np.arange(2 * len(starts)).reshape(2, -1).T
        return self.lengths(np.vstack([starts, ends]), homes, pairs)

    @override
    def locate(self, points: Floats) -> Ints:
        return super().locate(points) if len(self.cells) else np.zeros(len(points), np.int64)

    @override
    def lengths(self, points: Floats, homes: Ints, pairs: Ints) -> Floats:
        lengths, pairs = np.empty(len(pairs)), np.ascontiguousarray(pairs, np.int64)
        walking.measure(self.pixels, np.ascontiguousarray(points), homes, pairs, lengths)
        return lengths

    @override
    def rebent(self, tree: Floats, reach: float, turn: int) -> Floats:
        tree = straightening.pruned(self.pixels, tree)
        return straightening.with_stops(self.pixels, tree, reach, turn) if reach else tree

    @override
    def improve(self, tree: Floats, step: float, turn: int) -> float:
        return straightening.improve(self.pixels, tree, step, turn)


def _framed(ground: Raster) -> Ground:
    """The polygons, with a triangulation that reaches over all pixels that they allow."""
    if ground.outline is not None:
        return Ground(ground.terminals, ground.shapes)
    low, high = ground.corners.min(axis=0), ground.corners.max(axis=0)
    margin = ground.grid.size
    return Ground(np.vstack([ground.terminals, low - margin, high + margin]), ground.shapes)
