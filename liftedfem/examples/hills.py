"""A generated cost raster, as a planner would make it from slopes and land cover."""

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.model.costs import Branched, Cost
from liftedfem.model.problem import Problem

_SQUARE_ROOT = Branched(0.5)
_WIDTH, _HEIGHT = 12_000.0, 8_000.0
_SLOPES, _WEIGHTS = (0.04, 0.08, 0.14), (1.0, 1.5, 2.5, 4.0)
"""The limits between the classes of slope, and the weight of each class."""
_CORRIDOR = 0.6
"""The weight beside a road, where the right of way exists already."""


def pipeline(cost: Cost = _SQUARE_ROOT, pixel_size: float = 50.0) -> Problem:
    """A pipeline to six villages, over a raster of slopes with a lake and a road."""
    villages = [(1300, 7000, 1), (5200, 7300, 1), (10_900, 6900, 3), (11_200, 3900, 2)]
    villages += [(7300, 4700, 2), (9600, 600, 1)]
    return Problem(
        [(200, 2100, sum(demand for *_, demand in villages))],
        villages,
        cost,
        weight={"values": _weights(pixel_size), "origin": (0, 0), "pixel_size": pixel_size},
    )


def _weights(pixel_size: float) -> Floats:
    """The rows from south to north, with NaN in the lake."""
    x, y = np.meshgrid(
        *(np.arange(0, end, pixel_size) + pixel_size / 2 for end in (_WIDTH, _HEIGHT))
    )
    # The legacy generator is the one whose numbers numpy promises to keep.
    hills = np.random.RandomState(3).uniform((0, 0, 300, 30), (_WIDTH, _HEIGHT, 900, 130), (45, 4))
    heights = sum(
        top * np.exp(-((x - east) ** 2 + (y - north) ** 2) / radius**2)
        for east, north, radius, top in hills
    )
    slopes = np.hypot(*np.gradient(heights, pixel_size))
    weights = np.take(_WEIGHTS, np.digitize(slopes, _SLOPES))
    weights[np.abs(y - 1700 - 0.1 * x - 350 * np.sin(x / 1300)) < 80] = _CORRIDOR
    across, along = (y - 4700 - 250 * np.sin(x / 500)) / 650, (x - 3600) / 2000
    weights[np.hypot(across, along) < 1] = np.nan
    return weights
