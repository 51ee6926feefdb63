"""The commodity bound under catalogues and revenues, and its fair shares. Safe under MPI."""

import itertools
import shutil
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
from enumeration import optimum
from scipy.optimize import linprog

import liftedfem as lf
from liftedfem.bounds.adaptive import AdaptiveLoop
from liftedfem.bounds.commodities.kind import Commodities
from liftedfem.bounds.gain_table import GainTable
from liftedfem.bounds.plan import Plan
from liftedfem.bounds.proof import Proof
from liftedfem.bounds.transport import transport_bounds
from liftedfem.model.units import UnitProblem
from liftedfem.runtime.control import Control
from liftedfem.verify import verify

COMM = MPI.COMM_WORLD


def priced_problem(seed, sources, sizes, revenues, **ground):
    """Four sinks or three, some of which do not pay, and pipes that do not hold all of them."""
    random = np.random.default_rng([seed, sources])
    given, taken = (random.uniform((0, 0, 0.3), (1, 1, 1), (n, 3)) for n in (sources, 5 - sources))
    spare = random.uniform(0.7, 1.5) if revenues else 1
    given[:, 2] *= spare * taken[:, 2].sum() / given[:, 2].sum()
    cost = lf.Branched(0.5)
    if sizes:
        cost = lf.Catalogue(random.uniform(0.4, 2, 3), random.uniform(0.7, 1.3, 3))
    offers = None
    if revenues:
        offers = [None if seed % 2 else 2.0, *random.uniform(0.05, 0.7, len(taken) - 1)]
    return lf.Problem(given, taken, cost, revenues=offers, **ground)


def tree_cost(problem, source, sinks):
    """The best tree from one source to some sinks, or ∞ if it has too little to give."""
    rows = problem.sinks[list(sinks)]
    if not len(rows) or rows[:, 2].sum() > problem.sources[source, 2] * (1 + 1e-12):
        return np.inf if len(rows) else 0.0
    points = np.vstack([problem.sources[source, :2], rows[:, :2]])
    return optimum(points, np.append(rows[:, 2].sum(), -rows[:, 2]), problem.cost)


def enumerated(problem):
    """The best forest. With revenues, each sink has one source or none."""
    if problem.revenues is None:
        return optimum(problem.points, problem.masses, problem.cost)
    sources = range(len(problem.sources))
    return min(
        problem.revenues[np.equal(choice, -1)].sum()
        + sum(tree_cost(problem, i, np.flatnonzero(np.equal(choice, i))) for i in sources)
        for choice in itertools.product([-1, *sources], repeat=len(problem.sinks))
    )


def raised(problem, upper):
    """The loop after one round, which knows no network but its cost."""
    unit = UnitProblem(problem)
    nothing = lf.Network(unit.points, np.empty((0, 2), int), np.empty(0))
    proof = Proof(unit, SimpleNamespace(network=nothing, upper_bound=upper), 0.02, Control())
    loop = AdaptiveLoop(Commodities(proof))
    loop.solve(proof.upper, proof.upper)
    return loop, loop.kind.certificate(loop.best)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("sources", [1, 2])
@pytest.mark.parametrize(("sizes", "revenues"), [(True, False), (False, True), (True, True)])
def test_the_bound_lies_between_transport_and_the_enumerated_optimum(
    seed, sources, sizes, revenues
):
    problem = priced_problem(seed, sources, sizes, revenues)
    best, unit = enumerated(problem), UnitProblem(problem)
    loop, certificate = raised(problem, min(best, 5))
    bound = certificate.bound(problem, COMM)
    assert 0.99 * next(transport_bounds(unit))[0] * unit.cost_scale < bound <= best * (1 + 1e-9)
    assert bound == pytest.approx(loop.bound * unit.cost_scale, rel=5e-4)
    assert certificate.arrays()["format"] == 4


def test_full_pipes_and_a_sink_that_does_not_pay_are_proven_round_an_obstacle():
    """Two pipes take three sinks' mass round the wall's end. The fourth sink stays out."""
    sinks = [(4, 0, 2), (4, 1e-3, 1), (4, -1e-3, 1), (-3, 0, 1)]
    wall = [(1.99, -9), (2.01, -9), (2, 1.5)]
    cost, revenues = lf.Catalogue([1, 2], [2, 3]), [None, 20, 20, 1]
    problem = lf.Problem([(0, 0, 9)], sinks, cost, revenues=revenues, obstacles=[wall])
    loop, certificate = raised(problem, 31)
    assert 0.99 * 31 < certificate.bound(problem, COMM) < 31.01
    flow = loop.kind.flow()
    assert flow.served == pytest.approx([1, 1, 1, 1, 0], abs=0.01)
    assert np.abs(flow.masses).max() == pytest.approx(4 / 5)


def test_the_plan_with_optional_sinks_against_a_linear_programme():
    unit = UnitProblem(priced_problem(1, 2, False, True))
    plan, gains = (
        Plan(MPI.COMM_SELF, unit, np.arange(5), 3.0),
        np.random.default_rng(0).random((2, 3)),
    )
    offers = unit.terminals.revenues[2:].clip(max=99) / plan.sinks
    given, taken = np.kron(np.eye(2, 3), np.ones(3)), np.tile(np.eye(3), 3)
    best = linprog(np.append(gains, offers), given, plan.sources, taken, plan.sinks).fun
    for _ in range(300):
        plan.advance(GainTable.full(gains), 1.0)
    assert best * (1 - 1e-4) < plan.value(GainTable.full(gains), 1.0)[0] <= best * (1 + 1e-9)


@pytest.mark.parametrize(("sizes", "revenues"), list(itertools.product([False, True], repeat=2)))
def test_no_group_can_build_for_less_than_its_shares(sizes, revenues):
    given = priced_problem(4, 1, sizes, revenues)
    source = given.sources * (1, 1, 2 if revenues else 1)
    problem = lf.Problem(source, given.sinks, given.cost, revenues=given.revenues)
    certificate = raised(problem, enumerated(problem))[1]
    shares = certificate.shares(problem)
    assert shares.sum() == pytest.approx(certificate.bound(problem), rel=1e-12)
    assert (shares >= 0).all()
    assert (shares <= problem.terminals.revenues[1:]).all()
    for group in map(np.flatnonzero, np.ndindex((2,) * 4)):
        assert shares[group].sum() <= tree_cost(problem, 0, group) * (1 + 1e-9)
    certificate.values[:] *= 7
    assert certificate.shares(problem) == pytest.approx(shares, rel=1e-6)


def test_sources_that_cannot_serve_all_give_no_shares():
    problem = priced_problem(0, 2, True, False)
    assert raised(problem, 1)[1].shares(problem) is None


def test_the_stored_fixture_verifies_loads_and_resumes(tmp_path):
    folder = tmp_path / "old"
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "catalogue", folder)
    before = lf.load(folder, comm=MPI.COMM_SELF)
    assert 0.9 * before.upper_bound < before.lower_bound <= verify(folder).lower_bound
    assert verify(folder).lower_bound <= enumerated(before.problem)
    assert before.certificate.arrays()["format"] == 3
    assert before.shares[-1] == before.forgone == 1
    after = lf.solve(before.problem, gap=0.1, checkpoint=folder, resume=True, comm=MPI.COMM_SELF)
    assert np.array_equal(after.certificate.values, before.certificate.values)
