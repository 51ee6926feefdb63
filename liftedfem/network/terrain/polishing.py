"""The best places for the branch points and bends of a tree on the ground.

The cost is convex only while the borders that each edge crosses stay the same, and it is infinite
across an obstacle. So each step offers every node a few places, among them that of a Newton step,
and dynamic programming over the tree picks the best combination by exact weighted lengths. The tree
therefore stays valid and its cost never rises.
"""

import math

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.network.geometry import STEP, WORK_COLUMNS, newton_step
from liftedfem.network.terrain.chains import FREE, HOME, LABEL, LENGTH, PARENT, PRICE, PX, PY
from liftedfem.network.terrain.walking import (
    ANY_NUMBER,
    AT_CORNER,
    BEYOND,
    FRAME,
    KIND,
    WEIGHT,
    X,
    Y,
    is_free,
    locate,
    side_under,
    walk,
)
from liftedfem.runtime.jit import helper, kernel

_RING = 5
"""The number of directions in which a node tries a step."""
_MOST_OFFERS = _RING + 6
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


@kernel
def improve(cells: Floats, tree: Floats, step: float, turn: int) -> float:
    """Move the free nodes to the best combination of their offers, in place. Returns the cost.

    Args:
        cells: The ground.
        tree: A tree with bends.
        step: How far from each node its offers lie.
        turn: Decides their directions. All nodes share them, so that a cluster can move as one.
    """
    count = len(tree)
    offers, sizes = np.empty((count, _MOST_OFFERS, 3)), np.ones(count, np.int64)
    sides = np.empty(count, np.int64)
    for i in range(count):
        sides[i] = side_under(cells, int(tree[i, HOME]), tree[i, PX], tree[i, PY])
        offers[i, 0, 0], offers[i, 0, 1], offers[i, 0, 2] = tree[i, PX], tree[i, PY], tree[i, HOME]
    newton = _newton(cells, tree, sides, 1e-3 * step)
    nearest, gaps = np.full(count, -1), np.full(count, 2 * step)
    for i in range(count):
        above = int(tree[i, PARENT])
        if above >= 0:
            gap = math.hypot(tree[i, PX] - tree[above, PX], tree[i, PY] - tree[above, PY])
            for a, b in ((i, above), (above, i)):
                if 0 < gap < gaps[a]:
                    nearest[a], gaps[a] = b, gap
    for i in range(count):
        if tree[i, FREE]:
            sizes[i] = _offer(cells, tree, i, sides[i], newton, nearest[i], step, turn, offers[i])

    below, nothing = np.zeros((count, _MOST_OFFERS)), cells[:0]
    choices, lengths = np.zeros((count, _MOST_OFFERS), np.int64), np.zeros((count, _MOST_OFFERS))
    for i in range(count - 1, -1, -1):
        above = int(tree[i, PARENT])
        for a in range(sizes[above] if above >= 0 else 1):
            least = math.inf
            for b in range(sizes[i]):
                length = tree[i, LENGTH]
                if above >= 0 and a + b > 0 and below[i, b] < least:
                    length = walk(
                        cells, int(offers[above, a, 2]), offers[above, a, 0], offers[above, a, 1],
                        offers[i, b, 0], offers[i, b, 1], ANY_NUMBER, nothing,
                    )[0]  # fmt: skip
                cost = below[i, b] + tree[i, PRICE] * length
                if cost < least * (1 - 1e-15):
                    least, choices[i, a], lengths[i, a] = cost, b, length
            if above >= 0:
                below[above, a] += least
    total = 0.0
    for i in range(count):
        a = sizes[int(tree[i, PARENT])] if tree[i, PARENT] >= 0 else 0
        b = sizes[i] = choices[i, a]
        tree[i, PX], tree[i, PY], tree[i, HOME] = offers[i, b, 0], offers[i, b, 1], offers[i, b, 2]
        tree[i, LENGTH] = lengths[i, a]
        total += tree[i, PRICE] * tree[i, LENGTH]
    return total


@helper
def _projected(cells: Floats, cell: int, side: int, x: float, y: float) -> tuple[float, float]:
    """The nearest point of a cell's side. Its ends are met exactly."""
    a, b = (side + 1) % 3, (side + 2) % 3
    ax, ay, bx, by = cells[cell, X + a], cells[cell, Y + a], cells[cell, X + b], cells[cell, Y + b]
    share = ((x - ax) * (bx - ax) + (y - ay) * (by - ay)) / ((bx - ax) ** 2 + (by - ay) ** 2)
    if share <= 0:
        return ax, ay
    if share >= 1:
        return bx, by
    return ax + share * (bx - ax), ay + share * (by - ay)


