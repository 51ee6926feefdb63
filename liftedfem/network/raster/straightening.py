"""The best places for the bends and branch points of a tree on pixels.

The trees are the tables of `terrain.chains`, and the method is that of `terrain.polishing`. Weights
change only on grid lines, so a bend slides along one until Snell's law holds, or rests on a corner.
"""

import math

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.network.geometry import STEP, WORK_COLUMNS, newton_step
from liftedfem.network.raster.walking import Pixels, cross, home_of, length, on_grid, quadrants
from liftedfem.network.terrain.chains import (
    FIELDS,
    FREE,
    HOME,
    LABEL,
    LENGTH,
    PARENT,
    PRICE,
    PX,
    PY,
    TIE,
    list_stops,
)
from liftedfem.network.terrain.walking import AT_CORNER, X, Y, side_under
from liftedfem.runtime.jit import helper, kernel

_MOST_OFFERS = 13
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
_ROUNDING = 1e-10
"""The share by which a segment may seem dearer once it is cut in two."""
_BLUR = 1e-3
"""The length below which Newton's method smooths a segment, over the step."""


@kernel
def pruned(pixels: Pixels, tree: Floats) -> Floats:
    """The same tree with no bend that a straight segment can replace at no cost."""
    out, rows, size, skipped = np.empty_like(tree), np.empty(len(tree), np.int64), 0, -1.0
    for i in range(len(tree)):
        above = rows[int(tree[i, PARENT])] if tree[i, PARENT] >= 0 else -1
        own, skipped = tree[i, LENGTH] if skipped < 0 else skipped, -1.0
        if tree[i, LABEL] < 0:
            straight = _between(pixels, out[above], tree[i + 1])
            if straight <= (own + tree[i + 1, LENGTH]) * (1 + TIE):
                rows[i], skipped = above, straight
                continue
        _copy(tree[i], out[size])
        out[size, PARENT], out[size, LENGTH], rows[i] = above, own, size
        size += 1
    return out[:size].copy()


@kernel
def with_stops(pixels: Pixels, tree: Floats, reach: float, turn: int) -> Floats:
    """The same shape, with bends where the weight changes and within reach of forbidden corners.

    At every other turn, a node that the ground holds gets a bend at its own place. A bend on a
    corner can thus split in two, and a branch point can leave a bend behind.
    """
    rows, size, room = np.empty(len(tree), np.int64), 0, len(tree)
    stops = np.empty(sum(pixels.weights.shape) + 4 * len(pixels.fences) + 8)
    pieces = np.empty((len(pixels.fences) + 1, 3))
    for i in range(len(tree)):
        room += _list_stops(pixels, tree, i, reach, turn, pieces, stops)
    out = np.empty((room, FIELDS))
    for i in range(len(tree)):
        upper = int(tree[i, PARENT])
        above, rest = rows[upper] if upper >= 0 else -1, tree[i, LENGTH]
        for k in range(_list_stops(pixels, tree, i, reach, turn, pieces, stops)):
            bend = out[size]
            _copy(tree[i], bend)
            if stops[k] < 1:
                bend[PX] = tree[upper, PX] + stops[k] * (tree[i, PX] - tree[upper, PX])
                bend[PY] = tree[upper, PY] + stops[k] * (tree[i, PY] - tree[upper, PY])
                bend[HOME] = home_of(pixels, out[above, HOME], bend[PX], bend[PY])
            before, after = _between(pixels, out[above], bend), _between(pixels, bend, tree[i])
            if before + after <= rest * (1 + _ROUNDING):
                bend[PARENT], bend[LENGTH], bend[FREE], bend[LABEL] = above, before, 1, -1
                above, rest, size = size, after, size + 1
        _copy(tree[i], out[size])
        out[size, PARENT], out[size, LENGTH], rows[i] = above, rest, size
        size += 1
    return out[:size].copy()


@helper
def _list_stops(
    pixels: Pixels, tree: Floats, i: int, reach: float, turn: int, pieces: Floats, stops: Floats
) -> int:
    """List the rising shares of a row's segment for new bends. Returns their number."""
    if tree[i, PARENT] < 0:
        return 0
    upper, lower, fences = tree[int(tree[i, PARENT])], tree[i], pixels.fences
    px, py, qx, qy = upper[PX], upper[PY], lower[PX], lower[PY]
    stops[0], count = 0.0, int(turn % 2 == 1 and upper[LABEL] >= 0 and _held(pixels, upper))
    count += cross(pixels, px, py, qx, qy, reach, stops[count:])[1]
    if len(fences) and lower[LENGTH] > 0:
        count += list_stops(fences, int(upper[HOME]), px, py, qx, qy, reach, pieces, stops[count:])
        for k in range(1, count):
            while k > 0 and stops[k - 1] > stops[k]:
                stops[k - 1], stops[k] = stops[k], stops[k - 1]
                k -= 1
    stops[count] = 1.0
    return count + int(turn % 2 == 1 and _held(pixels, lower))


@helper
def _held(pixels: Pixels, node: Floats) -> bool:
    """Whether a node is a bend on a corner, or a free branch point on a corner or a border."""
    across, along = _kinks(pixels, node)
    return node[FREE] != 0 and (across or along if node[LABEL] >= 0 else across and along)


@helper
def _kinks(pixels: Pixels, node: Floats) -> tuple[bool, bool]:
    """Whether the ground changes at a node from west to east, and from south to north."""
    x, y, fences = node[PX], node[PY], pixels.fences
    if len(fences) and side_under(fences, int(node[HOME]), x, y) == AT_CORNER:
        return True, True
    u, v = on_grid(pixels, x, y)
    a, b, c, d = quadrants(pixels, u, v)
    return a != b or c != d, a != c or b != d


