"""Straight walks through a grid of pixels, beside the polygons that may forbid some of them."""

import math
from typing import NamedTuple

from liftedfem.model.arrays import Floats, Ints
from liftedfem.network.terrain.walking import ANY_NUMBER, locate, walk
from liftedfem.runtime.jit import helper, inlined, leaf_kernel

PAD = 3
"""So many forbidden pixels surround the raster, so that no step near it needs a test of range."""

_NEAR_FORBIDDEN = 2.0
"""A walk notes a corner of a forbidden pixel that lies within this many times its reach."""

_ASIDE, _TRIM = 1e-7, 1e-4
"""A grid line's side is tried this share of a pixel away, and this share short of the ends."""


class Pixels(NamedTuple):
    """What the kernels know of the ground, in unit coordinates.

    Attributes:
        weights: Rows from south to north, with the padding. Forbidden pixels weigh infinity.
        left, bottom, width, height: The corner of the first pixel, and the size of each.
        slack: The share of a pixel within which a point lies on a grid line.
        fences: The cells of a `Terrain` for the domain and the obstacles. There may be none.
    """

    weights: Floats
    left: float
    bottom: float
    width: float
    height: float
    slack: float
    fences: Floats


@inlined
def on_grid(pixels: Pixels, x: float, y: float) -> tuple[float, float]:
    """A point's column and row, which are whole numbers on grid lines."""
    u, v = (x - pixels.left) / pixels.width, (y - pixels.bottom) / pixels.height
    column, row = float(math.floor(u + 0.5)), float(math.floor(v + 0.5))
    u = column if abs(u - column) <= pixels.slack else u
    return u, row if abs(v - row) <= pixels.slack else v


@inlined
def in_range(pixels: Pixels, u: float, v: float) -> bool:
    """Whether a column and a row lie on the raster or on its edge."""
    rows, columns = pixels.weights.shape
    return PAD <= u <= columns - PAD and PAD <= v <= rows - PAD


@inlined
def quadrants(pixels: Pixels, u: float, v: float) -> tuple[float, float, float, float]:
    """The weights just south-west, south-east, north-west and north-east of a column and row."""
    east, north = int(u), int(v)
    west, south, weights = east - (east == u), north - (north == v), pixels.weights
    return weights[south, west], weights[south, east], weights[north, west], weights[north, east]


@helper
def cross(
    pixels: Pixels, px: float, py: float, qx: float, qy: float, reach: float, stops: Floats
) -> tuple[float, int]:
    """The weighted length of a segment, by the pixels alone. Along a line the cheaper side counts.

    Args:
        pixels: The ground.
        px, py, qx, qy: The two ends.
        reach: How far a node may move in the coming step.
        stops: As far as it has room, it gets the shares of the segment at which the weight changes,
            or at which a grid line is crossed within reach of a forbidden pixel.

    Returns:
        The length, infinite through forbidden pixels, and the number of stops.
    """
    (u, v), (last_u, last_v) = on_grid(pixels, px, py), on_grid(pixels, qx, qy)
    if not (in_range(pixels, u, v) and in_range(pixels, last_u, last_v)):
        return math.inf, 0
    du, dv, weights = last_u - u, last_v - v, pixels.weights
    if du == 0 and dv == 0:
        return 0.0, 0
    column, row = int(u) - (du < 0 and u == int(u)), int(v) - (dv < 0 and v == int(v))
    beside_u, beside_v = int(du == 0 and u == column), int(dv == 0 and v == row)
    step_u, step_v = 1 if du > 0 else -1, 1 if dv > 0 else -1
    shortest = pixels.slack / max(abs(du), abs(dv))
    total = entry = before = 0.0
    count = 0
    while True:
        to_u = (column + (du > 0) - u) / du if du != 0 else math.inf
        to_v = (row + (dv > 0) - v) / dv if dv != 0 else math.inf
        leave = min(to_u, to_v, 1.0)
        # A segment through a corner may graze a pixel that it is not meant to enter.
        if leave - entry > shortest:
            weight = min(weights[row, column], weights[row - beside_v, column - beside_u])
            if weight == math.inf:
                return math.inf, 0
            if count < len(stops) and entry > 0:
                stops[count] = entry
                count += weight != before or _grazes(pixels, u + entry * du, v + entry * dv, reach)
            total += weight * (leave - entry)
            entry, before = leave, weight
        if leave == 1:
            break
        if to_u < to_v:
            column += step_u
        else:
            row += step_v
    if entry < 1:
        total += (before if entry > 0 else min(quadrants(pixels, u, v))) * (1 - entry)
    return total * math.sqrt((qx - px) ** 2 + (qy - py) ** 2), count


@helper
def _grazes(pixels: Pixels, u: float, v: float, reach: float) -> bool:
    """Whether the nearest corner is within reach, and juts out from forbidden pixels."""
    column, row = float(math.floor(u + 0.5)), float(math.floor(v + 0.5))
    gap = abs(u - column) * pixels.width + abs(v - row) * pixels.height
    a, b, c, d = quadrants(pixels, column, row)
    forbidden = int(a == math.inf) + int(b == math.inf) + int(c == math.inf) + int(d == math.inf)
    return forbidden == 1 and gap < _NEAR_FORBIDDEN * reach


@helper
def home_of(pixels: Pixels, near: float, x: float, y: float) -> int:
    """The cell of the fences that holds a point, given one near it. It is 0 without fences."""
    return locate(pixels.fences, max(int(near), 0), x, y) if len(pixels.fences) else 0


@helper
def length(pixels: Pixels, near: float, px: float, py: float, qx: float, qy: float) -> float:
    """The weighted length of a segment, given a cell of the fences near its start."""
    nothing = pixels.weights[0, :0]
    found = cross(pixels, px, py, qx, qy, 0.0, nothing)[0]
    if not len(pixels.fences) or not 0 < found < math.inf:
        return found
    if _fenced_off(pixels, near, px, py, qx, qy):
        return math.inf
    (u, v), (last_u, last_v) = on_grid(pixels, px, py), on_grid(pixels, qx, qy)
    dx = _ASIDE * pixels.width * (u == last_u == int(u))
    dy = _ASIDE * pixels.height * (v == last_v == int(v))
    if (dx == 0) == (dy == 0):
        return found
    # Along a grid line, a side counts only if the fences leave it free.
    ex, ey = _TRIM * (qx - px), _TRIM * (qy - py)
    least, free = math.inf, 0
    for side in (-1.0, 1.0):
        ax, ay, bx, by = px + side * dx, py + side * dy, qx + side * dx, qy + side * dy
        if not _fenced_off(pixels, near, ax + ex, ay + ey, bx - ex, by - ey):
            least, free = min(least, cross(pixels, ax, ay, bx, by, 0.0, nothing)[0]), free + 1
    return found if free == 2 or least <= found * (1 + _ASIDE) else least


@helper
def _fenced_off(pixels: Pixels, near: float, px: float, py: float, qx: float, qy: float) -> bool:
    fences, home = pixels.fences, home_of(pixels, near, px, py)
    return home < 0 or walk(fences, home, px, py, qx, qy, ANY_NUMBER, fences[:0])[0] == math.inf


@leaf_kernel
def measure(pixels: Pixels, points: Floats, homes: Ints, pairs: Ints, lengths: Floats) -> None:
    """The weighted lengths of the segments between pairs of points, given each point's cell."""
    for k in range(len(pairs)):
        a, b = pairs[k, 0], pairs[k, 1]
        near = float(homes[a])
        lengths[k] = length(pixels, near, points[a, 0], points[a, 1], points[b, 0], points[b, 1])
