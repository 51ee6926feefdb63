"""A raster's weights on square pixels in another plane, each taken at its centre."""

import math

import numpy as np
from scipy.interpolate import RectBivariateSpline

from liftedfem.io.reference import Move
from liftedfem.model.arrays import Floats
from liftedfem.model.errors import InputError
from liftedfem.model.raster_grid import MOST_PIXELS

_FINER = 1.5
"""The new pixels are this much smaller. From √2 on, a wall of one pixel stays closed."""
_CONTROLS = 33
"""The change of coordinates is computed at this many points each way, and splined in between."""
_MOST_STEPS = 100
_EXACT, _USABLE = 1e-6, 0.1
"""In pixels: the miss at which the inversion stops, and the largest with which it may end."""
_BLOCK = 2**20
_WARP = "crop it to the site, or warp it to a fair projection in a GIS"


def lattice(low: Floats, high: Floats) -> Floats:
    """The control points of a rectangle, as (x, y, 2)."""
    return np.stack(np.meshgrid(*np.linspace(low, high, _CONTROLS).T, indexing="ij"), axis=2)


def resampled(weights: Floats, place: Move, terminals: Floats) -> tuple[Floats, Floats, float]:
    """The new weights, their south-western corner and their pixel size.

    Args:
        weights: The old pixels.
        place: Takes rows (column, row) to the new plane.
        terminals: Rows (x, y) in that plane. They stay on data, or off it, as they were.
    """
    controls = lattice(np.zeros(2), np.array(weights.shape[::-1]))
    images = place(controls.reshape(-1, 2)).reshape(controls.shape)
    size = _pixel_size(images, controls[1, 1])
    origin = images.min(axis=(0, 1)) - size
    counts = np.ceil((images.max(axis=(0, 1)) - origin) / size).astype(int) + 1
    if counts.prod(dtype=float) > MOST_PIXELS:
        raise InputError(f"resampled, it would have more than {MOST_PIXELS:,} pixels: {_WARP}")

    nodes = lattice(np.zeros(2), counts)
    sources = _inverted(place, origin + size * nodes.reshape(-1, 2), controls, images)
    splines = [
        RectBivariateSpline(nodes[:, 0, 0], nodes[0, :, 1], x.reshape(nodes.shape[:2]))
        for x in sources.T
    ]
    padded = np.pad(weights, 1, constant_values=np.inf)

    def sampled(x: Floats, y: Floats, *, grid: bool) -> Floats:
        columns, rows = (np.floor(spline(x, y, grid=grid)).astype(int) + 1 for spline in splines)
        return padded[rows.clip(0, len(padded) - 1), columns.clip(0, padded.shape[1] - 1)]

    xs, ys = (np.arange(count) + 0.5 for count in counts)
    strips = np.array_split(ys, min(len(ys), 1 + counts.prod() // _BLOCK))
    values = np.vstack([sampled(xs, strip, grid=True).T for strip in strips])

    sites = (terminals - origin) / size
    sites = sites[((sites >= 0) & (sites < counts)).all(axis=1)]
    (columns, rows), own = sites.astype(int).T, sampled(sites[:, 0], sites[:, 1], grid=False)
    changed = np.isinf(own) != np.isinf(values[rows, columns])
    values[rows[changed], columns[changed]] = own[changed]
    return values, origin, size


def _pixel_size(images: Floats, steps: Floats) -> float:
    """A size of two digits, given the new places of controls that are `steps` old pixels apart."""
    sides = np.diff(images, axis=0)[:, 1:] / steps[0], np.diff(images, axis=1)[1:] / steps[1]
    size = np.linalg.svd(np.stack(sides, axis=2), compute_uv=False).min() / _FINER
    if not size > 0:
        raise InputError(f"its pixels have no area in the terminals' plane: {_WARP}")
    scale = 10.0 ** (1 - math.floor(math.log10(size)))
    return math.floor(size * scale) / scale


def _inverted(place: Move, targets: Floats, controls: Floats, images: Floats) -> Floats:
    """The points that `place` takes to the targets, by Newton's method with one mean Jacobian."""
    controls, images = controls.reshape(-1, 2), images.reshape(-1, 2)
    middle, centre = controls.mean(axis=0), images.mean(axis=0)
    inverse = np.linalg.lstsq(images - centre, controls - middle, rcond=None)[0]
    points = middle + (targets - centre) @ inverse
    for _ in range(_MOST_STEPS):
        step = (targets - place(points)) @ inverse
        points += step
        if np.abs(step).max() <= _EXACT:
            break
    if not np.abs(step).max() <= _USABLE:
        raise InputError(f"it is bent too much in the terminals' plane: {_WARP}")
    return points
