"""Whole solves on a raster, whose cost and bound enclose a known value. They hold on any ranks."""

import math

from mpi4py import MPI

import numpy as np
import pytest
from pixel_graphs import ORIGIN, SIZE, fine_distances, places_on, speckled

import liftedfem as lf
from liftedfem.verify import verify

COMM = MPI.COMM_WORLD
ROOT = lf.Branched(0.5)


@pytest.fixture
def solved(tmp_path):
    """Solve, and return the result with the verifier's verdict on its folder."""
    folder = COMM.bcast(tmp_path)

    def run(problem, gap=0.02, **options):
        result = lf.solve(problem, gap=gap, **options)
        assert (result.status, result.bound_kind) == ("gap_reached", "commodities")
        result.save(folder, plot=False)
        verdict = verify(folder)
        assert verdict.lower_bound >= (1 - 1.001 * gap) * verdict.upper_bound
        COMM.barrier()
        return result, verdict

    return run


@pytest.mark.parametrize("seed", range(2))
def test_the_bound_is_below_the_best_route_or_fork_on_a_fine_graph(solved, seed):
    masses = [[1, 1], [3, 1, 2]][seed % 2]
    weights = speckled(10 + seed)
    places = places_on(weights, len(masses), seed)
    sums = np.sqrt(masses) @ fine_distances(weights, places)
    rows = np.column_stack([ORIGIN + SIZE * places, masses])
    _, verdict = solved(lf.Problem(rows[:1], rows[1:], ROOT, weight=(weights, ORIGIN, SIZE)))
    assert 0.96 * sums.min() <= verdict.lower_bound <= sums.min()


def test_a_thin_wall_of_pixels_is_not_lost_in_coarse_cells(solved):
    weights = np.ones((600, 500))
    weights[:330, 251] = np.inf
    problem = lf.Problem([(230, 300, 1)], [(270.3, 300, 1)], ROOT, weight=(weights, (0, 0), 1))
    optimum = math.hypot(21, 30) + 1 + math.hypot(18.3, 30)
    result, verdict = solved(problem)
    assert verdict.lower_bound <= optimum == pytest.approx(result.cost)
    assert len(result.certificate.cells) < weights.size / 20


def test_a_domain_and_a_thin_obstacle_on_top_of_pixels(solved):
    domain = [(-5, -5), (9, -5), (9, 3.3), (4.4, 3.3), (4.4, 9), (-5, 9)]
    wall = [(5.7, 1.2), (5.701, 1.2), (6.201, 5), (6.2, 5)]
    ground = {"weight": (np.full((8, 8), 2.0), (0, 0), 1), "domain": domain, "obstacles": [wall]}
    corners = np.array([(4.4, 7), (4.4, 3.3), (5.7, 1.2), (5.701, 1.2), (8, 3)])
    optimum = 2 * np.hypot(*np.diff(corners, axis=0).T).sum()
    result, verdict = solved(lf.Problem([(4.4, 7, 1)], [(8, 3, 1)], ROOT, **ground))
    assert verdict.lower_bound <= optimum == pytest.approx(result.cost)


def test_two_sources_with_capacities_and_a_sink_that_does_not_pay(solved):
    weights = np.repeat([[1.0, 3.0]], 5, axis=1).repeat(6, axis=0)
    sources, sinks = [(1, 1, 9), (9, 1, 9)], [(1, 5, 4), (9, 2, 1), (9, 6, 1)]
    problem = lf.Problem(sources, sinks, ROOT, weight=(weights, (0, 0), 1), revenues=[99, 99, 2])
    _, verdict = solved(problem)
    assert verdict.lower_bound <= 2 * 4 + 3 + 2 == pytest.approx(verdict.upper_bound)


def test_nothing_is_built_if_no_sink_pays(solved):
    ground = {"weight": (speckled(2, holes=0), (0, 0), 1), "revenues": [0.5, 1]}
    result, _ = solved(lf.Problem([(1, 1, 2)], [(9, 2, 1), (5, 8, 1)], ROOT, **ground))
    assert not len(result.network.edges)


def test_resuming_keeps_the_mesh_and_tightens_the_gap(solved, tmp_path):
    weights, folder = speckled(5), COMM.bcast(tmp_path / "checkpoint")
    rows = np.column_stack([places_on(weights, 2, 5), [1, 1]])
    problem = lf.Problem(rows[:1], rows[1:], ROOT, weight=(weights, (0, 0), 1))
    first, _ = solved(problem, gap=0.1, checkpoint=folder)
    second, _ = solved(problem, gap=first.gap / 2, checkpoint=folder, resume=True)
    assert second.lower_bound > first.lower_bound
