"""The ground in every picture: grey where forbidden, brown where dear, green where cheap."""

from typing import NamedTuple

import numpy as np
import shapely

from liftedfem.model.arrays import Floats
from liftedfem.model.ground import Ground
from liftedfem.plot.style import OBSTACLE
from liftedfem.verify.ground.grid import Grid

FENCE = "#8C8C8C"
FREE, BLANK = (0.96, 0.96, 0.96), (1.0, 1.0, 1.0)
DEAR, CHEAP = (0.87, 0.72, 0.45), (0.55, 0.8, 0.76)

_FAINTEST = 0.3
"""The least share of its colour that a weight gets, if there are few."""
_FEW_WEIGHTS = 8
_VISIBLE = 0.05
"""A weight gets no entry in the key if its colour differs by less from that of weight 1."""
_FARTHEST = 0.5
"""Corners are brought into view up to this many times the network's extent away from it."""


class Backdrop(NamedTuple):
    """What lies beneath a network, in the user's coordinates.

    Attributes:
        triangles: Their corners (K, 3, 2).
        colours: Their red, green and blue (K, 3).
        borders: Segments (S, 2, 2).
        key: A colour for each label of the legend.
    """

    triangles: Floats
    colours: Floats
    borders: Floats
    key: dict[str, tuple[float, ...]]


def backdrop(ground: Ground) -> Backdrop:
    """The domain, the obstacles and the regions. Weight 1 stays blank if there is no domain."""
    ground = ground.surface
    if ground.grid is not None:
        return _over_pixels(ground, ground.grid)
    if ground.outline is None and not ground.polygons:
        return Backdrop(np.zeros((0, 3, 2)), np.zeros((0, 3)), np.zeros((0, 2, 2)), {})
    points, cells, weights = ground.triangulation
    shown = weights != 1
    if ground.outline is not None:
        shown = shapely.contains_xy(shapely.Polygon(ground.outline), *points[cells].mean(axis=1).T)
    order = np.flatnonzero(shown)[np.argsort(weights[shown])]
    cells, weights = cells[order], weights[order]
    colours = _colours(weights)
    key: dict[str, tuple[float, ...]] = {"obstacle": OBSTACLE} if np.isinf(weights).any() else {}
    weighted = np.flatnonzero(np.isfinite(weights) & (weights != 1))
    extremes = weighted[[0, -1] if len(weighted) else []]
    for k in extremes[np.abs(colours[extremes] - FREE).max(axis=1) > _VISIBLE]:
        key[f"weight {weights[k]:.3g}"] = tuple(colours[k])
    # Lines between the many weights of a mesh's cells would hide their colours.
    borders = ground.borders
    drawn = np.isinf(borders.left + borders.right) | (len(np.unique(weights)) <= _FEW_WEIGHTS)
    return Backdrop(points[cells], colours, borders.points[borders.segments[drawn]], key)


def _over_pixels(ground: Ground, grid: Grid) -> Backdrop:
    """What the domain and the obstacles forbid of a raster. Its pixels show everywhere else."""
    # The raster's corners stretch the triangulation over all of it.
    reach = [{"polygon": grid.frame, "weight": 1.0}]
    fences = Ground(np.zeros((0, 2)), ground.shapes._replace(regions=reach))
    points, cells, weights = fences.triangulation
    triangles, borders = points[cells[np.isinf(weights)]], fences.borders
    forbids = ground.obstacles or np.isinf(grid.weights).any()
    key: dict[str, tuple[float, ...]] = {"forbidden": OBSTACLE} if forbids else {}
    colours = np.tile(OBSTACLE, (len(triangles), 1))
    if ground.outline is not None:
        inside = shapely.contains_xy(shapely.Polygon(ground.outline), *triangles.mean(axis=1).T)
        colours[~inside] = BLANK
    return Backdrop(triangles, colours, borders.points[borders.segments], key)


def corners_in_view(ground: Ground, network: Floats) -> Floats:
    """The polygons' corners that are near enough to a network's points to be shown with them."""
    ground = ground.surface
    outline = np.zeros((0, 2)) if ground.outline is None else ground.outline
    corners = np.vstack([outline, *(ring for ring, _ in ground.polygons)])
    if ground.grid is not None and ground.outline is None:
        corners = np.vstack([corners, ground.grid.frame])
    if (ground.convex and not ground.polygons and ground.grid is None) or not len(network):
        return corners
    reach = _FARTHEST * np.ptp(network, axis=0).max()
    near = (corners >= network.min(axis=0) - reach) & (corners <= network.max(axis=0) + reach)
    return corners[near.all(axis=1)]


def _colours(weights: Floats) -> Floats:
    """Colours whose depth grows with the logarithm of the weight."""
    forbidden = np.isinf(weights)
    logs = np.log(np.where(forbidden, 1, weights))
    depths = np.abs(logs) / (np.abs(logs).max(initial=0) or 1)
    if len(np.unique(weights)) <= _FEW_WEIGHTS:
        depths = (logs != 0) * (_FAINTEST + (1 - _FAINTEST) * depths)
    colours = FREE + depths[:, None] * (np.where(logs[:, None] > 0, DEAR, CHEAP) - FREE)
    return np.where(forbidden[:, None], OBSTACLE, colours)
