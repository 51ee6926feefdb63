"""The node-wise projections and the iteration built on them, against other solvers."""

import clarabel
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import brentq

import liftedfem as lf
from benchmarks import conic
from liftedfem.lifting.blocks import Blocks
from liftedfem.lifting.columns import Columns
from liftedfem.lifting.constraints import Accuracy, Constraints
from liftedfem.lifting.simplex import descend
from liftedfem.lifting.values import least_pairing

COSTS = [lf.Branched(0.5), lf.Branched(0.95), lf.UrbanPlanning(5, 0.1), lf.Steiner()]


def random_columns(rng, count=21, layers=7):
    """Columns whose blocks mix partitions and have spare lanes, their blocks, and their slots."""
    levels = np.append(0, np.cumsum(rng.random(layers) + 0.05)) / layers
    patterns = rng.random((3, layers + 1)) < [[1], [0.6], [0.3]]
    patterns[:, [0, -1]] = True
    columns = Columns(levels, patterns[rng.integers(3, size=count)])
    blocks = Blocks(columns, np.zeros(count, bool), np.zeros(count, int))
    return columns, blocks, blocks.slots_of(columns)


def largest_excess(matrix, limits, q):
    return (np.linalg.norm((matrix @ q.ravel()).reshape(-1, 3), axis=1) - limits[::3]).max()


