"""The bends of a tree on the ground: dropping those that do not help, and adding those that may.

A tree with bends is a table with a row for each node, parents first. The bends of an edge come in
order, directly before the edge's lower end.
"""

import math

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.network.terrain.walking import (
    ANY_NUMBER,
    AT_CORNER,
    KIND,
    SLACK,
    SOLID,
    X,
    Y,
    locate,
    side_under,
    walk,
)
from liftedfem.runtime.jit import helper, kernel

# The columns: position, cell, the parent's row or −1, and the price and weighted length of the
# segment to the parent. LABEL is the number of a terminal or branch point, and −1 at a bend.
PX, PY, HOME, PARENT, PRICE, LENGTH, FREE, LABEL = range(8)
FIELDS = 8

TIE = 1e-13
"""The share of its length by which a straight edge may be dearer than the bent one it replaces."""


@kernel
def rebent(cells: Floats, tree: Floats, reach: float, turn: int) -> Floats:
    """The same tree with no bend that a straight segment can replace at no cost.

    With a positive `reach`, bends are then put in where a segment changes its weight, and where it
    passes within that distance of a corner of forbidden ground. A branch point on a corner gets
    a bend on each edge at its own place, which can stay behind when it moves. So does one on a
    border, at every other `turn`. The new bends leave the shape as it is.
    """
    out, size = np.empty((2 * len(tree) + 16, FIELDS)), 0
    rows, pieces = np.empty(len(tree), np.int64), np.empty((len(cells) + 1, 3))
    stops, skipped = np.empty(4 * len(pieces) + 2), -1.0
    for i in range(len(tree)):
        above = rows[int(tree[i, PARENT])] if tree[i, PARENT] >= 0 else -1
        count, length = 0, 0.0
        if above >= 0:
            home, px, py = int(out[above, HOME]), out[above, PX], out[above, PY]
            length = tree[i, LENGTH] if skipped < 0 else skipped
            if tree[i, LABEL] < 0:
                qx, qy = tree[i + 1, PX], tree[i + 1, PY]
                skipped = walk(cells, home, px, py, qx, qy, ANY_NUMBER, pieces[:0])[0]
                if skipped <= (length + tree[i + 1, LENGTH]) * (1 + TIE):
                    rows[i] = above
                    continue
            skipped = -1.0
            if reach > 0:
                stops[0], count = 0.0, int(_clings(cells, out[above], turn))
                qx, qy = tree[i, PX], tree[i, PY]
                count += list_stops(cells, home, px, py, qx, qy, reach, pieces, stops[count:])
                stops[count] = 1.0
                count += _clings(cells, tree[i], turn)
        if size + count + 1 > len(out):
            grown = np.empty((2 * (size + count + 1), FIELDS))
            for row in range(size):
                for column in range(FIELDS):
                    grown[row, column] = out[row, column]
            out = grown
        first = above
        for k in range(count + 1):
            for column in range(FIELDS):
                out[size, column] = tree[i, column]
            out[size, PARENT], out[size, LENGTH] = above, length
            if k < count:
                x = out[first, PX] + stops[k] * (tree[i, PX] - out[first, PX])
                y = out[first, PY] + stops[k] * (tree[i, PY] - out[first, PY])
                if stops[k] == 1:
                    x, y = tree[i, PX], tree[i, PY]
                home, px, py = int(out[above, HOME]), out[above, PX], out[above, PY]
                cell = locate(cells, home, x, y)
                before = walk(cells, home, px, py, x, y, ANY_NUMBER, pieces[:0])[0]
                if cell < 0 or before == math.inf:
                    continue
                after = walk(cells, cell, x, y, tree[i, PX], tree[i, PY], ANY_NUMBER, pieces[:0])[0]
                # Rounding can put the new bend on the wrong side of a border that is ridden.
                if before + after > length * (1 + 1e-9):
                    continue
                out[size, PX], out[size, PY], out[size, HOME] = x, y, cell
                out[size, LENGTH], out[size, FREE], out[size, LABEL] = before, 1, -1
                length = after
            above = size
            size += 1
        rows[i] = above
    return out[:size].copy()


@helper
def _clings(cells: Floats, node: Floats, turn: int) -> bool:
    """Whether a row of a tree is a free branch point on a corner, or on a border at an odd turn."""
    if node[LABEL] < 0 or not node[FREE]:
        return False
    side = side_under(cells, int(node[HOME]), node[PX], node[PY])
    return side == AT_CORNER or (side >= 0 and turn % 2 == 1)


@helper
def list_stops(
    cells: Floats,
    home: int,
    px: float,
    py: float,
    qx: float,
    qy: float,
    reach: float,
    pieces: Floats,
    stops: Floats,
) -> int:
    """List the places for new bends on a segment, as rising shares of it. Returns their number."""
    crossed = walk(cells, home, px, py, qx, qy, ANY_NUMBER, pieces)[1]
    length = math.sqrt((qx - px) ** 2 + (qy - py) ** 2)
    ux, uy, count = (qx - px) / length, (qy - py) / length, 0
    margin = 10 * cells[home, SLACK]
    for k in range(crossed):
        cell = int(pieces[k, 0])
        for corner in range(4):
            along = -1.0
            if corner == 3:
                if k + 1 < crossed and 0 < pieces[k, 2] != pieces[k + 1, 2]:
                    along = pieces[k, 1]
            elif cells[cell, KIND + corner] == SOLID:
                dx, dy = cells[cell, X + corner] - px, cells[cell, Y + corner] - py
                if abs(ux * dy - uy * dx) < reach:
                    along = ux * dx + uy * dy
            known = not margin < along < length - margin
            for other in range(count):
                known |= abs(stops[other] * length - along) < margin
            if not known:
                place = count
                while place > 0 and stops[place - 1] * length > along:
                    stops[place] = stops[place - 1]
                    place -= 1
                stops[place] = along / length
                count += 1
    return count
