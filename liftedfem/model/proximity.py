"""Which points and segments lie near one another. Segments are arrays (2, S, 2) of their ends."""

from collections.abc import Callable

import numpy as np
import shapely

from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.model.errors import InputError
from liftedfem.model.hull import cross
from liftedfem.model.street_plan import MOST_STREETS, Plan
from liftedfem.verify.ground.boxes import foot

MOST_PAIRS = 16 * MOST_STREETS
"""The most pairs of points and segments that may lie within the tolerance of one another."""

_MOST_CANDIDATES = 200 * MOST_STREETS
_PAIRS_AT_ONCE, _LARGEST_BATCH = 200_000, 4096
_PARALLEL = 1e-9
"""Segments do not cross if the sine of their angle is below this."""


def feet_within(
    places: Floats, segments: Floats, distance: float
) -> tuple[Ints, Ints, Floats, Floats]:
    """All pairs of a place and a segment within a distance, with what `foot` says of them."""

    def near(place: Ints, segment: Ints) -> Bools:
        return foot(places[place], *segments[:, segment])[1] <= distance

    boxes = np.stack([places - distance, places + distance])
    place, segment = _pairs(boxes, segments, near, MOST_PAIRS)
    return place, segment, *foot(places[place], *segments[:, segment])


def nearest_feet(places: Floats, segments: Floats) -> tuple[Ints, Floats, Floats]:
    """For each place the nearest segment, with what `foot` says of it."""
    tree = shapely.STRtree(shapely.linestrings(segments.swapaxes(0, 1)))
    segment = tree.query_nearest(shapely.points(places), all_matches=False)[1]
    return segment, *foot(places, *segments[:, segment])


def nearest_points(points: Floats, places: Floats, limit: float) -> tuple[Floats, Ints]:
    """For each place the distance to the nearest point, or infinity past the limit, and which."""
    from scipy.spatial import KDTree

    distance, nearest = KDTree(points).query(places)
    return np.where(distance <= limit, distance, np.inf), nearest


def neighbourhoods(points: Floats, size: int) -> list[Ints]:
    """The points in equal groups of at most this size, from halving them across their length."""
    groups: list[Ints] = [np.arange(len(points))]
    while len(groups[0]) > size:
        halves: list[Ints] = []
        for group in groups:
            along = max(points[group].T, key=np.ptp)
            halves += np.array_split(group[np.argsort(along, kind="stable")], 2)
        groups = halves
    return groups


def crossings(first: Floats, second: Floats) -> tuple[Ints, Floats, Floats]:
    """The pairs of segments that cross inside both, the shares of their lengths, and the sine."""

    def meeting(one: Ints, other: Ints) -> tuple[Floats, Floats]:
        (a, b), (c, d) = first[:, one], second[:, other]
        area = cross(b - a, d - c)
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = np.column_stack([cross(c - a, d - c), cross(c - a, b - a)]) / area[:, None]
            return shares, np.abs(area) / (np.hypot(*(b - a).T) * np.hypot(*(d - c).T))

    def inside(one: Ints, other: Ints) -> Bools:
        shares, sine = meeting(one, other)
        return (sine > _PARALLEL) & ((shares > 0) & (shares < 1)).all(axis=1)

    pairs = _pairs(first, second, inside, 2 * MOST_STREETS)
    return pairs.T, *meeting(*pairs)


def walks_within(plan: Plan, starts: Ints, goals: Ints, limit: float) -> Bools:
    """Whether a way along the edges, of at most this length, leads from each start to its goal."""
    count, lengths = len(plan.points), plan.chords
    short = lengths <= limit
    tails, heads = np.vstack([plan.edges[short], plan.edges[short, ::-1]]).T
    order = np.argsort(tails)
    heads, lengths = heads[order], np.tile(lengths[short], 2)[order]
    first = np.searchsorted(tails[order], np.arange(count + 1))
    # All starts spread at once, each for as long as one of its goals has not been reached.
    wanted, reached = starts * count + goals, starts == goals
    front = np.unique(starts) * (count + 1)
    walked, behind = np.zeros(len(front)), front[:0]
    while len(front):
        origin, node = np.divmod(front, count)
        degree = first[node + 1] - first[node]
        _check_pairs(degree.sum())
        row = np.arange(len(node)).repeat(degree)
        arc = first[node][row] + np.arange(len(row)) - (np.cumsum(degree) - degree)[row]
        keys, ways = origin[row] * count + heads[arc], walked[row] + lengths[arc]
        fresh = np.flatnonzero((ways <= limit) & ~np.isin(keys, np.append(behind, front)))
        fresh = fresh[np.argsort(ways[fresh])]
        behind, (front, shortest) = front, np.unique(keys[fresh], return_index=True)
        reached |= np.isin(wanted, front)
        open_question = np.isin(front // count, starts[~reached])
        front, walked = front[open_question], ways[fresh[shortest]][open_question]
    return reached


def _pairs(first: Floats, second: Floats, wanted: Callable[[Ints, Ints], Bools], most: int) -> Ints:
    """The wanted pairs among segments whose boxes overlap. In batches, to stop in good time."""
    found, start, size, tried, kept = [np.zeros((2, 0), np.int64)], 0, 1, 0, 0
    if not first.size:
        return found[0]
    shapes, others = (shapely.linestrings(ends.swapaxes(0, 1)) for ends in (first, second))
    tree = shapely.STRtree(others)
    while start < len(shapes):
        pairs = tree.query(shapes[start : start + size])
        pairs[0] += start
        found.append(pairs[:, wanted(*pairs)])
        start, tried, kept = start + size, tried + pairs.shape[1], kept + found[-1].shape[1]
        _check_pairs(tried, _MOST_CANDIDATES)
        _check_pairs(kept, most)
        size = min(4 * size, _LARGEST_BATCH, 1 + size * _PAIRS_AT_ONCE // (pairs.shape[1] + 1))
    return np.hstack(found)


def _check_pairs(count: int, most: int = MOST_PAIRS) -> None:
    if count > most:
        raise InputError(
            f"the lines are too entangled: more than {most:,} pairs of their parts cross or lie "
            "close together. Lower the tolerance, or clip and simplify the layer"
        )
