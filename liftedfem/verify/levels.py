"""Line measures, and hulls with too many terminals for a potential each."""

import math
from typing import Any

import numpy as np

from .measure import AGREEMENT, EPS, NO_MASS, Array, Measure, cross, norm, require, rows
from .mesh import Mesh
from .potentials import Calibration, runs


def by_level(
    measure: Measure, mesh: Mesh, anchors: Array, potentials: Array, levels: Array
) -> Calibration:
    """The calibration with one potential per level of the mass that the boundary has given."""
    levels = rows(np.reshape(levels, (-1, 1)), 1, "the levels")[:, 0]
    require(1 < len(levels) <= 500, "there should be between 2 and 500 levels")
    heights = np.diff(levels)
    splits = runs(np.eye(len(levels)))
    masses = splits @ levels
    prices = measure.tau(masses)
    require(heights.min() > 0 and prices.min() > 0, "the levels do not increase")
    w = rows(potentials, len(levels), "the potentials")
    x, slopes = mesh.points[mesh.boundary], np.diff(w[mesh.boundary]) / heights

    # The mass at each node of the boundary, then that along the edge which follows it.
    steps = np.zeros((len(x), 2))
    nodes = mesh.find(anchors, mesh.boundary)
    np.add.at(steps[:, 0], nodes, measure.masses)
    retreat = mesh.retreat(x)
    detours = measure.cost(np.abs(measure.masses)) @ (norm(x[nodes] - measure.points) + retreat)
    for *corners, mass in measure.lines:
        ends = np.reshape(corners, (2, 2))
        ends = ends if cross(*(ends - mesh.centre)) > 0 else ends[::-1]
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
    return Calibration(mesh, w, masses, splits.T / prices, 0.0, value, detours)


def gathering_cost(problem: Measure, served: Measure, stated: dict[str, Any]) -> float:
    """The cost of gathering equal pieces of the lines at the points that the network serves."""
    pieces, lines = stated["pieces"], problem.lines
    require(type(pieces) is int and 0 < pieces * len(lines) <= 10**5, "the pieces are not valid")
    along = (np.arange(pieces)[:, None, None] + 0.5) / pieces
    middles = (lines[:, :2] + along * (lines[:, 2:4] - lines[:, :2])).reshape(-1, 2)
    points = np.vstack([middles, problem.points, served.points])
    masses = np.concatenate([np.tile(lines[:, 4] / pieces, pieces), problem.masses, -served.masses])
    reach = problem.near(1e-12, 8)
    require(
        [abs(masses[norm(points - x) <= reach].sum()) <= NO_MASS * problem.total for x in points],
        "the quantisation's masses are not those of the line measures",
    )
    # The flow grows evenly towards a middle, and midpoints overestimate the mean of a concave τ.
    flows = np.outer(np.abs(lines[:, 4]) / (2 * pieces), (np.arange(4096) + 0.5) / 4096)
    needed = norm(lines[:, 2:4] - lines[:, :2]) @ problem.cost(flows).mean(axis=1)
    gathering = float(stated["gathering_cost"])
    require(needed * (1 - AGREEMENT) <= gathering < math.inf, "the gathering cost is too low")
    return gathering
