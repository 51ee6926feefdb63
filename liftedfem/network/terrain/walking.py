"""Straight walks through a triangulation with a weight on each cell.

The triangulation is one table with a row per cell, so that a kernel takes a single argument for it.
Cells run counter-clockwise, side k lies opposite corner k, and forbidden cells weigh infinity.
"""

import math
from typing import Any

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import helper, inlined, kernel, leaf_kernel

# The columns that come in threes, one for each corner or side. ACROSS is 3 × the neighbour plus
# its number for the shared side, or −1. BEYOND is the neighbour's weight.
X, Y, ACROSS, BEYOND, KIND = range(0, 15, 3)
# SLACK is the distance within which a point lies on a side.
WEIGHT, SLACK = 15, 16

# The kinds of corner: one of the frame round the ground, one of a border, one of forbidden ground.
FRAME, BORDER, SOLID = 0, 1, 2

# What `side_under` returns for a point that lies on no border, and for one on a corner.
INSIDE, AT_CORNER = -1, -2

ANY_NUMBER: Any = np.int64(1 << 40)
"""A limit on the cells of a walk that is never reached."""


@kernel
def locate(cells: Floats, cell: int, x: float, y: float) -> int:
    """The cell that holds a point, found by walking from another. −1 outside the frame."""
    state = 1
    for _ in range(8 * len(cells)):
        # The sides are tried in a scrambled order, since a fixed one can walk in circles.
        state = (state * 1103515245 + 12345) & 0x7FFFFFFF
        leave = -1
        for turn in range(3):
            side = ((state >> 16) + turn) % 3
            a, b = (side + 1) % 3, (side + 2) % 3
            ax, ay = cells[cell, X + a] - x, cells[cell, Y + a] - y
            bx, by = cells[cell, X + b] - x, cells[cell, Y + b] - y
            if ax * by - ay * bx < -4e-16 * (abs(ax * by) + abs(ay * bx)):
                leave = side
                break
        if leave < 0:
            return cell
        if cells[cell, ACROSS + leave] < 0:
            return -1
        cell = int(cells[cell, ACROSS + leave]) // 3
    return -1


@kernel
def locate_all(cells: Floats, points: Floats, found: Ints) -> None:
    """`locate` for many points."""
    cell = int(np.int64(0))  # A literal would compile the callee twice.
    for k in range(len(points)):
        found[k] = locate(cells, cell, points[k, 0], points[k, 1])
        cell = max(found[k], 0)


@inlined
def on_side(cells: Floats, cell: int, side: int, x: float, y: float) -> bool:
    """Whether a point lies on the line of a cell's side."""
    a, b = (side + 1) % 3, (side + 2) % 3
    ex, ey = cells[cell, X + b] - cells[cell, X + a], cells[cell, Y + b] - cells[cell, Y + a]
    area = ex * (y - cells[cell, Y + a]) - ey * (x - cells[cell, X + a])
    return area * area <= cells[cell, SLACK] ** 2 * (ex * ex + ey * ey)


@helper
def side_under(cells: Floats, cell: int, x: float, y: float) -> int:
    """The side of its cell on which a point lies, if that is a border, or one of two codes."""
    side = INSIDE
    for k in range(3):
        if cells[cell, X + k] == x and cells[cell, Y + k] == y:
            return AT_CORNER
        if cells[cell, BEYOND + k] != cells[cell, WEIGHT] and on_side(cells, cell, k, x, y):
            side = k
    return side


@helper
def is_free(cells: Floats, cell: int, x: float, y: float) -> bool:
    """Whether a point of a cell lies on ground that a network may touch."""
    if cell < 0:
        return False
    free = cells[cell, WEIGHT] < math.inf
    for k in range(3):
        if not free:
            beside = cells[cell, BEYOND + k] < math.inf and on_side(cells, cell, k, x, y)
            free = beside or (cells[cell, X + k] == x and cells[cell, Y + k] == y)
    return free


