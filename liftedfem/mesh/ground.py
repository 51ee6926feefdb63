"""A start mesh that follows the ground's borders, with fans at terminals and at corners.

Behind a corner a potential is a cone, as it is round a terminal, and needs cells between rays.
"""

from collections.abc import Callable

import numpy as np
import shapely
from scipy.spatial import KDTree

from liftedfem.mesh.fans import reaches
from liftedfem.mesh.ground_lines import (
    Lines,
    fan_directions,
    ground_lines,
    least,
    pairs_within,
    widened,
)
from liftedfem.mesh.obstacles import nearer_obstacles
from liftedfem.mesh.start import delaunay
from liftedfem.model.arrays import Floats, Ints, components
from liftedfem.model.ground import Ground
from liftedfem.model.hull import enclosing_polygon
from liftedfem.model.raster import Raster
from liftedfem.model.units import UnitProblem
from liftedfem.verify.ground.cells import IdealMesh

Spacing = Callable[[Ints, Floats], Floats]
"""The distance between nodes along the rays of some sites, at some distances from them."""

_FRAME_SIDES = 8
_MARGIN = 0.1
"""The frame keeps this share of the ground's extent away from it, or more if cells are large."""

_GROWTH = 0.25
"""How fast the cells at corners grow with the distance from the terminals."""

_CLEARANCE = 0.45
"""A ray's node keeps this share of the distance between nodes away from any line."""

_NEEDLE, _CROWD = 0.2, 6
"""A ray's node keeps this share of that distance from other rays', of which so many are tried."""

_SHORTEST_PIECE = 0.4
"""The least length of a ray's last piece, as a share of the spacing."""

_FINEST = 1e-3
"""No cell is made smaller than this share of the step, unless a terminal needs it."""

_SMALLEST_ANGLE = 0.3
"""Cells are split if they have an angle below this share of that between two rays."""

_BLUR = 1000
"""Cells are kept even on forbidden ground if a side is shorter than this many roundings."""

_NARROWEST = 1e-6
"""Gaps between obstacles are made this wide at unit size, or wider than such a side."""

_TWINS = 16
"""Terminals that are only so many last digits apart share a node, which the verifier allows."""


def has_borders(ground: Ground) -> bool:
    """Whether a mesh has any lines to follow. A convex domain changes no optimum."""
    return bool(ground.polygons) or not ground.convex or isinstance(ground, Raster)


def ground_mesh(
    unit: UnitProblem,
    rays: int,
    step: float,
    ring: float = 1.0,
    fanned: Ints | None = None,
    network: Floats | None = None,
    check: Callable[[], None] = lambda: None,
) -> tuple[Floats, Ints, Floats]:
    """Cells that cover all ground that a network could use.

    Args:
        unit: The problem.
        rays: How many rays make a full turn.
        step: The distance between neighbouring nodes of a ray near the terminals, at unit size.
        ring: A ray's first node lies at most so many times as far as the nearest other site.
        fanned: The terminals that are to be nodes with rays, if not all.
        network: Segments (E, 2, 2) at unit size. Of very many obstacles, the nearer ones count.
        check: Is called between the steps, and may raise.

    Returns:
        The nodes in the user's coordinates, of which the first are those terminals to the last
        digit, less any twins of earlier ones; the cells, counter-clockwise; and their weights.
    """
    whole = unit.problem.ground
    ground = whole if network is None else nearer_obstacles(whole, unit.to_user(network))
    ground = _without_twins(_thinned(ground, fanned))
    corners, count = unit.to_unit(ground.corners), len(ground.terminals)
    lines = Lines(corners[:count], np.zeros((0, 2), np.int64), np.arange(count))
    cleared: Ints = np.arange(0)
    if has_borders(ground):
        width = max(_NARROWEST * unit.length, 2 * _BLUR * ground.rounding)
        moved = unit.to_unit(widened(ground.borders, count, width))
        lines, cleared = ground_lines(ground.borders, moved, count, rays, step)
    enclosed = np.vstack([lines.points, corners, unit.to_unit(whole.corners)])
    margin = max(step, _MARGIN * np.ptp(enclosed, axis=0).max())
    frame = enclosing_polygon(enclosed, _FRAME_SIDES, margin)
    rim = len(lines.points) + np.arange(len(frame))
    segments = np.vstack([lines.segments, np.column_stack([rim, np.roll(rim, -1)])])
    lines = Lines(np.vstack([lines.points, frame]), segments, lines.sites)

    check()
    lines, spacing = _spacing(lines, count, rays, step, ring)
    check()
    nodes, spokes = _rays(lines, spacing, rays, frame)
    check()
    points, segments = _subdivided(lines._replace(points=np.vstack([lines.points, nodes])), spacing)
    angle = _SMALLEST_ANGLE * 2 * np.pi / rays
    points, cells = delaunay(
        points, np.vstack([segments, spokes]), angle, _FINEST * step, len(points)
    )

    check()
    points = unit.to_user(points)
    points[:count] = ground.terminals
    if not has_borders(ground):
        return points, cells, np.ones(len(cells))
    return _usable(ground, points, cells, cleared)


