"""Proven bounds, against enumeration and against the definition. Safe under MPI."""

import itertools
from functools import partial

from mpi4py import MPI

import numpy as np
import pytest
from enumeration import optimum
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist
from searching import search

import liftedfem as lf
from liftedfem.bounds.levels.kind import Anchorings
from liftedfem.bounds.stage import prove
from liftedfem.model.units import UnitProblem
from liftedfem.network.graph import Network
from liftedfem.network.tidying import to_user
from liftedfem.runtime.control import Control
from liftedfem.verify import verify

COMM = MPI.COMM_WORLD
ROOT = lf.Branched(0.5)
FOUR = [0.2, 0.4, 0.6, 0.8]


def problem_of(points, masses, cost=ROOT, **more):
    """The sinks' masses are scaled to balance the sources'."""
    masses = np.array(masses, float)
    masses[masses < 0] *= masses[masses > 0].sum() / -masses[masses < 0].sum()
    rows = np.column_stack([points, np.abs(masses)])
    return lf.Problem(rows[masses > 0], rows[masses < 0], cost, **more)


def on_circle(turns):
    return np.column_stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)])


def four_to_four():
    return lf.Problem([(x, 1, 1) for x in FOUR], [(x, 0, 1) for x in FOUR], ROOT)


def networks_for(unit, hints=(), searched=True):
    return search(unit, [], np.reshape(hints, (-1, 2)), lambda: not searched)


class Given:
    """Networks for the bound to be held against, and optionally a search."""

    def __init__(self, unit, networks, improve=None, gathering=0.0):
        self.unit, self.network, self.search, self.gathering = unit, networks[0], improve, gathering

    @property
    def upper_bound(self):
        return self.network.cost(self.unit.tau) * self.unit.cost_scale + self.gathering

    def improve(self, flow, good_enough):
        before = self.upper_bound
        if self.search:
            self.network = self.search(flow.hints)[0]
        return self.upper_bound < before


@pytest.fixture
def proven(tmp_path):
    """Proves a bound, and returns the result once the verifier has confirmed its files."""
    folder = COMM.bcast(tmp_path)

    def run(problem, gap, control=None, *, networks=None, improve=None, **options):
        unit = carried = UnitProblem(problem)
        quantisation = problem.quantised(100) if len(problem.lines) else None
        if quantisation:
            carried = UnitProblem(quantisation.problem)
        networks = networks or networks_for(carried, searched=len(carried.points) < 40)
        given = Given(
            carried, networks, improve, quantisation.gathering_cost if quantisation else 0
        )
        proof = prove(unit, given, gap, control or Control(), **options)
        network = to_user(carried, given.network)
        result = lf.Result(
            problem=problem,
            network=network,
            cost=network.cost(problem.cost),
            lower_bound=proof.lower_bound,
            bound_method=proof.method,
            status=proof.status,
            certificate=proof.certificate,
            notes=proof.notes,
            history=proof.history,
            quantisation=quantisation,
            comm=COMM,
        )
        result.save(folder, plot=False)
        assert result.lower_bound <= verify(folder).lower_bound * (1 + 1e-12)
        assert len(set(COMM.allgather(result.lower_bound))) == 1
        assert (result.status == "gap_reached") == (result.gap <= gap)
        return result

    return run


def bound_by_definition(result):
    """From the plain certificate, over all subsets of terminals that are in general position."""
    problem, certificate = result.problem, result.certificate
    assert set(certificate.arrays()) == {"format", "points", "cells", "potentials"}
    points, cells, w = certificate.points, certificate.cells, certificate.potentials
    gradients = np.linalg.solve(
        points[cells[:, 1:]] - points[cells[:, :1]], w[cells[:, 1:]] - w[cells[:, :1]]
    )
    rim, count = ConvexHull(problem.points).vertices, len(problem.points)
    ratio = oscillation = 0.0
    for split in map(np.array, itertools.product((0, 1), repeat=count)):
        if np.count_nonzero(split[rim] != np.roll(split[rim], 1)) <= 2:
            mass = abs(split @ problem.masses)
            if mass < 1e-12 * problem.total_mass:
                oscillation = max(oscillation, np.ptp(w @ split))
            else:
                ratio = max(ratio, np.hypot(*(gradients @ split).T).max() / problem.cost(mass))
    nodes = [points.tolist().index(point) for point in problem.points.tolist()]
    return (w[nodes, np.arange(count)].sum() - 2 * count * oscillation) / ratio


