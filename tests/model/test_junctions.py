"""Drawn lines become the graph that GEOS finds, and are laid onto the streets that they follow."""

import numpy as np
import pytest
import shapely

import liftedfem as lf
from liftedfem.model.junctions import Lines, joined
from liftedfem.model.matching import matched


def graph(shapes, tolerance=0.1, tiers=None, weights=None, **options):
    shapes = [shapely.LineString(shape) for shape in shapes]
    tiers = np.zeros(len(shapes), int) if tiers is None else np.array(tiers)
    weights = np.ones(len(shapes)) if weights is None else np.array(weights, float)
    lines = Lines(*shapely.get_coordinates(shapes, return_index=True), tiers, weights)
    return joined(lines, tolerance, **options).plan


def pieces(*arguments, **options):
    return graph(*arguments, **options).pieces().max() + 1


def grid(size):
    """The sides of the squares of a grid with a spacing of 10."""
    rows = [[(i, j), (i + 1, j)] for i in range(size) for j in range(size + 1)]
    return 10.0 * np.vstack([rows, np.flip(rows, axis=2)])


@pytest.mark.parametrize("seed", range(30))
def test_exact_joining_agrees_with_geos(seed):
    """On a coarse lattice many lines overlap, repeat, or pass through one point."""
    shapes = np.random.default_rng(seed).integers(0, 6, (7, 3, 2)) * 12.5 + (5e5, 6e6)
    plan, union = graph(shapes, 0), shapely.union_all(shapely.linestrings(shapes), grid_size=1e-5)
    assert plan.charged.sum() == pytest.approx(union.length, rel=1e-6)
    corners = np.unique(shapely.get_coordinates(union), axis=0)
    assert len(plan.points) == len(corners)
    drawn = shapely.linestrings(shapes)[plan.ids]
    assert shapely.distance(drawn, shapely.points(plan.ends.mean(axis=0))).max() < 1e-6


@pytest.mark.parametrize("seed", range(5))
def test_a_grid_with_shaken_ends_is_the_grid(seed):
    shapes = grid(6) + np.random.default_rng(seed).uniform(-0.03, 0.03, grid(6).shape)
    plan = graph(shapes)
    assert (len(plan.points), len(plan.edges)) == (49, 84)
    assert np.abs(plan.points - plan.points.round()).max() <= 0.03


@pytest.mark.parametrize(("gap", "count"), [(0.09, 1), (0.11, 2)])
def test_gaps_close_up_to_the_tolerance(gap, count):
    street = [(0, 0), (10, 0)]
    assert pieces([street, [(5, gap), (5, 9)]]) == count
    assert pieces([street, [(10 + gap, 0), (20, 0)]]) == count
    assert pieces([street, [(0, 9), (5, gap), (10, 9)]]) == count


def test_close_vertices_do_not_collapse_a_curve():
    angles = np.linspace(0, 3, 2001)
    curve = 10 * np.column_stack([np.cos(angles), np.sin(angles)])
    for shapes in ([curve], np.stack([curve[:-1], curve[1:]], axis=1)):
        plan = graph(shapes)
        assert (len(plan.edges), plan.charged.sum()) == (2000, pytest.approx(30))


def test_a_bridge_joins_only_at_its_ends():
    street, bridge = [(0, 0), (5, 0), (10, 0)], [(5, -5), (5, 0), (5, 5)]
    assert pieces([street, bridge]) == 1
    assert pieces([street, bridge], tiers=[0, 1]) == 2
    assert pieces([street[:2], street[1:], bridge], tiers=[0, 0, -1]) == 2
    assert pieces([[(0, 0), (4.95, 0)], bridge], tiers=[0, 1]) == 2
    for y in (5, 5.05):
        plan = graph([street, bridge, [(0, 0), (0, y), (9, y)]], tiers=[0, 1, 0])
        assert (plan.pieces().max(), len(plan.points) - len(plan.edges)) == (0, 1)


def test_of_lines_on_top_of_one_another_the_cheapest_stays():
    plan = graph([[(0, 0), (10, 0)], [(14, 0), (4, 0)]], weights=[3, 2])
    assert plan.charged.sum() == 4 * 3 + 10 * 2


def test_entangled_lines_are_refused(monkeypatch):
    monkeypatch.setattr("liftedfem.model.proximity.MOST_STREETS", 1000)
    with pytest.raises(lf.InputError, match="too entangled"):
        graph(np.random.default_rng(0).random((500, 2, 2)), 0)


@pytest.mark.parametrize("seed", range(10))
def test_a_shaken_route_is_matched_to_its_streets(seed):
    random, streets = np.random.default_rng(seed), graph(grid(5))
    route = np.array([(0, 0), (30, 0), (30, 20), (10, 20), (10, 45)], float)
    shapes = np.stack([route[:-1], route[1:]], axis=1) + random.uniform(-0.1, 0.1, (4, 2, 2))
    match = matched(streets, graph(shapes, 0.5), 0.5)
    assert (match.street >= 0).all()
    assert match.plan.charged[np.unique(match.edge)].sum() == pytest.approx(95, abs=0.1)
    assert match.plan.charged.sum() == pytest.approx(600)


def test_a_line_that_leaves_the_streets_becomes_edges_that_meet_those_it_crosses():
    match = matched(graph(grid(2)), graph([[(0, 0), (5, 0), (5, 15)]]), 0.1)
    astray = match.street < 0
    assert sorted(match.plan.charged[astray]) == [5, 10]
    assert match.plan.charged[match.edge].sum() == 20
    assert np.bincount(match.plan.edges.ravel())[(match.plan.points == (5, 10)).all(axis=1)] == 4
