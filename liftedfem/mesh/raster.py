"""A start mesh on a raster: right triangles that reach the pixels only near a given network.

They halve the squares of a graded quadtree on the grid, so bisection keeps them aligned with it.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import shapely
from scipy import ndimage
from scipy.spatial import KDTree

from liftedfem.mesh.start import delaunay
from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.model.raster import Raster

_STEPS, _MOST_PARTS = 128, 1_000_000
"""Large pixels are divided until so many span the terminals, or there are so many in all."""
_TOP_SQUARES = 8
"""At least so many of the largest squares span the raster."""
_FAN, _GRADE, _ALONG = 0.5, 0.5, 0.12
"""A square's largest side: over its distance from a terminal, and from the network plus a share of
the length of a branch."""
_TOLERATED, _ON_NETWORK, _NEAR = 5.0, 0.15, 0.1
"""A square may lose this multiple of the gap, since paths too prefer its cheap pixels. On the
network it may lose only that share of it, which grows over this share of the length of a branch."""
_INSIDE, _OUTSIDE = 0.15, 8.0
"""A branch of length L gains nothing from ground at a distance h that seems cheaper by a share of
8 (h / L)². The factor is less inside the network's hull, where other topologies compete."""
_STRICTER, _STRICTER_LEVELS = 0.5, 3
"""Larger squares are cheap to split, so each next level tolerates that share of the last."""
_BARRIER = 1.5
"""A square's arithmetic mean counts once it is this many times the harmonic one."""
_THRESHOLDS = 1.25 ** np.arange(30)
"""The least urgency of a square that is split. They are tried in turn until the mesh fits."""
_CELLS_PER_SPLIT = 8
_CLEARANCE = 0.4
"""The nodes of the grid keep this share of a pixel away from the borders of polygons."""


