"""The lower bound that needs no mesh: the chord of τ times the Wasserstein-1 distance."""

import math

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.model.problem import MASS_TOLERANCE
from liftedfem.model.units import UnitProblem
from liftedfem.verify.kinds import meshless
from liftedfem.verify.problem import read_measure
from liftedfem.wasserstein import optimal_plan

_EPSILON = float(np.finfo(float).eps)
_BLOCK = 100


def transport_bound(unit: UnitProblem) -> float:
    """A lower bound on the unit cost of every network for the problem's point masses.

    No edge of an optimal network carries more than the total mass 1, and up to there τ(m) ≥ m by
    concavity. So for any 1-Lipschitz function f the cost is at least Σ masses · f(points), times
    the ground's least weight.
    """
    problem = unit.problem
    if problem.supply == "exact":
        return problem.ground.least_weight * _balanced_bound(unit.points, unit.masses)
    # The network simplex method needs equal totals, and the verifier's linear programme does not.
    terminals = {"sources": problem.sources, "sinks": problem.sinks}
    bound = meshless.transport_bound(read_measure(terminals, problem.cost, capacity=True))
    return problem.ground.least_weight * max(bound, 0.0) / unit.cost_scale


def _balanced_bound(points: Floats, masses: Floats) -> float:
    """Σ masses · f for a minimum of cones, which is 1-Lipschitz however well they were placed."""
    heights = optimal_plan(points, masses).potential[masses < 0]
    heights -= heights.min()
    places = points[:, 0] + 1j * points[:, 1]
    blocks = np.split(places[:, None], range(_BLOCK, len(places), _BLOCK))
    apexes = places[masses < 0]
    potential = np.concatenate([(abs(block - apexes) + heights).min(axis=1) for block in blocks])
    # Each value is within a few roundings of the true f at the user's terminal, and below 2.
    rounding = 16 * _EPSILON * float(np.abs(masses).sum())
    # Mass that counts as zero travels free, and so does whatever the totals differ by.
    unpaid = float(potential.max()) * (len(masses) * MASS_TOLERANCE + abs(math.fsum(masses)))
    return max(math.fsum(masses * potential) - rounding - unpaid, 0.0)
