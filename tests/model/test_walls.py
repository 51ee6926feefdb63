"""Terminals in buildings are reached at free walls, and a clearance is truly kept."""

import json

import numpy as np
import pytest
import shapely
from site_files import WGS84, write

import liftedfem as lf
from liftedfem.cli.commands import main
from liftedfem.model.clearance import grown
from liftedfem.verify import verify

ROOT = lf.Branched(0.5)
ORIGIN = np.array([500_000.0, 6_000_000])
TERRACE = [shapely.box(x, 0, x + 4, 20) for x in (0, 4, 8)]


def placed(shapes, angle=0.3):
    """Turned and far from the origin, so that no side is exact."""
    turn = np.array([(np.cos(angle), np.sin(angle)), (-np.sin(angle), np.cos(angle))])
    return shapely.transform(shapes, lambda points: points @ turn + ORIGIN)


def town(folder, buildings, sinks, crs=WGS84, **options):
    files = {
        "sources": write(folder / "plant.gpkg", placed([shapely.Point(-30, -30)]), crs),
        "sinks": write(folder / "sinks.gpkg", placed(sinks), crs, mass=[1] * len(sinks)),
        "obstacles": write(folder / "buildings.gpkg", placed(buildings), crs),
    }
    return lf.read_problem(cost=ROOT, **files, **options)


def distances(problem, shapes):
    return shapely.distance(shapely.points(problem.sinks[:, :2]), placed(shapes))


def star(random):
    angles = np.sort(random.uniform(0, 2 * np.pi, 9))
    corners = random.uniform(0.2, 3, 9) * np.exp(1j * angles) + random.uniform(0, 12, 2) @ [1, 1j]
    return shapely.Polygon(corners.view(float).reshape(-1, 2))


@pytest.mark.parametrize("seed", range(12))
def test_grown_polygons_lie_between_two_distances(seed):
    random = np.random.default_rng(seed)
    shapes = [x for x in (star(random) for _ in range(1 + 4 * seed)) if x.is_valid]
    shapes = shapely.reverse(shapely.normalize(placed([*shapes, *TERRACE])))
    distance, whole = 10 ** random.uniform(-3, 1), shapely.union_all(shapes)
    area, reach = grown([shapely.get_coordinates(x)[:-1] for x in shapes], distance)
    assert area.contains(whole)
    assert distance <= area.boundary.distance(whole)
    rim = shapely.points(shapely.get_coordinates(area))
    assert shapely.distance(rim, whole).max() <= reach <= 1.11 * distance


@pytest.mark.parametrize("clearance", [None, 1.0])
@pytest.mark.parametrize("as_points", [False, True])
def test_a_house_in_a_terrace_is_reached_at_its_own_wall(tmp_path, as_points, clearance):
    # The gable is nearer to the middle house than its own front, and so is a hairline gap.
    houses = [*TERRACE[:2], shapely.box(8.01, 0, 12, 20)]
    sinks = [shapely.Point(6, 9), shapely.Point(2, 10)] if as_points else houses[1::-1]
    problem = town(tmp_path, houses, sinks, clearance=clearance)
    fronts = [shapely.MultiPoint([(6, 0), (6, 20)]), shapely.Point(0, 10)]
    assert distances(problem, fronts) == pytest.approx([clearance or 0] * 2, abs=1e-3)
    assert any("to their walls: 2" in note for note in problem.notes)
    assert "Moved" not in "".join(problem.with_points(problem.sources, problem.sinks).notes)


def test_a_courtyard_is_no_way_in(tmp_path):
    block = shapely.box(0, 0, 30, 30).difference(shapely.box(10, 10, 20, 20))
    ring = [shapely.box(50, 0, 80, 10), shapely.box(50, 20, 80, 30), shapely.box(50, 9, 52, 21)]
    ring += [shapely.box(70, 9, 80, 21), shed := shapely.box(60, 10, 70, 20)]
    problem = town(tmp_path, [block, *ring], [block, shed])
    outer = [block.exterior, shapely.box(50, 0, 80, 30).exterior]
    assert distances(problem, outer) == pytest.approx([0, 0], abs=1e-6)


def test_a_terminal_on_a_party_wall_moves_to_its_end():
    houses = list(placed(TERRACE))
    sinks = shapely.get_coordinates(placed(shapely.points([(4, 1), (8, 20)])))
    problem = lf.Problem([ORIGIN - 9], np.column_stack([sinks, [1, 1]]), ROOT, obstacles=houses)
    assert distances(problem, shapely.points([(4, 0), (8, 20)])).max() < 1e-6
    assert "from party walls to free walls: 1, by at most 1," in problem.notes[-1]


