"""Reading a raster of weights, and the ground that it makes with a domain and obstacles."""

import hashlib
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ..effort import spend
from ..measure import Measure
from ..mesh import Mesh
from ..reading import Array, keys, numbers, read_arrays, require
from . import WEIGHT_RANGE, Terrain
from .fenced import FencedGrid
from .grid import FINEST, MOST_PIXELS, Grid, quanta
from .grid_cells import Overlay
from .triangles import TRIANGLE_KEYS, fenced, read_triangles

RASTER_FILE, RASTER_FORMAT = "raster.npz", 4
_PLACING = "origin", "pixel_size"


class RasterTerrain:
    """A raster, less what the polygons forbid. `least` is the least weight anywhere."""

    def __init__(self, grid: Grid, polygons: Terrain | None, terminals: Array) -> None:
        self._grid = grid if polygons is None else fenced(grid, polygons.borders)
        self._polygons, self._terminals, self.least = polygons, terminals, float(grid.weights.min())
        self._on_mesh = lru_cache(1)(self._weights_and_shifts)
        require(np.isfinite(grid.weight_at(terminals, 0)), "a terminal lies on no pixel with data")

    def lengths(self, tails: Array, heads: Array) -> Array:
        """At least the weighted lengths of segments. One that leaves the ground is rejected."""
        lengths = self._grid.lengths(tails, heads)
        for k in np.flatnonzero(~np.isfinite(lengths))[:1]:
            if self._polygons is not None:  # They name the cause, if it is theirs.
                self._polygons.lengths(tails[[k]], heads[[k]])
            edge = "from ({:.9g}, {:.9g}) to ({:.9g}, {:.9g})".format(*tails[k], *heads[k])
            require(False, f"the edge {edge} enters a pixel without data or leaves the raster")
        return lengths

    def cell_weights(self, mesh: Mesh) -> Array:
        """At most each cell's weight. A mesh that does not cover the ground is rejected."""
        return self._on_mesh(mesh)[0]

    def node_shifts(self, mesh: Mesh) -> Array:
        """At least how far each node is from its place in the mesh that those weights hold on."""
        return self._on_mesh(mesh)[1]

    def _weights_and_shifts(self, mesh: Mesh) -> tuple[Array, Array]:
        overlay = Overlay(self._grid, mesh.points)
        overlay.check_cover(mesh.cells, mesh.free, self._terminals)
        if isinstance(self._grid, FencedGrid):
            return self._grid.cell_weights(mesh.points, mesh.cells)
        return overlay.least_weights(mesh.cells), np.zeros(len(mesh.points))


def read_raster(
    stated: Any, polygons: Terrain | None, measure: Measure, magnitude: float
) -> RasterTerrain:
    """The ground for the key `weight` of a problem, with coordinates of at most that magnitude."""
    if isinstance(stated, Mapping) and "cells" in stated:
        return RasterTerrain(read_triangles(stated, magnitude), polygons, measure.points)
    keys(stated, ["values", "origin", "pixel_size"], [], "the raster")
    origin, size = (numbers(stated[k], f"the figures of `{k}`", magnitude) for k in _PLACING)
    require(origin.shape == size.shape == (2,), "the raster's origin and pixel size are no pairs")
    weights = np.asarray(stated["values"])
    require(weights.ndim == 2 and weights.dtype.kind == "f", "the raster is no table of numbers")
    require(0 < weights.size <= MOST_PIXELS, "the raster has no pixels, or too many")
    spend(20 * weights.size, "the raster")
    weights = np.asarray(weights, float)
    require(
        (weights >= 1 / WEIGHT_RANGE) & ((weights <= WEIGHT_RANGE) | (weights == np.inf)),
        f"a pixel's weight is not between {1 / WEIGHT_RANGE:g} and {WEIGHT_RANGE:g}",
    )
    grid = Grid(weights, origin, size)
    require(size >= max(FINEST * grid.rounding, 1 / magnitude), "the pixels are too small")
    require(
        np.array([origin, size]) % quanta(origin, size, weights.shape) == 0,
        "the raster's origin or pixel size has so many digits that its grid lines are not exact",
    )
    return RasterTerrain(grid, polygons, measure.points)


def digest(*arrays: Array) -> str:
    """The SHA-256 that binds a raster's weights, or those and their mesh, to a result."""
    found = hashlib.sha256()
    for array in arrays:
        found.update(repr(array.shape).encode())
        found.update(np.ascontiguousarray(array, "<f8").data)
    return found.hexdigest()


def with_raster(problem: Any, folder: Path) -> Any:
    """The problem of a result.json, with the weights beside it in place of their digest."""
    if not isinstance(problem, Mapping) or problem.get("weight") is None:
        return problem
    stated, arrays = problem["weight"], read_arrays(folder / RASTER_FILE, MOST_PIXELS)
    placing, stored = ((), TRIANGLE_KEYS) if "cells" in arrays else (_PLACING, ("values",))
    keys(stated, ["sha256", *placing], [], "the raster")
    keys(arrays, ["format", *stored], [], RASTER_FILE)
    require(
        np.array_equal(arrays.pop("format"), RASTER_FORMAT),
        f"{RASTER_FILE} has a format that this version does not read",
    )
    require(
        digest(*(arrays[key] for key in stored)) == stated["sha256"],
        f"{RASTER_FILE} has changed: it is not the raster that result.json was made for",
    )
    return {**problem, "weight": {key: stated[key] for key in placing} | arrays}
