"""The derivatives of a network's cost in the terminals' positions and masses.

The branch points and bends of a solved network are stationary, so their own motion changes the cost
only to second order. The derivatives are therefore those with all other points held fixed.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from liftedfem.model.arrays import Bools, Floats, Ints, components
from liftedfem.model.errors import InputError
from liftedfem.model.ground import Ground
from liftedfem.model.problem import Problem
from liftedfem.model.streets import Streets
from liftedfem.network.graph import Network
from liftedfem.runtime.ranks import warn_once

_STEP = 1e-6
"""The share of a mass, or of an edge's length, by which a slope is taken."""
_CLEAR = 1000
"""A step is at least this many last digits long, or it would not leave a border."""
_KINK = 1e-3
"""Slopes to both sides that differ by this share of their scale mark a kink."""
_SPARE = 1e-9
"""A source that keeps this share of its capacity has some to spare."""


def gradient(problem: Problem, network: Network) -> Floats:
    """See `Result.gradient`."""
    if len(problem.lines):
        raise InputError(
            "a gradient needs point masses: solve problem.quantised(pieces).problem in its place"
        )
    rows = np.zeros((len(problem.points), 3))
    if not len(network.edges):
        return rows
    rows[:, :2], rows[:, 2] = _by_position(problem, network), _by_mass(problem, network)
    causes = {
        "position": (rows[:, :2], "on a border between weights, on a street or opposite another"),
        "mass": (rows[:, 2:], "beyond an edge whose flow is at a step or a kink of the cost"),
    }
    for name, (columns, cause) in causes.items():
        for k in np.flatnonzero(np.isnan(columns).any(axis=1))[:1]:
            warn_once(
                f"The gradient has NaN where the cost has no derivative in the {name} of a "
                f"terminal. The first is {problem.terminal_name(k)}, which lies {cause}."
            )
    return rows + 0.0


def _by_position(problem: Problem, network: Network) -> Floats:
    """The mean of the slopes to both sides, or the one slope that the ground allows."""
    count, ground = len(problem.points), problem.ground
    edge, side = np.nonzero(network.edges < count)
    slopes = _free_slopes
    if isinstance(ground, Streets) and network.streets is not None:
        # A service line has no id, and runs from its foot to its terminal.
        streets = network.streets[edge]
        own = ground.edges[streets, 1] == ground.nodes[network.edges[edge, side]]
        own &= _is_service(ground, streets)
        edge, side, slopes = edge[own], side[own], _served_slopes
    terminal = network.edges[edge, side]
    prices = problem.cost(network.bought)[edge]
    scale = np.bincount(
        terminal, prices * (network.weighted_lengths[edge] / _chords(network, edge)), count
    )
    columns = []
    for axis in np.eye(2):
        ahead, behind = (
            np.bincount(terminal, slopes(problem, network, edge, side, sign * axis), count) * sign
            for sign in (1, -1)
        )
        ahead = np.where(np.isinf(ahead), behind, ahead)
        behind = np.where(np.isinf(behind), ahead, behind)
        columns.append(_agreed(ahead, behind, scale + np.abs(ahead)))
    rows = np.column_stack(columns)
    # A terminal on a street needs a new service line, to whichever side it moves.
    active = np.abs(network.outflow[:count]) > _SPARE * np.abs(problem.masses)
    rows[active & ~np.isin(np.arange(count), terminal)] = np.nan
    return rows


def _free_slopes(
    problem: Problem, network: Network, edge: Ints, side: Ints, direction: Floats
) -> Floats:
    """How fast each of these edges gets dearer, as one of its ends moves in that direction."""
    moved, fixed = (network.points[network.edges[edge, end]] for end in (side, 1 - side))
    stretch = _stretch(problem.ground, fixed, moved, np.zeros(2), direction)
    return _product(problem.cost(network.bought)[edge], stretch)


def _served_slopes(
    problem: Problem, network: Network, edge: Ints, side: Ints, direction: Floats
) -> Floats:
    """`_free_slopes` for service lines, whose feet slide along the streets normal to them."""
    ground = problem.ground
    assert isinstance(ground, Streets)
    assert network.streets is not None
    feet = ground.edges[network.streets[edge], 0]
    foot, terminal = ground.points[feet], network.points[network.edges[edge, side]]

    # Each street at each foot, with its direction and its flow away from there.
    ends = ground.edges.ravel()
    at_nodes = sparse.csr_array((np.ones(len(ends)), (ends, np.arange(len(ends)))))
    line, half = at_nodes[feet].nonzero()
    street, offsets = half // 2, ground.points[ends[half ^ 1]] - foot[line]
    chords = np.hypot(*offsets.T).clip(1e-300)
    tangents, reach = offsets / chords[:, None], np.hypot(*(terminal - foot).T)[line]
    askew = np.abs((tangents * (terminal - foot)[line]).sum(axis=1))
    normal = askew <= _CLEAR * _last_digit(ground.points) * (1 + reach / chords)
    speeds = tangents @ direction
    slides = normal & (speeds > 0) & ~_is_service(ground, street)
    chosen = np.flatnonzero(slides)[np.unique(line[slides], return_index=True)[1]]
    line, half, street, tangents, chords, speeds = (
        column[chosen] for column in (line, half, street, tangents, chords, speeds)
    )
    tails = ground.points[ground.edges[network.streets, 0]]
    forwards = (network.points[network.edges[:, 0]] == tails).all(axis=1)
    flows = np.bincount(network.streets, network.masses * (2 * forwards - 1), len(ground.edges))
    before = flows[street] * (1 - 2 * (half % 2))

    # The terminal's own mass now enters farther on, so the piece that was passed is without it.
    after = before - (network.masses[edge] * (1 - 2 * side))[line]
    after[np.abs(after) < _SPARE * np.abs(before)] = 0
    prices = [
        problem.cost(replace(network, masses=np.abs(x), existing=ground.existing[street]).bought)
        for x in (before, after)
    ]
    weights = ground.surface.weight_at(foot[line] + _STEP * chords[:, None] * tangents)
    rates = weights * (ground.charged / ground.weights)[street] / chords
    sliding = np.zeros_like(foot)
    sliding[line] = speeds[:, None] * tangents
    stretch = _stretch(ground.surface, foot, terminal, sliding, direction)
    along = np.bincount(line, (prices[1] - prices[0]) * rates * speeds, len(edge))
    return _product(problem.cost(network.bought)[edge], stretch) + along


