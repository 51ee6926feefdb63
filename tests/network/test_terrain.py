"""The search on ground, against closed forms, visibility graphs and enumeration."""

import itertools
import math

from mpi4py import MPI

import numpy as np
import pytest
import shapely
from enumeration import optimum
from scipy.optimize import brentq
from scipy.sparse.csgraph import shortest_path
from searching import search

import liftedfem as lf
from liftedfem.model.units import UnitProblem
from liftedfem.network.stage import Networks
from liftedfem.network.terrain.cells import Terrain
from liftedfem.network.terrain.moves import GroundMoves
from liftedfem.network.tidying import to_user
from liftedfem.network.validation import checked
from liftedfem.runtime.control import Control

NO_HINTS = np.empty((0, 2))
COSTS = [lf.Steiner(), lf.Branched(0.5), lf.UrbanPlanning(3, 0.2), lf.Concave(np.log1p)]


def box(x0, y0, x1, y1):
    return np.array([(x0, y0), (x1, y0), (x1, y1), (x0, y1)], float)


def never():
    return False


def found(problem, stop=never, **options):
    """The search's network, once it has passed the check of a user's design."""
    unit = UnitProblem(problem)
    network = to_user(unit, search(unit, [], NO_HINTS, stop, kind=GroundMoves, **options)[0])
    return checked(problem, network.points, np.column_stack([network.edges, network.masses]))


def cost(problem, **options):
    return found(problem, **options).cost(problem.cost)


def blocks(random, count):
    """Irregular quadrilaterals on a square lattice, with streets between them."""
    return [
        place
        + box(-1, -1, 1, 1) * random.uniform(0.2, 0.4, 2)
        + random.uniform(-0.08, 0.08, (4, 2))
        for place in itertools.product(range(count), repeat=2)
    ]


def messy(seed, terminals, supply="exact"):
    """Boxes that touch and overlap, and terminals on their sides, turned and far from 0."""
    random = np.random.default_rng(seed)

    def placed(points):
        return 100 * points @ [[0.6, 0.8], [-0.8, 0.6]] + (5e5, 6e6)

    lows = random.integers(8, size=(7, 2))
    rings = [box(*low, *low + random.integers(1, 3, 2)) for low in lows]
    free = np.array(list(itertools.product(range(10), repeat=2)), float)
    walls = shapely.union_all([shapely.Polygon(ring) for ring in rings[:3]])
    points = random.permutation(free[~shapely.contains_xy(walls, *free.T)])[:terminals]
    rows = np.column_stack([placed(points), random.uniform(0.1, 1, terminals)])
    rows[:2, 2] *= rows[2:, 2].sum() / rows[:2, 2].sum() * (1 if supply == "exact" else 1.5)
    regions = [
        {"polygon": placed(ring), "weight": weight}
        for ring, weight in zip(rings[3:], (0.2, 0.7, 1.5, 50), strict=True)
    ]
    ground = {"obstacles": [placed(ring) for ring in rings[:3]], "regions": regions}
    return lf.Problem(rows[:2], rows[2:], COSTS[seed % 4], **ground, supply=supply)


@pytest.mark.parametrize("seed", range(4))
def test_walks_measure_what_the_ground_measures(seed):
    unit = UnitProblem(problem := messy(seed, 25))
    terrain = Terrain(unit)
    points = problem.ground.borders.points
    pairs = np.array(list(itertools.combinations(range(len(points)), 2)))
    walked = terrain.lengths(unit.to_unit(points), terrain.homes(unit.to_unit(points)), pairs)
    expected = problem.ground.lengths(*points[pairs.T])
    assert 0.05 < np.isinf(expected).mean() < 0.95
    assert walked * unit.length == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_two_terminals_take_the_shortest_path_of_the_visibility_graph(seed):
    random = np.random.default_rng(seed)
    obstacles = blocks(random, 5)
    ends = np.column_stack([(-0.6, 4.6), random.uniform(0, 4, 2)])
    points = np.vstack([ends, *obstacles])
    walls = shapely.union_all([shapely.Polygon(ring) for ring in obstacles]).buffer(-1e-9)
    shapely.prepare(walls)
    lines = shapely.linestrings(np.stack(np.broadcast_arrays(points[:, None], points), axis=2))
    shortest = shortest_path(shapely.length(lines) * ~shapely.intersects(walls, lines), indices=0)
    assert cost(lf.Problem.steiner(ends, obstacles=obstacles)) == pytest.approx(shortest[1], 1e-10)


