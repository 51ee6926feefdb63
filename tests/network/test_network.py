"""The Network object, a user's own networks, terminals on a line and the transport bound."""

import math
import sys

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment, linprog
from scipy.spatial.distance import cdist
from signed import problem_of

import liftedfem as lf
from liftedfem.bounds.transport import transport_bounds
from liftedfem.model.units import UnitProblem
from liftedfem.network.line import solve_collinear
from liftedfem.network.tidying import to_unit, to_user
from liftedfem.network.validation import checked

FORK = lf.Problem([(0.5, 1, 1)], [(0, 0, 0.5), (1, 0, 0.5)], lf.Branched(0.5))
POINTS = [(0.5, 1), (0, 0), (1, 0), (0.5, 0.5)]
EDGES = [(0, 3, 1), (3, 1, 0.5), (3, 2, 0.5)]


def test_a_network_has_its_lengths_and_cost():
    network = checked(FORK, POINTS, EDGES)
    assert network.lengths == pytest.approx([0.5, math.sqrt(0.5), math.sqrt(0.5)])
    assert network.cost(FORK.cost) == pytest.approx(1.5, rel=1e-15)


def test_a_users_network_may_have_cycles_and_survives_a_change_of_units():
    problem = lf.Problem([(15, 30, 4)], [(10, 20, 2), (20, 20, 2)], lf.Branched(0.5))
    network = checked(problem, problem.points, [(0, 1, 3), (1, 2, 1), (0, 2, 1)])
    unit = UnitProblem(problem)
    rescaled = to_unit(unit, network)
    expected = math.sqrt(125) * (1 + math.sqrt(3)) + 10
    assert rescaled.cost(unit.tau) * unit.cost_scale == pytest.approx(expected)
    assert to_user(unit, rescaled).cost(problem.cost) == pytest.approx(expected)


def test_a_branch_point_that_rounds_onto_a_terminal_is_removed():
    problem = lf.Problem([(5e6, 5e6 + 1, 2)], [(5e6 - 1, 5e6, 1), (5e6 + 1, 5e6, 1)], FORK.cost)
    unit = UnitProblem(problem)
    points = np.vstack([unit.points, unit.points[0] - [0, 1e-11]])
    network = lf.Network(points, np.array(EDGES)[:, :2].astype(int), np.array([1, 0.5, 0.5]))
    assert to_user(unit, network).edges.tolist() == [[0, 1], [0, 2]]


@pytest.mark.parametrize(
    ("points", "edges", "cause"),
    [
        (POINTS[:2], EDGES, "has 2 points, but must begin with the problem's 3 terminals"),
        ([(0.5, 1), (0, 1e-9), *POINTS[2:]], EDGES, "terminal 1 has moved"),
        ([*POINTS[:3], (0.5, math.nan)], EDGES, "row 3 of the network's points is not finite"),
        ([(*point, 0) for point in POINTS], EDGES, r"points must be rows .* shape \(4, 3\)"),
        ("points", EDGES, "points must be rows of numbers"),
        ([*POINTS[:3], POINTS[0]], EDGES, "edge 0 has zero length"),
        (POINTS, [edge[:2] for edge in EDGES], r"edges must be rows of numbers \(from, to, mass\)"),
        (POINTS, [(0, 3), *EDGES[1:]], "edges must be rows of numbers"),
        (POINTS, [(0, 4, 1), *EDGES[1:]], "edge 0 has the bad index 4"),
        (POINTS, [(0, -1, 1), *EDGES[1:]], "edge 0 has the bad index -1"),
        (POINTS, [(0, 2.5, 1), *EDGES[1:]], "edge 0 has the bad index 2.5"),
        (POINTS, [*EDGES, (1, 2, 0)], "edge 3 has mass 0"),
        (POINTS, [(3, 0, -1), *EDGES[1:]], "edge 0 has mass -1"),
        (POINTS, [*EDGES[:2], (3, 2, 0.5 + 1e-9)], "leaks at point 2"),
        (POINTS, [], "leaks at point 0"),
    ],
)
def test_a_faulty_network_is_refused_with_its_cause(points, edges, cause):
    with pytest.raises(lf.InputError, match=cause):
        checked(FORK, points, edges)


def test_no_network_is_accepted_for_line_measures():
    problem = lf.Problem([(0, 1, 1)], cost=lf.Steiner(), line_sinks=[(0, 0, 1, 0, 1)])
    with pytest.raises(lf.InputError, match="line sources or sinks"):
        checked(problem, [(0, 1), (0, 0)], [(0, 1, 1)])