def _is_service(ground: Streets, edges: Ints) -> Bools:
    return np.equal(ground.ids[edges], np.array(None))


def _stretch(ground: Ground, tails: Floats, heads: Floats, tail: Floats, head: Floats) -> Floats:
    """How fast weighted lengths grow, as the segments' ends move with these velocities.

    Only the mean weight needs a difference quotient, and it is constant for most segments.
    """
    if not len(tails):
        return np.zeros(0)
    chords = np.hypot(*(heads - tails).T)
    steps = np.maximum(_STEP * chords, _CLEAR * _last_digit(np.vstack([tails, heads])))
    steps = np.maximum(steps, 10 * ground.rounding)[:, None]
    now, then = (
        ground.lengths(a, b) / np.hypot(*(b - a).T)
        for a, b in ((tails, heads), (tails + steps * tail, heads + steps * head))
    )
    growth = ((heads - tails) * (head - tail)).sum(axis=1) / chords
    return now * growth + chords * (then - now) / steps[:, 0]


def _by_mass(problem: Problem, network: Network) -> Floats:
    """The potential that falls along each edge by τ′(mass) · length, and its negative at sinks.

    It is 0 at a source with capacity to spare. In a tree without one, its mean over what the
    sources give is 0.
    """
    terminals, size = problem.terminals, len(network.points)
    count, steps = len(terminals.points), _STEP * network.masses
    lower, middle, upper = (
        problem.cost(replace(network, masses=network.masses + k * steps).bought) for k in (-1, 0, 1)
    )
    slopes = _agreed((upper - middle) / steps, (middle - lower) / steps, middle / network.masses)
    drops = np.where(network.weighted_lengths > 0, slopes * network.weighted_lengths, 0)
    smooth = np.isfinite(drops)
    trees, pieces = components(size, network.edges), components(size, network.edges[smooth])

    outflow = network.outflow[:count]
    given = np.where(terminals.masses > 0, outflow.clip(0), 0)
    spare = (terminals.masses > 0) & (given < terminals.most * (1 - _SPARE))
    anchors = np.zeros(size, bool)
    anchors[:count] = spare
    closed = ~np.isin(trees[:count], trees[anchors])
    # A closed tree is anchored at its largest source, and every other piece anywhere.
    order = np.flatnonzero(closed & (given > 0))
    order = order[np.argsort(-given[order], kind="stable")]
    anchors[order[np.unique(trees[order], return_index=True)[1]]] = True
    known = np.isin(pieces, pieces[anchors])
    potential = _potential(network.edges[smooth], drops[smooth], known & ~anchors)[:count]

    counted = given * (closed & known[:count])
    sums, totals = (np.bincount(trees[:count], x) for x in (counted * potential, counted))
    potential -= (sums / totals.clip(1e-300))[trees[:count]]
    idle = terminals.optional & ~terminals.served(network.outflow)
    return np.where(idle, 0, np.where(known[:count], np.sign(terminals.masses) * potential, np.nan))


def _potential(edges: Ints, drops: Floats, free: Bools) -> Floats:
    """The values that fall along the edges by the drops, and are 0 where they are not free."""
    signs, rows = np.tile([1.0, -1.0], len(edges)), np.arange(edges.size) // 2
    incidence = sparse.csc_array((signs, (rows, edges.ravel())), (len(edges), len(free)))[:, free]
    values = np.zeros(len(free))
    if free.any():
        values[free] = spsolve((incidence.T @ incidence).tocsc(), incidence.T @ drops)
    return values


def _agreed(ahead: Floats, behind: Floats, scale: Floats) -> Floats:
    """The mean of two one-sided slopes, or NaN if they differ."""
    with np.errstate(invalid="ignore"):
        smooth = np.isfinite(ahead + behind) & (np.abs(ahead - behind) <= _KINK * scale)
        return np.where(smooth, (ahead + behind) / 2, np.nan)


def _product(prices: Floats, stretch: Floats) -> Floats:
    """Forbidden ground stays forbidden for an edge that is free."""
    return np.where(np.isinf(stretch), 1, prices) * stretch


def _chords(network: Network, edge: Ints) -> Floats:
    return np.hypot(*np.subtract(*network.points[network.edges[edge].T]).T)


def _last_digit(points: Floats) -> float:
    return float(np.spacing(np.abs(points).max()))
