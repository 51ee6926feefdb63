"""The proximal step on one edge: minimise h(q) + ω/2 · Σ m (q − z)² over the groups' rises q.

The excess h is the largest gain of any *offer*, or 0. An offer is a direction and a way to carry
a flow: the existing pipe, one size of a catalogue, or the whole of a concave cost. The dual
unknown is a *mixture*: shares of the offers that sum to at most 1. Given it, q follows from the
sorted z by pooling adjacent violators. It is kept from step to step, and shifted between offers.
"""

from typing import NamedTuple

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import helper, inlined
from liftedfem.runtime.prices import price

_MOST_SHIFTS = 3
"""Shares are shifted so often per step. The next step goes on from there."""
_LEAST_SHARE, _ACCURACY = 1e-13, 1e-9
"""A share that counts as none, and the part of a load's worth by which gains count as equal."""


class Edge(NamedTuple):
    """The prices of flows, and room for the work on one edge. Arrays have a row per direction.

    Attributes:
        table: A `price_table` of the concave cost, or empty.
        sizes, prices: Per offer, of which the existing pipe is the first.
        capacities: The sizes, cut to the most that the present edge can carry.
        counts: The number of groups whose z rises in each direction.
        masses, given, rises: Those groups' m, |z| and |q|, the steepest first.
        limits, gains: Per offer, the mass of its best load and what that gains.
        pools, ends: The sum and the mass of each pool (2, ·), and where it ends.
    """

    table: Floats
    sizes: Floats
    prices: Floats
    capacities: Floats
    counts: Ints
    masses: Floats
    given: Floats
    rises: Floats
    limits: Floats
    gains: Floats
    pools: Floats
    ends: Ints


def workspace(table: Floats, capacities: Floats, prices: Floats, groups: int) -> Edge:
    """Room for an edge with so many groups, under a concave cost's table or a catalogue's steps."""
    offers = 1 + max(len(prices), 1)
    padding = 1, offers - 1 - len(prices)
    return Edge(
        table=table,
        sizes=np.pad(capacities, padding),
        prices=np.pad(prices, padding),
        capacities=np.zeros(offers),
        counts=np.zeros(2, np.int64),
        masses=np.zeros((2, groups)),
        given=np.zeros((2, groups)),
        rises=np.zeros((2, groups)),
        limits=np.zeros((2, offers)),
        gains=np.zeros((2, offers)),
        pools=np.zeros((2, groups)),
        ends=np.zeros(groups, np.int64),
    )


@helper
def limit_to(edge: Edge, most: float) -> None:
    """Let no size hold more than the edge can carry."""
    for offer in range(len(edge.sizes)):
        edge.capacities[offer] = min(edge.sizes[offer], most)


