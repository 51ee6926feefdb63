"""The exact predicates, and the checks of a mesh."""

from fractions import Fraction

import numpy as np
import pytest
import shapely
from folders import STEINER, lattice

from liftedfem.verify import Rejected
from liftedfem.verify.exact import hull_of, orientation
from liftedfem.verify.mesh import Mesh
from liftedfem.verify.problem import read_problem

UNIT = read_problem({"cost": STEINER, "sources": [[0, 0, 1]], "sinks": [[1, 1, 1]]})
TRIANGLE = [[0, 0], [1, 0], [1, 1]]


def turn(a, b, c):
    (ax, ay), (bx, by), (cx, cy) = (map(Fraction, point) for point in (a, b, c))
    return np.sign((bx - ax) * (cy - ay) - (by - ay) * (cx - ax))


def nearly_collinear(seed, count):
    random = np.random.default_rng(seed)
    return random.random(2) + random.normal(size=(count, 1)) * random.random(2)


@pytest.mark.parametrize("scale", [1, 2.0**-515, 2.0**-540, 2.0**600])
def test_orientation_is_exact(scale):
    triples = scale * nearly_collinear(0, 900).reshape(3, -1, 2)
    assert orientation(*triples).tolist() == list(map(turn, *triples))


def test_orientation_is_exact_where_products_underflow():
    """The differences round one way, and their products, of one or two last digits, the other."""
    random = np.random.default_rng(0)
    slopes = random.uniform(1, 2, (500, 1))
    b, c = np.hstack([slopes**0, slopes]), np.hstack([1.5 / slopes, 1.5 * slopes**0])
    triples = 2.0**-537 * np.array([random.normal(size=b.shape) * 2e-16, b, c])
    assert orientation(*triples).tolist() == list(map(turn, *triples))


@pytest.mark.parametrize("seed", range(5))
def test_the_hull_is_exact(seed):
    points = nearly_collinear(seed, 20)
    hull = hull_of(points)
    for a, b, c in zip(hull, np.roll(hull, -1, axis=0), np.roll(hull, -2, axis=0), strict=True):
        assert turn(a, b, c) > 0
        assert all(turn(a, b, point) >= 0 for point in points)


@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        ([*TRIANGLE, [1e20, 0]], [[0, 1, 2]], "too far away"),
        (TRIANGLE, [[0.0, 1, 2]], "should be integers"),
        (TRIANGLE, [0, 1, 2], "list of triples"),
        (TRIANGLE, np.zeros((0, 3), int), "list of triples"),
        (TRIANGLE, [[0, 1, 3]], "does not exist"),
        (TRIANGLE, [[0, 1, -1]], "does not exist"),
        (np.multiply(TRIANGLE, 1e-20), [[0, 1, 2]], "too small"),
        ([[0, 0], [1, 0], [1, 1e-15]], [[0, 1, 2]], "no area"),
        (TRIANGLE, [[0, 1, 2], [0, 2, 1]], "overlap"),
        (lattice(3)[0], [*lattice(3)[1], (5, 6, 10)], "overlap"),
        ([*TRIANGLE, [0.6, 0.1], [0.9, 0.1], [0.8, 0.5]], [[0, 1, 2], [3, 4, 5]], "overlap"),
        ([*TRIANGLE, [0.5, 0.5], [0, 1]], [[0, 1, 2], [0, 3, 4]], "hanging"),
    ],
)
def test_a_bad_mesh_is_rejected(points, cells, cause):
    with pytest.raises(Rejected, match=cause):
        Mesh(np.array(points), np.array(cells), UNIT)


def test_cells_are_accepted_just_if_they_meet_in_whole_sides_and_nodes():
    random, (points, _), outcomes = np.random.default_rng(0), lattice(4), []
    for _ in range(300):
        cells = random.integers(len(points), size=(2, 3))
        shapes = shapely.polygons(points[cells])
        if shapely.area(shapes).min() == 0:
            continue
        common = shapely.multipoints(points[np.intersect1d(*cells)]).convex_hull
        met = shapes[0] & shapes[1]
        conforming = met.area == 0 and (met.is_empty or met.equals(common))
        try:
            outcomes.append(bool(Mesh(points, cells, UNIT)))
        except Rejected:
            outcomes.append(False)
        assert outcomes[-1] == conforming
    assert 30 < sum(outcomes) < len(outcomes) - 30


def test_a_terminal_must_be_at_a_corner_of_a_cell():
    mesh = Mesh(np.array([*TRIANGLE, [0.5, 0.1]]), np.array([[0, 1, 2]]), UNIT)
    assert mesh.nodes_at(np.array([[1, 1e-10], [0, 0]])).tolist() == [1, 0]
    for place in ([0.5, 0.1], [1, 1e-9]):
        with pytest.raises(Rejected, match="no node of the mesh"):
            mesh.nodes_at(np.array([place]))


@pytest.mark.parametrize("depth", [1e-9, 1e-4, 1e-2])
def test_the_hull_retreats_from_a_dent(depth):
    points, cells = lattice(2)
    points[1, 1] = depth
    mesh = Mesh(points, cells, UNIT)
    if depth > 1e-3:
        with pytest.raises(Rejected, match="does not cover"):
            mesh.retreat(points)
    else:
        assert mesh.retreat(points) == pytest.approx(2**0.5 * depth, rel=1e-3)
