"""The commodity bound against enumeration, listed loads and a conic solver. Safe under MPI."""

import itertools
import pickle
import shutil
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import clarabel
import dolfinx
import numpy as np
import pytest
import shapely
import ufl
from enumeration import optimum
from petsc4py import PETSc
from scipy import sparse
from scipy.optimize import linprog
from searching import round_flow, search

import liftedfem as lf
from liftedfem.bounds import pairs
from liftedfem.bounds.adaptive import AdaptiveLoop
from liftedfem.bounds.commodities import groups
from liftedfem.bounds.commodities.columns import node_lists
from liftedfem.bounds.commodities.kind import Commodities
from liftedfem.bounds.commodities.wavelets import wavelets
from liftedfem.bounds.gain_table import GainTable
from liftedfem.bounds.plan import Plan
from liftedfem.bounds.proof import Proof
from liftedfem.bounds.stage import prove
from liftedfem.mesh import triangulate
from liftedfem.model.costs import Tabulated
from liftedfem.model.units import UnitProblem
from liftedfem.network.stage import Networks
from liftedfem.runtime.control import Control
from liftedfem.runtime.jit import kernel
from liftedfem.verify import Rejected, verify

COMM = MPI.COMM_WORLD
COSTS = [
    lf.Branched(0.5),
    lf.Steiner(),
    lf.UrbanPlanning(4, 0.3),
    lf.Concave(lambda m: 0.4 + np.log1p(m)),
]
find_groups, expand, largest_ratio = map(
    kernel, (groups.find_groups, groups.expand, groups.largest_ratio)
)


def random_problem(seed, sources, sinks, cost=COSTS[0], **more):
    random = np.random.default_rng([seed, sources, sinks])
    given, taken = (
        random.uniform((0, 0, 0.1), (1, 1, 1.1), (count, 3)) for count in (sources, sinks)
    )
    given[:, 2] *= taken[:, 2].sum() / given[:, 2].sum() * (1.6 if more else 1)
    return lf.Problem(given, taken, cost, **more)


def searched(unit):
    return search(unit, [], np.empty((0, 2)), lambda: False)[0]


def raised(problem, gap=0.02, rounds=1, state=None):
    """The loop after some rounds, and the cost of the network that it was held against."""
    unit = UnitProblem(problem)
    network = searched(unit)
    cost = network.cost(unit.tau) * unit.cost_scale
    proof = Proof(unit, SimpleNamespace(network=network, upper_bound=cost), gap, Control())
    kind = Commodities(proof)
    if state:
        kind.begin(state)
        kind.begin = lambda _: None
    loop = AdaptiveLoop(kind)
    for k in range(rounds):
        assert not k or loop.advance() is None
        loop.solve(proof.upper, proof.upper)
    return loop, cost


def corner_loads(masses):
    """Every load in which at most one terminal is only partly taken."""
    sources = masses > 0
    for taken in map(np.array, itertools.product((0, 1), repeat=len(masses))):
        for part in np.flatnonzero(taken == 0):
            load = taken * np.abs(masses)
            load[part] = -(taken @ masses) * np.sign(masses[part])
            if -1e-12 <= load[part] <= abs(masses[part]) + 1e-12 and load[sources].sum() > 1e-9:
                yield load


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("sources", "sinks"), [(1, 5), (2, 4), (3, 3), (5, 1), (4, 2)])
def test_the_optimum_lies_between_bound_and_cost(sources, sinks, seed):
    problem = random_problem(seed, sources, sinks, COSTS[seed])
    loop, cost = raised(problem)
    bound = loop.kind.certificate(loop.best).bound(problem, COMM)
    best = optimum(problem.points, problem.masses, problem.cost)
    assert bound <= best * (1 + 1e-9) <= cost * (1 + 1e-8)
    # The solver does not look for ratios below a fiftieth of the gap.
    assert 1 - 1e-9 < bound / (loop.bound * UnitProblem(problem).cost_scale) < 1 + 0.021 / 50
    assert bound > (0.97 if min(sources, sinks) == 1 else 0.6) * best