def test_an_edge_through_many_layers_obeys_snells_law():
    weights = np.array([1.3, 0.6, 2.0, 0.9, 4.0, 1.1])
    layers = [{"polygon": box(-9, k, 9, k + 1), "weight": w} for k, w in enumerate(weights)]
    # The weight times the sine of the angle is the same in all layers.
    constant = brentq(lambda c: (c / np.sqrt(weights**2 - c**2)).sum() - 3, 0, 0.59)
    problem = lf.Problem.steiner([(0, 0), (3, 6)], regions=layers)
    network = found(problem)
    expected = (weights**2 / np.sqrt(weights**2 - constant**2)).sum()
    assert network.cost(problem.cost) == pytest.approx(expected, rel=1e-10)
    assert len(network.edges) == len(weights)


def test_a_road_far_beyond_the_hull_is_found():
    road = {"polygon": box(-500, 4, 500, 4.01), "weight": 0.01}
    problem = lf.Problem.steiner([(0, 0), (10, 0)], regions=[road])
    assert cost(problem) == pytest.approx(0.1 + 8 * math.sqrt(1 - 0.01**2), rel=1e-10)


@pytest.mark.parametrize("degrees", [100, 115, 119])
def test_a_branch_point_leaves_a_corner_until_its_free_edges_are_120_degrees_apart(degrees):
    x, y = math.cos(math.radians(degrees / 2)), math.sin(math.radians(degrees / 2))
    # The third terminal lies behind the tip of a wedge, so its edge keeps a bend there.
    wedge = [(0, 0), (-1, 9), (-9, 0.09)]
    problem = lf.Problem.steiner([(x, y), (x, -y), (-3, 0.03)], obstacles=[wedge])
    fork = x + math.sqrt(3) * y
    assert cost(problem) == pytest.approx(math.hypot(3, 0.03) + fork, rel=1e-10)


