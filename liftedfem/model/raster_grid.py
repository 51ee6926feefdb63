"""From a table of weights as users have it to a `Grid`, or to an error that names the pixel."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.model.cleaning import MAGNITUDE
from liftedfem.model.errors import InputError
from liftedfem.model.ground_polygons import checked_weight, place_name
from liftedfem.verify.ground import WEIGHT_RANGE
from liftedfem.verify.ground.grid import FINEST, MOST_PIXELS, Grid, quanta

KEYS = ("values", "origin", "pixel_size")
_MOST_DRIFT = 0.01
"""The share of a pixel by which making the grid lines exact may move the last of them."""


def is_raster(weight: Any) -> bool:
    """Whether the argument `weight` is meant to be a raster, and not a weight on a mesh."""
    if isinstance(weight, Mapping):
        return any(key in weight for key in KEYS) and "cells" not in weight
    return isinstance(weight, str | PathLike | tuple | list | np.ndarray)


def check_pixels(height: int, width: int) -> None:
    """Refuse a raster that is too large."""
    if height * width > MOST_PIXELS:
        raise InputError(
            f"the raster has {width:,} × {height:,} pixels, and the limit is {MOST_PIXELS:,}: "
            "crop it to the site, or resample it to larger pixels"
        )


def raster_keys(weight: Any) -> dict[str, Any]:
    """A raster that is given as an array, with the keys `KEYS` and perhaps "crs"."""
    if isinstance(weight, tuple) and len(weight) == len(KEYS):
        weight = dict(zip(KEYS, weight, strict=True))
    if not isinstance(weight, Mapping) or weight.keys() - {"crs"} != set(KEYS):
        given = f"the keys {list(weight)}" if isinstance(weight, Mapping) else repr(weight)
        raise InputError(
            'a raster is the path of a GeoTIFF, or {"values": rows, "origin": (x, y), '
            f'"pixel_size": size}}, not {" ".join(given.split()):.60}'
        )
    return dict(weight)


def placing(origin: Any, pixel_size: Any) -> tuple[Floats, Floats]:
    """A raster's origin, and the signed size of its pixels in x and in y."""
    size = _pair(pixel_size, "pixel size", lone=True)
    if not size.all():
        raise InputError("the raster's pixel size must not be 0")
    return _pair(origin, "origin"), size


def checked_values(values: Any, affine: Floats) -> Floats:
    """A new table of weights, which are infinite where the values are masked or NaN.

    For messages, the matrix `affine` takes (column, row, 1) to (x, y).
    """
    weights = _table(values)
    usable = (weights >= 1 / WEIGHT_RANGE) & (weights <= WEIGHT_RANGE)
    if (wrong := ~usable & (weights != np.inf)).any():
        row, column = np.unravel_index(wrong.argmax(), wrong.shape)
        centre = place_name(affine @ [column + 0.5, row + 0.5, 1])
        try:
            checked_weight(weights[row, column], f"the pixel at {centre}")
        except InputError as error:
            raise InputError(
                f"{error}. Such pixels: {wrong.sum():,}. If they are forbidden ground, mark them "
                "as having no data"
            ) from None
    if not usable.any():
        raise InputError("the raster has no pixel with data")
    return weights


def checked_grid(weight: Any) -> Grid:
    """The grid on which `values[i, j]` reaches from `origin + (j, i) * pixel_size` to the next.

    Origin and size lose their last few digits, so that all grid lines are exact.
    """
    keys = raster_keys(weight)
    origin, size = placing(keys["origin"], keys["pixel_size"])
    weights = checked_values(keys["values"], np.column_stack([np.diag(size), origin]))
    counts = np.array(weights.shape[::-1])
    weights = np.ascontiguousarray(np.flip(weights, tuple(np.flatnonzero(size[::-1] < 0))))
    weights.flags.writeable = False
    origin, size = np.minimum(origin, origin + size * counts), np.abs(size)
    for _ in range(2):  # Rounding may take the far edge past a power of two.
        quantum = quanta(origin, size, weights.shape)
        origin, size = np.rint(np.array([origin, size]) / quantum) * quantum
    grid = Grid(weights, origin, size)
    if size.min() < max(FINEST * grid.rounding, drift(grid) / _MOST_DRIFT, 1 / MAGNITUDE):
        raise InputError(
            "the raster's pixels are too small for coordinates this large: move the origin nearer"
        )
    return grid


def drift(grid: Grid) -> float:
    """More than any grid line has moved from where the user had it."""
    quantum = quanta(grid.origin, grid.size, grid.weights.shape)
    return float((quantum * np.add(grid.weights.shape[::-1], 2)).max())


def _table(values: Any) -> Floats:
    try:
        table = np.ma.asarray(values)
        if table.dtype == object:  # A document has null where there is no data.
            table = np.ma.asarray(table, float)
    except (OverflowError, TypeError, ValueError):
        table = np.ma.asarray([])
    if table.ndim == 3 and len(table) == 1:  # As rasterio reads a file with one band.
        table = table[0]
    if table.ndim != 2 or not table.size or table.dtype.kind not in "fiu":
        raise InputError(
            "the raster's values must be rows of real numbers, all of one length, not "
            + (f"an array of shape {table.shape} and type {table.dtype}" if table.size else "these")
        )
    check_pixels(*table.shape)
    weights = np.array(table.data, float)
    weights[np.ma.getmaskarray(table) | np.isnan(weights)] = np.inf
    return weights


def _pair(given: Any, what: str, *, lone: bool = False) -> Floats:
    try:
        pair = np.array(given)
    except ValueError:
        pair = np.array(None)
    shapes = [(2,), ()] if lone else [(2,)]
    if (
        pair.shape not in shapes
        or pair.dtype.kind not in "fiu"
        or not (abs(pair) < MAGNITUDE).all()
    ):
        form = "one finite number or two, for x and y" if lone else "two finite numbers (x, y)"
        raise InputError(f"the raster's {what} must be {form}, not {given!r:.60}")
    return pair * np.ones(2)
