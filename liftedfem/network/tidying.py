"""Networks without needless points, and between the user's units and those of the stages."""

import heapq
import math
from dataclasses import replace

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.model.problem import Problem
from liftedfem.model.street_plan import first_match
from liftedfem.model.units import UnitProblem
from liftedfem.network.graph import Network
from liftedfem.network.rooting import rooted, summed

_ROUNDING = 1e-14
"""A source is used up if no more than this share of its capacity is left."""


def to_unit(unit: UnitProblem, network: Network) -> Network:
    """A network given in the user's units, rescaled."""
    return replace(network, points=unit.to_unit(network.points), masses=network.masses / unit.mass)


def to_user(unit: UnitProblem, network: Network) -> Network:
    """A rescaled network in the user's units, with the user's own terminals and sums of masses."""
    terminals = len(unit.points)
    points = np.vstack([unit.problem.points, _with_exact_corners(unit, network.points[terminals:])])
    # Far from the origin, a branch point may round onto its neighbour.
    bends = len(unit.problem.ground.corners) > terminals
    tidy = tidied(
        Network(points, network.edges, _exact_masses(unit, network)), terminals, bends=bends
    )
    return weighted(unit.problem, tidy)


def weighted(problem: Problem, network: Network) -> Network:
    """A network in the user's units, with what the problem's ground says of its edges.

    An edge that enters forbidden ground, or is no street, has an infinite weight.
    """
    tails, heads = network.points[network.edges.T]
    return replace(network, **problem.ground.survey(tails, heads, network.streets))


def total_price(problem: Problem, network: Network) -> float:
    """The cost of a valid network and the revenue that it forgoes, all in the user's units."""
    forgone = 0.0 if problem.revenues is None else problem.terminals.forgone(network.outflow)
    return network.cost(problem.cost) + forgone


def _with_exact_corners(unit: UnitProblem, points: Floats) -> Floats:
    """Rescaled points in the user's units. Those on corners of the ground get the user's digits."""
    corners = unit.problem.ground.corners
    corner = first_match(unit.to_unit(corners), points)
    return np.where(corner[:, None] >= 0, corners[corner], unit.to_user(points))


def tidied(
    network: Network,
    terminals: int,
    prices: Floats | None = None,
    allowance: float = 0.0,
    *,
    bends: bool = False,
) -> Network:
    """The same flow without needless branch points, and with every edge along its flow.

    A branch point goes if it has fewer than three edges or lies on a neighbour.

    Args:
        network: Its masses may be negative or zero. Edges with zero are dropped.
        terminals: How many of the first points must stay.
        prices: The edges' prices per length. With them, a branch point also merges into a
            neighbour if moving it there adds no more than `allowance` to the cost.
        allowance: See `prices`.
        bends: Whether points with two edges stay.
    """
    places = network.points.tolist()
    rates = np.zeros(len(network.edges)) if prices is None else prices
    # For each node and neighbour: the mass that goes there, and the edge's price.
    around: list[dict[int, tuple[float, float]]] = [{} for _ in places]

    def connect(a: int, b: int, mass: float, price: float) -> None:
        old_mass, old_price = around[a].pop(b, (0.0, 0.0))
        around[b].pop(a, None)
        mass, price = mass + old_mass, price + old_price
        if a != b and mass != 0:
            around[a][b], around[b][a] = (mass, price), (-mass, price)

    def cost_at(node: int, place: int) -> float:
        here = places[place]
        return sum(p * math.dist(here, places[other]) for other, (_, p) in around[node].items())

    for (a, b), mass, price in zip(
        network.edges.tolist(), network.masses.tolist(), rates.tolist(), strict=True
    ):
        connect(a, b, mass, price)
    # Fewest edges first, or a crowded node would be moved over and over.
    pending = sorted((len(around[node]), node) for node in range(terminals, len(places)))
    while pending:
        entry = degree, node = heapq.heappop(pending)
        if not degree or degree != len(around[node]) or pending[:1] == [entry]:
            continue
        gap, nearest = min((math.dist(places[node], places[k]), k) for k in around[node])
        if (
            degree < 3 - bends
            or gap == 0
            or (prices is not None and cost_at(node, nearest) <= cost_at(node, node) + allowance)
        ):
            moved, around[node] = around[node], {}
            for other, (mass, price) in moved.items():
                del around[other][node]
                connect(nearest, other, mass, price)
            for other in moved:
                if other >= terminals:
                    heapq.heappush(pending, (len(around[other]), other))

    branches = [node for node in range(terminals, len(places)) if around[node]]
    kept = [*range(terminals), *sorted(branches, key=places.__getitem__)]
    index = {node: k for k, node in enumerate(kept)}
    rows = sorted((index[a], index[b], m) for a in kept for b, (m, _) in around[a].items() if m > 0)
    table = np.array(rows, dtype=float).reshape(-1, 3)
    return Network(network.points[kept], table[:, :2].astype(np.int64), table[:, 2].copy())


def _exact_masses(unit: UnitProblem, network: Network) -> Floats:
    """The edges' masses in the user's units. In a forest they are sums of the user's own.

    A tree's rounding error goes to a source that is partly used, or else to its heaviest terminal.
    """
    masses, given = unit.problem.masses, network.outflow[: len(unit.masses)]
    least, most = unit.terminals.least, unit.terminals.most
    spare = (least < most) & (np.abs(given) < most * (1 - _ROUNDING))
    partly_used = spare & (given > _ROUNDING)
    supplies = np.where(spare, given * unit.mass * partly_used, masses)
    count, (tails, heads) = len(network.points), network.edges.T
    order, parents = rooted(count, network.edges, np.lexsort((-np.abs(supplies), ~partly_used)))
    if (parents >= 0).sum() < len(tails):
        return network.masses * unit.mass
    sums = summed(order, parents, np.pad(supplies, (0, count - len(supplies))))
    return np.where(parents[tails] == heads, sums[tails], -sums[heads])