def _thinned(ground: Ground, wanted: Ints | None) -> Ground:
    """The same ground with some terminals only, and those that a mesh could not cover otherwise."""
    places = ground.terminals
    if wanted is None or len(wanted) == len(places):
        return ground
    if has_borders(ground):
        borders = shapely.linestrings(ground.borders.points[ground.borders.segments])
        tree, near = shapely.STRtree(borders), _BLUR * ground.rounding
        at_border = tree.query(shapely.points(places), "dwithin", near)[0]
        wanted = np.concatenate([wanted, at_border, np.unique(ground.parts, return_index=True)[1]])
    return type(ground)(places[np.unique(wanted)], ground.shapes)


def _without_twins(ground: Ground) -> Ground:
    """The same ground, less the terminals that a tiny straight detour takes to an earlier one."""
    places = ground.terminals
    reach = _TWINS * np.spacing(np.abs(places).max())
    first, second = KDTree(places).query_pairs(reach, output_type="ndarray").T
    twins = second[np.isfinite(ground.lengths(places[first], places[second]))] if len(first) else []
    return type(ground)(np.delete(places, twins, axis=0), ground.shapes) if len(twins) else ground


def _usable(
    ground: Ground, points: Floats, cells: Ints, cleared: Ints
) -> tuple[Floats, Ints, Floats]:
    """The mesh without forbidden ground, and without free ground that no terminal lies on."""
    weights, count = IdealMesh(ground.borders, points, cells).least_weights(), len(ground.terminals)
    # Beside such cells the verifier could not tell that a hole's rim lies on forbidden ground.
    sides = np.linalg.norm(points[cells] - points[np.roll(cells, 1, axis=1)], axis=2)
    delicate = np.isin(cells, cleared).any(axis=1) | (sides.min(axis=1) < _BLUR * ground.rounding)
    weights[delicate & np.isinf(weights)] = weights[np.isfinite(weights)].max()
    cells, weights = cells[np.isfinite(weights)], weights[np.isfinite(weights)]
    parts = components(len(points), cells)
    reached = np.isin(parts[cells[:, 0]], parts[:count])
    used = np.union1d(np.arange(count), cells[reached])
    return points[used], np.searchsorted(used, cells[reached]), weights[reached]


