import json
import pickle

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import shapely
import ufl

import liftedfem as lf
from liftedfem.io.documents import problem_document, problem_from
from liftedfem.model.statement import fingerprint, format_of

ENDS = [(-1, 0.5), (4, 0.5)]


def box(x0, y0, x1, y1):
    return [(x0, y0), (x1, y0), (x1, y1), (x0, y1)]


def region(polygon, weight):
    return {"polygon": polygon, "weight": weight}


def turned(points, shift=0.0):
    return np.array(points) @ [[0.8, 0.6], [-0.6, 0.8]] * 1.1 + shift


def stored(problem):
    document = problem_document(problem, problem.cost)
    return problem_from(json.loads(json.dumps(document, default=np.ndarray.tolist)))


def star(random):
    angles = (np.arange(6) + 0.9 * random.random(6)) * np.pi / 3
    offsets = random.uniform(0.1, 0.5, (6, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
    return random.random(2) + offsets


@pytest.mark.parametrize("seed", range(6))
def test_lengths_and_areas_agree_with_shapely(seed):
    random = np.random.default_rng(seed)
    regions = [region(star(random), w) for w in (0.5, 2.0, 3.0, 1.0)]
    obstacle = 0.4 * star(random)
    ground = lf.Problem.steiner([(-2, 0), (3, 3)], regions=regions, obstacles=[obstacle]).ground
    starts, ends = random.uniform(-0.3, 1.3, (2, 200, 2))
    lines = shapely.linestrings(np.stack([starts, ends], axis=1))
    covered = shapely.Polygon(obstacle)
    expected = np.where(shapely.intersects(lines, covered), np.inf, shapely.length(lines))
    points, cells, weights = ground.triangulation
    areas = shapely.area(shapely.polygons(points[cells]))
    for entry in regions[::-1]:
        visible = shapely.Polygon(entry["polygon"]) - covered
        covered |= visible
        expected += (entry["weight"] - 1) * shapely.length(shapely.intersection(lines, visible))
        if entry["weight"] != 1:
            assert areas[weights == entry["weight"]].sum() == pytest.approx(visible.area)
    assert ground.lengths(starts, ends) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("shift", [0.0, 6e6])
@pytest.mark.parametrize(
    ("start", "end", "length"),
    [
        ((-1, 0), (1, 0), 2),  # Along an obstacle, and past its corner.
        ((1, 0.3), (1, 0.7), np.inf),  # In the seam of two obstacles.
        ((0, 0), (1, 1), np.inf),  # From corner to corner.
        ((1.5, 1.3), (2.5, 0.3), 0.5 * 2**0.5 * (1 + 3)),  # Through a point of contact.
        ((2, 0.3), (2, 0.7), 0.4 * 3),  # Between an obstacle and a dear region.
        ((3, 0.3), (3, 0.7), 0.4),  # Beside the dear region.
        ((-1, 1 - 1e-6), (0.5, 1 - 1e-6), np.inf),
    ],
)
def test_the_cheaper_side_counts_on_slanted_borders(start, end, length, shift):
    obstacles = [box(0, 0, 1, 1), box(1, 0.2, 2, 0.8), box(2, 0.8, 3, 2)]
    ground = lf.Problem.steiner(
        turned(ENDS, shift),
        obstacles=[turned(corners, shift) for corners in obstacles],
        regions=[region(turned(box(1.5, 0.2, 3, 0.8), shift), 3)],
    ).ground
    measured = ground.lengths(turned(start, shift), turned(end, shift))
    assert measured == pytest.approx([1.1 * length], rel=1e-7)


def test_rings_may_be_closed_reversed_and_repeat_corners():
    square = box(0, 0, 1, 1)
    for ring in (
        [*square, square[0]],
        square[::-1],
        np.repeat(square, 2, 0),
        shapely.box(0, 0, 1, 1),
    ):
        (kept,) = lf.Problem.steiner(ENDS, obstacles=[ring]).obstacles
        assert len(kept) == 4
        assert shapely.LinearRing(kept).is_ccw


@pytest.mark.parametrize("terminal", [(0.3, 1e-7), (2e-7, 1e-7), (0.3, -1e-10), (0, 0)])
def test_a_terminal_may_be_off_a_border_by_rounding(terminal):
    points = turned([terminal, (0.5, -1)])
    ground = lf.Problem.steiner(points, obstacles=[turned(box(0, 0, 1, 1))]).ground
    assert ground.lengths(*points) == pytest.approx([np.linalg.norm(points[0] - points[1])])


WALLS = [box(3, -1, 5, 0), box(3, 1, 5, 2), box(3, 0, 3.5, 1), box(4.5, 0, 5, 1)]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"obstacles": [box(0, 0, 1, 1), [(0, 0), (1, 1), (1, 0), (0, 1)]]}, "obstacle 2 crosses"),
        ({"obstacles": [[(0, 0), (1, 1), (2, 2)]]}, "obstacle 1 has no area"),
        ({"obstacles": box(0, 0, 1, 1)}, "list of polygons"),
        ({"obstacles": [box(0, 0, 1, np.nan)]}, "obstacle 1, row 3: y is not finite"),
        ({"obstacles": [box(0, 0, 1, 1), box(3, 0, 5, 1)]}, r"\(4, 0.5\) lies inside obstacle 2"),
        ({"obstacles": [box(3, 0, 4, 1)], "domain": box(-2, 0, 4, 2)}, "obstacle 1 touches other"),
        ({"obstacles": WALLS}, r"no source can reach the sink at \(4, 0.5\)"),
        ({"domain": [(-2, 0), (1, 0.4), (3, 0), (3, 1), (-2, 1)]}, "outside the domain, by 1"),
        ({"regions": [region(box(0, 0, 1, 1), 0)]}, "region 1 must be positive and finite"),
        ({"regions": [region(box(0, 0, 1, 1), np.inf)]}, "make it an obstacle"),
        ({"regions": [region(box(0, 0, 1, 1), "2")]}, "must be a number"),
        ({"regions": [box(0, 0, 1, 1)]}, "region 1 must be"),
        ({"obstacles": [np.zeros((500_001, 2))]}, "500,001 corners in obstacle 1"),
        ({"weight": 2.0}, "have a dolfinx mesh"),
        ({"supply": "most"}, "'exact' or 'capacity'"),
    ],
)
def test_bad_ground_is_named(given, cause):
    with pytest.raises(lf.InputError, match=cause):
        lf.Problem.steiner(ENDS, **given)