COSTS = [
    lambda u: lf.Branched(0.9 * u),
    lambda u: lf.UrbanPlanning(2 + 4 * u, 0.5 * u),
    lambda u: lf.Steiner(),
    lambda u: lf.Concave(lambda m: u + np.log1p(3 * m)),
]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["hull", "interleaved", "balanced", "inside", "tree"])
def test_the_optimum_lies_between_bound_and_cost(proven, kind, seed, monkeypatch):
    monkeypatch.setattr("liftedfem.bounds.stage.candidates", Anchorings)
    random = np.random.default_rng([seed, len(kind)])
    points, masses = on_circle(np.sort(random.random(6))), 0.1 + random.random(6)
    if kind == "interleaved":
        masses *= [1, -1] * 3
    elif kind == "balanced":
        masses = np.array([2, -2, 3, -1, -1, -1]) / 7
    else:
        masses *= [1, -1, -1, -1, -1, -1] if kind == "tree" else [1, 1, -1, -1, 1, -1]
    if kind in ("inside", "tree"):
        points = random.random((6, 2))
    problem = problem_of(points, masses, COSTS[seed](random.random()))
    result = proven(problem, 0.05 if kind == "inside" else 0.005)
    best = optimum(problem.points, problem.masses, problem.cost)
    assert result.lower_bound <= best * (1 + 1e-9)
    assert best <= result.cost * (1 + 1e-8)
    assert result.status == "gap_reached" or kind == "inside"
    assert result.lower_bound == pytest.approx(bound_by_definition(result), rel=1e-9)


def test_a_small_gap(proven):
    result = proven(four_to_four(), 1e-4)
    assert result.status == "gap_reached"
    lower = [row[1] for row in result.history]
    assert lower[:-1] == sorted(lower[:-1])
    assert lower[-1] == pytest.approx(result.lower_bound)


def test_the_regular_pentagon_needs_few_cells(proven):
    result = proven(lf.Problem.steiner(on_circle(np.arange(5) / 5)), 2e-3)
    assert result.status == "gap_reached"
    assert len(result.certificate.cells) < 10_000


FIVE = np.array([(0, 0), (1, 0.1), (1.2, 0.8), (0.5, 1.3), (-0.1, 0.7)])
MIXED = [2, -1, 1, -1.5, -0.5]
TILT = np.array([[0.8, 0.6], [-0.6, 0.8]])


def with_sixth(point):
    return problem_of([*FIVE, point], [*MIXED, -0.4])


