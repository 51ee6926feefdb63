"""The lines that a mesh of the ground follows: its borders, less what would leave slivers.

A terminal very near a border would need cells as small as its distance. But a cell may lie across
a border if it takes its least weight. So borders are erased in a disc round such a terminal, the
*clearing*. That costs the bound nothing where it only dents an obstacle, and is tiny elsewhere.
"""

from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.hull import cross
from liftedfem.verify.ground.borders import Borders
from liftedfem.verify.ground.boxes import foot, ranges

_ROOM = 1 / 3
"""A clearing reaches at most this share of the way to anything that it must spare."""

_TINY = 0.004
"""The radius of a clearing that shortens paths, as a share of the usual one."""

_RADII = np.linspace(1, 0.6, 9)
"""The shares of its radius among which a clearing takes the one that keeps clear of corners."""

_LEAST_BEND = 0.4
"""A corner gets a fan if its turn in radians, times the weights' contrast, is at least this."""

_SPARE_FANS = 32
"""The corners get this many fans more than the terminals. Refinement serves the others as well."""

_MOST_BORDERS = 3


class Lines(NamedTuple):
    """Segments that meet only at their ends, and the points that get fans.

    Attributes:
        points: The terminals first.
        segments: Pairs of points.
        sites: The terminals, and the corners at which paths bend.
    """

    points: Floats
    segments: Ints
    sites: Ints


def ground_lines(
    borders: Borders, points: Floats, count: int, rays: int, step: float
) -> tuple[Lines, Ints]:
    """The borders with clearings, and the terminals that have one.

    Args:
        borders: The ground.
        points: Its points at unit size.
        count: How many of these are terminals.
        rays, step: As in `ground_mesh`.
    """
    bends = _bends(borders, points)
    radii = _clearings(borders, points, count, bends, step)
    corners = count + np.flatnonzero(bends[count:] >= _LEAST_BEND)
    distances, terminal = KDTree(points[:count]).query(points[corners])
    order = np.argsort((distances + step) / bends[corners], kind="stable")
    order = order[(distances >= 0.99 * radii[terminal] / _ROOM)[order]]
    sites = np.append(np.arange(count), corners[order[: count + _SPARE_FANS]])
    return _cleared(Lines(points, borders.segments, sites), radii, rays), np.flatnonzero(radii)


def widened(borders: Borders, count: int, width: float) -> Floats:
    """The borders' points, with the corners at narrower gaps moved that far into forbidden ground.

    Cells in such a gap would be too thin to compute with. A mesh may cover forbidden ground, so it
    can make the gap wider. The first `count` points are terminals, which stay.
    """
    points, weights = borders.points, (borders.left, borders.right)
    lines = Lines(points, borders.segments, np.arange(0))
    point, segment, _ = pairs_within(lines, points, np.full(len(points), width))
    ends = borders.segments[segment]
    a, b = points[ends.T]
    facing = np.where(cross(b - a, points[point] - a) > 0, *(side[segment] for side in weights))
    narrow = point[np.isfinite(facing) & (ends != point[:, None]).all(axis=1) & (point >= count)]

    walls = np.isinf(borders.left) != np.isinf(borders.right)
    ends, places = borders.segments[walls], points @ [1, 1j]
    normals = np.sign(np.diff(places[ends])) * np.where(
        np.isinf(borders.left[walls, None]), 1j, -1j
    )
    inwards = np.zeros(len(points), complex)
    np.add.at(inwards, ends, normals)
    narrow = narrow[np.bincount(ends.ravel(), minlength=len(points))[narrow] == 2]
    steps = width * np.sign(inwards[narrow]).view(float).reshape(-1, 2)
    # An obstacle that is itself as thin as that stays as it is.
    thick = np.isinf(borders.area_weights(points[narrow] + 2 * steps))
    moved = points.copy()
    moved[narrow[thick]] += steps[thick]
    return moved


def fan_directions(lines: Lines, sites: Ints, rays: int) -> tuple[Ints, Floats, Ints]:
    """Rays along the segments at some sites, and evenly spread between those.

    Returns:
        For each ray, counter-clockwise round each site: the site's place in `sites`, the
        direction, and the other end of the segment that it runs along, or −1.
    """
    place = np.full(len(lines.points), -1)
    place[sites] = np.arange(len(sites))
    tails, heads = np.vstack([lines.segments, lines.segments[:, ::-1]]).T
    tails, heads = tails[place[tails] >= 0], heads[place[tails] >= 0]
    angles = np.angle((lines.points[heads] - lines.points[tails]) @ [1, 1j])
    bare = np.setdiff1d(sites, tails)
    site, angles = place[np.append(tails, bare)], np.append(angles, np.zeros(len(bare)))
    order = np.lexsort((angles, site))
    site, angles, heads = site[order], angles[order], np.append(heads, 0 * bare - 1)[order]

    following = _following(site)
    openings = angles[following] - angles + 2 * np.pi * (following <= np.arange(len(site)))
    wedges = np.rint(openings * rays / (2 * np.pi)).clip(1).astype(np.int64)
    sector, k = ranges(0 * wedges, wedges)
    angles = angles[sector] + k * (openings / wedges)[sector]
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    return site[sector], directions, np.where(k == 0, heads[sector], -1)


def pairs_within(lines: Lines, places: Floats, reaches: Floats) -> tuple[Ints, Ints, Floats]:
    """The pairs of a place and a segment within its reach, and their distances."""
    ends = lines.points[lines.segments]
    boxes = shapely.box(*(places.T - reaches), *(places.T + reaches))
    place, segment = shapely.STRtree(shapely.linestrings(ends)).query(boxes)
    gaps = foot(places[place], ends[segment, 0], ends[segment, 1])[1]
    near = gaps < reaches[place]
    return place[near], segment[near], gaps[near]


