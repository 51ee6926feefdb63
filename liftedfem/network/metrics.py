"""Distances and best places for branch points, in the open plane or in a table.

The annealing knows a place as two numbers x and y. Without a table these are its coordinates. With
one, x is a row of the table and y is a node that keeps its place and its path to its parent. Either
may be −1. The kernels are compiled once for each of the two cases.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import helper, inlined

type Singles = NDArray[np.float32]

UNREACHABLE = 1e12
"""The distance between places that no path joins. It is finite, so that an empty edge is free."""

BLOCK = 16
"""The rows of a table come in blocks of this many, whose places lie close together."""


class Table(NamedTuple):
    """The weighted lengths of the paths that are known.

    Attributes:
        distances: Between all pairs of the places that have a row.
        floors: From each of those places to the nearest of each block.
        parents, lengths: The edges of the forest before it was annealed.
    """

    distances: Singles
    floors: Singles
    parents: Ints
    lengths: Floats


type Metric = Table | None


@inlined
def distance(metric: Metric, ax: float, ay: float, bx: float, by: float) -> float:
    """The length of the best known path between two places."""
    if metric is None:
        return math.sqrt((ax - bx) ** 2 + (ay - by) ** 2)
    if min(ax, bx) >= 0:
        return float(metric.distances[np.uint64(ax), np.uint64(bx)])
    a, b = int(ay), int(by)
    if min(a, b) < 0:
        return UNREACHABLE
    if metric.parents[a] == b or metric.parents[b] == a:
        return float(metric.lengths[a if metric.parents[a] == b else b])
    return 0.0 if a == b else UNREACHABLE


@helper
def fermat(
    ax: float, ay: float, bx: float, by: float, cx: float, cy: float,
    wa: float, wb: float, wc: float,
) -> tuple[float, float, float]:  # fmt: skip
    """Minimise wa |x − a| + wb |x − b| + wc |x − c|. Returns the minimum and its place."""
    ux, uy, vx, vy = bx - ax, by - ay, cx - ax, cy - ay
    ab, ac, bc = ux * ux + uy * uy, vx * vx + vy * vy, (ux - vx) ** 2 + (uy - vy) ** 2
    # The prices form a triangle too. The minimum is at a corner if the two triangles' angles
    # there add up to π or more. Each area is four times the true one.
    pa, pb, pc = wb**2 + wc**2 - wa**2, wa**2 + wc**2 - wb**2, wa**2 + wb**2 - wc**2
    area, price_area = 2 * abs(ux * vy - uy * vx), math.sqrt(max(pa * pb + pb * pc + pc * pa, 0.0))
    at_a = (ab + ac - bc) * price_area + pa * area
    at_b = (ab + bc - ac) * price_area + pb * area
    at_c = (ac + bc - ab) * price_area + pc * area
    total = at_a * at_b + at_b * at_c + at_c * at_a
    if min(at_a, at_b, at_c, total) > 0:
        # The barycentric coordinates are inversely proportional to those three numbers.
        to_b, to_c = at_a * at_c / total, at_a * at_b / total
        least = math.sqrt(max(0.5 * (bc * pa + ac * pb + ab * pc + area * price_area), 0.0))
        return least, ax + to_b * ux + to_c * vx, ay + to_b * uy + to_c * vy
    ab, ac, bc = math.sqrt(ab), math.sqrt(ac), math.sqrt(bc)
    at_a, at_b, at_c = wb * ab + wc * ac, wa * ab + wc * bc, wa * ac + wb * bc
    if at_a <= min(at_b, at_c):
        return at_a, ax, ay
    return (at_b, bx, by) if at_b <= at_c else (at_c, cx, cy)


@helper
def best_place(
    metric: Metric, ax: float, ay: float, bx: float, by: float, cx: float, cy: float,
    wa: float, wb: float, wc: float, ceiling: float,
) -> tuple[float, float, float]:  # fmt: skip
    """`fermat` in a metric. In a table, places that cost more than a ceiling may be overlooked."""
    if metric is None:
        return fermat(ax, ay, bx, by, cx, cy, wa, wb, wc)
    ab, ac = distance(metric, ax, ay, bx, by), distance(metric, ax, ay, cx, cy)
    bc = distance(metric, bx, by, cx, cy)
    least, x, y = wb * ab + wc * ac, ax, ay
    if wa * ab + wc * bc < least:
        least, x, y = wa * ab + wc * bc, bx, by
    if wa * ac + wb * bc < least:
        least, x, y = wa * ac + wb * bc, cx, cy
    # An edge that is as dear as the other two together draws the point to its far end.
    if min(ax, bx, cx) < 0 or 2 * max(wa, wb, wc) >= wa + wb + wc or min(ab, ac, bc) == 0:
        return least, x, y
    a, b, c, table, floors = int(ax), int(bx), int(cx), metric.distances, metric.floors
    ceiling = min(ceiling, least)
    for block in range(floors.shape[1]):
        if wa * floors[a, block] + wb * floors[b, block] + wc * floors[c, block] < ceiling:
            for row in range(BLOCK * block, min(BLOCK * (block + 1), len(table))):
                cost = wa * table[a, row] + wb * table[b, row] + wc * table[c, row]
                if cost < ceiling:
                    ceiling, least, x, y = cost, cost, float(row), -1.0
    return least, x, y


@helper
def junction(
    metric: Metric, ax: float, ay: float, bx: float, by: float, cx: float, cy: float,
    wa: float, wb: float, wc: float,
) -> float:  # fmt: skip
    """The cost of `best_place`. A table estimates it by the plane triangle with its sides."""
    if metric is None:
        return fermat(ax, ay, bx, by, cx, cy, wa, wb, wc)[0]
    ab, ac = distance(metric, ax, ay, bx, by), distance(metric, ax, ay, cx, cy)
    bc = distance(metric, bx, by, cx, cy)
    if not 2 * max(ab, ac, bc) < min(ab + ac + bc, UNREACHABLE):
        return min(wb * ab + wc * ac, wa * ab + wc * bc, wa * ac + wb * bc)
    x = (ab * ab + ac * ac - bc * bc) / (2 * ab)
    return fermat(0.0, 0.0, ab, 0.0, x, math.sqrt(max(ac * ac - x * x, 0.0)), wa, wb, wc)[0]