AWKWARD = {
    "map": problem_of(300 * FIVE + (5e5, 5.6e6), MIXED),
    "metre on a map": problem_of(FIVE + 5e6, MIXED),
    "micrometres": problem_of(1e-6 * FIVE, 1e-9 * np.array(MIXED)),
    "eight orders": problem_of(FIVE, [1, -1e-8, 1e-3, -1, -1e-5], lf.Branched(0.2)),
    "eight orders, nearly linear": problem_of(FIVE, [1, -1e-8, 1e-3, -1, -1e-5], lf.Branched(0.9)),
    "alpha 0": problem_of(FIVE, MIXED, lf.Branched(0)),
    "alpha 1": problem_of(FIVE, MIXED, lf.Branched(1)),
    "domain": problem_of(FIVE, MIXED, domain=[(-2, -2), (3, -1), (0, 4)]),
    **{f"close {d:g}": with_sixth(FIVE[2] + (0, d)) for d in (1e-4, 1e-8, 1e-12)},
    **{f"inside {d:g}": with_sixth((0.5, 0.05 + d)) for d in (1e-4, 1e-9, 1e-13, 0)},
    **{f"thin {d:g}": problem_of(FIVE * (1, d) @ TILT, MIXED) for d in (1e-3, 1e-7, 1e-11)},
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_numbers_get_plain_certificates(proven, name):
    problem = AWKWARD[name]
    result = proven(problem, 0.01)
    assert result.status == "gap_reached"
    assert result.lower_bound <= optimum(problem.points, problem.masses, problem.cost) * (1 + 1e-8)
    if name == "alpha 1":
        assert result.bound_method == "transport"
    else:
        assert result.certificate.anchors is result.certificate.levels is None


def test_rounded_coordinates_along_a_side_are_anchored(proven):
    along = np.linspace(0, 1, 16)
    row = np.column_stack([along, along / 3 + 1e-7 * np.sin(np.pi * along)])
    result = proven(problem_of([(0.5, 1), *row], [1] + [-1] * 16), 0.01)
    assert result.status == "gap_reached"
    assert 0 < np.abs(result.certificate.anchors - result.problem.points).max() < 1e-6


@pytest.mark.parametrize(("count", "by_level"), [(80, False), (220, True)])
def test_crowded_hulls(proven, count, by_level):
    """Whatever the network, it crosses every line that parts the sources from the sinks."""
    turns = 0.1 * np.linspace(-1, 1, count // 2)
    masses = (1 + np.random.default_rng(0).random(count)) * np.repeat([1, -1], count // 2)
    problem = problem_of(on_circle(np.append(turns, turns + 0.5)), masses)
    control = Control()
    result = proven(problem, 1e-9, control, on_round=lambda _: setattr(control, "time_limit", 0))
    assert result.lower_bound > 2 * np.cos(0.2 * np.pi) * problem.cost(problem.total_mass)
    assert (result.certificate.levels is not None) == by_level


def test_the_transport_bound_is_confirmed_when_it_is_tiny_beside_the_extent(proven):
    random = np.random.default_rng(1)
    points, masses = random.random((40, 2)), np.tile(random.permutation([1, -1] * 10), 2)
    points[20:] += 1e6
    problem = problem_of(points, masses, lf.Branched(1))
    assert proven(problem, 0.05, networks=networks_for(UnitProblem(problem))).gap < 0.05


def test_the_diffuse_flux_of_the_paper(proven):
    cost = lf.Concave(lambda m: np.sqrt(9 - m * m) * np.arcsinh(m / np.sqrt(9 - m * m)))
    problem = lf.Problem(cost=cost, line_sources=[(0, 0, 1, 0, 1)], line_sinks=[(1, 1, 0, 1, 1)])
    points = problem.quantised(100).problem.points
    straight = Network(points, np.c_[0:100, 199:99:-1], np.full(100, 0.01))
    result = proven(problem, 0.01, networks=[straight])
    assert result.status == "gap_reached"
    assert 0.99 < result.lower_bound <= 1


def test_a_point_and_a_line_under_a_linear_cost(proven):
    """Each bit of the line is carried on a straight path."""
    problem = lf.Problem([(5e6, 1, 2)], cost=lf.Branched(1), line_sinks=[(5e6, 0, 5e6 + 1, 0, 2)])
    carried = UnitProblem(problem.quantised(100).problem)
    star = Network(carried.points, np.c_[[0] * 100, 1:101], np.full(100, 0.01))
    exact = np.sqrt(2) + np.arcsinh(1)
    assert 0.99 * exact < proven(problem, 0.01, networks=[star]).lower_bound <= exact


def parallel_roads(unit):
    return [Network(unit.points, np.c_[0:4, 4:8], np.full(4, 0.25))]


def test_a_poor_network_is_shown_to_be_poor(proven):
    unit = UnitProblem(four_to_four())
    result = proven(unit.problem, 0.01, networks=parallel_roads(unit))
    assert (result.status, result.cost) == ("stalled", pytest.approx(4))
    assert "no longer moved" in result.notes[-1]
    assert result.lower_bound > 0.999 * networks_for(unit)[0].cost(unit.tau) * unit.cost_scale


def test_the_flux_points_to_a_better_network(proven):
    unit, hints = UnitProblem(four_to_four()), []
    best = networks_for(unit)

    def improve(points):
        hints.append(points)
        return best

    result = proven(unit.problem, 0.01, networks=parallel_roads(unit), improve=improve)
    assert result.status == "gap_reached"
    tails, heads = best[0].points[best[0].edges.T]
    on_network = (tails + np.linspace(0, 1, 50)[:, None, None] * (heads - tails)).reshape(-1, 2)
    anywhere = np.random.default_rng(0).random((500, 2)) * (0.6, 1)
    hinted, blind = (
        cdist(points, on_network).min(axis=1).mean() for points in (hints[0], anywhere)
    )
    assert hinted < 0.6 * blind


def test_a_time_limit_leaves_a_first_bound(proven):
    result = proven(four_to_four(), 1e-9, Control(time_limit=0))
    assert (result.status, result.bound_method) == ("time_limit", "calibration")
    assert result.gap < 0.05


def test_an_interrupt_on_one_rank_leaves_the_best_bound(proven):
    control = Control()

    def interrupt(state):
        control.interrupted = COMM.rank == COMM.size - 1

    result = proven(four_to_four(), 1e-9, control, on_round=interrupt)
    assert (result.status, result.bound_method) == ("interrupted", "calibration")
    assert proven(four_to_four(), 1e-9, control).bound_method == "transport"


def test_the_limit_on_memory(proven, monkeypatch):
    monkeypatch.setattr("liftedfem.bounds.kind.available_bytes", lambda comm: 1e6)
    result = proven(four_to_four(), 1e-9)
    assert result.status == "stalled"
    assert "memory" in result.notes[-1]


def on_last_rank(state):
    return {key: rows[: None if COMM.rank == COMM.size - 1 else 0] for key, rows in state.items()}


def test_resuming_keeps_the_bound_and_goes_on(proven):
    unit, states = UnitProblem(four_to_four()), []
    resume = partial(proven, unit.problem)
    alone = Control(MPI.COMM_SELF)
    first = prove(unit, Given(unit, networks_for(unit)), 1e-3, alone, on_round=states.append)
    stopped = Control()
    stopped.interrupted = True
    kept = resume(1e-9, stopped, state=on_last_rank(states[-1]))
    assert kept.lower_bound >= first.lower_bound * (1 - 1e-9)
    further = resume(3e-4, state=on_last_rank(states[-1]))
    assert further.status == "gap_reached"
    assert np.isin(states[-1]["points"] @ [1, 1j], further.certificate.points @ [1, 1j]).all()


def test_resuming_from_one_cell_leaves_ranks_without_any(proven):
    problem = lf.Problem([(0.5, 1, 1)], [(0, 0, 0.5), (1, 0, 0.5)], ROOT)
    state = {
        "points": problem.points,
        "cells": np.array([[0, 1, 2]]),
        "potentials": np.eye(3) - 1 / 3,
    }
    result = proven(problem, 1e-6, state=on_last_rank(state))
    assert result.lower_bound == pytest.approx(1.5, rel=1e-6)


def test_a_very_tight_gap_is_proven_on_a_finer_mesh_once_more_steps_gain_little(tmp_path):
    problem = lf.Problem(four_to_four().sources, four_to_four().sinks, lf.Branched(0.7))
    result = lf.solve(problem, gap=2e-6, resolution=8, comm=MPI.COMM_SELF)
    result.save(tmp_path, plot=False)
    assert verify(tmp_path).lower_bound >= (1 - 2e-6) * result.cost