def least(owners: Ints, values: Floats, ceilings: Floats) -> Floats:
    """Each owner's least value, or its ceiling if that is lower."""
    found = ceilings.copy()
    np.minimum.at(found, owners, values)
    return found


def _following(groups: Ints) -> Ints:
    """For sorted group numbers, the next index of the same group, cyclically."""
    last = np.diff(groups, append=-1) != 0
    return np.where(last, np.searchsorted(groups, groups), np.arange(len(groups)) + 1)


def _bends(borders: Borders, points: Floats) -> Floats:
    """For each point, how sharply a path can be made to bend round it."""
    tails, heads = np.vstack([borders.segments, borders.segments[:, ::-1]]).T
    left, right = np.append(borders.left, borders.right), np.append(borders.right, borders.left)
    angles = np.angle((points[heads] - points[tails]) @ [1, 1j])
    order = np.lexsort((angles, tails))
    tails, angles, left, right = tails[order], angles[order], left[order], right[order]
    openings = (angles[_following(tails)] - angles) % (2 * np.pi)
    contrast = 1 - np.minimum(left, right) / np.maximum(left, right)
    # No path touches a corner at which the free ground is convex.
    turns = np.where(np.isinf(right), openings - np.pi, np.abs(openings - np.pi))
    # Where many weights meet, as at the nodes of a user's mesh, the borders are a fan already.
    degrees, walled = np.bincount(tails), np.bincount(tails, np.isinf(right)) > 0
    turns = np.where(degrees[tails] > 2, walled[tails] | (degrees[tails] <= _MOST_BORDERS), turns)
    return -least(tails, -turns * contrast * np.isfinite(left), np.zeros(len(points)))


def _clearings(borders: Borders, points: Floats, count: int, bends: Floats, step: float) -> Floats:
    """The radius of each terminal's clearing, or 0."""
    terminals, lines = points[:count], Lines(points, borders.segments, np.arange(count))
    usual = np.minimum(_ROOM * KDTree(terminals).query(terminals, [2])[0][:, 0], step)
    k, segment, gaps = pairs_within(lines, terminals, usual / _ROOM)
    ends = borders.segments[segment]
    (a, b), own = points[ends.T], (ends == k[:, None]).any(axis=1)
    distances = np.hypot(*(points[ends] - terminals[k, None]).T).T
    left, right = borders.left[segment], borders.right[segment]
    wall = np.isinf(left + right)
    behind = ~own & np.isinf(np.where(cross(b - a, terminals[k] - a) > 0, left, right))

    # A dent opens no shortcut while it spares other weights, far sides and corners that jut out.
    jutting = np.where(bends[ends] > 0, distances, np.inf).min(axis=1)
    harmless = least(k, _ROOM * np.where(behind | ~wall, gaps, jutting), usual)
    tiny = _TINY * usual
    ratios = np.where(wall, 2, np.maximum(left, right) / np.minimum(left, right))
    tiny = least(k, tiny[k] / (ratios - 1), tiny)
    passable = distances.min(axis=1) < tiny[k] / 2
    tiny = least(k, np.where(behind & ~passable, _ROOM * gaps, np.inf), tiny)
    radii = np.maximum(harmless, tiny)
    radii *= least(k, np.where(own, np.inf, gaps), usual) < radii / 2

    critical = np.column_stack([distances, gaps]) / np.where(radii > 0, radii, 1)[k, None]
    misses = np.abs(critical[:, None] - _RADII[:, None]).min(axis=2)
    return radii * _RADII[least(k, misses, np.full((count, len(_RADII)), 0.25)).argmax(axis=1)]


def _cleared(lines: Lines, radii: Floats, rays: int) -> Lines:
    """Replace the segments in each clearing by a wheel, with spokes to where they were cut."""
    points, segments, sites = lines
    centre, segment, _ = pairs_within(lines, points[: len(radii)], radii)
    tails, heads = points[segments[segment].T]
    along, offsets = heads - tails, points[centre] - tails
    lengths = np.hypot(*along.T)
    middles = (along * offsets).sum(axis=1) / lengths**2
    halves = (
        np.sqrt((radii[centre] ** 2 - (cross(along, offsets) / lengths) ** 2).clip(0)) / lengths
    )
    places = np.column_stack([middles - halves, middles + halves])
    cut = (places > 0) & (places < 1)
    cuts = len(points) + np.cumsum(cut).reshape(-1, 2) - 1
    points = np.vstack([points, (tails[:, None] + places[..., None] * along[:, None])[cut]])

    # Along a segment the ends that are not erased, and the cuts, pair up into the pieces left.
    spared = np.ones(segments.shape, bool)
    np.logical_and.at(spared, segment, cut)
    whole, end = np.nonzero(spared)
    order = np.lexsort((np.append(end, places[cut]), np.append(whole, segment.repeat(2)[cut.flat])))
    pieces = np.append(segments[spared], cuts[cut])[order].reshape(-1, 2)
    spokes = np.column_stack([centre.repeat(2)[cut.flat], cuts[cut]])

    hubs = np.flatnonzero(radii)
    hub, directions, rim = fan_directions(Lines(points, spokes, hubs), hubs, rays)
    new = rim < 0
    rim[new] = len(points) + np.arange(new.sum())
    points = np.vstack([points, (points[hubs[hub]] + radii[hubs[hub], None] * directions)[new]])
    wheels = [np.column_stack([hubs[hub], rim]), np.column_stack([rim, rim[_following(hub)]])]
    segments = np.vstack([pieces, *wheels])
    used = np.union1d(sites, segments)
    return Lines(points[used], np.searchsorted(used, segments), np.searchsorted(used, sites))