@pytest.mark.parametrize(("seed", "weight"), [(0, 0.3), (1, 1e12), (2, 1e-12), (3, 7)])
def test_a_uniform_weight_scales_the_enumerated_optimum(seed, weight):
    random = np.random.default_rng(seed)
    rows = random.uniform(0.1, 1, (5, 3))
    rows[:2, 2] *= rows[2:, 2].sum() / rows[:2, 2].sum()
    regions = [{"polygon": box(-9, -9, 9, 9), "weight": weight}]
    problem = lf.Problem(rows[:2], rows[2:], COSTS[seed], regions=regions)
    expected = optimum(problem.points, problem.masses, problem.cost)
    assert cost(problem) / weight == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_capacities_are_shared_as_well_as_on_open_ground_if_the_obstacle_is_far_off(seed):
    rows = np.random.default_rng(seed).uniform(0.1, 1, (9, 3))
    rows[:3, 2] *= (1.2 + seed) * rows[3:, 2].sum() / rows[:3, 2].sum()
    given = rows[:3], rows[3:], COSTS[seed]
    unit = UnitProblem(lf.Problem(*given, supply="capacity"))
    expected = search(unit, [], NO_HINTS, never)[0].cost(unit.tau) * unit.cost_scale
    problem = lf.Problem(*given, supply="capacity", obstacles=[box(2, 2, 3, 3)])
    assert cost(problem) <= expected * (1 + 1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_on_messy_ground_the_network_is_a_valid_forest_whenever_the_search_is_stopped(seed):
    problem = messy(seed, 8, "capacity" if seed > 3 else "exact")
    network = found(problem, effort=0.3)
    assert network.cost(problem.cost) < cost(problem, stop=lambda: True)
    assert len(network.edges) < len(network.points)


def test_a_seed_fixes_the_outcome():
    first, second = (found(messy(1, 12), effort=0.1, seed=3) for _ in range(2))
    assert np.array_equal(first.points, second.points)


def test_all_ranks_return_the_same_network_and_one_stops_them_all():
    comm, problem = MPI.COMM_WORLD, messy(1, 12)
    points = found(problem, effort=0.1, comm=comm).points
    assert np.array_equal(points, comm.bcast(points))
    stopped = cost(problem, stop=lambda: comm.rank == comm.size - 1, comm=comm)
    assert stopped > cost(problem, effort=0.1, comm=comm)


def test_a_start_through_an_obstacle_is_led_round_it_and_one_on_the_wrong_side_is_left():
    problem = lf.Problem.steiner([(-1, 0.6), (2, 0.6)], obstacles=[box(0, 0, 1, 1)])
    unit = UnitProblem(problem)
    points = unit.to_unit([*problem.points, (0, 0), (1, 0)])
    for edges in ([[0, 1]], [[0, 2], [2, 3], [3, 1]]):
        start = lf.Network(points, np.array(edges), np.ones(len(edges)))
        network = to_user(unit, search(unit, [start], kind=GroundMoves, thorough=False)[0])
        assert network.points[2:].tolist() == [[0, 1], [1, 1]]


def test_a_warm_start_matches_a_cold_one_with_a_fifth_of_the_windows(monkeypatch):
    random, windows, one_window = np.random.default_rng(0), [], GroundMoves.window
    obstacles = blocks(random, 3)
    points = random.uniform(-1, 3, (80, 2))
    walls = shapely.union_all([shapely.Polygon(ring) for ring in obstacles])
    points = points[~shapely.contains_xy(walls, *points.T)][:41]
    before, after = (
        lf.Problem.steiner(np.delete(points, k, axis=0), obstacles=obstacles) for k in (39, 40)
    )
    start = found(before, effort=0.3)
    monkeypatch.setattr(GroundMoves, "window", lambda *call: windows.append(1) or one_window(*call))
    warm = Networks(UnitProblem(after), Control(MPI.COMM_SELF))
    warm.start_from(start)
    warm.search()
    few = len(windows)
    assert warm.cost == pytest.approx(cost(after), rel=1e-3)
    assert 5 * few <= len(windows) - few


def test_a_design_is_charged_for_its_ground_and_may_not_cut_a_corner(tmp_path):
    ground = {
        "obstacles": [box(0, 0, 1, 1)],
        "regions": [{"polygon": box(0, -2, 1, 0), "weight": 3}],
    }
    problem = lf.Problem.steiner([(-1, 0.6), (2, 0.6)], **ground)
    points, edges = [*problem.points, (-1, -1), (2, -1)], [(0, 2, 1), (2, 3, 1), (3, 1, 1)]
    result = lf.certify(problem, points, edges, gap=0.05, comm=MPI.COMM_SELF)
    assert result.network.weighted_lengths == pytest.approx([1.6, 5, 1.6])
    assert 0.95 <= result.lower_bound / (1 + 2 * math.hypot(1, 0.4)) <= 1
    result.save(tmp_path, plot=False)
    assert lf.load(tmp_path).network.cost(problem.cost) == result.cost == pytest.approx(8.2)
    with pytest.raises(lf.InputError, match=r"edge 0, .* enters an obstacle"):
        lf.certify(problem, [*problem.points, (0.5, 1.1)], [(0, 2, 1), (2, 1, 1)])
