"""The lower bound that needs no mesh: the chord of τ times the Wasserstein-1 distance."""

import math

import numpy as np

from liftedfem.model.problem import MASS_TOLERANCE
from liftedfem.model.units import UnitProblem
from liftedfem.wasserstein import optimal_plan

_EPSILON = float(np.finfo(float).eps)
_BLOCK = 100


def transport_bound(unit: UnitProblem) -> float:
    """A lower bound on the unit cost of every network for the problem's point masses.

    No edge of an optimal network carries more than the total mass 1, and up to there τ(m) ≥ m by
    concavity. So for any 1-Lipschitz function f the cost is at least Σ masses · f(points). The f
    used here is a minimum of cones, and thus 1-Lipschitz however well the transport was solved.
    """
    points, masses = unit.points, unit.masses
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
