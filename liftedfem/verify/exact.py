"""Predicates and sums that rounding cannot falsify."""

import math
from itertools import accumulate

import numpy as np

from .effort import spend
from .reading import Array

EPS = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)
"""The least normal number, which exceeds all that an underflow loses."""
_FEW_POINTS = 200
"""The hull of so many points is found without sifting them first."""


def orientation(a: Array, b: Array, c: Array) -> Array:
    """1 where the points a, b, c turn left, −1 where they turn right, and 0 on a line."""
    a, b, c = np.broadcast_arrays(a, b, c)
    with np.errstate(all="ignore"):
        u, v = b - a, c - a
        left, right = u[..., 0] * v[..., 1], u[..., 1] * v[..., 0]
        sure = np.abs(left - right) > 4 * EPS * (np.abs(left) + np.abs(right)) + TINY
        signs = np.where(sure, np.sign(left - right), 0).astype(np.int64)
    # A difference of doubles is zero only if they are equal, which settles most other cases.
    vanishes = (u == 0) | (v[..., ::-1] == 0)
    unsure = np.argwhere(~(sure | vanishes.all(axis=-1) | (b == c).all(axis=-1)))
    spend(50 * signs.size + 10_000 * len(unsure), "which side of a line points are on")
    for index in map(tuple, unsure):
        signs[index] = _turn(a[index].tolist(), b[index].tolist(), c[index].tolist())
    return signs


def _turn(a: list[float], b: list[float], c: list[float]) -> int:
    """The orientation of three points, in integers."""
    ratios = [x.as_integer_ratio() for x in (*a, *b, *c)]
    unit = max(bottom for _, bottom in ratios)
    ax, ay, bx, by, cx, cy = (top * (unit // bottom) for top, bottom in ratios)
    doubled = (bx - ax) * (cy - ay) - (by - ay) * (cx - ax)
    return (doubled > 0) - (doubled < 0)


def hull_of(points: Array) -> Array:
    """The corners of the convex hull, counter-clockwise from the least point."""
    ordered, corners = np.unique(_outermost(points), axis=0).tolist(), []
    for sweep in (ordered, ordered[::-1]):
        chain: list[list[float]] = []
        for c in sweep:
            while len(chain) > 1 and _turn(chain[-2], chain[-1], c) <= 0:
                chain.pop()
            chain.append(c)
        corners += chain[:-1]
    return np.array(corners or ordered)


def _outermost(points: Array) -> Array:
    """The points but for those strictly inside the polygon of the farthest in a few directions."""
    if len(points) <= _FEW_POINTS:
        return points
    compass = np.array([[1, 1, 0, -1, -1, -1, 0, 1], [0, 1, 1, 1, 0, -1, -1, -1]])
    polygon = points[(points @ compass).argmax(axis=0)]
    polygon = polygon[(polygon != np.roll(polygon, 1, axis=0)).any(axis=1)]
    inner = np.full(len(points), len(polygon) > 2)
    for tail, head in zip(polygon, np.roll(polygon, -1, axis=0), strict=True):
        inner[inner] = orientation(tail, head, points[inner]) > 0
    return points[~inner]


def running_sums(values: Array) -> tuple[Array, Array]:
    """The sums of the first 0, 1, … values, each as the nearest double and what that lacks."""
    ratios = [value.as_integer_ratio() for value in values.tolist()]
    unit = max((bottom for _, bottom in ratios), default=1)
    sums = list(accumulate((top * (unit // bottom) for top, bottom in ratios), initial=0))
    nearest = [whole / unit for whole in sums]
    rests = zip(sums, map(float.as_integer_ratio, nearest), strict=True)
    lacking = [(whole - top * (unit // bottom)) / unit for whole, (top, bottom) in rests]
    return np.array(nearest), np.array(lacking)


def power_of_two(size: float) -> float:
    """The largest power of two that is at most `size`. Dividing by it changes no digit."""
    return math.ldexp(0.5, math.frexp(size)[1])
