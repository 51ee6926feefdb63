"""The search on a raster, against closed forms, polygons and a fine graph."""

from mpi4py import MPI

import numpy as np
import pytest
from pixel_graphs import ORIGIN, SIZE, fine_distances, places_on, speckled
from scipy.optimize import brentq

import liftedfem as lf
from liftedfem.model.units import UnitProblem
from liftedfem.network.raster.terrain import PixelTerrain
from liftedfem.network.stage import Networks
from liftedfem.network.validation import checked
from liftedfem.runtime.control import Control

ROOT = lf.Branched(0.5)
SOURCES = [(0.3, 0.4, 5)]
SINKS = [(3.6, 0.3, 1), (3.7, 2.6, 2), (1.4, 2.8, 1), (2.2, 1.3, 1)]
BLOCKS = np.array([[1, 2, 1.5, 1], [1.2, np.inf, 3, 1], [1, 1.6, 0.7, 2.5]])


def box(x0, y0, x1, y1):
    return np.array([(x0, y0), (x1, y0), (x1, y1), (x0, y1)], float)


def found(problem, control=None):
    """The search's network, once it has passed the check of a user's design."""
    networks = Networks(UnitProblem(problem), control or Control(MPI.COMM_SELF))
    networks.search()
    best = networks.best()
    return checked(problem, best.points, np.column_stack([best.edges, best.masses]))


def objective(problem, **options):
    network = found(problem, **options)
    return network.cost(problem.cost) + problem.terminals.forgone(network.outflow)


def as_polygons(weights, obstacles=(), domain=None):
    """The arguments that state pixels of side 1 by polygons."""
    pixels = [(box(j, i, j + 1, i + 1), w) for (i, j), w in np.ndenumerate(weights)]
    return {
        "regions": [{"polygon": ring, "weight": w} for ring, w in pixels if w < np.inf],
        "obstacles": [*(ring for ring, w in pixels if w == np.inf), *obstacles],
        "domain": box(0, 0, *weights.shape[::-1]) if domain is None else domain,
    }


def test_snells_law_holds_across_a_straight_border():
    weights = np.repeat([[1.0] * 40, [2.5] * 40], 15, axis=0)
    problem = lf.Problem([(2.3, 1.7, 1)], [(37.1, 28.4, 1)], ROOT, weight=(weights, (0, 0), 1))

    def imbalance(x):
        return (x - 2.3) / np.hypot(x - 2.3, 13.3) - 2.5 * (37.1 - x) / np.hypot(37.1 - x, 13.4)

    assert found(problem).points[2:] == pytest.approx(np.array([[brentq(imbalance, 2, 38), 15]]))


def test_a_uniform_raster_only_scales_the_cost():
    plain = objective(lf.Problem(SOURCES, SINKS, ROOT))
    for shape, size in (((1, 1), 4), ((30, 80), (0.05, 0.1))):
        problem = lf.Problem(SOURCES, SINKS, ROOT, weight=(np.full(shape, 2.5), (0, 0), size))
        assert objective(problem) == pytest.approx(2.5 * plain, rel=1e-9)


@pytest.mark.parametrize(
    ("terms", "fences"),
    [
        ({"cost": lf.Steiner()}, {"obstacles": [[(2.3, 0.2), (3.3, 1.9), (2.9, 2.2), (2.3, 0.5)]]}),
        ({"cost": lf.Catalogue([2, 5], [1, 1.7])}, {"domain": [(0, 0), (4, 0), (4, 3), (1, 3)]}),
        ({"sources": [(0.3, 0.4, 4), (3.9, 1.5, 3)], "revenues": [0.5, 9, 1, 9]}, {}),
    ],
    ids=["obstacle", "catalogue", "capacities and revenues"],
)
def test_a_few_blocks_cost_the_same_as_their_polygons(terms, fences):
    terms = {"sources": SOURCES, "sinks": SINKS, "cost": ROOT} | terms
    pixels = objective(lf.Problem(**terms, weight=(BLOCKS, (0, 0), 1), **fences))
    polygons = objective(lf.Problem(**terms, **as_polygons(BLOCKS, **fences)))
    assert pixels == pytest.approx(polygons, rel=1e-4)


