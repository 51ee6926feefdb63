"""The node-wise projections and the iteration built on them, against other solvers."""

import clarabel
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import isotonic_regression

import liftedfem as lf
from benchmarks import conic
from liftedfem.lifting.columns import Columns
from liftedfem.lifting.constraints import Constraints
from liftedfem.lifting.isotonic import descend, largest_gain

COSTS = [lf.Branched(0.5), lf.Branched(0.95), lf.UrbanPlanning(5, 0.1), lf.Steiner()]


def random_columns(rng, count=21, layers=7):
    """Three partitions, so that some blocks of eight columns are full and some are not."""
    levels = np.append(0, np.cumsum(rng.random(layers) + 0.05)) / layers
    patterns = rng.random((3, layers + 1)) < [[1], [0.6], [0.3]]
    patterns[:, [0, -1]] = True
    return Columns(levels, patterns[rng.integers(3, size=count)])


@pytest.mark.parametrize("cost", COSTS, ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_the_dual_step_is_the_conic_solvers_projection(cost, seed):
    rng = np.random.default_rng(seed)
    columns = random_columns(rng)
    prices = cost(columns.levels[:, None] - columns.levels)
    steps, weights = rng.random(len(columns)) + 0.5, prices[columns.lower, columns.upper]
    constraints = Constraints(prices, columns, steps)
    matrix, limits = conic.run_cones(columns, prices)
    cones = [clarabel.SecondOrderConeT(3)] * (len(limits) // 3)
    metric = 1 / weights.repeat(2)

    # The second round starts from the multipliers of the first, which no longer fit.
    for _ in range(2):
        q, force = rng.normal(size=(2, columns.size, 2)) * [[[0.2]], [[1]]] + [0.3, 0]
        target = (q + (columns.spread(steps) * weights)[:, None] * force).ravel()
        constraints.ascend(q, force, tolerance=1e-11, most_sweeps=20_000)
        nearest = conic.minimise(
            sparse.diags(metric), -metric * target, matrix, limits, cones, 1e-12
        )
        ours, theirs = ((x - target) ** 2 @ metric for x in (q.ravel(), np.array(nearest.x)))
        assert ours <= theirs * (1 + 1e-9)
        assert (
            np.linalg.norm((matrix @ q.ravel()).reshape(-1, 3), axis=1) < limits[::3] + 1e-9
        ).all()
        # Where constraints are degenerate, Clarabel's point has half the digits of its value.
        assert np.abs(q.ravel() - nearest.x).max() < 1e-3


@pytest.mark.parametrize("cost", COSTS, ids=str)
def test_settling_gives_a_feasible_point_and_a_bound_however_rough_the_ascent(cost):
    rng = np.random.default_rng(0)
    columns = random_columns(rng)
    prices = cost(columns.levels[:, None] - columns.levels)
    matrix, limits = conic.run_cones(columns, prices)
    cones = [clarabel.SecondOrderConeT(3)] * (len(limits) // 3)
    q, force = np.zeros((columns.size, 2)), rng.normal(size=(columns.size, 2))
    support = -conic.minimise(
        (q.size, q.size), -force.ravel(), matrix, limits, cones, 1e-10
    ).obj_val

    constraints = Constraints(prices, columns, np.full(len(columns), 5.0))
    constraints.ascend(q, force, inexactness=0.5, most_sweeps=2)
    rough = constraints.settle(q, force).sum()
    sums = (matrix @ q.ravel()).reshape(-1, 3)
    assert (np.hypot(sums[:, 1], sums[:, 2]) <= limits[::3] * (1 + 1e-12)).all()
    assert np.vdot(q, force) < support < rough
    for _ in range(2000):
        constraints.ascend(q, force)
    assert constraints.settle(q, force).sum() == pytest.approx(support, rel=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_the_primal_step_is_clipped_isotonic_regression(seed):
    rng = np.random.default_rng(seed)
    columns = random_columns(rng)
    free = np.column_stack([columns.starts[:-1], columns.starts[1:]])
    old, steps, pull = (
        rng.random(columns.size),
        rng.random(columns.size) + 0.1,
        rng.normal(size=columns.size),
    )
    v, reflected = old.copy(), np.empty_like(old)
    descend(free, steps, pull, 1.5, v, reflected)

    pieces = [slice(*ends) for ends in free]
    moved = old - steps * pull
    fits = [isotonic_regression(moved[a], weights=1 / steps[a], increasing=False).x for a in pieces]
    nearest = np.concatenate(fits).clip(0, 1)
    assert np.allclose(reflected, 2 * nearest - old)
    assert np.allclose(v, old + 1.5 * (nearest - old))
    best = sum(max(-pull[a][:k].sum() for k in range(a.stop - a.start + 1)) for a in pieces)
    assert largest_gain(columns.starts, free, pull) == pytest.approx(best)


@pytest.mark.parametrize("cost", COSTS, ids=str)
def test_the_iteration_encloses_the_conic_solvers_optimum(cost):
    problem = lf.Problem([(0.2, 1, 0.7), (0.9, 0.8, 0.3)], [(0, 0, 0.4), (0.7, 0.1, 0.6)], cost)
    coarse = lf.lifting.solve(lf.lifting.start(problem), 0.01)
    ragged = lf.lifting.refine(coarse, lf.lifting.mark(coarse, lf.lifting.indicate(coarse), 0.5))
    for gap in (0.05, 1e-4):
        solution = lf.lifting.solve(ragged, gap)
        optimum = conic.energy(solution, 1e-8)[0]
        assert solution.discrete_gap <= gap
        assert solution.energy <= optimum <= solution.energy / (1 - solution.discrete_gap)