def test_walled_off_terminals_need_their_own_supply():
    sources, sinks = [(0, 0, 1), (4, 0.2, 2)], [(1, 0, 1), (4, 0.8, 2)]
    problem = lf.Problem(sources, sinks, lf.Steiner(), obstacles=WALLS)
    assert problem.ground.parts.tolist() in ([0, 1, 0, 1], [1, 0, 1, 0])
    with pytest.raises(lf.InputError, match=r"\(4, 0.8\) is cut off.*have 1.*need 2"):
        lf.Problem(
            [(0, 0, 9), (4, 0.2, 1)], sinks, lf.Steiner(), obstacles=WALLS, supply="capacity"
        )


def test_capacities_need_not_balance():
    sinks = [(1, 0, 1), (0, 0, 2), (2, 2, 3)]
    problem = lf.Problem([(0, 0, 5), (3, 3, 7)], sinks, lf.Steiner(), supply="capacity")
    assert (problem.masses.tolist(), problem.total_mass) == ([3, 7, -1, -3], 4)
    assert (stored(problem).masses.tolist(), format_of(problem)) == ([3, 7, -1, -3], 2)
    with pytest.raises(lf.InputError, match=r"too little capacity.*give 5.*need 6"):
        lf.Problem([(0, 0, 5)], sinks, lf.Steiner(), supply="capacity")


def test_fingerprints_tell_grounds_apart():
    square = box(0, 0, 1, 1)
    grounds = [
        {},
        {"supply": "capacity"},
        {"obstacles": [square]},
        {"regions": [region(square, 2)]},
        {"regions": [region(square, 3)]},
        {"domain": [(-2, 0), (1, 0.4), (5, 0), (5, 1), (-2, 1)]},
    ]
    problems = [lf.Problem.steiner(ENDS, **ground) for ground in grounds]
    assert len({fingerprint(problem) for problem in problems}) == len(grounds)
    assert [fingerprint(stored(p)) for p in problems] == [fingerprint(p) for p in problems]
    assert [format_of(problem) for problem in problems] == [1, 2, 2, 2, 2, 2]


def square_without(unwanted):
    whole = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    cells = np.arange(32, dtype=np.int32)
    x, y, _ = dolfinx.mesh.compute_midpoints(whole, 2, cells).T
    return dolfinx.mesh.create_submesh(whole, 2, cells[~unwanted(x, y)])[0]


def test_a_mesh_with_a_hole_and_a_weight_is_stored_as_polygons():
    mesh = square_without(lambda x, y: np.maximum(abs(x - 0.5), abs(y - 0.5)) < 0.25)
    weight = ufl.conditional(ufl.SpatialCoordinate(mesh)[0] > 0.5, 3.0, 1.0)
    problem = lf.Problem.steiner([(0, 0.5), (1, 0.5)], domain=mesh, weight=weight)
    assert problem.domain is mesh
    for ground in (
        problem.ground,
        stored(problem).ground,
        pickle.loads(pickle.dumps(problem.ground)),
    ):
        lengths = ground.lengths([(0, 0.1), (0, 0.5), (0, 0)], [(1, 0.1), (1, 0.5), (0, 2)])
        assert lengths == pytest.approx([2, np.inf, np.inf])
    assert fingerprint(stored(problem)) == fingerprint(problem)
    with pytest.raises(lf.InputError, match=r"\(0.5, 0.5\) lies outside the domain, in a hole"):
        lf.Problem.steiner([(0, 0.5), (0.5, 0.5)], domain=mesh)


def test_bad_meshes_and_weights_are_refused():
    with pytest.raises(lf.InputError, match="not connected"):
        lf.Problem.steiner(
            [(0, 0), (1, 1)], domain=square_without(lambda x, y: abs(x - 0.5) < 0.25)
        )
    mesh = square_without(lambda x, y: x > 1)
    weight = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    with pytest.raises(lf.InputError, match=r"cell at \(.*positive and finite, not 0"):
        lf.Problem.steiner([(0, 0), (1, 1)], weight=weight)
    weight.x.array[:] = 0.5
    assert lf.Problem.steiner([(0, 0), (1, 1)], weight=weight).ground.least_weight == 0.5
    with pytest.raises(lf.InputError, match="on the mesh that is given"):
        lf.Problem.steiner(
            [(0, 0), (1, 1)], domain=square_without(lambda x, y: x > 1), weight=weight
        )
