"""The upper bound: that a network takes the sources to the sinks, and what it costs."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from .exact import EPS, TINY
from .measure import AGREEMENT, BALANCED, NO_MASS, Measure, norm
from .problem import MAGNITUDE, MAX_TERMINALS, read_measure
from .reading import Array, keys, number, numbers, require, rows

MAX_LEAK = 1e-11
"""The share of the total mass that one point may leak. The upper bound pays for mending it."""
MAX_EDGES = 1_000_000
_GATHERING_SAMPLES = 4096


class Costs(NamedTuple):
    """A cost as the folder should state it, and with all that rounding may have left out."""

    stated: float
    safe: float


def network_cost(
    measure: Measure, network: Mapping[str, Any], supplied: Any = None, misplaced: float = 0.0
) -> Costs:
    """The cost of a network that takes the sources to the sinks.

    Args:
        measure: The terminals that it serves.
        network: Its points and edges.
        supplied: What each source is said to give, if anything is said.
        misplaced: The mass by which these terminals miss those that they stand in for.
    """
    keys(network, ["points", "edges"], [], "the network")
    points = rows(network["points"], 2, "the network's points", 10 * MAGNITUDE)
    edges = rows(network["edges"], 3, "the network's edges", MAX_TERMINALS * MAGNITUDE)
    require(len(points) <= MAX_EDGES and len(edges) <= MAX_EDGES, "the network is too large")
    require(np.isin(edges[:, :2], np.arange(len(points))), "an edge ends at no point")
    require(edges[:, 2] > 0, "an edge has no positive mass")
    require(
        np.array_equal(points[: len(measure.points)], measure.points),
        "a terminal has moved: the network does not start with the problem's terminals",
    )
    ends, masses = edges[:, :2].astype(int), edges[:, 2]
    lengths = measure.lengths(*points[ends.T])

    def cost(flows: Array) -> float:
        return math.fsum(measure.cost(np.maximum(flows, masses)) * lengths)

    stated, (mended, unmoved) = cost(masses), _mended(measure, len(points), ends, masses)
    rounding = (BALANCED + len(measure.points) * EPS) * measure.total
    require(
        cost(mended - rounding) <= stated * (1 + AGREEMENT),
        "mass is not conserved: the network leaks, and mending that would raise its cost",
    )
    if supplied is not None:
        given = np.bincount(ends.ravel(), np.outer(masses, [1, -1]).ravel(), len(points))
        given = given[: np.count_nonzero(measure.masses > 0)]
        shares = numbers(supplied, "the figures for `supplied`")
        require(
            shares.shape == given.shape and all(abs(shares - given) <= AGREEMENT * measure.total),
            "`supplied` is not what the sources give to the network",
        )
    # Unmoved mass is charged on every edge, and once more across the problem at the bulk price.
    unmoved += misplaced
    bulk = measure.cost(np.array(measure.total)) / measure.total if measure.total else 0.0
    link = bulk * unmoved * 2 * measure.near(1, 0) * measure.least_weight if bulk else 0.0
    underflow = TINY * math.fsum(1 + lengths + measure.cost(masses))
    return Costs(stated, float(cost(mended + unmoved) * (1 + 16 * EPS) + link + underflow))


def _mended(measure: Measure, count: int, ends: Array, masses: Array) -> tuple[Array, float]:
    """The sizes of flows on the same edges that conserve mass exactly, and the mass left unmoved.

    Leaks are sent along a spanning forest. What a connected piece lacks, or has too much of, stays
    at one of its terminals. In all pieces together, that has to count as no mass.
    """
    terminals, total = len(measure.points), measure.total
    flows = list(map(Fraction, masses.tolist()))
    leaks = [*map(Fraction, measure.masses.tolist()), *[Fraction()] * (count - terminals)]
    links: list[list[tuple[int, int, int]]] = [[] for _ in range(count)]
    for edge, (tail, head) in enumerate(ends.tolist()):
        leaks[tail] -= flows[edge]
        leaks[head] += flows[edge]
        links[tail].append((head, edge, -1))
        links[head].append((tail, edge, 1))
    if measure.capacity:
        for k in np.flatnonzero(measure.masses > 0):
            leaks[k] -= min(max(leaks[k], Fraction()), Fraction(measure.masses[k]))
            require(leaks[k] >= -MAX_LEAK * total, f"the source {k} gives more than its capacity")
    sizes = np.abs(np.array(leaks, float))
    worst = sizes.argmax() if count else 0
    require(
        sizes <= MAX_LEAK * total,
        f"mass is not conserved: the network leaks {sizes.max(initial=0):.3g} at its point {worst}",
    )

    reached, spare, lacking = [False] * count, Fraction(), Fraction()
    for root in [*np.argsort(-sizes[:terminals], kind="stable").tolist(), *range(terminals, count)]:
        if reached[root]:
            continue
        reached[root], tree = True, [(root, root, 0, 0)]
        for point, *_ in tree:
            for other, edge, sign in links[point]:
                if not reached[other]:
                    reached[other] = True
                    tree.append((other, point, edge, sign))
        for point, parent, edge, sign in tree[:0:-1]:
            flows[edge] += sign * leaks[point]
            leaks[parent] += leaks[point]
        spare, lacking = (
            spare + max(leaks[root], Fraction()),
            lacking - min(leaks[root], Fraction()),
        )
        require(
            spare <= NO_MASS * total and lacking <= NO_MASS * total,
            f"terminal {root} is not served: its piece of the network does not balance",
        )
    return np.abs(np.array(flows, float)), float(max(spare, lacking))


def quantised(problem: Measure, stated: Mapping[str, Any]) -> tuple[Measure, Costs, float]:
    """The points that stand in for line measures, the cost of gathering the lines at them, and the
    mass by which the two differ."""
    from scipy.spatial import KDTree

    keys(stated, ["sources", "sinks", "pieces", "gathering_cost"], ["names"], "the quantisation")
    served, pieces, lines = read_measure(stated, problem.cost), stated["pieces"], problem.lines
    require(
        type(pieces) is int and 0 < pieces * len(lines) <= MAX_TERMINALS,
        "the number of pieces is not valid",
    )
    origin, size = lines[0, :2], problem.near(1, 0)
    along, spans = (np.arange(pieces)[:, None, None] + 0.5) / pieces, lines[:, 2:4] - lines[:, :2]
    middles = (lines[:, :2] - origin + along * spans).reshape(-1, 2)
    points = np.vstack([served.points - origin, problem.points - origin, middles])
    masses = np.concatenate([-served.masses, problem.masses, np.tile(lines[:, 4] / pieces, pieces)])
    # Each mass goes to a point that is served, or else to one whose mass it cancels.
    reach, goals = problem.near(1e-12, 8) / size, np.full(len(points), -1)
    for first, last in ((0, len(served.points)), (len(served.points), len(points))):
        left = np.flatnonzero(goals < 0)
        tree = KDTree(points[first:last] / size)
        distances, nearest = tree.query(points[left] / size)
        if first:
            nearest = np.array([*map(min, tree.query_ball_point(points[left] / size, reach))], int)
        goals[left] = np.where(distances <= reach, first + nearest, -1)
    misplaced = np.abs(np.bincount(goals, masses))
    require(
        misplaced <= NO_MASS * np.bincount(goals, np.abs(masses)),
        "the quantisation's masses are not those of the line measures",
    )
    moves = (norm(points - points[goals]) + 8 * EPS * size)[len(served.points) :]
    detours = problem.cost(np.abs(masses[len(served.points) :])) @ moves

    # The flow grows evenly towards a middle, and midpoints overestimate the mean of a concave τ.
    shares = (np.arange(_GATHERING_SAMPLES) + 0.5) / _GATHERING_SAMPLES
    means = [problem.cost(abs(mass) / (2 * pieces) * shares).mean() for mass in lines[:, 4]]
    needed = math.fsum(norm(spans) * means) * (1 + 64 * EPS)
    gathering = number(stated["gathering_cost"], "the gathering cost")
    require(gathering >= needed * (1 - AGREEMENT), "the gathering cost is too low")
    return served, Costs(gathering, max(gathering, needed + float(detours))), float(misplaced.sum())
