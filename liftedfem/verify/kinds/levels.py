"""Line measures, and hulls with too many terminals for a potential each."""

import math

import numpy as np

from ..exact import EPS, orientation
from ..measure import NO_MASS, Measure, norm
from ..mesh import RANGE, Mesh
from ..reading import Array, numbers, require, rows
from .bound import normalised
from .potentials import Calibration, runs

MAX_LEVELS = 200


def by_level(
    measure: Measure, mesh: Mesh, anchors: Array, potentials: Array, levels: Array
) -> Calibration:
    """The calibration with one potential per level of the mass that the boundary has given."""
    levels = numbers(levels, "the levels", RANGE * measure.total).ravel()
    require(1 < len(levels) <= MAX_LEVELS, f"there should be between 2 and {MAX_LEVELS} levels")
    heights = np.diff(levels)
    splits = runs(np.eye(len(levels)))
    masses = splits @ levels
    prices = measure.tau(masses) / measure.unit_price
    require(heights.min() > 0 and prices.min() > 0, "the levels do not increase")
    w, scale = normalised(rows(potentials, len(levels), "the potentials"))
    x, slopes = mesh.points[mesh.boundary], np.diff(w[mesh.boundary]) / heights

    # The mass at each node of the boundary, then that along the edge which follows it.
    steps = np.zeros((len(x), 2))
    nodes = mesh.find(anchors, mesh.boundary)
    np.add.at(steps[:, 0], nodes, measure.masses)
    retreat = mesh.retreat(x)
    detours = measure.detours(norm(x[nodes] - measure.points) + retreat)
    for *corners, mass in measure.lines:
        ends = np.reshape(corners, (2, 2))
        ends = ends if orientation(mesh.centre, ends[:1], ends[1:])[0] > 0 else ends[::-1]
        i, j = mesh.find(ends, mesh.boundary)
        path = (i + np.arange((j - i) % len(x) + 1)) % len(x)
        along = np.append(0, np.cumsum(norm(np.diff(x[path], axis=0))))
        along /= along[-1]
        drift = norm(x[path] - ends[0] - np.outer(along, ends[1] - ends[0])).max()
        require(drift <= measure.near(1e-8, 64), "a line leaves the boundary of the mesh")
        steps[path[:-1], 1] += mass * np.diff(along)
        # To these potentials, a unit of mass is worth no more than in the thinnest layer.
        detours += abs(mass) * (measure.cost(heights) / heights).max() * (drift + retreat)

    # Each layer's slope is integrated against the mass that each step has in that layer.
    image = np.append(0, np.cumsum(steps))
    image -= image.min()
    k = np.flatnonzero(np.diff(image))
    before, after = image[k, None], image[k + 1, None]
    low, high = (u.clip(levels[:-1], levels[1:]) for u in (before, after))
    place = (((low + high) / 2 - before) / (after - before)).clip(0, 1)
    start, end = slopes[k // 2], slopes[(k + 1) // 2 % len(x)]
    terms = (high - low) * (start + place * (end - start))
    error = 4 * len(k) * (4 * len(x) * EPS + NO_MASS) * measure.total * np.abs(slopes).max()
    value = math.fsum(terms.ravel()) - error
    unit = mesh.unit * measure.unit_price
    return Calibration(mesh, value, unit, detours, scale / unit, w, masses, splits.T / prices)