@pytest.mark.parametrize("cost", COSTS, ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_the_dual_step_is_the_conic_solvers_projection(cost, seed):
    rng = np.random.default_rng(seed)
    columns, blocks, slots = random_columns(rng)
    prices = cost(columns.levels[:, None] - columns.levels)
    steps = (rng.random(len(columns)) + 0.5).astype(np.float32)
    constraints = Constraints(prices, blocks, steps)
    matrix, limits = conic.pair_cones(columns, prices)
    cones = [clarabel.SecondOrderConeT(3)] * (len(limits) // 3)

    # The second round starts from the multipliers of the first, which no longer fit.
    for _ in range(2):
        old, gradient = rng.normal(size=(2, len(slots), 2)) * [[[0.2]], [[1]]] + [0.3, 0]
        target = (old + steps.repeat(columns.counts + 1)[:, None] * gradient).ravel()
        q, extra = (blocks.filled(slots, part, np.float32) for part in (old, gradient))
        constraints.ascend(q, extra, Accuracy(0.0, 5e-7, 20_000))
        nearest = conic.minimise(sparse.eye(len(target)), -target, matrix, limits, cones, 1e-12)
        assert largest_excess(matrix, limits, q[slots]) < 1e-4
        # Where constraints are degenerate, Clarabel's point has half the digits of its value.
        assert np.abs(q[slots].ravel() - nearest.x).max() < 1e-3


def test_a_pause_in_the_search_for_violated_pairs_ends():
    columns = Columns(np.linspace(0, 1, 17), np.ones((8, 17), bool))
    blocks = Blocks(columns, np.zeros(8, bool), np.zeros(8, int))
    prices, slots = COSTS[0](columns.levels[:, None] - columns.levels), blocks.slots_of(columns)
    constraints = Constraints(prices, blocks, np.ones(8, np.float32))
    q, accuracy = blocks.filled(slots, np.zeros((len(slots), 2)), np.float32), (0.01, 1e-6, 100)
    for _ in range(100):
        constraints.ascend(q, q[:0], Accuracy(*accuracy, pause=0.5))
    # Only the pair of the lowest and the highest level is violated, by 0.01.
    q[slots, 0] = np.tile(1.01 * columns.levels, 8)
    spans = []
    for _ in range(17 // 2 + 2):
        constraints.ascend(q, q[:0], Accuracy(*accuracy, pause=0.5))
        spans.append(np.ptp(q[slots[:17], 0]))
    assert spans[0] == pytest.approx(1.01) and spans[-1] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("cost", COSTS, ids=str)
def test_a_feasible_point_and_a_bound_come_however_rough_the_ascent(cost):
    rng = np.random.default_rng(0)
    columns, blocks, slots = random_columns(rng)
    prices = cost(columns.levels[:, None] - columns.levels)
    matrix, limits = conic.pair_cones(columns, prices)
    cones = [clarabel.SecondOrderConeT(3)] * (len(limits) // 3)
    rows = columns.drops(rng.normal(size=(columns.size, 2)), 0.0)
    support = -conic.minimise((rows.size,) * 2, -rows.ravel(), matrix, limits, cones, 1e-10).obj_val

    constraints = Constraints(prices, blocks, np.ones(len(columns), np.float32))
    q, extra = (blocks.filled(slots, part, np.float32) for part in (0 * rows, rows))
    gradient = blocks.filled(slots, rows, np.float64, 0)
    constraints.ascend(q, extra, Accuracy(0.5, 1e-3, 2))
    feasible = constraints.feasible(q)
    assert largest_excess(matrix, limits, q[slots]) > 0.01
    assert largest_excess(matrix, limits, feasible[slots]) < 1e-12
    assert np.vdot(feasible, gradient) < support < constraints.support(gradient).sum()
    for _ in range(1000):
        constraints.ascend(q, extra, Accuracy(0.0, 1e-6, 100))
    assert support * (1 - 1e-9) < constraints.support(gradient).sum() < support * (1 + 1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_the_primal_step_is_the_projection_onto_the_simplex(seed):
    rng = np.random.default_rng(seed)
    columns, blocks, slots = random_columns(rng)
    old = rng.random(len(slots)) * (rng.random(len(slots)) < 0.4)
    steps, adjoint = rng.random(len(columns)) + 0.1, rng.normal(size=len(slots))
    mu, extra = (blocks.filled(slots, part, np.float32) for part in (old, adjoint))
    q, reflected = np.zeros((blocks.size, 2), np.float32), np.zeros_like(mu)
    none, scratch = np.zeros_like(blocks.starts), np.zeros((len(columns.levels), 8), np.float32)
    stencil = blocks.starts, none, none, np.empty((0, 8), np.int32), scratch[None, :2].copy()
    descend(stencil, extra, steps.astype(np.float32)[blocks.nodes], q, 1.5, scratch, mu, reflected)

    def projected(y):
        return (y - brentq(lambda t: (y - t).clip(0).sum() - 1, y.min() - 1, y.max())).clip(0)

    ends = np.cumsum(columns.counts + 1)[:-1]
    moved = old - steps.repeat(columns.counts + 1) * adjoint
    nearest = np.concatenate([projected(y) for y in np.split(moved, ends)])
    assert np.allclose(reflected[slots], 2 * nearest - old, atol=1e-5)
    assert np.allclose(mu[slots], old + 1.5 * (nearest - old), atol=1e-5)
    least = least_pairing(blocks.starts, mu, blocks.filled(slots, adjoint, np.float64, -9))
    assert least == pytest.approx(sum(part.min() for part in np.split(adjoint, ends)))


@pytest.mark.parametrize("cost", COSTS, ids=str)
def test_the_iteration_encloses_the_conic_solvers_optimum(cost):
    problem = lf.Problem([(0.2, 1, 0.7), (0.9, 0.8, 0.3)], [(0, 0, 0.4), (0.7, 0.1, 0.6)], cost)
    coarse = lf.lifting.solve(lf.lifting.start(problem), 0.01)
    ragged = lf.lifting.refine(coarse, lf.lifting.mark(coarse, lf.lifting.indicate(coarse), 0.5))
    for gap in (0.05, 1e-4):
        solution = lf.lifting.solve(ragged, gap)
        optimum = conic.energy(solution, 1e-8)
        assert solution.discrete_gap <= gap
        assert solution.energy <= optimum <= solution.energy / (1 - solution.discrete_gap)
