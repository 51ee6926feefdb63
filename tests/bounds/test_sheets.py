"""The sheets bound: its parts against plain versions, and the whole against enumeration.

These tests hold on any number of ranks.
"""

from types import SimpleNamespace

from mpi4py import MPI

import clarabel
import numpy as np
import pytest
from enumeration import optimum
from mixed import COSTS, crossed, mixed_problem, searched, sheets_bound
from scipy import sparse
from searching import round_flow

import liftedfem as lf
from liftedfem.bounds import choice, stage
from liftedfem.bounds.joined.kind import Joined
from liftedfem.bounds.proof import Proof
from liftedfem.bounds.sheets import pairs
from liftedfem.bounds.sheets.circle import Circle
from liftedfem.bounds.sheets.constraints import project
from liftedfem.bounds.sheets.cuts import inherited_shifts, side_ends, tree_shifts
from liftedfem.bounds.sheets.iterate import first_start
from liftedfem.bounds.sheets.kind import Sheets
from liftedfem.bounds.sheets.resolution import first_circle
from liftedfem.bounds.sheets.space import Space
from liftedfem.mesh import Halo, distribute, refine, triangulate
from liftedfem.model.units import UnitProblem
from liftedfem.runtime.checkpoint import Checkpoint
from liftedfem.runtime.control import Control

COMM = MPI.COMM_WORLD
SITES = np.array([(0, 0), (0.3, 0.4), (0.7, 0.2), (0.6, 0.8)])
MASSES = np.array([0.37, -0.81, 0.63, -0.19])


def gathered(rows):
    return np.concatenate(COMM.allgather(rows))


def cut_square():
    points, cells = triangulate(np.array([(0, 0), (1, 0), (1, 1), (0, 1.0)]), SITES[1:], 0.35)
    once = slice(None if COMM.rank == 0 else 0)
    mesh = distribute(COMM, points[once], cells[once])[0]
    return mesh, tree_shifts(mesh, mesh.nodes_at(SITES), MASSES)