def test_the_lattices_shortest_path_is_not_the_last_word():
    """Straightened, it is 0.18 % longer than a route on the other side of a dear pixel."""
    weights = np.random.default_rng(22).choice([0.5, 1, 4], (5, 6))
    terminals = [(0, 0, 1)], [(5.5, 4.5, 1)]
    pixels = objective(lf.Problem(*terminals, ROOT, weight=(weights, (0, 0), 1)))
    assert pixels <= (1 + 1e-4) * objective(lf.Problem(*terminals, ROOT, **as_polygons(weights)))


@pytest.mark.parametrize("seed", range(4))
def test_a_fork_is_as_cheap_as_the_best_on_a_fine_graph(seed):
    weights = speckled(seed)
    places = places_on(weights, 3, seed)
    best = (np.sqrt([3, 1, 2]) @ fine_distances(weights, places)).min()
    rows = np.column_stack([ORIGIN + SIZE * places, [3, 1, 2]])
    cost = objective(lf.Problem(rows[:1], rows[1:], ROOT, weight=(weights, ORIGIN, SIZE)))
    assert 0.98 * best <= cost <= 1.001 * best


def test_the_searchs_lengths_are_the_grounds():
    """The ends lie on quarters of pixels, so many segments follow lines or pass corners."""
    weights, random = speckled(1, holes=0.06), np.random.default_rng(0)
    rows = np.column_stack([places_on(weights, 2, 0), [1, 1]])
    problem = lf.Problem(rows[:1], rows[1:], ROOT, weight=(weights, (0, 0), 1))
    starts = random.integers(0, 4 * np.array([11, 9]), (4000, 2)) / 4
    ends = starts + random.choice([-3, -1, -0.25, 0, 0, 0.5, 1, 2], (4000, 2))
    starts, ends = (some[(starts != ends).any(axis=1)] for some in (starts, ends))
    unit = UnitProblem(problem)
    terrain = PixelTerrain(unit)
    lengths = terrain.spans(unit.to_unit(starts), unit.to_unit(ends))
    expected = problem.ground.lengths(starts, ends)
    assert lengths * unit.length * terrain.unit_weight == pytest.approx(expected, rel=1e-9)


def test_a_route_passes_a_gap_that_is_narrower_than_a_pixel():
    walls = [[(150.2, -1), (150.6, -1), (150.6, 99.41), (150.2, 99.4)]]
    walls.append([(150.2, 99.401), (150.6, 99.411), (150.6, 401), (150.2, 401)])
    ground = {"weight": (np.ones((400, 300)), (0, 0), 1), "obstacles": walls}
    problem = lf.Problem([(100, 50, 1)], [(200, 50, 1)], ROOT, **ground)
    corners = np.array([(100, 50), (150.2, 99.4), (150.6, 99.41), (200, 50)])
    assert objective(problem) == pytest.approx(np.hypot(*np.diff(corners, axis=0).T).sum())


def test_no_route_runs_between_an_obstacle_and_pixels_without_data():
    weights = np.ones((4, 5))
    weights[:2, 2] = np.inf
    ground = {"weight": (weights, (0, 0), 1), "obstacles": [box(2, 2, 3, 5)]}
    with pytest.raises(lf.InputError, match="cut some of them off"):
        found(lf.Problem([(0.5, 0.5, 1)], [(4.5, 3.5, 1)], ROOT, **ground))


def test_islands_are_served_apart():
    weights = np.ones((3, 7))
    weights[1] = np.inf
    sources, sinks = [(0.5, 0.5, 1), (1.5, 2.5, 4)], [(6.5, 0.5, 1), (5.5, 2.5, 4)]
    assert objective(
        lf.Problem(sources, sinks, ROOT, weight=(weights, (0, 0), 1))
    ) == pytest.approx(14)


def test_a_search_without_time_still_gives_a_valid_network():
    weights = speckled(3, (30, 30), 0.05)
    rows = np.column_stack([places_on(weights, 7, 3), [6] + [1] * 6])
    problem = lf.Problem(rows[:1], rows[1:], ROOT, weight=(weights, (0, 0), 1))
    assert objective(problem) < objective(problem, control=Control(MPI.COMM_SELF, 0)) < np.inf
