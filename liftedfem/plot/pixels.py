"""A raster in every picture: green where it is cheap, brown where it is dear."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.plot.style import OBSTACLE
from liftedfem.verify.ground.grid import Grid

if TYPE_CHECKING:
    from matplotlib.colors import Colormap

_SHADES = ("#9FD3BF", "#F4F1DC", "#E6CC9A", "#CFA06C", "#A87B58")
"""From the least weight to the largest. All are light enough for a dark network to stand out."""
_MOST_SHOWN = 2000
"""The most pixels each way that are drawn. No picture has room for more."""


class Pixels(NamedTuple):
    """The part of a raster round a network.

    Attributes:
        weights: Rows from south to north, NaN without data.
        box: The lower left and the upper right corner.
        limits: The weights at the two ends of the colour bar, which is logarithmic.
    """

    weights: Floats
    box: Floats
    limits: tuple[float, float]


def pixels_near(grid: Grid, points: Floats, reach: float) -> Pixels:
    """The pixels within reach of the box round some points, or every few of them."""
    counts = np.array(grid.weights.shape[::-1])
    first = np.floor((points.min(axis=0) - reach - grid.origin) / grid.size).clip(0, counts - 1)
    last = np.ceil((points.max(axis=0) + reach - grid.origin) / grid.size).clip(first + 1, counts)
    shown = np.minimum(last - first, _MOST_SHOWN)
    columns, rows = (
        (first[k] + (np.arange(shown[k]) + 0.5) * (last - first)[k] / shown[k]).astype(int)
        for k in range(2)
    )
    weights = grid.weights[np.ix_(rows, columns)]
    data = weights[np.isfinite(weights)]
    low, high = (data.min(), data.max()) if len(data) else (1.0, 1.0)
    box = grid.origin + grid.size * np.array([first, last])
    limits = float(low), float(high if high > low else 2 * low)
    return Pixels(np.where(np.isinf(weights), np.nan, weights), box, limits)


def shades() -> "Colormap":
    """The colours of the weights, and of no data."""
    from matplotlib.colors import LinearSegmentedColormap

    return LinearSegmentedColormap.from_list("weight", _SHADES).with_extremes(bad=OBSTACLE)