def raster_mesh(
    ground: Raster, segments: Floats, gap: float, most_cells: float, check: Callable[[], None]
) -> tuple[Floats, Ints]:
    """The nodes, in the user's coordinates, and the cells of a mesh that covers the whole raster.

    Args:
        ground: The raster. The mesh also follows the borders of its domain and obstacles.
        segments: The edges (E, 2, 2) of a good network.
        gap: The gap that is to be proven.
        most_cells: Beyond so many, the least urgent squares are left whole.
        check: Is called between the steps, and may raise.
    """
    grid, (weights, size) = ground.grid, divided(ground, _STEPS, _MOST_PARTS)
    shape = np.array(weights.shape)
    levels = max(int(np.log2(shape.max() / _TOP_SQUARES)), 1)
    # A ring of squares beyond the edge leaves room for polygons that reach it.
    top, ring = 2**levels, int(ground.fences is not None)
    padding = [(ring * top, ring * top + -count % top) for count in shape]
    weights = np.pad(weights.astype(np.float32), padding, constant_values=np.inf)

    def on_grid(points: Floats) -> Floats:
        return (points - grid.origin) / size + ring * top

    walls: Floats = np.empty((0, 2, 2))
    if ground.fences is not None:
        borders = ground.fences.borders
        box = top - 1, top - 1, shape[1] + top + 1, shape[0] + top + 1
        walls = _cut(on_grid(borders.points[borders.segments]), box)
    terminals, network = on_grid(ground.terminals), on_grid(segments)
    most_splits = int(most_cells / _CELLS_PER_SPLIT) + 1
    urgencies = _urgencies(_losses(weights, levels), terminals, network, gap, most_splits)
    column, row = (walls.reshape(-1, 2) // 2).astype(int).T
    urgencies[0][row, column] = np.inf
    for threshold in _THRESHOLDS:
        check()
        nodes = _nodes(_graded([urgency > threshold for urgency in urgencies]))
        if 2 * len(nodes) <= most_cells:
            break
    # Terminals often lie at the centres of pixels.
    centres = np.unique(np.floor(terminals).clip(0, np.array(weights.shape[::-1]) - 1), axis=0)
    points, cells = _triangulated(np.vstack([centres + 0.5, nodes]), walls)
    check()
    points -= ring * top
    # Cells beyond the edge prove nothing.
    corners = points[cells]
    cells = cells[((corners.max(axis=1) > 0) & (corners.min(axis=1) < shape[::-1])).all(axis=1)]
    used, cells = np.unique(cells, return_inverse=True)
    return ground.snapped(grid.origin + size * points[used]), cells.reshape(-1, 3)


def divided(ground: Raster, steps: int, most: int) -> tuple[Floats, Floats]:
    """The weights and the size of equal parts of the pixels, made by halving their sides.

    That goes on while at most `steps` parts span the terminals, and there are at most `most`.
    """
    grid, extent = ground.grid, np.ptp(ground.terminals, axis=0).max()
    side = max(extent / steps, np.sqrt(grid.weights.size * grid.size.prod() / most))
    halvings = np.log2(grid.size / side).clip(0, np.log2(max(most / grid.weights.size, 1)))
    parts = 2 ** halvings.astype(int)
    return grid.weights.repeat(parts[0], axis=1).repeat(parts[1], axis=0), grid.size / parts


def _urgencies(
    losses: list[Floats], terminals: Floats, network: Floats, gap: float, most: int
) -> list[Floats]:
    """For the squares of 2, 4, … pixels, the loss of each over what is tolerated at its place.

    All places are in pixels. Of each size, at most the `most` urgent squares are looked into, if
    their urgency exceeds 1. The squares within all others get 0.
    """
    length = np.linalg.norm(network[:, 0] - network[:, 1], axis=1).sum()
    branch = max(length, np.ptp(terminals, axis=0).max()) / (len(terminals) - 1)
    samples = np.vstack([terminals, _cut(network)[:, 0]])
    hull = shapely.multipoints(samples).convex_hull
    to_network, to_terminals, urgencies = KDTree(samples), KDTree(terminals), list[Floats]()
    wanted = np.ones(losses[-1].shape, bool)
    for level in reversed(range(len(losses))):
        wanted &= losses[level] >= 0
        half, urgency = 2**level, np.zeros(wanted.shape, np.float32)
        centres = (2 * np.argwhere(wanted)[:, ::-1] + 1.0) * half
        away = (to_network.query(centres, eps=0.1)[0] - half).clip(0) / branch
        beyond = (shapely.distance(hull, shapely.points(centres)) - half).clip(0) / branch
        tolerated = _TOLERATED * gap * np.minimum(1, _ON_NETWORK + away / _NEAR)
        tolerated += _INSIDE * away**2 + _OUTSIDE * beyond**2
        tolerated *= _STRICTER ** min(level, _STRICTER_LEVELS)
        large = 2 * half > _FAN * (to_terminals.query(centres)[0] - half)
        large |= 2 * half > (_GRADE * away + _ALONG) * branch
        urgency[wanted] = found = np.where(large, np.inf, losses[level][wanted] / tolerated)
        urgencies.insert(0, urgency)
        split = (urgency > 1) & (urgency >= np.sort(found)[-most:].min(initial=np.inf))
        wanted = split.repeat(2, axis=0).repeat(2, axis=1)
    return urgencies


def _losses(weights: Floats, levels: int) -> list[Floats]:
    """For the squares of 2, 4, … pixels, the share by which the least weight understates a path.

    Among scattered dear pixels a path pays about the harmonic mean. A far greater arithmetic mean
    tells of a barrier. A square without any data gets −1.
    """
    least, mean, slowness, losses = weights, weights, 1 / weights, []
    for _ in range(levels):
        least, mean = _coarser(least, np.minimum), _coarser(mean, np.add) / 4
        slowness = _coarser(slowness, np.add) / 4
        shares = np.where(slowness > 0, least, 0) * np.minimum(slowness, _BARRIER / mean)
        losses.append(np.where(slowness > 0, (1 - shares).clip(0), -1))
    return losses


def _coarser(values: np.ndarray, combine: np.ufunc) -> np.ndarray:
    """One value for each block of two by two."""
    rows = combine(values[::2], values[1::2])
    return combine(rows[:, ::2], rows[:, 1::2])


def _graded(splits: list[Bools]) -> list[Bools]:
    """With more squares split, so that neighbours differ by one level at most."""
    for fine, coarse in pairwise(splits):
        coarse |= _coarser(ndimage.binary_dilation(fine), np.logical_or)
    return splits


def _nodes(splits: list[Bools]) -> Floats:
    """The corners of all squares, and the centres of those beside smaller ones."""
    top = 2 ** len(splits)
    used = np.zeros(top * np.array(splits[-1].shape) + 1, bool)
    used[::top, ::top] = True
    for level, split in enumerate(splits):
        nodes = used[:: 2**level, :: 2**level]
        nodes[1::2, 1::2] |= ndimage.binary_dilation(split)
        for sides in (nodes[:-1:2, 1::2], nodes[2::2, 1::2], nodes[1::2, :-1:2], nodes[1::2, 2::2]):
            sides |= split
    return np.argwhere(used)[:, ::-1].astype(float)


def _cut(segments: Floats, box: tuple[int, int, int, int] | None = None) -> Floats:
    """The parts of segments in a box, in pieces that are no longer than a pixel."""
    lines = shapely.linestrings(segments)
    lines = shapely.clip_by_rect(lines, *box) if box else lines
    lines = shapely.get_parts(shapely.segmentize(lines, 1.0))
    points, line = shapely.get_coordinates(lines, return_index=True)
    return np.stack([points[:-1], points[1:]], axis=1)[line[:-1] == line[1:]]


def _triangulated(nodes: Floats, walls: Floats) -> tuple[Floats, Ints]:
    """The Delaunay triangulation of a box of nodes, less those near walls, that follows the walls.

    The sides of a graded quadtree's squares are among its edges, as no other node is near them.
    """
    if len(walls):
        near = shapely.STRtree(shapely.linestrings(walls))
        crowded = near.query(shapely.points(nodes), "dwithin", _CLEARANCE)[0]
        nodes = np.delete(nodes, crowded, axis=0)
    ends, segments = np.unique(walls.reshape(-1, 2), axis=0, return_inverse=True)
    box = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * nodes[-1]
    corners = len(ends) + np.argmax((nodes == box[:, None]).all(axis=2), axis=1)
    frame = np.column_stack([corners, np.roll(corners, -1)])
    return delaunay(np.vstack([ends, nodes]), np.vstack([segments.reshape(-1, 2), frame]), 0, 0, 0)
