"""The search over topologies, against enumeration and closed forms."""

import itertools
import math

import numpy as np
import pytest
from enumeration import optimum
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial.distance import cdist
from searching import search
from signed import problem_of

import liftedfem as lf
from liftedfem.model.units import UnitProblem
from liftedfem.network.tidying import to_user

NO_HINTS = np.empty((0, 2))
COSTS = [
    lf.Branched(0),
    lf.Branched(0.25),
    lf.Branched(0.6),
    lf.Branched(0.9),
    lf.Branched(1),
    lf.UrbanPlanning(3, 0.4),
    lf.Steiner(),
    lf.Concave(lambda mass: math.log1p(5 * mass)),
]


def balanced(masses):
    return np.where(
        masses > 0, masses, masses * masses[masses > 0].sum() / -masses[masses < 0].sum()
    )


def scattered(random, count):
    """Points in a square, alternately sources and sinks."""
    masses = random.uniform(0.1, 1, count) * (-1.0) ** np.arange(count)
    return random.random((count, 2)), balanced(masses)


def best(problem, stop=lambda: False):
    """The network that is found, once it is seen to be a forest that conserves mass."""
    unit = UnitProblem(problem)
    network = to_user(unit, search(unit, [], NO_HINTS, stop)[0])
    count, terminals = len(network.points), len(problem.points)
    assert (network.points[:terminals] == problem.points).all()
    assert (network.masses > 0).all()
    assert (network.lengths > 0).all()
    assert (np.bincount(network.edges.ravel(), minlength=count)[terminals:] >= 3).all()
    leaving, arriving = (np.bincount(end, network.masses, count) for end in network.edges.T)
    supply = np.pad(problem.masses, (0, count - terminals))
    assert (np.abs(leaving - arriving - supply) <= 2e-14 * problem.total_mass).all()
    graph = coo_array((network.masses, network.edges.T), (count, count))
    assert len(network.edges) == count - connected_components(graph, directed=False)[0]
    return network


def cheapest(problem):
    return best(problem).cost(problem.cost)


def interleaved_on_hull(random):
    angles = np.sort(random.uniform(0, 2 * np.pi, 6))
    return np.column_stack([np.cos(angles), np.sin(angles)]), scattered(random, 6)[1]


def inside(random):
    points, masses = scattered(random, 6)
    points[:3] = [(-0.7, -0.1), (1.7, -0.1), (0.5, 2.5)]
    return points, random.permutation(masses)


def one_source(random):
    masses = np.append(1, -random.random(5))
    return random.random((6, 2)), balanced(masses)


def balanced_subsets(random):
    return random.random((6, 2)), np.array([1, -1, 3, -1, -1, -1]) / 3


def lattice(random):
    cells = random.permutation(9)[:6]
    return np.column_stack(np.divmod(cells, 3)), (-1.0) ** np.arange(6)


def eight_orders_of_mass(random):
    points, masses = scattered(random, 6)
    return points, balanced(masses * 10.0 ** -random.permutation([0, 1, 3, 5, 7, 8]))


def nearly_coincident(random):
    points, masses = scattered(random, 5)
    points[1:3] = points[0] + random.normal(size=(2, 2)) * [[1e-12], [1e-7]]
    return points, masses


def nearly_collinear(random):
    points, masses = scattered(random, 5)
    return points * [1, 10.0 ** -random.integers(3, 14)] @ [[0.6, 0.8], [-0.8, 0.6]], masses


def on_a_map(random):
    points, masses = scattered(random, 5)
    points = 100 * points + [5e5, 5e6]
    points[1] = points[0] + 2e-9
    return points, masses


LAYOUTS = [
    interleaved_on_hull,
    inside,
    one_source,
    balanced_subsets,
    lattice,
    eight_orders_of_mass,
    nearly_coincident,
    nearly_collinear,
    on_a_map,
]


@pytest.mark.parametrize("cost", COSTS, ids=str)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_optimum_of_all_topologies_is_found(layout, cost):
    random = np.random.default_rng([LAYOUTS.index(layout), COSTS.index(cost)])
    problem = problem_of(*layout(random), cost)
    expected = optimum(problem.points, problem.masses, cost)
    assert cheapest(problem) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_seven_terminals_against_enumeration(seed):
    problem = problem_of(*scattered(np.random.default_rng(seed), 7), COSTS[seed + 1])
    expected = optimum(problem.points, problem.masses, problem.cost)
    assert cheapest(problem) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("share", [0.5, 0.2, 0.03])
@pytest.mark.parametrize("cost", [*COSTS[:4], lf.UrbanPlanning(3, 0.01)], ids=str)
def test_a_triple_junction_has_the_angles_at_which_the_prices_balance(cost, share):
    trunk, left, right = cost([1, share, 1 - share])
    up = math.acos((trunk**2 + left**2 - right**2) / (2 * trunk * left))
    down = math.acos((trunk**2 + right**2 - left**2) / (2 * trunk * right))
    places = np.array([-0.7, 0.4 * np.exp(1j * up), 1.1 * np.exp(-1j * down)])
    points = np.column_stack([places.real, places.imag])
    network = best(problem_of(points, np.array([1, -share, share - 1]), cost))
    assert np.abs(network.points[3]).max() < 1e-10
    assert network.cost(cost) == pytest.approx(0.7 * trunk + 0.4 * left + 1.1 * right, rel=1e-13)


