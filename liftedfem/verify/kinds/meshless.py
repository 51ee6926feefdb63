"""The bounds that need no certificate: ``exact`` and ``transport``."""

import math

import numpy as np

from ..exact import EPS
from ..measure import Measure, norm


def projection_bound(measure: Measure) -> float:
    """The optimal cost for the terminals projected on a line, which shortens every network."""
    ordered = measure.points[np.argsort(measure.points[:, np.ptp(measure.points, axis=0).argmax()])]
    span = ordered[-1] - ordered[0]
    places = (measure.points - ordered[0]) @ (span / norm(span))
    order = np.argsort(places)
    prices = measure.tau(np.cumsum(measure.masses[order])[:-1])
    rounding = 8 * EPS * norm(span) * measure.cost(np.abs(measure.masses)).sum()
    return measure.plain_factor * (math.fsum(prices * np.diff(places[order])) - float(rounding))


def transport_bound(measure: Measure) -> float:
    """The least rate times Σ mass · f for a 1-Lipschitz f that a linear programme suggests.

    An optional sink counts no more than its revenue. Along streets the bound is 0, since their
    lengths need not be Euclidean.
    """
    if measure.streets is not None or not measure.masses.max() > 0:
        return 0.0
    from scipy.optimize import linprog
    from scipy.sparse import csr_array
    from scipy.spatial.distance import cdist

    size, total = measure.near(1, 0), measure.total
    points, masses = (measure.points - measure.points[0]) / size, measure.masses / total
    sources, sinks = np.flatnonzero(masses > 0), np.flatnonzero(masses < 0)
    price = measure.bulk_price * size * measure.plain_factor
    revenues = measure.revenues / price
    distances = cdist(points[sources], points[sinks])
    # Pairs enter the programme once they are violated.
    pairs, f = np.zeros((len(sources), len(sinks)), bool), np.where(masses > 0, 2.0, 0.0)
    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    limits = np.tile([0.0, 2.0], (len(f), 1))
    if measure.capacity:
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
    f = np.array([(norm(points[sinks] - x) + f[sinks]).min() for x in points])
    # A source with a capacity is counted on only where that lowers the sum.
    f[sources] = f[sources].clip(max=0 if measure.capacity else np.inf)
    unpaid = 4 * measure.imbalance / total + 64 * EPS * np.abs(masses).sum()
    return price * (math.fsum(np.minimum(masses * f, revenues)) - float(unpaid))