@kernel
def _offer(
    cells: Floats,
    tree: Floats,
    i: int,
    side: int,
    newton: Floats,
    nearest: int,
    step: float,
    turn: int,
    offers: Floats,
) -> int:
    """List the places (x, y, cell) that a node may take, after its own. Returns their number."""
    px, py, home = tree[i, PX], tree[i, PY], int(tree[i, HOME])
    # A bend on a border only slides. It leaves by being dropped, or by way of a corner.
    sliding, size = side >= 0 and tree[i, LABEL] < 0, 1
    for k in range(_MOST_OFFERS - 1):
        x, y, cell = px, py, home
        if k < 2:
            x, y = px + 0.3**k * newton[i, STEP], py + 0.3**k * newton[i, STEP + 1]
            if side >= 0:
                x, y = _projected(cells, home, side, x, y)
        elif k == 2:
            if nearest >= 0:
                x, y, cell = tree[nearest, PX], tree[nearest, PY], int(tree[nearest, HOME])
        elif k == 3:
            least = (2 * step) ** 2
            for corner in range(3):
                gap = (cells[home, X + corner] - px) ** 2 + (cells[home, Y + corner] - py) ** 2
                if 0 < gap < least and cells[home, KIND + corner] != FRAME:
                    x, y, least = cells[home, X + corner], cells[home, Y + corner], gap
        elif k == 4 and not sliding:
            least = (2 * step) ** 2
            for other in range(3):
                if other != side and cells[home, BEYOND + other] != cells[home, WEIGHT]:
                    qx, qy = _projected(cells, home, other, px, py)
                    gap = (qx - px) ** 2 + (qy - py) ** 2
                    if 0 < gap < least:
                        x, y, least = qx, qy, gap
        elif sliding:
            if k > 5:
                break
            (ex, ey), share = _along(cells, home, side), (2 * k - 9) * step
            x, y = _projected(cells, home, side, px + share * ex, py + share * ey)
        else:
            angle = turn * _GOLDEN_ANGLE + k * (2 * math.pi / _RING)
            x, y = px + step * math.cos(angle), py + step * math.sin(angle)
            cell = locate(cells, home, x, y)
            if cell < 0:
                continue
            # A step that ends near a border ends on it, since that is where the cost has a kink.
            least, rx, ry = (0.5 * step) ** 2, x, y
            for other in range(3):
                if cells[cell, BEYOND + other] != cells[cell, WEIGHT]:
                    qx, qy = _projected(cells, cell, other, rx, ry)
                    gap = (qx - rx) ** 2 + (qy - ry) ** 2
                    if gap < least:
                        x, y, least = qx, qy, gap
        if 0 < abs(x - px) + abs(y - py) < math.inf:
            cell = locate(cells, cell, x, y)
            if is_free(cells, cell, x, y):
                offers[size, 0], offers[size, 1], offers[size, 2] = x, y, cell
                size += 1
    return size


@kernel
def _newton(cells: Floats, tree: Floats, sides: Ints, blur: float) -> Floats:
    """The work array of a `newton_step`, with each segment's mean weight as it is now.

    Nodes on a border slide along it, and those at corners stay.
    """
    count = len(tree)
    parents, prices, free = np.zeros(count, np.int64), np.zeros(count), np.zeros(count, np.bool_)
    rails, work = np.zeros((count, 2)), np.zeros((count, WORK_COLUMNS))
    for i in range(count):
        free[i] = tree[i, FREE] != 0 and sides[i] != AT_CORNER
        if tree[i, PARENT] >= 0:
            above = parents[i] = int(tree[i, PARENT])
            chord = math.hypot(tree[i, PX] - tree[above, PX], tree[i, PY] - tree[above, PY])
            prices[i] = tree[i, PRICE] * (tree[i, LENGTH] / chord if chord > 0 else 1.0)
        if sides[i] >= 0:
            ex, ey = _along(cells, int(tree[i, HOME]), sides[i])
            rails[i, 0], rails[i, 1] = -ey, ex
    newton_step(tree, parents, prices, free, rails, blur, work)
    return work


@helper
def _along(cells: Floats, cell: int, side: int) -> tuple[float, float]:
    """The unit vector along a cell's side."""
    a, b = (side + 1) % 3, (side + 2) % 3
    ex, ey = cells[cell, X + b] - cells[cell, X + a], cells[cell, Y + b] - cells[cell, Y + a]
    return ex / math.hypot(ex, ey), ey / math.hypot(ex, ey)