@helper
def project(edge: Edge, length: float, existing: float, step: float, mixture: Floats) -> None:
    """Find the `rises` for the `given` ones and the step 1/ω, and update the mixture (2, ·)."""
    if len(edge.table) and existing == 0:
        # A concave cost is subadditive, so nothing is lost by allowing no excess at all.
        for way in range(2):
            _lower_to_curve(edge, way, edge.given[way], length, np.inf)
        return
    for way in range(2):
        _settle(edge, way, length, existing, step, mixture)
    gains, offers = edge.gains, mixture.shape[1]
    for _ in range(_MOST_SHIFTS):
        best, worst, spare = _extremes(gains, mixture)
        slope = _gain(gains, best) - _gain(gains, worst)
        if not slope > _ACCURACY * _worth(edge):
            return
        curvature = step * _curvature(edge, best, worst)
        shift = spare if curvature * spare <= slope else slope / curvature
        for _ in range(2):
            for offer, change in ((best, shift), (worst, -shift)):
                if offer >= 0:
                    mixture[offer // offers, offer % offers] += change
            for way in range(2):
                if way == best // offers or way == worst // offers:
                    _settle(edge, way, length, existing, step, mixture)
            # Pools may have parted on the way. Then the secant leads back.
            after = _gain(gains, best) - _gain(gains, worst)
            if after > -slope / 2:
                break
            shift *= after / (slope - after)


@helper
def excess(edge: Edge, length: float, existing: float) -> float:
    """h of the `given` rises."""
    largest = 0.0
    for way in range(2):
        _find_gains(edge, way, edge.given[way], length, existing)
        for gain in edge.gains[way]:
            largest = max(largest, gain)
    return largest


@helper
def _settle(
    edge: Edge, way: int, length: float, existing: float, step: float, mixture: Floats
) -> None:
    """Find one direction's rises and gains for the present mixture.

    Lowering to the concave curve keeps the order and all ties, so it may follow the pipes' turn.
    """
    curved = len(edge.table) > 0
    _lower_by_pipes(edge, way, existing, step, mixture[way, : mixture.shape[1] - curved])
    if curved and mixture[way, 1] > _LEAST_SHARE:
        _lower_to_curve(edge, way, edge.rises[way], length, step * mixture[way, 1])
    _find_gains(edge, way, edge.rises[way], length, existing)


@helper
def _lower_by_pipes(edge: Edge, way: int, existing: float, step: float, mixture: Floats) -> None:
    """Take from z the share of each group that the mixed pipes hold, and make it fall again."""
    masses, given, rises = edge.masses[way], edge.given[way], edge.rises[way]
    remaining, pipe, filled, pools = mixture.sum(), 0, 0.0, 0
    if remaining <= _LEAST_SHARE:
        for group in range(edge.counts[way]):
            rises[group] = given[group]
        return
    for group in range(edge.counts[way]):
        mass, held = masses[group], 0.0
        while pipe < len(mixture) and max(edge.capacities[pipe], existing) < filled + mass:
            held += mixture[pipe] * (max(edge.capacities[pipe], existing) - filled)
            remaining -= mixture[pipe]
            pipe += 1
        filled += mass
        lowered = mass * given[group] - step * (held + remaining * mass)
        pools = _pooled(edge, pools, lowered, mass, group + 1)
    first = 0
    for pool in range(pools):
        rise = max(edge.pools[0, pool] / edge.pools[1, pool], 0.0)
        for group in range(first, edge.ends[pool]):
            rises[group] = rise
        first = edge.ends[pool]


@helper
def _lower_to_curve(edge: Edge, way: int, given: Floats, length: float, most: float) -> None:
    """Project on the rises with which no load gains over the concave price, by at most so much."""
    masses, rises = edge.masses[way], edge.rises[way]
    filled, paid, pools = 0.0, 0.0, 0
    for group in range(edge.counts[way]):
        mass, before = masses[group], paid
        filled += mass
        paid = length * price(edge.table, filled)
        pools = _pooled(edge, pools, mass * given[group] - (paid - before), mass, group + 1)
    first = 0
    for pool in range(pools):
        drop = min(max(edge.pools[0, pool] / edge.pools[1, pool], 0.0), most)
        for group in range(first, edge.ends[pool]):
            rises[group] = given[group] - drop
        first = edge.ends[pool]


@inlined
def _pooled(edge: Edge, count: int, total: float, mass: float, end: int) -> int:
    """Add a pool, join it with those before it that have a lower mean, and return their number."""
    pools = edge.pools
    while count and total * pools[1, count - 1] > pools[0, count - 1] * mass:
        count -= 1
        total, mass = total + pools[0, count], mass + pools[1, count]
    pools[0, count], pools[1, count], edge.ends[count] = total, mass, end
    return count + 1


@helper
def _find_gains(edge: Edge, way: int, rises: Floats, length: float, existing: float) -> None:
    """Fill each offer with the steepest groups, and note what the load gains over its price."""
    masses, count = edge.masses[way], edge.counts[way]
    limits, gains = edge.limits[way], edge.gains[way]
    group, filled, worth = 0, 0.0, 0.0
    for offer in range(len(gains)):
        limits[offer] = limit = max(edge.capacities[offer], existing)
        while group < count and filled + masses[group] <= limit:
            filled, worth = filled + masses[group], worth + masses[group] * rises[group]
            group += 1
        gains[offer] = worth + ((limit - filled) * rises[group] if group < count else 0.0)
        if offer:
            gains[offer] -= length * edge.prices[offer] if length < np.inf else np.inf
    if len(edge.table) and length < np.inf:
        limits[1] = gains[1] = filled = worth = 0.0
        for group in range(count):
            filled, worth = filled + masses[group], worth + masses[group] * rises[group]
            gain = worth - length * price(edge.table, filled)
            if gain > gains[1]:
                limits[1], gains[1] = filled, gain


@inlined
def _gain(gains: Floats, offer: int) -> float:
    """Offers are numbered through both directions, and −1 is the empty load."""
    return gains[offer // gains.shape[1], offer % gains.shape[1]] if offer >= 0 else 0.0


@inlined
def _worth(edge: Edge) -> float:
    """What the steepest groups gain, as a scale."""
    worth = 0.0
    for way in range(2):
        if edge.counts[way]:
            worth += edge.masses[way, 0] * edge.given[way, 0]
    return worth


@helper
def _extremes(gains: Floats, mixture: Floats) -> tuple[int, int, float]:
    """The offer that gains most, the one in the mixture that gains least, and its share."""
    best, most, worst, least, spare, unused = -1, 0.0, -1, np.inf, 0.0, 1.0
    for way in range(2):
        for k in range(gains.shape[1]):
            unused -= mixture[way, k]
            if gains[way, k] > most:
                best, most = way * gains.shape[1] + k, gains[way, k]
            if mixture[way, k] > _LEAST_SHARE and gains[way, k] < least:
                worst, least, spare = way * gains.shape[1] + k, gains[way, k], mixture[way, k]
    if unused > _LEAST_SHARE and least >= 0:
        return best, -1, unused
    return best, worst, spare


@helper
def _curvature(edge: Edge, one: int, other: int) -> float:
    """How fast two offers' gains approach as a share moves, while equal rises stay equal.

    A pool of mass M, of which one load holds d more than the other, adds d² / M.
    """
    offers, curvature = edge.limits.shape[1], 0.0
    for way in range(2):
        a = edge.limits[way, one % offers] if one // offers == way else 0.0
        b = edge.limits[way, other % offers] if other // offers == way else 0.0
        low, high, rises, count = min(a, b), max(a, b), edge.rises[way], edge.counts[way]
        begun = filled = 0.0
        for group in range(count):
            if begun >= high or rises[group] <= 0:
                break
            filled += edge.masses[way, group]
            if group + 1 == count or rises[group + 1] != rises[group]:
                curvature += max(min(filled, high) - max(begun, low), 0.0) ** 2 / (filled - begun)
                begun = filled
    return curvature