def test_the_way_round_a_corner_follows_the_circle():
    wall = shapely.box(0, -50, 4, 0)
    problem = lf.Problem([(-1, -9, 1)], [(5, -9, 1)], ROOT, obstacles=[wall], clearance=1)
    result = lf.solve(problem, gap=1e-2)
    assert 0 <= result.cost - (22 + np.pi) < 0.015
    assert "all that keep 1.01." in " ".join(result.notes)


def test_the_command_keeps_the_clearance_and_closes_a_passage(tmp_path):
    houses = [shapely.box(0, 0.9, 9, 9), shapely.box(0, -9, 9, -0.9), shapely.box(14, -1, 16, 1)]
    document = {"sources": [(-5, 0, 2)], "sinks": [(14, 0, 1), (9.2, 5, 1)], "clearance": 0.5}
    document["obstacles"] = [shapely.get_coordinates(x).tolist() for x in houses]
    (file := tmp_path / "a.json").write_text(json.dumps(document))
    assert lf.read_problem(file, ROOT).ground.weight_at([(4, 0), (4, 0.5)]).tolist() == [1, np.inf]
    flags = ["--clearance", "1", "--cost", "branched:0.5", "--gap", "0.05", "--no-plot"]
    assert main(["solve", str(file), *flags, "--out", str(tmp_path / "out")]) == 0
    assert verify(tmp_path / "out").gap <= 0.05
    result = lf.load(tmp_path / "out")
    lines = shapely.multilinestrings(result.network.points[result.network.edges])
    assert 1 <= lines.distance(shapely.union_all(houses)) < 1.001
    assert result.problem.sinks[:, :2] == pytest.approx(np.array([(13, 0), (10, 5)]), abs=1e-3)


def test_terminals_that_meet_at_the_mouth_of_a_passage_are_merged():
    houses = [shapely.box(0, 0.5, 9, 9), shapely.box(0, -9, 9, -0.5)]
    sinks, names = [(1, 0, 1), (2, 0, 2)], ["plant", "a", "b"]
    problem = lf.Problem([(-5, 0, 3)], sinks, ROOT, obstacles=houses, clearance=1, names=names)
    assert problem.sinks == pytest.approx(np.array([(-(0.75**0.5), 0, 3)]), abs=0.01)
    assert problem.with_points([(-0.5, 5, 1)], [(-5, 0, 1)]).sources[0, 0] < -1


YARD = shapely.box(0, 0, 10, 10) - shapely.box(1, 1, 9, 9) - shapely.box(-1, 4.5, 2, 5.5)


@pytest.mark.parametrize(
    ("sink", "clearance", "cause"),
    [
        ((5, 5), 1, r"with a clearance of 1, no source can reach the sink at \(5, 5\)"),
        ((8.5, 8.5), 1, r"a clearance of 1 leaves no way to the sink at \(8.5, 8.5\)"),
        ((9.5, 5), 1, "lies inside obstacle 1, by 0.5"),
        ((5, 5), -1, "the clearance must be a number"),
        ((5, 5), "1 m", "the clearance must be a number"),
        ((5, 5), np.nan, "the clearance must be a number"),
    ],
)
def test_what_a_clearance_refuses(sink, clearance, cause):
    with pytest.raises(lf.InputError, match=cause):
        lf.Problem.steiner([(-9, 0), sink], obstacles=[YARD], clearance=clearance)


def test_a_clearance_round_an_obstacle_with_the_site_in_it():
    problem = lf.Problem.steiner([(5, 5), (8.5, 5)], obstacles=[YARD], clearance=1)
    assert problem.sinks[0, :2] == pytest.approx((8, 5), abs=1e-3)


def test_on_a_raster_only_the_polygons_get_a_clearance():
    values = np.ones((9, 9))
    values[4, 6] = np.nan
    given = {"weight": (values, (0, 0), 1), "obstacles": [shapely.box(2, 2, 3, 7)]}
    problem = lf.Problem.steiner([(0, 4), (3, 4)], clearance=0.5, **given)
    assert problem.sinks[0, :2] == pytest.approx((3.5, 4), abs=1e-3)
    places = [(3.4, 3), (3.6, 3), (5.9, 4.5), (6.5, 4.5)]
    assert problem.ground.weight_at(places).tolist() == [np.inf, 1, 1, np.inf]


def test_a_small_loop_in_an_outline_is_part_of_the_obstacle(tmp_path):
    clipped = shapely.Polygon([(0, 0), (20, 0), (20, 20), (-2, 20), (-2, 22), (0, 22)])
    problem = town(tmp_path, [clipped], [shapely.Point(40, 40)])
    places = shapely.get_coordinates(placed(shapely.points([(9, 9), (-1, 21), (-1, 19)])))
    assert problem.ground.weight_at(places).tolist() == [np.inf, np.inf, 1]