@helper
def walk(
    cells: Floats, cell: int, px: float, py: float, qx: float, qy: float, most: int, pieces: Floats
) -> tuple[float, int]:
    """The weighted length of the segment from p, which lies in a given cell, to q.

    Along a border the cheaper side counts. The walk follows the line by the side on which each
    corner lies, which is decided once per corner, so that it cannot lose its way by rounding.

    Args:
        cells: The triangulation.
        cell: The cell of p.
        px, py, qx, qy: The two ends.
        most: After this many cells the length is taken as infinite.
        pieces: As far as it has room, it gets a row (cell, distance at which the segment leaves
            that cell, weight) for each cell. A piece without length has the weight before it.

    Returns:
        The length, infinite through forbidden ground, and the number of rows written.
    """
    length = math.sqrt((qx - px) ** 2 + (qy - py) ** 2)
    if length == 0:
        return 0.0, 0
    ux, uy = (qx - px) / length, (qy - py) / length
    s0 = ux * (cells[cell, Y] - py) - uy * (cells[cell, X] - px)
    s1 = ux * (cells[cell, Y + 1] - py) - uy * (cells[cell, X + 1] - px)
    s2 = ux * (cells[cell, Y + 2] - py) - uy * (cells[cell, X + 2] - px)
    # If the line only touches the first cell, it is moved into it by a rounding error.
    shift = max(min(s0, s1, s2), min(0.0, max(s0, s1, s2) * (1 + 1e-15) - 1e-300))
    side, right, left = 2, s0, s1
    if s1 <= shift < s2:
        side, right, left = 0, s1, s2
    elif s2 <= shift < s0:
        side, right, left = 1, s2, s0
    elif not s0 <= shift < s1:
        return math.inf, 0

    total = entry = weight = 0.0
    count = 0
    for _ in range(most):
        a, b = (side + 1) % 3, (side + 2) % 3
        ta = ux * (cells[cell, X + a] - px) + uy * (cells[cell, Y + a] - py)
        tb = ux * (cells[cell, X + b] - px) + uy * (cells[cell, Y + b] - py)
        leave = min(max(ta + (tb - ta) * ((shift - right) / (left - right)), entry), length)
        if leave - entry > cells[cell, SLACK]:
            weight = cells[cell, WEIGHT]
            for k in range(3):
                if (
                    cells[cell, BEYOND + k] < weight
                    and on_side(cells, cell, k, px + leave * ux, py + leave * uy)
                    and on_side(cells, cell, k, px + entry * ux, py + entry * uy)
                ):
                    weight = cells[cell, BEYOND + k]
            if weight == math.inf:
                break
            total += weight * (leave - entry)
            entry = leave
        if count < len(pieces):
            pieces[count, 0], pieces[count, 1], pieces[count, 2] = cell, leave, weight
            count += 1
        if leave >= length:
            return total + (weight if weight > 0 else 1.0) * (length - entry), count
        across = int(cells[cell, ACROSS + side])
        if across < 0:
            break
        cell, corner = across // 3, across % 3
        height = ux * (cells[cell, Y + corner] - py) - uy * (cells[cell, X + corner] - px)
        if height > shift:
            side, left = (corner + 1) % 3, height
        else:
            side, right = (corner + 2) % 3, height
    return math.inf, count


@leaf_kernel
def measure(cells: Floats, points: Floats, homes: Ints, pairs: Ints, lengths: Floats) -> None:
    """The weighted lengths of the segments between pairs of points, given each point's cell."""
    nothing = cells[:0]
    for k in range(len(pairs)):
        a, b = pairs[k, 0], pairs[k, 1]
        lengths[k] = math.inf
        if homes[a] >= 0:
            lengths[k] = walk(
                cells, homes[a], points[a, 0], points[a, 1], points[b, 0], points[b, 1],
                ANY_NUMBER, nothing,
            )[0]  # fmt: skip


@leaf_kernel
def mark_free(cells: Floats, points: Floats, homes: Ints) -> None:
    """Set the cell of each point on forbidden ground to −1."""
    for k in range(len(points)):
        if not is_free(cells, homes[k], points[k, 0], points[k, 1]):
            homes[k] = -1
