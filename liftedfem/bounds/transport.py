"""The lower bound that needs no mesh: the cost's least rate times the Wasserstein-1 distance.

No edge of an optimal network carries more than the total mass, and up to there a flow pays at least
a fixed rate per mass and length. So for any 1-Lipschitz *potential* f the cost is at least that
rate times Σ masses · f(points), times the ground's least weight. The verifier says what a potential
proves, and this module finds one: for many terminals first that of clusters, then finer ones.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from operator import itemgetter

import numpy as np

from liftedfem.bounds.proof import Proof
from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.errors import Stopped
from liftedfem.model.problem import Problem
from liftedfem.model.proximity import neighbourhoods
from liftedfem.model.streets import Streets
from liftedfem.model.terminals import MASS_TOLERANCE
from liftedfem.model.units import UnitProblem
from liftedfem.runtime.ranks import on_root
from liftedfem.verify.effort import watched
from liftedfem.verify.kinds.cones import envelope
from liftedfem.verify.kinds.meshless import MOST_PROGRAMMED, has_evident_potential, transport_bound
from liftedfem.verify.measure import Measure
from liftedfem.verify.problem import read_problem
from liftedfem.wasserstein import LARGEST_TOLL, optimal_plan

_UNCLAIMED = 1e-10
"""The share of the bound that is left unclaimed, since the cost may be stored as a table."""

_FIRST_CLUSTERS, _GROWTH = 1000, 4
"""The most neighbourhoods of the first plan, which the clock does not cut, and their growth."""

_WORTHWHILE = 0.01
"""A finer plan is made only if it may close this share of the gap, and the last one did."""


def covers(problem: Problem) -> bool:
    """Point masses in the plane. A street may be charged for less than its length."""
    return not len(problem.lines) and not isinstance(problem.ground, Streets)


def offer_transport_bound(proof: Proof) -> None:
    """Raise a proof by the transport bound, as far as that is worth the time. Collective."""
    bound, potential = on_root(proof.control.comm, lambda: _worthwhile(proof))
    if bound >= proof.lower:
        proof.offer(bound * proof.unit.cost_scale, None)
        proof.potential = potential


def _worthwhile(proof: Proof) -> tuple[float, Floats | None]:
    """The best of the bounds that there is reason and time for, or −∞."""
    unit, network, control = proof.unit, proof.incumbent.network, proof.control
    # No potential proves more than the best network costs at the least rate.
    rate = unit.problem.cost.least_rate(unit.mass) * unit.mass / unit.price
    surcharge = (unit.tau(network.masses) - rate * network.masses) @ network.lengths
    ceiling = proof.upper - unit.problem.ground.least_weight * float(surcharge)
    best: tuple[float, Floats | None] = -np.inf, None
    if ceiling <= proof.lower and proof.certificate is not None:
        return best

    def watch() -> None:
        if len(unit.points) > MOST_PROGRAMMED and control.overdue_here():
            raise Stopped

    with suppress(Stopped), watched(watch):
        for found in transport_bounds(unit, control.expired_here):
            gain, best = found[0] - best[0], max(best, found, key=itemgetter(0))
            lower = max(proof.lower, best[0])
            left = proof.upper - lower
            if left <= proof.gap * proof.upper or min(gain, ceiling - lower) <= _WORTHWHILE * left:
                break
    return best


def transport_bounds(
    unit: UnitProblem, stop: Callable[[], bool] = lambda: False
) -> Iterator[tuple[float, Floats | None]]:
    """Lower bounds on the unit cost from ever finer plans, of which the last is the optimal one.

    Each comes with its potential at the sinks in the user's units, unless that is evident.
    """
    problem = unit.problem
    stated = {"sources": problem.sources, "sinks": problem.sinks, "supply": problem.supply}
    measure = read_problem(stated | {"revenues": problem.revenues}, problem.cost)
    weight = problem.ground.least_weight
    # On ground that is lighter or heavier throughout, the revenues weigh more or less.
    if measure.offers is not None:
        measure = measure._replace(offers=measure.offers / weight)
    # The search lets mass that counts as zero travel free.
    margin = 2 * MASS_TOLERANCE * len(unit.points)
    for potential in [None] if has_evident_potential(measure) else _potentials(measure, stop):
        bound = transport_bound(measure, potential) / unit.cost_scale
        yield weight * max(bound * (1 - _UNCLAIMED) - margin, 0.0), potential


def _potentials(measure: Measure, stop: Callable[[], bool]) -> Iterator[Floats]:
    """Potentials at the sinks, from the optimal plans between ever smaller clusters."""
    length = measure.near(1, 0)
    points, masses = (measure.points - measure.points[0]) / length, measure.masses / measure.total
    # A source with a capacity may keep its mass for nothing, and a sink may forgo its revenue.
    tolls = (measure.revenues / (measure.bulk_price * length * -masses)).clip(0, LARGEST_TOLL)
    kinds, sinks = (masses > 0) + 2 * np.isfinite(measure.revenues), masses < 0
    size, first = -(-len(points) // _FIRST_CLUSTERS), True
    while size and (first or not stop()):
        labels = _clusters(points, kinds, size)
        sums = np.bincount(labels, masses)
        x, y, toll = (np.bincount(labels, masses * column) / sums for column in (*points.T, tolls))
        centres = np.column_stack([x, y])
        halt = (lambda: False) if first else stop
        plan = optimal_plan(centres, sums, halt, toll if measure.capacity else None)
        if halt():
            return
        lowest = -envelope(centres[sums > 0], -plan.potential[sums > 0], points[sinks])
        yield length * (np.maximum(lowest, -tolls[sinks]) if measure.capacity else lowest)
        size, first = (size > 1) * -(-size // _GROWTH), False


def _clusters(points: Floats, kinds: Ints, size: int) -> Ints:
    """Labels that gather the terminals of one kind in neighbourhoods of at most this size."""
    if size == 1:
        return np.arange(len(points))
    groups, labels = neighbourhoods(points, size), np.zeros(len(points), np.int64)
    labels[np.concatenate(groups)] = np.repeat(np.arange(len(groups)), list(map(len, groups)))
    return np.unique(labels + len(groups) * kinds, return_inverse=True)[1]
