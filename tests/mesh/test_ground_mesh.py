"""The start mesh on ground: the verifier accepts it, and it has neither slivers nor shortcuts."""

import numpy as np
import pytest
import shapely

import liftedfem as lf
from liftedfem.io.documents import problem_document
from liftedfem.mesh.ground import ground_mesh
from liftedfem.model.units import UnitProblem
from liftedfem.verify.mesh import Mesh
from liftedfem.verify.problem import read_problem


def box(x0, y0, x1, y1):
    return [(x0, y0), (x1, y0), (x1, y1), (x0, y1)]


def meshed(problem):
    """The cells' corners and weights, once the verifier has found the same weights."""
    points, cells, weights = ground_mesh(UnitProblem(problem), 12, 0.4 / len(problem.points) ** 0.5)
    measure = read_problem(problem_document(problem, problem.cost))
    confirmed = measure.ground.cell_weights(Mesh(points, cells, measure))
    free = np.isfinite(confirmed)
    assert confirmed[free] == pytest.approx(weights[free], rel=0.05)
    return points[cells], weights


def angles(corners):
    z = corners @ [1, 1j]
    return np.abs(np.angle((np.roll(z, 1, axis=1) - z) / (np.roll(z, -1, axis=1) - z), deg=True))


def random_site(seed):
    """Polygons on a lattice, which touch and overlap, with terminals on and near their sides."""
    random = np.random.default_rng(seed)
    turn, shift = np.exp(1j * random.choice([0, 0.7])), random.choice([0, 5e5 + 6e6j])

    def place(z):
        return (100 * turn * np.asarray(z) + shift).view(float).reshape(-1, 2)

    shapes = [
        [0, 1, 1 + 1j, 1j],
        [0, 2, 1j],
        [0, 3, 3 + 0.01j, 0.01j],
        [0, 2, 2 + 1j, 1 + 0.3j, 1j],
    ]
    rings = [np.array(shapes[k]) + random.integers(0, 4, 2) @ [1, 1j] for k in random.choice(4, 6)]
    given = {
        "obstacles": [place(ring) for ring in rings[:2]],
        "regions": [{"polygon": place(r), "weight": random.choice([0.5, 3])} for r in rings[2:]],
        "domain": [None, place([0, 7, 7 + 5j, 3 + 4j, 5j])][random.integers(2)],
    }
    along = random.choice([0, 0.3, 0.5], 6)
    near = np.array(
        [ring[0] + t * (ring[1] - ring[0]) for ring, t in zip(rings, along, strict=True)]
    )
    near += random.choice([0, 1e-9, 1e-6, 1e-3, 0.1], 6) * np.exp(7j * random.random(6))
    points = place(np.append([6.5 + 0.5j, 6.5 + 4.5j], near))
    ground = lf.Problem.steiner(points[:2], **given).ground
    ground = type(ground)(points[np.isfinite(ground.weight_at(points))], ground.shapes)
    return lf.Problem.steiner(ground.terminals[ground.parts == ground.parts[0]], **given)


@pytest.mark.parametrize("seed", [*range(8), 21, 76, 101])
def test_the_mesh_follows_the_borders(seed):
    problem = random_site(seed)
    corners, weights = meshed(problem)
    areas = shapely.area(shapely.polygons(corners - corners[0, 0]))
    true = problem.ground.weight_at(corners.mean(axis=1))
    assert areas[np.isfinite(true) & (weights < true)].sum() < 1e-4 * areas.sum()
    assert len(weights) < 12_000


@pytest.mark.parametrize("distance", [0, 1e-9, 1e-5, 1e-2])
def test_rows_along_a_border_leave_no_slivers(distance):
    row = [(x, distance) for x in range(1, 9)]
    domain = [(0, 0), (9, 0), (9, 4), (4, 3), (0, 4)]
    corners, _ = meshed(lf.Problem.steiner([(4, 2), *row], domain=domain))
    assert angles(corners).min() > 10
    assert len(corners) < 1000
    assert shapely.area(shapely.polygons(corners)).min() > 1e-3


@pytest.mark.parametrize("weight", [np.inf, 1e4])
def test_a_thin_wall_between_terminals_stays_closed(weight):
    wall = box(0, -1, 1e-4, 1)
    given = {"regions": [{"polygon": wall, "weight": weight}]}
    ends = [(-1e-5, 0), (1.1e-4, 0.5), (1, 0)]
    corners, weights = meshed(
        lf.Problem.steiner(ends, **given if weight < np.inf else {"obstacles": [wall]})
    )
    inside = shapely.LineString([(5e-5, -0.99), (5e-5, 0.99)])
    assert (weights[shapely.intersects(shapely.polygons(corners), inside)] == weight).all()


def test_ground_that_no_network_reaches_is_left_out():
    walls = [box(3, -1, 5, 0), box(3, 1, 5, 2), box(3, 0, 3.5, 1), box(4.5, 0, 5, 1)]
    corners, _ = meshed(lf.Problem.steiner([(0, 0), (7, 1)], obstacles=walls))
    assert not shapely.intersects(shapely.polygons(corners), shapely.Point(4, 0.5)).any()


@pytest.mark.parametrize("shift", [0, 5e9])
def test_a_convex_domain_is_ignored(shift):
    row, domain = np.array([(2, 2), *((x, 1e-3) for x in range(1, 4))]), np.array(box(0, 0, 4, 4))
    problems = [lf.Problem.steiner(row + shift, domain=given) for given in (None, domain + shift)]
    np.testing.assert_equal(*(ground_mesh(UnitProblem(problem), 12, 0.2) for problem in problems))
