"""Catalogues and optional sinks in the plane, against enumeration and closed forms."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
from enumeration import optimum
from test_capacities import enumerated

import liftedfem as lf
from liftedfem.model.units import UnitProblem
from liftedfem.network.pricing import price, staircase
from liftedfem.network.stage import Networks
from liftedfem.network.validation import checked
from liftedfem.runtime.control import Control

CABLES = lf.Catalogue([2, 5, 7], [1.5, 1.8, 2])
COSTS = [lf.Branched(0.5), CABLES, lf.Steiner(), lf.UrbanPlanning(3, 2)]
WEIGHT = 2.5
GROUND = {"regions": [{"polygon": [(-9, -9), (9, -9), (9, 9), (-9, 9)], "weight": WEIGHT}]}


def searched(problem, start=None, **options):
    """The stage after its search, once its network is seen to be valid and rightly priced."""
    networks = Networks(UnitProblem(problem), Control(MPI.COMM_SELF, **options))
    if start is not None:
        networks.start_from(start)
    networks.search()
    best = networks.best()
    best = checked(problem, best.points, np.column_stack([best.edges, best.masses]))
    forgone = problem.terminals.revenues[np.abs(best.outflow[: len(problem.points)]) < 1e-9]
    expected = best.cost(problem.cost) + forgone[np.isfinite(forgone)].sum()
    assert networks.upper_bound == pytest.approx(expected, rel=1e-12)
    return networks


def drawn(seed, sources, sinks, **ground):
    """Revenues of about a sink's own line, and supply that may not suffice for all."""
    random, cost = np.random.default_rng([seed, sources]), COSTS[seed % len(COSTS)]
    demands = random.integers(1, 6, sinks)
    limits = np.ceil(random.uniform(0.5, 1.3, sources) * demands.sum() / sources)
    rows = np.column_stack([random.random((sources + sinks, 2)), np.append(limits, demands)])
    revenues = cost(demands) * random.uniform(0.1, 0.8, sinks) * (WEIGHT if ground else 1)
    if seed % 3 == 0 and demands[0] <= limits.sum():
        revenues[0] = np.inf
    given = [None if np.isinf(revenue) else revenue for revenue in revenues]
    return lf.Problem(rows[:sources], rows[sources:], cost, revenues=given, **ground)


def best_choice(problem, weight=1):
    """The least cost and forgone revenue of a forest, over all sets of served sinks."""
    least = np.inf
    for served in map(np.array, itertools.product([False, True], repeat=len(problem.sinks))):
        total, sinks = problem.revenues[~served].sum(), problem.sinks[served]
        if total < least and sinks[:, 2].sum() <= problem.sources[:, 2].sum():
            if served.any():
                part = lf.Problem(problem.sources, sinks, problem.cost, supply="capacity")
                total += weight * enumerated(part)
            least = min(least, total)
    return least


def test_the_kernels_read_a_catalogue_exactly():
    unit = UnitProblem(lf.Problem([(0, 0, 30)], [(1, 0, 30)], CABLES))
    masses = np.outer(np.arange(-30, 31) / 30, [1 - 1e-7, 1, 1 + 1e-12]).ravel()
    masses = np.append(masses, np.arange(30) / 30 * (1 + 1e-7))
    table = staircase(*unit.steps())
    assert [price(table, mass) for mass in masses] == unit.tau(masses).tolist()


@pytest.mark.parametrize("seed", range(6))
def test_a_catalogue_gets_the_best_of_all_forests(seed):
    random = np.random.default_rng(seed)
    rows = np.column_stack([random.random((6, 2)), random.integers(1, 8, 6)])
    sources = 1 + seed % 2
    rows[sources:, 2][0] += rows[1:sources, 2].sum()
    rows[0, 2] = rows[sources:, 2].sum() - rows[1:sources, 2].sum()
    problem = lf.Problem(rows[:sources], rows[sources:], CABLES, **(GROUND if seed > 3 else {}))
    expected = optimum(problem.points, problem.masses, CABLES) * (WEIGHT if seed > 3 else 1)
    assert searched(problem).cost == pytest.approx(expected, rel=1e-7)


def test_full_cables_are_laid_along_rays():
    angles, radii = np.meshgrid(np.arange(6) * np.pi / 3, 10 + 0.1 * np.arange(3))
    sinks = np.stack([radii * np.cos(angles), radii * np.sin(angles), 0.1 + 0 * radii], axis=2)
    problem = lf.Problem([(0, 0, 1.8)], sinks.reshape(-1, 3), lf.Catalogue([0.3], [1]))
    assert searched(problem).cost == pytest.approx(6 * 10.2, rel=1e-10)


def test_a_start_that_splits_a_flow_is_not_made_dearer():
    problem = lf.Problem([(0, 0, 14)], [(10, 3, 9), (5, 0, 5)], lf.Catalogue([7], [1]))
    # No forest is as cheap as these two full cables.
    start = lf.Network(problem.points, np.array([(0, 1), (0, 2), (2, 1)]), np.array([7.0, 7, 2]))
    assert searched(problem, start).cost <= start.cost(problem.cost)
    assert searched(problem, start, time_limit=0).cost <= start.cost(problem.cost)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(("sources", "sinks"), [(1, 4), (2, 3)])
def test_the_best_sinks_are_served(sources, sinks, seed):
    problem = drawn(seed, sources, sinks)
    assert searched(problem).upper_bound == pytest.approx(best_choice(problem), rel=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_the_best_sinks_are_served_on_ground(seed):
    problem = drawn(seed, 1 + seed // 3, 3, **GROUND)
    assert searched(problem).upper_bound == pytest.approx(best_choice(problem, WEIGHT), rel=1e-7)


@pytest.mark.parametrize("ground", [{}, {"obstacles": [[(4, -1), (5, -1), (5, 1), (4, 1)]]}])
def test_a_far_village_is_served_only_if_it_pays_as_a_whole(ground):
    sinks = np.column_stack([10 + 0.01 * np.arange(12), np.zeros(12), np.ones(12)])
    rich, poor = (
        searched(lf.Problem([(0, 0, 12)], sinks, lf.Steiner(), revenues=[each] * 12, **ground))
        for each in (0.9, 0.8)
    )
    detour = np.hypot(4, 1) + np.hypot(5, 1) - 9 if ground else 0
    assert rich.upper_bound == pytest.approx(10.11 + detour, rel=1e-4)
    assert poor.upper_bound == pytest.approx(9.6)
    assert len(poor.best().edges) == 0
    assert len(poor.best().points) == 13


def test_a_warm_start_may_leave_sinks_out_and_the_site_may_have_changed():
    random = np.random.default_rng(0)
    sinks = np.column_stack([random.random((25, 2)), np.ones(25)])
    revenues = random.uniform(0.05, 0.4, 25)
    before, after = (
        lf.Problem([(0.5, 0.5, 25)], sinks[k:], COSTS[0], revenues=revenues[k:]) for k in (0, 3)
    )
    old = searched(before)
    assert 3 < before.terminals.served(old.best().outflow).sum() < 22
    assert searched(before, old.best(), time_limit=0).upper_bound <= old.upper_bound * (1 + 1e-12)
    assert searched(after, old.best()).upper_bound <= 1.001 * searched(after).upper_bound
