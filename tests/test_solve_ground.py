"""Whole solves on ground, whose cost and bound enclose a closed form. They hold on any ranks."""

import math

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import shapely
import ufl
from scipy.optimize import minimize_scalar

import liftedfem as lf
from liftedfem.verify import verify

COMM = MPI.COMM_WORLD


def box(x0, y0, x1, y1):
    return [(x0, y0), (x1, y0), (x1, y1), (x0, y1)]


@pytest.fixture
def check(tmp_path):
    """Solve, and hold the result and its folder against the optimal cost."""
    folder = COMM.bcast(tmp_path)

    def solved(problem, optimum, gap=0.01):
        result = lf.solve(problem, gap=gap, resolution=4)
        assert (result.status, result.bound_kind) == ("gap_reached", "commodities")
        assert result.cost == pytest.approx(optimum, rel=1e-7)
        result.save(folder, plot=False)
        verdict = verify(folder)
        assert optimum * (1 - gap) <= verdict.lower_bound <= optimum <= verdict.upper_bound
        COMM.barrier()
        return result

    return solved


def test_snells_law_on_a_slanted_border_far_from_the_origin(check):
    def place(points):
        return 100 * np.array(points) @ [[0.8, 0.6], [-0.6, 0.8]] + (5e5, 6e6)

    regions = [{"polygon": place(box(-3, -3, 5, 0)), "weight": 2}]
    problem = lf.Problem.steiner(place([(0, 1), (2, -1)]), regions=regions)
    best = minimize_scalar(lambda x: math.hypot(x, 1) + 2 * math.hypot(2 - x, 1))
    # A gap this small needs refinement, whose midpoints miss the border by rounding.
    result = check(problem, 100 * best.fun, gap=1e-3)
    assert result.network.points[2] == pytest.approx(place((best.x, 0)), abs=0.01)


def test_the_way_round_a_square(check):
    problem = lf.Problem.steiner([(-1, 0.6), (2, 0.6)], obstacles=[box(0, 0, 1, 1)])
    check(problem, 1 + 2 * math.hypot(1, 0.4))


def test_a_cheap_road_beyond_the_hull(check):
    road = {"polygon": box(-1, 1, 11, 1.2), "weight": 0.6}
    check(lf.Problem.steiner([(0, 0), (10, 0)], regions=[road]), 0.6 * 10 + 2 * 0.8)


def test_an_l_shaped_domain_with_terminals_on_and_near_its_border(check):
    domain = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]
    problem = lf.Problem([(2, 0.5, 4)], [(0.5, 2 - 1e-5, 4)], lf.Branched(0.5), domain=domain)
    check(problem, 2 * (math.hypot(1, 0.5) + math.hypot(0.5, 1 - 1e-5)))


@pytest.mark.parametrize("weight", [0.01, 30])
def test_a_uniform_weight_only_scales_the_cost(check, weight):
    plain, regions = lf.examples.one_to_two(), [{"polygon": box(-9, -9, 9, 9), "weight": weight}]
    problem = lf.Problem(
        plain.sources, plain.sinks, plain.cost, domain=box(-1, -1, 2, 2), regions=regions
    )
    check(problem, 1.5 * weight)


def test_a_mesh_with_a_hole_and_a_weight(check):
    square = dolfinx.mesh.create_unit_square(COMM, 4, 4)
    cells = np.arange(square.topology.index_map(2).size_local, dtype=np.int32)
    middles = dolfinx.mesh.compute_midpoints(square, 2, cells)[:, :2]
    mesh = dolfinx.mesh.create_submesh(square, 2, cells[np.abs(middles - 0.5).max(axis=1) > 0.25])[
        0
    ]
    weight = ufl.conditional(ufl.SpatialCoordinate(mesh)[1] > 0.75, 3.0, 0.5)
    problem = lf.Problem.steiner([(0, 0.25), (1, 0.6)], domain=mesh, weight=weight)
    check(problem, 0.5 * (0.75 + math.hypot(0.25, 0.35)))


def test_walled_off_parts_with_capacities(check):
    sources, sinks = [(0, 0, 9), (1, 1, 0.5), (4, 0, 5)], [(1, 0, 1), (4, 2, 2), (4, 1, 1)]
    ground = {"domain": box(-1, -1, 5, 3), "obstacles": [box(2, -2, 3, 4)]}
    problem = lf.Problem(sources, sinks, lf.Branched(0.5), **ground, supply="capacity")
    assert check(problem, 1 + 3**0.5 + 2**0.5).supplied == pytest.approx([1, 0, 3])


def test_neighbours_on_either_side_of_a_long_wall(check):
    sinks, wall = [(-0.1, 0, 1), (0.1, 0, 1)], box(-0.01, -40, 0.01, 30)
    problem = lf.Problem([(-0.1, -1, 2)], sinks, lf.Steiner(), obstacles=[wall])
    check(problem, 1 + 2 * math.hypot(0.09, 30) + 0.02)


@pytest.mark.parametrize("domain", [None, box(-3.5, -12, 12, 12)])
def test_the_bound_may_cover_far_obstacles(check, monkeypatch, domain):
    monkeypatch.setattr("liftedfem.mesh.obstacles.MOST_FOLLOWED", 4)
    wall = [box(4, -2, 5, 1), box(4.5, 0.5, 6, 2)]
    town = [box(x, y, x + 1, y + 1) for x in range(-4, 14, 3) for y in (-9, 5)]
    town.append(box(-1, -0.5, -0.2, 0.5))
    problem = lf.Problem.steiner([(0, 0), (10, 0)], obstacles=town + wall, domain=domain)
    proof = check(problem, 20**0.5 + 1 + 29**0.5).certificate
    cells = shapely.polygons(proof.points[proof.cells])
    covered = [shapely.intersects_xy(cells, *x).any() for x in ((-0.6, 0), (4.5, 0), (5.5, 1.5))]
    assert covered == [True, False, False]