def _spacing(
    lines: Lines, count: int, rays: int, step: float, ring: float
) -> tuple[Lines, Spacing]:
    """The lines without the fans that would be too fine, and the spacing of the others.

    It starts at a site's distance from anything else, doubles with each ring up to the step, and
    far away makes the cells as long as they are wide.
    """
    places = lines.points[lines.sites]
    steps = np.maximum(step, _GROWTH * KDTree(places[:count]).query(places)[0])
    site, segment, gaps = pairs_within(lines, places, steps * (1 + _SHORTEST_PIECE))
    other = (lines.segments[segment] != lines.sites[site, None]).all(axis=1)
    first = least(site[other], gaps[other] / (1 + _SHORTEST_PIECE), steps)
    first = np.minimum(first, ring * KDTree(places).query(places, [2])[0][:, 0])
    kept = (lines.sites < count) | (first >= _FINEST * step)
    first, steps = first[kept], steps[kept]

    def spacing(site: Ints, radii: Floats) -> Floats:
        widest = np.maximum(steps[site], radii * 2 * np.pi / rays)
        return np.minimum(np.maximum(first[site], radii), widest)

    return lines._replace(sites=lines.sites[kept]), spacing


def _rays(lines: Lines, spacing: Spacing, rays: int, frame: Floats) -> tuple[Floats, Ints]:
    """Nodes on rays that fill each site's Voronoi region, and the edges between them.

    The nodes are numbered after those of the lines, and both keep clear of the lines.
    """
    site, directions, _ = fan_directions(lines, lines.sites, rays)
    places = lines.points[lines.sites]
    # A ray stops short of its region's end by half the distance to its neighbours there.
    lengths = reaches(places, site, directions, frame) * (1 - np.pi / rays)
    ray, radii, tails = np.arange(len(site)), np.zeros(len(site)), lines.sites[site]
    rings, count = [], len(lines.points)
    while len(ray):
        steps = spacing(site[ray], radii)
        last = radii + steps * (1 + _SHORTEST_PIECE) >= lengths[ray]
        radii, heads = np.where(last, lengths[ray], radii + steps), count + np.arange(len(ray))
        rings.append((ray, radii, tails, np.minimum(steps, radii * 2 * np.pi / rays)))
        count += len(ray)
        ray, radii, tails = ray[~last], radii[~last], heads[~last]
    ray, radii, tails, sizes = map(np.concatenate, zip(*rings, strict=True))
    nodes = places[site[ray]] + radii[:, None] * directions[ray]

    tree = shapely.STRtree(shapely.linestrings(lines.points[lines.segments]))

    def clear(shapes: np.ndarray) -> np.ndarray:
        gaps = tree.query_nearest(shapes, return_distance=True, all_matches=False)[1]
        return gaps > _CLEARANCE * sizes

    edges = np.column_stack([tails, np.arange(len(lines.points), count)])
    # Two close sites have rays that run side by side, and would enclose needles. One gives way.
    gaps, others = KDTree(nodes).query(nodes, _CROWD)
    crowded = (gaps < _NEEDLE * sizes[:, None]) & (others < np.arange(len(nodes))[:, None])
    free = clear(shapely.points(nodes)) & ~crowded.any(axis=1)
    kept = np.append(np.ones(len(lines.points), bool), free)
    straight = clear(shapely.linestrings(np.vstack([lines.points, nodes])[edges]))
    edges = edges[kept[edges].all(axis=1) & (straight | (tails < len(lines.points)))]
    return nodes[kept[len(lines.points) :]], (np.cumsum(kept) - 1)[edges]


def _subdivided(lines: Lines, spacing: Spacing) -> tuple[Floats, Ints]:
    """The points and segments, once these are bisected down to the nearest site's spacing."""
    points, segments, sites = lines
    tree, done = KDTree(points[sites]), []
    while len(segments):
        tails, heads = points[segments.T]
        middles = (tails + heads) / 2
        radii, site = tree.query(middles)
        long = np.hypot(*(heads - tails).T) > (1 + _SHORTEST_PIECE) * 1.01 * spacing(site, radii)
        done.append(segments[~long])
        (tail, head), new = segments[long].T, len(points) + np.arange(long.sum())
        points = np.vstack([points, middles[long]])
        segments = np.column_stack([tail, new, new, head]).reshape(-1, 2)
    return points, np.vstack(done)
