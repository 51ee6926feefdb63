"""The bounds that need no certificate: ``exact`` and ``transport``."""

import math
from typing import Any

import numpy as np

from ..exact import EPS
from ..measure import Measure, norm
from ..reading import Array, numbers, require
from .cones import envelope

MOST_PROGRAMMED = 10_000
"""No result without a potential has had more terminals. For one that has, f is 0 at the sinks."""


def projection_bound(measure: Measure) -> float:
    """The optimal cost for the terminals projected on a line, which shortens every network."""
    ordered = measure.points[np.argsort(measure.points[:, np.ptp(measure.points, axis=0).argmax()])]
    span = ordered[-1] - ordered[0]
    places = (measure.points - ordered[0]) @ (span / norm(span))
    order = np.argsort(places)
    prices = measure.tau(np.cumsum(measure.masses[order])[:-1])
    rounding = 8 * EPS * norm(span) * measure.cost(np.abs(measure.masses)).sum()
    return measure.plain_factor * (math.fsum(prices * np.diff(places[order])) - float(rounding))


def has_evident_potential(measure: Measure) -> bool:
    """Whether all mass leaves or reaches one point, so that the distance from it is the best f."""
    fewer = min(np.count_nonzero(measure.masses > 0), np.count_nonzero(measure.masses < 0))
    return bool(fewer == 1 and not measure.capacity)


def transport_bound(measure: Measure, potential: Any = None) -> float:
    """The least rate times Σ mass · f, where f falls by at most the distance from source to sink.

    At the sinks f is the stated potential, whatever that is. At the sources it is the lowest of the
    cones that stand on the sinks at those heights. An optional sink counts no more than its
    revenue. Along streets the bound is 0, since their lengths need not be Euclidean.
    """
    if measure.streets is not None or not measure.masses.max() > 0:
        return 0.0
    size, total = measure.near(1, 0), measure.total
    points, masses = (measure.points - measure.points[0]) / size, measure.masses / total
    sources, sinks = masses > 0, masses < 0
    price = measure.bulk_price * size * measure.plain_factor
    revenues, f = measure.revenues / price, np.zeros(len(masses))
    if potential is not None:
        heights = numbers(potential, "the figures for `potential`")
        require(heights.shape == (sinks.sum(),), "`potential` should have a number for each sink")
        f[sinks] = heights / size
    elif has_evident_potential(measure):
        f[sinks] = -norm(points[sinks] - points[0])
    elif len(points) <= MOST_PROGRAMMED:
        f[sinks] = _programmed(points, masses, revenues, measure.capacity)[sinks]
    f = f.clip(-2, 2)
    f[sources] = envelope(points[sinks], f[sinks], points[sources])
    # A source with a capacity is counted on only where that lowers the sum.
    f[sources] = f[sources].clip(max=0 if measure.capacity else np.inf)
    unpaid = 4 * measure.imbalance / total + 64 * EPS * np.abs(masses).sum()
    return price * (math.fsum(np.minimum(masses * f, revenues)) - float(unpaid))


def _programmed(points: Array, masses: Array, revenues: Array, capacity: bool) -> Array:
    """The f of a linear programme, for results up to format 3, which state no potential."""
    from scipy.optimize import linprog
    from scipy.sparse import csr_array
    from scipy.spatial.distance import cdist

    sources, sinks = np.flatnonzero(masses > 0), np.flatnonzero(masses < 0)
    distances = cdist(points[sources], points[sinks])
    # Pairs enter the programme once they are violated.
    pairs, f = np.zeros((len(sources), len(sinks)), bool), np.where(masses > 0, 2.0, 0.0)
    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    limits = np.tile([0.0, 2.0], (len(f), 1))
    if capacity:
        limits -= 2
        limits[sinks, 0] = np.maximum(-2, revenues[sinks] / masses[sinks])
    while (excess := np.where(pairs, 0, f[sources, None] - f[sinks] - distances)).max() > 0:
        for axis in (0, 1):
            pairs |= (excess > 0) & (excess >= np.quantile(excess, 0.99, axis, keepdims=True))
        i, j = np.nonzero(pairs)
        ends = np.column_stack([sources[i], sinks[j]]).ravel()
        shape, starts = (len(i), len(f)), np.arange(0, len(ends) + 1, 2)
        matrix = csr_array((np.tile([1.0, -1.0], len(i)), ends, starts), shape)
        f = linprog(-masses, matrix, distances[i, j], bounds=limits, options=options).x
    return f