def test_a_sparse_plan_proves_what_the_verifier_finds_whole_and_in_shares(monkeypatch):
    monkeypatch.setattr(pairs, "_FEW_PAIRS", 0)
    monkeypatch.setattr(pairs, "_FEWEST_NEIGHBOURS", 2)
    problem = random_problem(0, 6, 8)
    loop, cost = raised(problem)
    whole, shared = loop.kind.certificate(loop.best), loop.kind.held(loop.best)
    bound = whole.bound(problem)
    assert 0.7 * cost < bound <= cost
    assert 1 - 1e-9 < bound / (loop.bound * UnitProblem(problem).cost_scale) < 1.001
    assert shared.bound(problem, COMM) == pytest.approx(bound, rel=2e-6)
    with pytest.raises(Rejected, match="outside its cell"):
        shared.bound(random_problem(1, 6, 8), COMM)


@pytest.mark.parametrize("seed", range(12))
def test_the_greedy_ratio_is_that_of_the_worst_listed_load(seed):
    problem = random_problem(seed, 1 + seed % 3, 5, COSTS[seed % 4])
    unit = UnitProblem(problem)
    basis, count = wavelets(unit, searched(unit)), len(unit.points)
    work, (x, y) = (
        groups.workspace(basis, unit, count - 1),
        np.random.default_rng(seed).normal(size=(2, count - 1)),
    )
    find_groups(work, np.arange(count - 1, dtype=np.int32)[None], 0, 0, 0)
    expand(work, x, y)
    found = largest_ratio(work, 0.0)[0]

    haar = np.zeros((count, count - 1))
    for k, (first, middle, last) in enumerate(basis.ranges):
        haar[basis.order[first:middle], k], haar[basis.order[middle:last], k] = basis.heights[
            2 * k : 2 * k + 2
        ]
    loads = np.array(list(corner_loads(unit.masses)))
    listed = (np.abs(loads @ haar @ (x + 1j * y)) / unit.tau(loads.sum(axis=1) / 2)).max()
    assert listed * (1 - 1e-9) <= found <= listed * (1 + 1e-3 * (seed % 4 == 2) + 3e-5)