@kernel
def improve(pixels: Pixels, tree: Floats, step: float, turn: int) -> float:
    """Move the free nodes to the best combination of their offers, in place. Returns the cost."""
    count = len(tree)
    parents, prices, free = np.zeros(count, np.int64), np.zeros(count), np.zeros(count, np.bool_)
    rails, work = np.zeros((count, 2)), np.zeros((count, WORK_COLUMNS))
    nearest, gaps = np.arange(count), np.full(count, 2 * step)
    for i in range(count):
        rails[i, 0], rails[i, 1] = _kinks(pixels, tree[i])
        free[i] = tree[i, FREE] != 0 and rails[i, 0] + rails[i, 1] < 2
        if tree[i, PARENT] >= 0:
            above = parents[i] = int(tree[i, PARENT])
            chord = math.hypot(tree[i, PX] - tree[above, PX], tree[i, PY] - tree[above, PY])
            prices[i] = tree[i, PRICE] * (tree[i, LENGTH] / chord if chord > 0 else 1.0)
            for a, b in ((i, above), (above, i)):
                if 0 < chord < gaps[a]:
                    nearest[a], gaps[a] = b, chord
    newton_step(tree, parents, prices, free, rails, _BLUR * step, work)
    offers, sizes = np.empty((count, _MOST_OFFERS, 3)), np.ones(count, np.int64)
    for i in range(count):
        _copy(tree[i], offers[i, 0])
        if tree[i, FREE]:
            near = tree[nearest[i]]
            sizes[i] = _offer(pixels, tree[i], near, rails[i], work[i], step, turn, offers[i])

    below, choices = np.zeros((count, _MOST_OFFERS)), np.zeros((count, _MOST_OFFERS), np.int64)
    for i in range(count - 1, -1, -1):
        above, rooted = parents[i], tree[i, PARENT] < 0
        for a in range(1 if rooted else sizes[above]):
            least = math.inf
            for b in range(sizes[i]):
                cost = below[i, b]
                if not rooted and cost < least:
                    cost += tree[i, PRICE] * _between(pixels, offers[above, a], offers[i, b])
                if cost < least * (1 - 1e-15):
                    least, choices[i, a] = cost, b
            if not rooted:
                below[above, a] += least
    total, chosen = 0.0, sizes
    for i in range(count):
        chosen[i] = choices[i, 0 if tree[i, PARENT] < 0 else chosen[parents[i]]]
        _copy(offers[i, chosen[i]], tree[i])
        tree[i, HOME] = home_of(pixels, tree[i, HOME], tree[i, PX], tree[i, PY])
        if tree[i, PARENT] >= 0:
            tree[i, LENGTH] = _between(pixels, tree[parents[i]], tree[i])
            total += tree[i, PRICE] * tree[i, LENGTH]
    return total


@helper
def _offer(
    pixels: Pixels, node: Floats, nearest: Floats, rail: Floats, newton: Floats, step: float,
    turn: int, offers: Floats,
) -> int:  # fmt: skip
    """List the places that a node may take, after its own. Returns their number."""
    px, py, home, fences = node[PX], node[PY], int(node[HOME]), pixels.fences
    # A bend on a border only slides. It leaves by being dropped, or by way of a corner.
    bend, (u, v), size = node[LABEL] < 0, on_grid(pixels, px, py), 1
    moves_x, moves_y = not bend or rail[0] <= rail[1], not bend or rail[1] <= rail[0]
    for k in range(_MOST_OFFERS - 1):
        x, y = px, py
        if k < 2:
            x += 0.3**k * newton[STEP] * (1 - rail[0])
            y += 0.3**k * newton[STEP + 1] * (1 - rail[1])
        elif k < 4 and moves_x:
            x = pixels.left + pixels.width * _stepped(u, (2 * k - 5) * step / pixels.width)
        elif 4 <= k < 6 and moves_y:
            y = pixels.bottom + pixels.height * _stepped(v, (2 * k - 9) * step / pixels.height)
        elif k == 6 and not bend:
            x, y = nearest[PX], nearest[PY]
        elif k == 7 and len(fences):
            least = 2 * step
            for corner in range(3):
                gap = math.hypot(fences[home, X + corner] - px, fences[home, Y + corner] - py)
                if 0 < gap < least:
                    x, y, least = fences[home, X + corner], fences[home, Y + corner], gap
        elif k >= 8 and (not bend or rail[0] + rail[1] == 0):
            angle = turn * _GOLDEN_ANGLE + k * math.pi / 2
            x, y = px + step * math.cos(angle), py + step * math.sin(angle)
        if 0 < abs(x - px) + abs(y - py) < math.inf:
            offers[size, PX], offers[size, PY], offers[size, HOME] = x, y, home
            size += 1
    return size


@helper
def _stepped(place: float, step: float) -> float:
    """A step that ends at the next grid line, if that is not much farther."""
    line = math.floor(place) + 1 if step > 0 else math.ceil(place) - 1
    return float(line) if abs(line - place) < 1.5 * abs(step) else place + step


@helper
def _between(pixels: Pixels, start: Floats, end: Floats) -> float:
    return length(pixels, start[HOME], start[PX], start[PY], end[PX], end[PY])


@helper
def _copy(source: Floats, target: Floats) -> None:
    """Copy the columns that two rows have in common."""
    for column in range(min(len(source), len(target))):
        target[column] = source[column]
