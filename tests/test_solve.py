"""The whole pipeline, on one rank here and on several through test_parallel.py."""

import weakref
from collections import defaultdict, deque

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from basix.ufl import element
from enumeration import optimum
from signed import problem_of

import liftedfem as lf
from liftedfem import examples
from liftedfem.verify import verify

COMM = MPI.COMM_WORLD
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]


def mesh_of(points, cells):
    share = slice(None if COMM.rank == 0 else 0)
    domain = ufl.Mesh(element("Lagrange", "triangle", 1, shape=(2,)))
    return dolfinx.mesh.create_mesh(
        COMM, np.array(cells)[share], domain, np.array(points, float)[share]
    )


@pytest.fixture
def folder(tmp_path):
    return COMM.bcast(tmp_path)


def test_four_to_four_is_solved_proven_saved_and_restored(folder):
    lines = []
    result = lf.solve(examples.four_to_four(), gap=1e-3, resolution=32, progress=lines.append)
    assert result.cost == pytest.approx(0.8 * np.sqrt(2), rel=1e-10)
    assert result.cost * (1 - 1e-3) <= result.lower_bound <= result.cost
    assert (result.status, result.bound_method, result.notes) == ("gap_reached", "calibration", [])
    assert result.lifted.rounded_cost == pytest.approx(result.cost, rel=1e-7)
    assert set(result.seconds) == {"lifted", "network", "certificate"}
    assert bool(lines) == (COMM.rank == 0)
    result.save(folder)
    assert verify(folder).gap <= 1e-3
    assert lf.load(folder).lifted.summary() == result.lifted.summary()


