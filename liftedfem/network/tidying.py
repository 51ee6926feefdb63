"""Networks without needless points, and between the user's units and those of the stages."""

from dataclasses import replace

import numpy as np

from liftedfem.model.arrays import Floats, Ints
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
    points, count = network.points, len(network.points)
    edges, masses = network.edges, network.masses
    rates = np.zeros(len(edges)) if prices is None else prices
    lots = np.random.default_rng(0).permutation(count)
    while True:
        edges, masses, rates = _combined(count, edges, masses, rates)
        # Each edge is seen from both of its ends.
        owners, others = edges.ravel(), edges[:, ::-1].ravel()
        degrees, places = np.bincount(owners, minlength=count), points @ [1, 1j]
        lengths = np.abs(places[owners] - places[others])
        gaps, nearest = np.full(count, np.inf), np.full(count, count - 1)
        np.minimum.at(gaps, owners, lengths)
        np.minimum.at(nearest, owners, np.where(lengths == gaps[owners], others, count))
        going = (degrees < 3 - bends) | (gaps == 0)
        if prices is not None:
            longer = np.abs(places[nearest[owners]] - places[others]) - lengths
            going |= np.bincount(owners, rates.repeat(2) * longer, count) <= allowance
        going &= (degrees > 0) & (np.arange(count) >= terminals)
        if not going.any():
            break
        # Of two neighbours one waits for the next pass: that with more edges, or else by lot.
        turns = degrees * count + lots
        going[owners[going[others] & (turns[others] < turns[owners])]] = False
        edges = np.where(going, nearest, np.arange(count))[edges]

    branches = terminals + np.flatnonzero(degrees[terminals:])
    kept = np.append(np.arange(terminals), branches[np.lexsort(points[branches].T[::-1])])
    numbers = np.zeros(count, np.int64)
    numbers[kept] = np.arange(len(kept))
    edges = numbers[np.where(masses[:, None] > 0, edges, edges[:, ::-1])]
    order = np.argsort(edges @ [count, 1])
    return Network(points[kept], edges[order], np.abs(masses[order]))


def _combined(
    count: int, edges: Ints, masses: Floats, prices: Floats
) -> tuple[Ints, Floats, Floats]:
    """One edge for each pair of points that mass passes between, with sums of masses and prices."""
    tails, heads = edges.T.astype(np.int64)
    keys = np.minimum(tails, heads) * count + np.maximum(tails, heads)
    pairs, where = np.unique(keys, return_inverse=True)
    net = np.bincount(where, np.sign(heads - tails) * masses).astype(float)
    used = net != 0
    rates = np.bincount(where, prices).astype(float)
    return np.column_stack(np.divmod(pairs[used], count)), net[used], rates[used]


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