def all_sides(mesh, shifts):
    """The cell and the shift of each side, by its tail and head as complex numbers."""
    tails, heads = (gathered(mesh.points[ends] @ [1, 1j]).ravel() for ends in side_ends(mesh))
    rows = zip(tails, heads, gathered(shifts).ravel(), strict=True)
    return {(tail, head): (k // 3, shift) for k, (tail, head, shift) in enumerate(rows)}


def test_shifts_carry_the_masses_on_refined_meshes_too():
    mesh, shifts = cut_square()
    for _ in range(3):
        sides, outflows = all_sides(mesh, shifts), dict(zip(SITES @ [1, 1j], -MASSES, strict=True))
        for (tail, head), (_, shift) in sides.items():
            assert sides.get((head, tail), (0, -shift))[1] == -shift
            share = shift / (1 + ((head, tail) in sides))
            outflows[tail] = outflows.get(tail, 0) + share
            outflows[head] = outflows.get(head, 0) - share
        assert np.abs(list(outflows.values())).max() < 1e-14
        finer = refine(mesh, np.arange(len(mesh.cells)) % 2 == 0, (shifts > 0).any(axis=1))
        inherit = Halo(COMM, len(mesh.cells), finer.cell_parents).pull
        corners, mesh = inherit(mesh.points[mesh.cells]), finer.triangulation
        shifts = inherited_shifts(mesh, corners, inherit(shifts))


def test_the_space_projects_as_dense_least_squares_do():
    (mesh, shifts), circle = cut_square(), Circle(1.7, 64, 16, 0.75)
    random = np.random.default_rng(COMM.rank)
    omega = random.uniform(0.1, 3, len(mesh.cells))
    field = random.normal(size=(len(omega), 2, 2, 2, 8)).astype(np.float32)
    space = Space(mesh, 1.0, circle, shifts, omega)
    given, exact = (
        gathered(circle.spectrum(x)) for x in (field.astype(float), space.matched(field))
    )
    space.project(field)
    quick, sides = gathered(circle.spectrum(field)), all_sides(mesh, shifts)
    roots = np.sqrt(gathered(omega)).repeat(2)
    for mode in range(1, 17):
        jumps = np.zeros((len(sides), len(given), 2), complex)
        for row, ((tail, head), (cell, shift)) in zip(jumps, sides.items(), strict=True):
            if (head, tail) in sides:
                row[cell] = (head - tail).real, (head - tail).imag
                row[sides[head, tail][0]] = -row[cell] * np.exp(2j * np.pi * mode * shift / 1.7)
        jumps, start = jumps.reshape(len(sides), -1), given[..., mode].ravel()
        nearest = start - np.linalg.lstsq(jumps / roots, jumps @ start, 1e-10)[0] / roots
        assert np.abs(exact[..., mode].ravel() - nearest).max() < 1e-9
        assert np.abs(quick[..., mode].ravel() - nearest).max() < 1e-5


@pytest.mark.parametrize(("alpha", "samples"), [(0.0, 16), (0.5, 40), (1.0, 32)])
def test_the_projection_is_that_of_a_conic_solver(alpha, samples):
    circle = Circle(2.0, samples, 8, 0.75)
    prices = np.where(circle.distances > 0, circle.distances**alpha, 0)
    waves, limits = circle.waves(np.arange(samples) * circle.spacing), pairs.arranged(prices)
    start = 1.5 * np.random.default_rng(samples).normal(size=(1, 2, 1, 2, 8))
    first, second = np.triu_indices(samples, 1)
    rows, radii = (waves[first] - waves[second]).reshape(-1, 16), prices[second - first]
    listed = (np.linalg.norm(rows @ start.reshape(2, 16).T, axis=1) / radii).max()
    sampled = circle.sampled(start.astype(np.float32))
    assert pairs.largest_ratio(sampled, limits, 0.0) == pytest.approx(listed, rel=1e-5)

    cones = np.einsum("pk,id->pidk", rows, np.eye(3, 2, -1)).reshape(-1, 32)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    expected = clarabel.DefaultSolver(
        sparse.identity(32, format="csc"),
        -start.ravel(),
        sparse.csc_matrix(cones),
        np.outer(radii, [1, 0, 0]).ravel(),
        [clarabel.SecondOrderConeT(3)] * len(radii),
        settings,
    ).solve()

    fields = np.stack([start, start, 0 * start]).astype(np.float32)
    active, none = first_start(fields[0]).active.resized(200), np.zeros((3, 1, 2, 0), np.float32)
    for _ in range(40):
        fields[0] = fields[1]
        pairs.screen(active, circle.sampled(fields[1]), limits, 0.99, 16)
        project(active, *(x.astype(np.float32) for x in (waves, prices)), fields, none, 200)
    assert listed > 1.5
    assert fields[1].ravel() == pytest.approx(expected.x, abs=2e-3)


def test_the_circle_follows_the_masses_and_the_network():
    def circle(problem):
        networks = searched(problem)
        return first_circle(networks.unit, networks.network, 0.01)

    whole = circle(crossed((0.75, 0.5, 0.25, 1)))
    assert whole.whole
    assert whole.spacing == pytest.approx(1 / 5)
    plain = circle(crossed((2**0.5, 1, 2**0.5 - 0.7, 1.7)))
    thin = circle(crossed((2**0.5, 1, 0.01, 2**0.5 + 0.99), alpha=0.2))
    assert not plain.whole
    assert thin.modes > plain.modes


@pytest.mark.parametrize("seed", range(2 * len(COSTS)))
def test_the_bound_is_below_the_enumerated_optimum(seed):
    problem = mixed_problem(seed, most=5)
    least = optimum(problem.points, problem.masses, problem.cost)
    assert 0.75 * least < sheets_bound(problem) <= least * (1 + 1e-9)


@pytest.mark.parametrize("kind", [Sheets, Joined])
@pytest.mark.parametrize("masses", [(2, 1, 1, 2), (2**0.5, 1, 2**0.5 - 0.7, 1.7)])
def test_rounds_reach_the_gap_and_resume_from_a_checkpoint(monkeypatch, tmp_path, masses, kind):
    monkeypatch.setattr(stage, "candidates", lambda proof: [kind(proof)])
    networks, folder = searched(crossed(masses)), COMM.bcast(tmp_path)
    problem, store = networks.unit.problem, Checkpoint(folder, networks.unit.problem, COMM)
    first = stage.prove(
        networks.unit, networks, 0.02, Control(), None, lambda s: store.write("a", s)
    )
    assert first.certificate.kind == "whole_" * (masses[0] == 2) + kind.name
    flow = first.tried[0].flow()
    rounded = round_flow(networks.unit, flow.segments, flow.masses)
    assert rounded.cost(networks.unit.tau) == pytest.approx(first.upper, rel=1e-6)

    gap = 0.9 * (1 - first.lower / first.upper)
    second = stage.prove(networks.unit, networks, gap, Control(), store.read("a"))
    assert (first.status, second.status, len(second.tried)) == ("gap_reached", "gap_reached", 1)
    assert second.history[0][1] >= first.lower_bound * (1 - 1e-6)
    assert second.lower_bound <= optimum(problem.points, problem.masses, problem.cost)


def test_groups_far_apart_that_balance_by_themselves_are_proven():
    near, far = crossed(), crossed((0.2, 0.5, 0.45, 0.25))
    moved = np.array([700, -300, 0])
    sources = np.vstack([near.sources, far.sources + moved])
    sinks = np.vstack([near.sinks, far.sinks + moved])
    networks = searched(lf.Problem(sources=sources, sinks=sinks, cost=near.cost))
    proof = stage.prove(networks.unit, networks, 0.015, Control())
    least = sum(optimum(group.points, group.masses, group.cost) for group in (near, far))
    assert 0.985 * least <= proof.lower_bound <= least


@pytest.mark.parametrize(
    ("sources", "sinks", "options", "expected"),
    [
        (8, 8, {}, ["sheets", "commodities", "joined"]),
        (3, 27, {}, ["commodities", "joined"]),
        (1, 20, {}, ["commodities"]),
        (60, 60, {}, ["commodities"]),
        (2, 120, {}, ["commodities"]),
        (8, 8, {"supply": "capacity"}, ["commodities"]),
    ],
)
def test_the_kinds_are_tried_in_a_fitting_order(sources, sinks, options, expected):
    points = np.random.default_rng(0).random((sources + sinks, 2))
    rows = np.column_stack([points, [sinks] * sources + [sources] * sinks])
    problem = lf.Problem(sources=rows[:sources], sinks=rows[sources:], cost=COSTS[0], **options)
    network = lf.Network(points, np.array([[0, sources]]), np.ones(1))
    incumbent = SimpleNamespace(network=network, upper_bound=10.0)
    kinds = choice.candidates(Proof(UnitProblem(problem), incumbent, 0.01, Control()))
    assert [kind.name for kind in kinds if kind.name != "levels"] == expected
