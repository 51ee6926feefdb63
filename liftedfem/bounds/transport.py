"""The lower bound that needs no mesh: the cost's least rate times the Wasserstein-1 distance."""

import math

import numpy as np
from scipy.spatial.distance import cdist

from liftedfem.model.arrays import Floats
from liftedfem.model.problem import Problem
from liftedfem.model.statement import statement
from liftedfem.model.streets import Streets
from liftedfem.model.terminals import MASS_TOLERANCE
from liftedfem.model.units import UnitProblem
from liftedfem.verify.kinds import meshless_bound
from liftedfem.verify.problem import read_problem
from liftedfem.wasserstein import optimal_plan

_EPSILON = float(np.finfo(float).eps)
_BLOCK = 100


def covers(problem: Problem) -> bool:
    """Point masses in the plane. A street may be charged for less than its length."""
    return not len(problem.lines) and not isinstance(problem.ground, Streets)


def transport_bound(unit: UnitProblem) -> float:
    """A lower bound on the unit cost of every network for a problem that it `covers`.

    No edge of an optimal network carries more than the total mass, and up to there a flow pays at
    least a fixed rate per mass and length. So for any 1-Lipschitz function f the cost is at least
    that rate times Σ masses · f(points), times the ground's least weight.
    """
    problem = unit.problem
    rate = problem.ground.least_weight * problem.cost.least_rate(unit.mass) * unit.mass / unit.price
    if unit.terminals.fixed:
        return rate * _balanced_bound(unit.points, unit.masses)
    # The network simplex method needs equal totals, and the verifier's linear programme does not.
    bound = meshless_bound(read_problem(statement(problem), problem.cost), "transport")
    return bound / unit.cost_scale


def _balanced_bound(points: Floats, masses: Floats) -> float:
    """Σ masses · f for a minimum of cones, which is 1-Lipschitz however well they were placed."""
    heights = optimal_plan(points, masses).potential[masses < 0]
    heights -= heights.min()
    blocks = np.split(points, range(_BLOCK, len(points), _BLOCK))
    potential = np.concatenate([(cdist(x, points[masses < 0]) + heights).min(1) for x in blocks])
    # Each value is within a few roundings of the true f at the user's terminal, and below 2.
    rounding = 16 * _EPSILON * float(np.abs(masses).sum())
    # Mass that counts as zero travels free, and so does whatever the totals differ by.
    unpaid = float(potential.max()) * (len(masses) * MASS_TOLERANCE + abs(math.fsum(masses)))
    return max(math.fsum(masses * potential) - rounding - unpaid, 0.0)
