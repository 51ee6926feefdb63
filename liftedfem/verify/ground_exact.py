"""Predicates and sums that rounding cannot falsify."""

import numpy as np

from .ground_boxes import Array

EPS = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)
"""The least normal number, which exceeds all that an underflow loses."""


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
    for index in map(tuple, np.argwhere(~(sure | vanishes.all(axis=-1) | (b == c).all(axis=-1)))):
        signs[index] = _turn(a[index].tolist(), b[index].tolist(), c[index].tolist())
    return signs


def _turn(a: list[float], b: list[float], c: list[float]) -> int:
    """The orientation of three points, in integers."""
    ratios = [x.as_integer_ratio() for x in (*a, *b, *c)]
    unit = max(bottom for _, bottom in ratios)
    ax, ay, bx, by, cx, cy = (top * (unit // bottom) for top, bottom in ratios)
    doubled = (bx - ax) * (cy - ay) - (by - ay) * (cx - ax)
    return (doubled > 0) - (doubled < 0)