def test_the_branches_of_a_junction_meet_at_the_angle_where_the_prices_balance():
    alpha = 0.3
    network = lf.solve(examples.one_to_two(lf.Branched(alpha)), resolution=16).network
    left, right = network.points[1:3] - network.points[3]
    cosine = left @ right / np.linalg.norm(left) / np.linalg.norm(right)
    assert cosine == pytest.approx(2 ** (2 * alpha - 1) - 1, abs=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_random_problems_against_enumeration(seed):
    rng = np.random.default_rng(seed)
    angles = np.sort(rng.uniform(0, 2 * np.pi, 5))
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    points[0] *= 0.2 if seed % 2 else 1
    masses = rng.permutation([1, 1, -1, -1, rng.choice([-1, 1])]) * rng.uniform(0.2, 1, 5)
    masses[masses < 0] *= masses[masses > 0].sum() / -masses[masses < 0].sum()
    cost = [lf.Branched(rng.random()), lf.UrbanPlanning(3, 0.3), lf.Concave(np.log1p)][seed % 3]
    result = lf.solve(problem_of(points, masses, cost), resolution=32, gap=0.05)
    best = optimum(points, masses, cost)
    assert result.cost == pytest.approx(best, rel=1e-7)
    assert result.lower_bound <= best * (1 + 1e-9)
    assert result.lifted.energy == pytest.approx(best, rel=0.015)
    assert result.lifted.rounded_cost == pytest.approx(best, rel=0.01)


@pytest.mark.parametrize(
    "domain",
    [
        lambda: [(-1, -0.5), (2, -1), (1.5, 2), (-0.5, 1.5)],
        lambda: dolfinx.mesh.create_unit_square(COMM, 3, 3),
        # With more ranks than cells, one rank starts without any.
        lambda: mesh_of([(0, 0), (1, 0), (0.5, 1)], [(0, 1, 2)]),
    ],
    ids=["polygon", "mesh", "one cell"],
)
def test_the_domain_does_not_change_the_answer(domain):
    result = lf.solve(examples.one_to_two(), domain=domain(), resolution=32)
    assert result.cost == pytest.approx(1.5, rel=1e-10)
    assert result.lifted.energy == pytest.approx(1.5, rel=0.01)
    assert result.lifted.rounded_cost == pytest.approx(1.5, rel=1e-7)
    assert result.gap <= 0.01


def test_a_domain_that_cannot_be_lifted_gives_way_to_the_hull():
    places = np.arange(5) / 4
    problem = lf.Problem([(x, 1, 1) for x in places], [(x, 0, 1) for x in places], lf.Branched(1))
    result = lf.solve(problem, domain=[(-1, -1), (2, -1), (2, 2), (-1, 2)], resolution=16)
    assert "used the hull" in result.notes[0]
    assert result.lifted.energy == pytest.approx(5, rel=0.01)


@pytest.mark.parametrize("offset", [1e-12, 1e-7, 1e-4])
def test_sources_that_nearly_lie_on_their_sinks(offset):
    sinks = [(offset, 0, 1), (1 - offset, 0, 1), (0, 1 - offset, 1)]
    problem = lf.Problem([(0, 0, 1), (1, 0, 1), (0, 1, 1)], sinks, lf.Branched(0.5))
    result = lf.solve(problem, gap=0.5, time_limit=5)
    assert result.cost == pytest.approx(3 * offset, rel=1e-3)
    assert "nearly cancel" in result.notes[0]


def test_old_results_let_go_of_their_meshes_and_get_them_back(monkeypatch):
    monkeypatch.setattr("liftedfem.lifting.handle._KEPT", 1)
    monkeypatch.setattr("liftedfem.lifting.handle._recent", defaultdict(deque))
    first = lf.solve(examples.one_to_two(), resolution=8).lifted
    mesh, size = weakref.ref(first._fields.space.base.triangulation), first.grid_size()
    lf.solve(examples.one_to_two(), resolution=8)
    assert mesh() is None
    assert first.grid_size() == size
    assert lf.lifting.solve(first, iterations=1).energy == pytest.approx(first.energy, rel=2e-3)


def test_resuming_at_a_higher_resolution_gives_lines_more_layers(folder):
    problem = lf.Problem([(0.5, 1, 1)], cost=lf.Branched(0.7), line_sinks=[(0, 0, 1, 0, 1)])
    for resolution in (2, 8):
        options = {"checkpoint": folder, "resume": True, "gap": 0.5, "time_limit": 2}
        result = lf.solve(problem, resolution=resolution, **options)
        assert len(result.lifted.levels) == resolution + 1


@pytest.mark.skipif(COMM.size == 1, reason="test_parallel.py runs this on several ranks")
def test_ranks_must_agree():
    with pytest.raises(lf.InputError, match="different problems"):
        lf.solve(examples.one_to_two(lf.Branched(0.5 + COMM.rank / 10)))
    own = lf.lifting.start(examples.one_to_two(), comm=MPI.COMM_SELF)
    with pytest.raises(lf.InputError, match="same ranks"):
        lf.solve(examples.one_to_two(), lifted=own)


def test_a_mesh_that_is_too_small_is_refused():
    with pytest.raises(lf.InputError, match="outside the domain"):
        lf.solve(examples.one_to_two(), domain=mesh_of(SQUARE, [(0, 1, 2)]))


def test_a_solution_from_ones_own_loop_is_used_as_it_is():
    problem = examples.one_to_two()
    own = lf.lifting.solve(lf.lifting.uniform(problem, 4, 1))
    result = lf.solve(problem, lifted=own)
    assert (result.lifted.energy, result.lifted.unknowns) == (own.energy, 2 * 17**2)
    assert result.lifted.rounded_cost == pytest.approx(1.5)
    with pytest.raises(lf.InputError, match="same problem"):
        lf.solve(examples.one_to_two(lf.Branched(0.6)), lifted=own)


def test_terminals_on_a_line_need_no_mesh():
    result = lf.solve(lf.Problem([(0, 0, 4)], [(3, 4, 3), (6, 8, 1)], lf.Branched(0.5)))
    assert (result.cost, result.lower_bound, result.bound_method) == (15, 15, "exact")
    assert result.lifted is None


def test_past_the_limits_the_result_says_what_was_skipped(monkeypatch):
    monkeypatch.setattr("liftedfem.bounds.commodities.kind.Commodities.covers", lambda _: False)
    rows = np.random.default_rng(0).random((30, 3))
    masses = np.append(rows[1:, 2].sum(), -rows[1:, 2])
    result = lf.solve(problem_of(rows[:, :2], masses, lf.Branched(0.7)))
    assert (result.lifted, result.bound_method, result.status) == (None, "transport", "stalled")
    assert 0 < result.lower_bound < result.cost
    assert [note.split(" was skipped")[0] for note in result.notes] == [
        "The lifted solve",
        "No calibration covers this problem, so the bound may be far too low.",
    ]


def test_without_time_there_is_still_a_network_and_a_bound():
    result = lf.solve(examples.four_to_four(), gap=1e-8, time_limit=0)
    assert result.status == "time_limit"
    assert 0 < result.lower_bound <= 0.8 * np.sqrt(2) <= result.cost * (1 + 1e-12)
    assert any("stopped short" in note for note in result.notes)


def test_a_stage_that_the_time_limit_cut_is_reported(monkeypatch):
    monkeypatch.setattr("liftedfem.solver._LIFTED_SHARE", 0)
    monkeypatch.setattr("liftedfem.bounds.stage.candidates", lambda proof: [])
    assert lf.solve(examples.one_to_two(), time_limit=1e6).status == "time_limit"
    proven = lf.solve(examples.one_to_two(), gap=0.5, time_limit=1e6)
    assert (proven.status, "cut a stage" in proven.notes[-1]) == ("gap_reached", True)


def test_a_users_own_network_is_judged():
    problem = examples.one_to_two()
    result = lf.certify(problem, problem.points, [(0, 1, 0.5), (0, 2, 0.5)], gap=1e-3)
    assert result.cost == pytest.approx(np.sqrt(2.5))
    assert result.gap == pytest.approx(1 - 1.5 / np.sqrt(2.5), abs=1e-3)
    assert result.status == "stalled"
    assert "cost 1.5." in result.notes[0]
    best = lf.certify(problem, [*problem.points, (0.5, 0.5)], [(0, 3, 1), (3, 1, 0.5), (3, 2, 0.5)])
    assert (best.status, best.notes) == ("gap_reached", [])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"gap": float("nan")}, "gap"),
        ({"resolution": 0}, "resolution"),
        ({"resolution": 10**6}, "memory"),
        ({"time_limit": "soon"}, "time limit"),
        ({"resume": True}, "checkpoint"),
        ({"progress": True}, "progress"),
    ],
)
def test_bad_options_are_named_on_every_rank(options, cause):
    with pytest.raises(lf.InputError, match=cause):
        lf.solve(examples.sixteen_to_sixteen(), **options)


@pytest.mark.parametrize(("side", "tight"), [(2, True), (3, False)])
def test_a_note_says_where_the_lifted_problem_is_not_tight(side, tight):
    result = lf.solve(lf.Problem.steiner(np.mgrid[:side, :side].reshape(2, -1).T), resolution=32)
    assert (result.lifted.energy > 0.98 * result.lower_bound) == tight
    assert any("not tight" in note for note in result.notes) != tight
