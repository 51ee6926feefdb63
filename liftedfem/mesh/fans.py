"""A start mesh whose edges are rays from the terminals.

Near its terminal a potential is a cone. On cells that span an angle δ as seen from the tip, its
interpolant is too steep by O(δ) in general, but by only δ²/8 if the cells lie between rays.
"""

import numpy as np
from scipy.spatial import KDTree

from liftedfem.mesh import triangulate
from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.hull import cross
from liftedfem.verify.ground.boxes import ranges


def fan_mesh(rim: Floats, inner: Floats, rays: int, step: float) -> tuple[Floats, Ints]:
    """Fill each site's Voronoi region with rays.

    Args:
        rim: The sites on the hull, counter-clockwise.
        inner: The other sites.
        rays: How many rays make a full turn.
        step: The largest distance between neighbouring nodes of a ray.

    Returns:
        The nodes, and the cells. The sites are among the nodes, to the last digit.
    """
    sides = np.roll(rim, -1, axis=0) - rim
    pieces = 2 * np.ceil(np.hypot(*sides.T) / (2 * step)).astype(np.int64)
    side, place = ranges(0 * pieces, pieces)
    polygon = rim[side] + (place / pieces[side])[:, None] * sides[side]
    sites = np.vstack([rim, inner])
    tips = np.append(np.flatnonzero(place == 0), len(polygon) + np.arange(len(inner)))

    site, directions = _directions(sides, len(inner), rays)
    # A ray stops short of its region's end by half the distance to its neighbours there.
    lengths = reaches(sites, site, directions, rim) * (1 - np.pi / rays)
    pieces = np.ceil(lengths / step).astype(np.int64)
    ray, place = ranges(0 * pieces, pieces)
    radii = lengths[ray] * (place + 1) / pieces[ray]
    points = sites[site[ray]] + radii[:, None] * directions[ray]
    heads = len(polygon) + len(inner) + np.arange(len(points))
    segments = np.column_stack([np.where(place > 0, heads - 1, tips[site[ray]]), heads])
    return triangulate(polygon, np.vstack([inner, points]), np.inf, segments)


def _directions(sides: Floats, inner: int, rays: int) -> tuple[Ints, Floats]:
    """The site and the direction of each ray. Those of the rim divide the hull's angle evenly."""
    first = np.arctan2(sides[:, 1], sides[:, 0])
    opening = (np.roll(first, 1) + np.pi - first) % (2 * np.pi)
    wedges = np.ceil(opening * rays / (2 * np.pi) - 1e-6).clip(1).astype(np.int64)
    counts = np.append(wedges - 1, np.full(inner, rays))
    site, place = ranges(0 * counts, counts)
    steps = np.append(opening / wedges, np.full(inner, 2 * np.pi / rays))
    angles = np.pad(first, (0, inner))[site] + (place + 1) * steps[site]
    return site, np.column_stack([np.cos(angles), np.sin(angles)])


def reaches(places: Floats, site: Ints, directions: Floats, frame: Floats) -> Floats:
    """How far each ray from a place gets before it is nearer to another, or leaves the frame."""
    starts, sides = places[site], np.roll(frame, -1, axis=0) - frame
    rooms, speeds = cross(frame - starts[:, None], sides), cross(directions[:, None], sides)
    lengths = np.divide(rooms, speeds, out=np.full_like(rooms, np.inf), where=speeds > 0).min(1)
    tree, ray = KDTree(places), np.arange(len(site))
    while len(ray):
        offsets = places[tree.query(starts[ray] + lengths[ray, None] * directions[ray])[1]]
        offsets -= starts[ray]
        halves, speeds = (offsets**2).sum(axis=1) / 2, (offsets * directions[ray]).sum(axis=1)
        shorter = halves < (1 - 1e-6) * speeds * lengths[ray]
        ray = ray[shorter]
        lengths[ray] = halves[shorter] / speeds[shorter]
    return lengths