def test_networkx_gets_positions_masses_and_lengths_and_parallel_edges_add_up():
    graph = checked(FORK, POINTS, [(0, 3, 0.25), (0, 3, 0.75), *EDGES[1:]]).to_networkx()
    assert dict(graph.nodes(data="pos")) == dict(enumerate(POINTS))
    assert sorted(graph.edges(data="mass")) == EDGES
    assert graph.size(weight="length") == pytest.approx(0.5 + math.sqrt(2))


def test_a_missing_networkx_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "networkx", None)
    with pytest.raises(ImportError, match="pip install networkx"):
        checked(FORK, POINTS, EDGES).to_networkx()


@pytest.mark.parametrize("origin", [0, 5e6])
@pytest.mark.parametrize("direction", [(1, 0), (0, -1), (0.6, 0.8), (-0.28, 0.96)])
@pytest.mark.parametrize(
    ("along", "masses", "expected"),
    [
        ([0, 5], [4, -4], 5 * 2),
        ([3, 0, 7, 1], [-13, 4, 4, 5], 1 * 2 + 2 * 3 + 4 * 2),
        ([0, 1, 100, 102], [1, -1, -9, 9], 1 * 1 + 2 * 3),
        ([0, 1, 2, 50, 51], [0.1, 0.2, -0.3, 1, -1], math.sqrt(0.1) + math.sqrt(0.3) + 1),
    ],
)
def test_terminals_on_a_line_are_chained(along, masses, expected, direction, origin):
    problem = problem_of(origin + np.outer(along, direction), np.array(masses), lf.Branched(0.5))
    unit = UnitProblem(problem)
    network = to_user(unit, solve_collinear(unit))
    checked(problem, network.points, np.column_stack([network.edges, network.masses]))
    assert network.cost(problem.cost) == pytest.approx(expected, rel=1e-9 if origin else 1e-14)


@pytest.mark.parametrize(
    "points",
    [
        [(0, 0), (1, 1e-4), (2, 0), (3, 0)],
        # All that has to move moves across the line.
        [(0, 0), (0, 1e-8), (1, 0), (1, 1e-8)],
    ],
)
def test_a_chain_that_is_not_proven_optimal_is_not_offered(points):
    problem = problem_of(points, np.array([1, -1, 1, -1]), lf.Branched(0.5))
    assert solve_collinear(UnitProblem(problem)) is None


def wasserstein(problem):
    distances = cdist(problem.sources[:, :2], problem.sinks[:, :2])
    rows, columns = distances.shape
    sums = np.vstack([np.eye(rows).repeat(columns, axis=1), np.tile(np.eye(columns), rows)])
    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    return linprog(distances.ravel(), A_eq=sums, b_eq=np.abs(problem.masses), options=options).fun


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("sources", "sinks"), [(1, 1), (1, 9), (9, 1), (5, 30), (25, 24)])
@pytest.mark.parametrize("kind", ["random", "lattice", "line", "wide"])
def test_the_transport_bound_is_the_linear_programmes_value(kind, sources, sinks, seed):
    random, count = np.random.default_rng(seed), sources + sinks
    points, masses = 40 * random.random((count, 2)), random.uniform(0.1, 1, count)
    if kind == "lattice":
        points, masses = (
            np.column_stack(np.divmod(random.permutation(49)[:count], 7)),
            masses * 0 + 1,
        )
    elif kind == "line":
        points[:, 1] = 2 * points[:, 0]
    elif kind == "wide":
        masses = 10 ** random.uniform(-8, 0, count)
    masses[:sources] *= 9 / masses[:sources].sum()
    masses[sources:] *= -9 / masses[sources:].sum()
    problem = problem_of(points, masses, lf.Branched(0.5))
    unit, expected = UnitProblem(problem), wasserstein(problem) / 3
    [(bound, _)] = transport_bounds(unit)
    assert expected * (1 - 1e-8) < bound * unit.cost_scale <= expected * (1 + 1e-10)


def test_the_transport_bound_of_many_equal_masses_is_the_best_assignment():
    points, masses = np.random.default_rng(0).random((2400, 2)), np.repeat([1.0, -1.0], 1200)
    distances = cdist(points[:1200], points[1200:])
    expected = distances[linear_sum_assignment(distances)].sum()
    unit = UnitProblem(problem_of(points, masses, lf.Branched(1)))
    coarse, fine = (bound * unit.cost_scale for bound, _ in transport_bounds(unit))
    assert 0.8 * expected < coarse < expected * (1 - 1e-6) < fine <= expected
