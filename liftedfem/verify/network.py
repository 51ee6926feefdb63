"""The upper bound: that a network takes the sources to the sinks, and what it costs."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from .costs import FIT
from .exact import EPS, TINY
from .measure import AGREEMENT, BALANCED, NO_MASS, Measure, norm
from .problem import MAGNITUDE, MAX_PIECES, MAX_TERMINALS, read_measure
from .reading import Array, keys, number, numbers, require, rows

MAX_LEAK = 1e-11
"""The share of the total mass that one point may leak. The upper bound pays for mending it."""
MAX_EDGES = 1_000_000
_GATHERING_SAMPLES = 4096


class Costs(NamedTuple):
    """A cost as the folder should state it, and with all that rounding may have left out."""

    stated: float
    safe: float


def served_part(problem: Measure, stated: Any) -> tuple[Measure, float]:
    """The problem without the masses of the sinks that are left out, and their revenue."""
    if problem.offers is None:
        require(stated is None, "`served` is stated, but no sink has a revenue")
        return problem, 0.0
    stated = [] if stated is None else stated
    require(
        isinstance(stated, list) and [type(x) for x in stated] == [bool] * len(problem.offers),
        "`served` should have a truth value for each sink",
    )
    left_out = np.flatnonzero(problem.masses < 0)[~np.array(stated, bool)]
    forgone = problem.revenues[left_out]
    require(np.isfinite(forgone), "a sink that has no revenue, and so must be served, is left out")
    masses = problem.masses.copy()
    masses[left_out] = 0
    return problem._replace(masses=masses, capacity=True, offers=None), math.fsum(forgone)


def network_cost(
    measure: Measure, network: Mapping[str, Any], supplied: Any = None, misplaced: float = 0.0
) -> Costs:
    """The cost of a network that takes the sources to the sinks.

    Args:
        measure: The terminals that it serves.
        network: Its points and edges, with their sizes and streets if the problem has such.
        supplied: What each source is said to give, if anything is said.
        misplaced: The mass by which these terminals miss those that they stand in for.
    """
    required = ["points", "edges"] + ["sizes"] * bool(measure.catalogue)
    keys(network, required, ["streets"] * (measure.streets is not None), "the network")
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
    if measure.streets is None:
        nodes, existing = np.arange(len(measure.points)), np.zeros(len(ends))
        lengths = measure.lengths(*points[ends.T])
    else:
        used, ends = measure.streets.follow(points, ends, network.get("streets"))
        require(len(np.unique(used)) == len(used), "two edges of the network use one street")
        nodes, lengths = measure.streets.nodes, measure.streets.charged[used]
        existing = measure.streets.existing[used] * (1 + FIT)
    mended, unmoved = _mended(measure, nodes, ends, masses)
    mended = np.maximum(mended, masses)
    if supplied is not None:
        _check_supplied(measure, nodes, ends, masses, supplied)

    if measure.catalogue:
        holds, prices = measure.catalogue.laid(network["sizes"], len(ends))
        holds = np.where(holds > 0, holds, existing)
        for k in np.flatnonzero(mended > holds)[:1]:
            require(
                False,
                f"the pipe on edge {k} is overloaded: "
                f"it carries {mended[k]:.12g}, and holds {holds[k] / (1 + FIT):.12g}",
            )
        dearest = prices
    else:
        rounding = (BALANCED + len(measure.points) * EPS) * measure.total
        rounding = min(rounding, 10 * measure.negligible)
        new = mended > existing
        require(
            new == (masses > existing),
            "an existing pipe is overloaded once the network's leaks are mended",
        )
        prices = new * measure.cost(masses)
        dearest = new * measure.cost(mended + unmoved + misplaced)
        least = new * measure.cost(np.maximum(mended - rounding, masses))
        require(
            math.fsum(least * lengths) <= math.fsum(prices * lengths) * (1 + AGREEMENT),
            "mass is not conserved: the network leaks, and mending that would raise its cost",
        )
    # Unmoved mass is charged on every edge, and once more across the problem at the bulk price.
    across = 2 * measure.near(1, 0) * measure.least_weight if measure.total else 0.0
    link = measure.least_rate * (unmoved + misplaced) * across
    underflow = TINY * math.fsum(1 + lengths + prices)
    safe = math.fsum(dearest * lengths) * (1 + 16 * EPS) + link + underflow
    return Costs(math.fsum(prices * lengths), float(safe))


def _check_supplied(
    measure: Measure, nodes: Array, ends: Array, masses: Array, stated: Any
) -> None:
    """Reject figures for the sources that are not what the network takes from their nodes."""
    shares, sources = numbers(stated, "the figures for `supplied`"), measure.masses > 0
    cause = "`supplied` is not what the sources give to the network"
    slack = AGREEMENT / NO_MASS * measure.negligible
    require(shares.shape == (np.count_nonzero(sources),), cause)
    given = measure.masses.copy()
    given[sources] = shares
    places, flows = np.append(nodes, ends), np.append(given, np.outer(masses, [-1, 1]))
    require(np.abs(np.bincount(places, flows)[nodes[sources]]) <= slack, cause)


def _mended(measure: Measure, nodes: Array, ends: Array, masses: Array) -> tuple[Array, float]:
    """The sizes of flows on the same edges that conserve mass exactly, and the mass left unmoved.

    Leaks are sent along a spanning forest. What a connected piece lacks, or has too much of, stays
    at one of its terminals. In all pieces together, that has to count as no mass.
    """
    count, total = int(np.append(nodes, ends).max(initial=-1)) + 1, measure.total
    flows = list(map(Fraction, masses.tolist()))
    leaks, capacities = [Fraction()] * count, [Fraction()] * count
    for node, mass in zip(nodes.tolist(), map(Fraction, measure.masses.tolist()), strict=True):
        (capacities if measure.capacity and mass > 0 else leaks)[node] += mass
    links: list[list[tuple[int, int, int]]] = [[] for _ in range(count)]
    for edge, (tail, head) in enumerate(ends.tolist()):
        leaks[tail] -= flows[edge]
        leaks[head] += flows[edge]
        links[tail].append((head, edge, -1))
        links[head].append((tail, edge, 1))
    for k, node in enumerate(nodes.tolist()):
        if capacities[node]:
            leaks[node] += min(max(-leaks[node], Fraction()), capacities[node])
            capacities[node] = Fraction()
            require(
                leaks[node] >= -MAX_LEAK * total, f"the source {k} gives more than its capacity"
            )
    sizes = np.abs(np.array(leaks, float))
    worst = sizes.argmax() if count else 0
    require(
        sizes <= MAX_LEAK * total,
        f"mass is not conserved: the network leaks {sizes.max(initial=0):.3g} at its point {worst}",
    )

    reached, spare, lacking = [False] * count, Fraction(), Fraction()
    negligible = measure.negligible
    for root in [*nodes[np.argsort(-sizes[nodes], kind="stable")].tolist(), *range(count)]:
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
        spare = spare + max(leaks[root], Fraction())
        lacking = lacking - min(leaks[root], Fraction())
        require(
            spare <= negligible and lacking <= negligible,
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
        type(pieces) is int and 0 < pieces * len(lines) <= MAX_PIECES,
        "the number of pieces is not valid",
    )
    origin, size = lines[0, :2], problem.near(1, 0)
    along, spans = (np.arange(pieces)[:, None, None] + 0.5) / pieces, lines[:, 2:4] - lines[:, :2]
    middles = (lines[:, :2] - origin + along * spans).reshape(-1, 2)
    points = np.vstack([served.points - origin, problem.points - origin, middles])
    masses = np.concatenate([-served.masses, problem.masses, np.tile(lines[:, 4] / pieces, pieces)])
    # Each mass goes to a point that is served, or else to one whose mass it cancels.
    reach, goals = problem.near(1e-12, 8) / size, np.full(len(points), -1)
    for first, last, choices in ((0, len(served.points), 1), (len(served.points), len(points), 4)):
        left, tree = np.flatnonzero(goals < 0), KDTree(points[first:last] / size)
        distances, nearest = tree.query(points[left] / size, range(1, choices + 1))
        lowest = np.where(distances <= reach, nearest, len(points)).min(axis=1)
        goals[left] = np.where(distances[:, 0] <= reach, first + lowest, -1)
    # Only the problem's own masses set the allowance, since the stated ones could be anything.
    misplaced, own = np.abs(np.bincount(goals, masses)), np.arange(len(goals)) >= len(served.points)
    require(
        (misplaced <= 2 * NO_MASS * np.bincount(goals, np.abs(masses) * own)).all()
        and misplaced.sum() <= 4 * problem.negligible
        and served.total <= problem.total * (1 + AGREEMENT),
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