def conic_optimum(unit, points, cells):
    """The best bound with full columns and all loads, on a mesh that begins with the terminals."""
    count, size, loads = len(unit.points), len(points), np.array(list(corner_loads(unit.masses)))
    loads = np.unique(loads.round(12), axis=0)
    hats = np.zeros((len(cells), 3, size))
    for rows, cell in zip(hats, cells, strict=True):
        rows[1:, cell] = np.linalg.inv(np.column_stack([points[cell], np.ones(3)]))[:2]
    cones = sparse.kron(loads, sparse.csr_matrix(hats.reshape(-1, size)))
    limits = np.kron(unit.tau(loads.sum(axis=1) / 2), np.tile([1, 0, 0], len(cells)))
    value = np.eye(count * size).reshape(count, size, -1)
    pairs = itertools.product(np.flatnonzero(unit.masses > 0), np.flatnonzero(unit.masses < 0))
    meetings = np.array([value[j, i] - value[i, j] for i, j in pairs])
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    return (
        -clarabel.DefaultSolver(
            sparse.csc_matrix((count * size,) * 2),
            unit.masses @ value[range(count), range(count)],
            sparse.vstack([meetings, cones], "csc"),
            np.append(np.zeros(len(meetings)), limits),
            [clarabel.NonnegativeConeT(len(meetings))]
            + [clarabel.SecondOrderConeT(3)] * (len(limits) // 3),
            settings,
        )
        .solve()
        .obj_val
    )


@pytest.mark.parametrize("factorised", [0, 1000])
@pytest.mark.parametrize(("sources", "sinks"), [(1, 3), (2, 3), (3, 1)])
def test_the_iteration_against_a_conic_solver(sources, sinks, factorised, monkeypatch):
    monkeypatch.setattr("liftedfem.bounds.commodities.systems._MOST_FACTORISED", factorised)
    monkeypatch.setattr("liftedfem.bounds.commodities.tuning._REACH", 100.0)
    problem = random_problem(0, sources, sinks)
    frame = np.array([(-0.2, -0.2), (1.2, -0.2), (1.2, 1.2), (-0.2, 1.2)])
    points, cells = triangulate(frame, problem.points, 0.5)
    order = np.roll(np.arange(len(points)), -len(frame))
    points, cells = points[order], np.argsort(order)[cells]
    whole = {"points": points, "cells": cells, "weights": np.ones(len(cells))}
    state = {key: rows[: 0 if COMM.rank else None] for key, rows in whole.items()}
    unit = UnitProblem(problem)
    best = conic_optimum(unit, unit.to_unit(points), cells)
    assert best * (1 - 2e-3) < raised(problem, 1e-3, state=state)[0].bound < best * (1 + 1e-6)


@pytest.mark.parametrize(("sources", "sinks"), [(1, 40), (3, 30), (30, 2)])
def test_ragged_columns_prove_what_they_do_written_out_in_full(sources, sinks):
    problem = random_problem(1, sources, sinks)
    loop, cost = raised(problem, rounds=2)
    ragged, count = loop.kind.certificate(loop.best), sources + sinks
    nodes, potentials = len(ragged.points), [ragged.potential(k) for k in range(count)]
    full = type(ragged)(
        *(ragged.points, ragged.cells, np.arange(count), count * np.arange(nodes + 1)),
        *(np.tile(np.arange(count), nodes), np.column_stack(potentials).ravel()),
        hosts=ragged.hosts,
        rents=ragged.rents[np.argsort(ragged.order[:sources])],
    )
    assert len(ragged.values) < 0.7 * len(full.values)
    assert ragged.bound(problem) == pytest.approx(full.bound(problem), rel=1e-5)
    assert 0.9 * cost < ragged.bound(problem) <= cost


def test_columns_grow_like_the_logarithm():
    lengths = []
    for count in (64, 512):
        unit = UnitProblem(random_problem(0, 1, count))
        basis = wavelets(unit, search(unit, [], np.empty((0, 2)), lambda: True)[0])
        radii = basis.discs(0.8, basis.leading(count + 1))
        lengths.append(len(node_lists(unit.points, basis, radii).wavelets) / count)
    assert lengths[1] < 2.5 * lengths[0] < 64


@pytest.mark.parametrize("neighbours", [2, 12])
@pytest.mark.parametrize("more", [{}, {"supply": "capacity"}])
def test_the_plan_against_a_linear_programme(more, neighbours, monkeypatch):
    """The gains are at random, so a plan that begins with few pairs has to find the others."""
    monkeypatch.setattr(pairs, "_FEW_PAIRS", 0)
    monkeypatch.setattr(pairs, "_FEWEST_NEIGHBOURS", neighbours)
    unit = UnitProblem(random_problem(0, 11, 19, **more))
    plan = Plan(MPI.COMM_SELF, unit, np.arange(30), 3.0)
    gains = np.random.default_rng(0).random((11, 19))
    given, taken = np.kron(np.eye(11), np.ones(19)), np.tile(np.eye(19), 11)
    best = linprog(gains.ravel(), given, plan.sources * (1 + 1e-12), taken, plan.sinks).fun
    table = GainTable.full(gains)
    for _ in range(300):
        plan.advance(table, 1.0)
    assert best * (1 - 1e-4) < plan.value(table, 1.0)[0] <= best * (1 + 1e-9)
    assert (len(plan.pairs.sinks) < gains.size / 2) == (neighbours == 2)


@pytest.mark.parametrize("sources", [1, 2, 7, 16])
def test_the_cheapest_source_of_each_run_against_all_pairs(sources):
    random, sinks = np.random.default_rng(sources), 9
    begins = [random.random(other) < 0.4 for other in [sinks] * sources + [sources] * sinks]
    breaks = [np.union1d(0, np.flatnonzero(row)) for row in begins]
    values = [random.normal(size=len(row)) for row in breaks]
    rows = [
        v.repeat(np.diff(b, append=len(r))) for v, b, r in zip(values, breaks, begins, strict=True)
    ]
    gains, rents = np.array(rows[:sources]) + np.array(rows[sources:]).T, random.random(sources)
    starts = np.cumsum([0, *map(len, breaks)])
    table = GainTable(sources, starts, np.concatenate(breaks), np.concatenate(values))
    i, j, least = table.cheapest(rents)
    costs = (gains + rents[:, None]).T
    expected = [np.minimum.reduceat(*each) for each in zip(costs, breaks[sources:], strict=True)]
    assert least == pytest.approx(np.concatenate(expected))
    assert table.at(i, j, np.zeros(sinks)) + rents[i] == pytest.approx(least)
    assert table.summed(i, j, least) @ table.values == pytest.approx(least @ gains[i, j])


def test_the_flux_rounds_to_a_good_network():
    problem = random_problem(2, 1, 25)
    loop, cost = raised(problem)
    unit, flow = UnitProblem(problem), loop.kind.flow()
    assert (
        round_flow(unit, flow.segments, flow.masses).cost(unit.tau) * unit.cost_scale < 1.02 * cost
    )


def test_a_lone_source_sends_the_demand_and_not_its_capacity():
    problem = random_problem(2, 1, 6, supply="capacity")
    assert np.abs(raised(problem)[0].kind.flow().masses).max() <= 1 + 1e-9


def test_a_source_on_an_island_leaves_no_zero_pivot():
    outer, inner = (shapely.box(0.5 - r, 0.5 - r, 0.5 + r, 0.5 + r) for r in (0.2, 0.02))
    moat = [(outer - inner) & shapely.box(x, 0, x + 0.5, 1) for x in (0, 0.5)]
    sources = [(0, 0.5, 1), (0, 0.7, 1), (0.5, 0.5, 3), (1, 0.5, 3)]
    sinks = [(-0.1, 0.6, 2), (1, 0, 1), (1, 1, 1)]
    problem = lf.Problem(sources, sinks, COSTS[0], supply="capacity", obstacles=moat)
    unit = UnitProblem(problem)
    networks = Networks(unit, control := Control(MPI.COMM_SELF))
    networks.search()
    kind = Commodities(Proof(unit, networks, 0.1, control))
    kind.begin(None)
    matrix = (
        kind.iterate()._system._laplacians._solver.getOperators()[0].convert("aij", PETSc.Mat())
    )
    sums = sparse.csr_array(matrix.getValuesCSR()[::-1])
    blocks = sparse.csgraph.connected_components(sums)[1]
    held = np.bincount(blocks, sums.sum(axis=1)) / np.bincount(blocks, sums.diagonal())
    # One block is the island's, whose constants only the shift of the diagonal holds.
    assert 5e-15 < held.min() < 1e-12


def test_a_refused_checkpoint_is_dropped_with_a_note():
    unit, states = UnitProblem(random_problem(4, 1, 14)), []
    networks = Networks(unit, Control())
    networks.search()
    prove(unit, networks, 0.03, Control(), None, states.append)
    refused = states[-1] | {"order": 0 * states[-1]["order"]}
    proof = prove(unit, networks, 0.03, Control(), refused)
    assert (proof.status, proof.certificate.kind) == ("gap_reached", "commodities")
    assert "checkpoint's bound was dropped" in proof.notes[0]


def test_a_table_that_lowers_the_bound_is_noted(tmp_path, monkeypatch):
    result = lf.solve(random_problem(4, 1, 14, COSTS[3]), gap=0.03, comm=MPI.COMM_SELF)
    assert not any("table" in note for note in pickle.loads(pickle.dumps(result)).notes)
    monkeypatch.setattr("liftedfem.io.results.tabulate", coarse_table)
    result.save(tmp_path, plot=False)
    for other in (lf.load(tmp_path), pickle.loads(pickle.dumps(result))):
        assert other.gap > 0.03
        assert "as a table lowered the bound" in other.notes[-1]


def coarse_table(cost, masses):
    return Tabulated([masses.max()], [cost(masses.max())])


def test_repairs_remove_most_of_the_worst_cells_excess(monkeypatch):
    iterate = raised(random_problem(0, 1, 25, lf.Steiner()), 0.005)[0].kind.iterate()
    for penalty in (10, 30):
        iterate.batch(penalty)
    value, repaired = iterate.value(), iterate.proven()[0]
    monkeypatch.setattr("liftedfem.bounds.commodities.repair._VISITS", 0)
    assert value - repaired < (value - iterate.proven()[0]) / 3


def test_functions_carry_the_masses_and_give_the_bound():
    problem = random_problem(3, 1, 12)
    result = lf.solve(
        problem.with_points(problem.sources * (50, 50, 3), problem.sinks * (50, 50, 3)), gap=0.02
    )
    problem, fields = result.problem, result.certificate.functions()
    forms = [dolfinx.fem.form(component * ufl.dx) for component in fields.flux()]
    moment = [COMM.allreduce(dolfinx.fem.assemble_scalar(form)) for form in forms]
    assert moment == pytest.approx(-problem.masses @ problem.points, rel=0.01)

    def rise(k):
        function = fields.potential(k)
        places = function.function_space.tabulate_dof_coordinates()[:, :2]
        ends = [
            function.x.array[(np.abs(places - problem.points[t]) < 1e-9).all(axis=1)]
            for t in (0, k)
        ]
        return np.diff([np.concatenate(COMM.allgather(end))[0] for end in ends])[0]

    total = sum(-problem.masses[k] * rise(k) for k in range(1, 13))
    assert total == pytest.approx(result.lower_bound, rel=1e-6)
    with pytest.raises(lf.InputError, match="terminal"):
        fields.potential(13)


def test_resuming_keeps_the_bound_and_goes_on(tmp_path):
    folder, problem = COMM.bcast(tmp_path), random_problem(4, 1, 14, COSTS[3])
    first = lf.solve(problem, gap=0.03, checkpoint=folder)
    kept = lf.solve(problem, gap=1e-6, time_limit=0, checkpoint=folder, resume=True)
    assert kept.lower_bound >= first.lower_bound * (1 - 1e-9)
    further = lf.solve(problem, gap=0.8 * first.gap, checkpoint=folder, resume=True)
    assert (further.status, further.bound_kind) == ("gap_reached", "commodities")
    further.save(folder, plot=False)
    assert verify(folder).lower_bound == pytest.approx(further.lower_bound, rel=1e-4)


def test_the_stored_fixture_verifies_loads_and_resumes(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "commodities", tmp_path / "old")
    before, options = lf.load(tmp_path / "old"), {"resume": True, "comm": MPI.COMM_SELF}
    assert verify(tmp_path / "old").lower_bound >= before.lower_bound > 0.99 * before.cost
    assert before.certificate.flux.shape == (len(before.certificate.cells), 2)
    after = lf.solve(before.problem, resolution=4, checkpoint=tmp_path / "old", **options)
    assert np.array_equal(after.certificate.values, before.certificate.values)


SQUARE = np.random.default_rng(5).random((14, 2))
AWKWARD = {
    "map": SQUARE * 300 + (5e5, 5.6e6),
    "micrometres": SQUARE * 1e-6,
    "close": np.vstack([SQUARE, SQUARE[3] + (1e-7, 0), SQUARE[5] + (0, 1e-11)]),
    "a last digit apart": np.vstack([SQUARE, np.nextafter(SQUARE[4], 1)]),
    "thin": SQUARE * (1, 1e-4),
    "far apart": np.vstack([SQUARE, SQUARE[:6] + 1e4]),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_layouts(name):
    rows = np.column_stack([AWKWARD[name], np.ones(len(AWKWARD[name]))])
    problem = lf.Problem(rows[:1] * (1, 1, len(rows) - 1), rows[1:], COSTS[0])
    loop, cost = raised(problem, rounds=2)
    assert 0.97 * cost < loop.kind.certificate(loop.best).bound(problem) <= cost