def test_a_junction_that_would_lie_beyond_a_terminal_merges_with_it():
    network = best(lf.Problem([(0, 0, 2)], [(-1, 0.9, 1), (1, 0.9, 1)], lf.Branched(0.5)))
    assert network.edges.tolist() == [[0, 1], [0, 2]]


def test_a_square_gets_one_of_its_two_steiner_trees():
    unit = UnitProblem(lf.Problem.steiner([(0, 0), (1, 0), (1, 1), (0, 1)]))
    network = search(unit)[0]
    near, far = math.sqrt(3) / 6, 1 - math.sqrt(3) / 6
    branches = sorted(network.points[4:].round(10).tolist())
    expected = [[(near, 0.5), (far, 0.5)], [(0.5, near), (0.5, far)]]
    assert np.abs(np.subtract(expected, branches)).max(axis=(1, 2)).min() < 1e-10


@pytest.mark.parametrize("rungs", [3, 5, 8, 11])
def test_ladders_have_the_lengths_that_chung_and_graham_proved(rungs):
    problem = lf.Problem.steiner(list(itertools.product(range(rungs), range(2))))
    span = rungs * (1 + math.sqrt(3) / 2) - 1
    assert cheapest(problem) == pytest.approx(math.hypot(span, rungs % 2 / 2), rel=1e-10)


def test_far_apart_groups_that_balance_are_solved_each_for_itself():
    random, cost = np.random.default_rng(0), lf.Branched(0.4)
    groups = [scattered(random, 5) for _ in range(5)]
    points = np.vstack([group[0] + [1e3 * k, 1e3 * k**2] for k, group in enumerate(groups)])
    problem = problem_of(points, np.concatenate([group[1] for group in groups]), cost)
    expected = sum(optimum(*group, cost) for group in groups)
    assert cheapest(problem) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("layout", ["scattered", "symmetric"])
def test_the_search_takes_the_same_course_for_every_copy_of_a_problem(layout):
    """It is cut short on a large problem, where any other course would give another cost."""
    random, cost = np.random.default_rng(1), lf.Branched(0.6)
    points, masses = scattered(random, 120)
    if layout == "symmetric":
        points = np.array(list(itertools.product(range(12), range(10))), dtype=float)
        masses = np.where(points[:, 0] < 6, 1.0, -1.0)

    def early(points, masses):
        calls = itertools.count()
        return best(problem_of(points, masses, cost), lambda: next(calls) > 50).cost(cost)

    order, turn = random.permutation(120), np.array([[0.28, 0.96], [-0.96, 0.28]])
    copies = [
        early(points[order], masses[order]),
        early(points @ turn + [31.7, -5], masses),
        early(points * [-1, 1], masses),
        early(points, -masses),
        early(points * 3e-6, masses * 7e3) / (3e-6 * 7e3**0.6),
    ]
    assert copies == pytest.approx([early(points, masses)] * 5, rel=1e-11)


@pytest.mark.parametrize("seed", range(3))
def test_starts_and_hints_leave_the_cost_alone(seed):
    random = np.random.default_rng(seed)
    problem = problem_of(*scattered(random, 20), COSTS[seed + 1])
    unit = UnitProblem(problem)
    starts = search(
        UnitProblem(problem_of(problem.points, problem.masses, COSTS[0])),
        [],
        NO_HINTS,
        lambda: False,
    )
    for hints in (random.random((300, 2)), random.random((3, 2))):
        found = search(unit, starts, hints, lambda: False)[0]
        assert found.cost(unit.tau) * unit.cost_scale == pytest.approx(cheapest(problem), rel=1e-11)


def test_a_stopped_search_keeps_its_start_and_does_not_spoil_the_next():
    unit = UnitProblem(problem_of(*scattered(np.random.default_rng(4), 16), lf.Branched(0.7)))
    calls = itertools.count()
    hasty = search(unit, [], NO_HINTS, lambda: next(calls) > 0)[0]
    good = search(unit, [], NO_HINTS, lambda: False)[0]
    kept = search(unit, [good], NO_HINTS, lambda: True)[0]
    assert good.cost(unit.tau) < 0.99 * hasty.cost(unit.tau)
    assert kept.cost(unit.tau) == pytest.approx(good.cost(unit.tau), rel=1e-12)


def test_stopped_at_once_it_still_beats_the_spanning_tree():
    points = np.random.default_rng(0).random((1000, 2))
    length = best(lf.Problem.steiner(points), lambda: True).lengths.sum()
    assert 0.866 < length / minimum_spanning_tree(cdist(points, points)).sum() < 0.98


def test_quantised_lines_under_a_linear_cost_are_joined_straight_across():
    lines = {"line_sources": [(0, 0, 1, 0, 1)], "line_sinks": [(0, 1, 1, 1, 1)]}
    problem = lf.Problem(cost=lf.UrbanPlanning(1.05, 0.5), **lines).quantised(32).problem
    assert best(problem).edges.tolist() == [[k, 32 + k] for k in range(32)]
