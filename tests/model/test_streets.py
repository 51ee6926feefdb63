"""Street plans: service lines, polygons on them, their stored form and their errors."""

import numpy as np
import pytest
import shapely

import liftedfem as lf
from liftedfem.io.documents import problem_document, problem_from
from liftedfem.io.results import _plain

COST = lf.Branched(0.5)
ROAD = {"points": [(0, 0), (10, 0)], "edges": [(0, 1)]}
TWO_ROADS = {"points": [(0, 0), (10, 0), (8, 4), (10, 4)], "edges": [(0, 1), (2, 3)]}


def box(left, bottom, right, top):
    return [(left, bottom), (right, bottom), (right, top), (left, top)]


def services(ground):
    """The length of each terminal's service line."""
    lines = np.flatnonzero(np.equal(ground.ids, None))
    return np.bincount(ground.edges[lines, 1], ground.charged[lines], len(ground.points))[
        ground.nodes
    ]


@pytest.mark.parametrize("seed", range(10))
def test_service_lines_are_shortest_and_splitting_keeps_every_street(seed):
    random = np.random.default_rng(seed)
    points, places = random.random((12, 2)), random.random((30, 2))
    edges = np.column_stack([np.arange(11), np.arange(1, 12), random.uniform(0, 5, 11)])
    places[:2] = points[3], points[5] + 0.3 * (points[6] - points[5])
    streets = {"points": points, "edges": edges, "existing": [(5, 2.5)]}
    ground = lf.Problem.steiner(places, streets=streets).ground
    distances = shapely.distance(shapely.points(places), shapely.linestrings(points))
    assert services(ground) == pytest.approx(distances, abs=1e-12)
    assert (ground.points[ground.nodes] == places).all()
    assert [ground.charged[ground.ids == k].sum() for k in range(11)] == pytest.approx(edges[:, 2])
    assert ground.existing.tolist() == [2.5 * (k == 5) for k in ground.ids]
    assert not ground.plan.pieces().any()


def test_a_sink_passes_over_a_street_that_no_source_reaches():
    problem = lf.Problem([(0, 1)], [(9, 3, 1)], COST, streets=TWO_ROADS)
    assert services(problem.ground).tolist() == [1, 3]
    assert sum("cut off" in note or "Dropped pieces" in note for note in problem.notes) == 2


def test_a_plant_passes_over_the_road_of_its_own_yard():
    sinks = [(x, -1, 1) for x in range(5)]
    ground = lf.Problem([(9, 3)], sinks, COST, streets=TWO_ROADS).ground
    assert services(ground).tolist() == [3, 1, 1, 1, 1, 1]


def test_polygons_cut_and_weight_the_streets_once():
    problem = lf.Problem(
        [(0, 0)],
        [(8.5, 1, 1)],
        COST,
        streets=ROAD | {"weights": [2]},
        domain=[(-1, -1), (7, -1), (10, 2), (-1, 2)],
        regions=[{"polygon": box(1, -0.5, 2, 0.5), "weight": 4}],
    )
    assert problem.ground.points[:, 0].max() == 8.5
    assert problem.ground.charged.sum() == pytest.approx(2 * (7 + 4) + np.hypot(0.5, 1))
    stored = _plain(problem_document(problem, COST))
    assert _plain(problem_document(problem_from(stored), COST)) == stored
    assert "regions" not in stored and "regions" in stored["streets"]["applied"]


def test_a_service_line_does_not_cross_an_obstacle():
    streets = {"points": [(0, 0), (10, 0), (10, 5), (0, 5)], "edges": [(0, 1), (1, 2), (2, 3)]}
    wall = [box(1, 1, 9, 1.5)]
    ground = lf.Problem([(0, 0)], [(5, 2, 1)], COST, streets=streets, obstacles=wall).ground
    assert services(ground).tolist() == [0, 3]


def test_attributes_follow_their_terminals():
    sinks = [(1, 1, 0), (2, 1, 1), (3, 1, 1), (3, 1, 2)]
    columns = {"id": ["plant", "a", "b", "c", "d"], "floors": np.array([1, 2, np.nan, 4, 5])}
    problem = lf.Problem([(0, 0)], sinks, COST, attributes=columns)
    assert problem.attributes == {"id": ["plant", "b", "c + d"], "floors": [1, None, 4]}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"edges": []}, "streets are empty"),
        ({"edges": [(0, 4)]}, "row 1: 4 is not the index"),
        ({"edges": [(0, 1, -2)], "ids": ["High St"]}, r"High St from \(0, 0\) to .* is negative"),
        ({"edges": [(0, 1, np.nan)]}, "not a number"),
        ({"edges": [(0, 1, 1, 1)]}, "rows of numbers"),
        ({"weights": [1, 0]}, "weight of street 1"),
        ({"ids": [1]}, "one for each"),
        ({"existing": [(2, 1)]}, "existing pipes, row 1"),
        ({"existing": [(0, -1)]}, "negative capacity"),
        ({"existing": [(0, 1), (0, 2)]}, "more than one"),
        ({"egdes": []}, "unknown key"),
        ({"edges": np.zeros((500_001, 2))}, "limit is 500,000"),
        ({}, r"no street from a source reaches the sink house at \(9, 4\)"),
    ],
)
def test_bad_streets(change, cause):
    with pytest.raises(lf.InputError, match=cause):
        lf.Problem([(0, 0)], [(9, 4, 1)], COST, streets=TWO_ROADS | change, names=["", "house"])
