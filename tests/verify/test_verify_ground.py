"""The checks on ground with obstacles and weights, against shapely and closed forms."""

import json
from itertools import pairwise

import numpy as np
import pytest
import shapely
from scipy.spatial import Delaunay

from liftedfem.verify import Rejected, check_certificate, verify
from liftedfem.verify.ground.cells import IdealMesh
from liftedfem.verify.mesh import Mesh
from liftedfem.verify.problem import read_problem
from liftedfem.verify.sites import at_nodes


def box(x0, y0, x1, y1):
    return [[x0, y0], [x1, y0], [x1, y1], [x0, y1]]


def site(ends=((0, 2), (6, 2)), obstacles=(), regions=(), place=np.array, **more):
    """One unit of mass between two points."""
    source, sink = place(ends).tolist()
    return {
        "cost": {"kind": "steiner"},
        "sources": [[*source, 1]],
        "sinks": [[*sink, 1]],
        "obstacles": [place(corners).tolist() for corners in obstacles],
        "regions": [{"polygon": place(corners).tolist(), "weight": w} for corners, w in regions],
        **more,
    }


def turned(shift):
    """A rotation that rounds every coordinate."""

    def place(points):
        x, y = np.array(points, float).T
        return np.column_stack([0.8 * x - 0.6 * y, 0.6 * x + 0.8 * y]) + shift

    return place


def grid(low=-1, high=7):
    """Unit squares, each cut in two, and the cells' centroids."""
    count = high - low + 1
    points = np.indices((count, count)).reshape(2, -1).T + float(low)
    first = np.arange(count**2).reshape(count, count)[:-1, :-1].reshape(-1, 1)
    cells = np.vstack([first + np.r_[0, count, count + 1], first + np.r_[0, count + 1, 1]])
    return points, cells, points[cells].mean(axis=1)


def within(polygons, places):
    return shapely.contains_xy(shapely.union_all([*map(shapely.Polygon, polygons)]), *places.T)


def weights_of(problem, points, cells):
    measure = read_problem(problem)
    return measure.ground.cell_weights(Mesh(points, cells, measure))


def verdict(folder, problem, bends, cost, lower=0.0, edges=None):
    """What `verify` says of a path from the source over the bends to the sink."""
    points = [row[:2] for row in problem["sources"] + problem["sinks"]] + bends
    path = [0, *range(2, len(points)), 1]
    edges = edges or [[a, b, 1] for a, b in pairwise(path)]
    result = {"format": 2, "problem": problem, "network": {"points": points, "edges": edges}}
    result |= {"cost": cost, "lower_bound": lower, "gap": 1, "bound_method": "transport"}
    (folder / "result.json").write_text(json.dumps(result))
    return verify(folder)


def test_an_edge_may_touch_a_corner_but_not_cut_it(tmp_path):
    problem, cost = site(obstacles=[box(2, 1, 4, 3)]), 2 + 2 * 5**0.5
    assert verdict(tmp_path, problem, [[2, 3], [4, 3]], cost).upper_bound == pytest.approx(cost)
    with pytest.raises(Rejected, match="enters an obstacle"):
        verdict(tmp_path, problem, [[2 + 1e-9, 3], [4, 3]], cost)


def test_an_edge_may_not_leave_the_domain(tmp_path):
    problem = site(domain=[[0, 0], [6, 0], [6, 2], [3, 1], [0, 2]])
    assert verdict(tmp_path, problem, [[3, 1]], 2 * 10**0.5).lower_bound == pytest.approx(6)
    with pytest.raises(Rejected, match="leaves the domain"):
        verdict(tmp_path, problem, [], 6)


def test_a_bend_cannot_bridge_a_thin_wall(tmp_path):
    problem = site(obstacles=[box(3, -5, 3 + 1e-11, 5)])
    with pytest.raises(Rejected, match="enters an obstacle"):
        verdict(tmp_path, problem, [[3 + 5e-12, 2]], 6)


def test_an_edge_that_is_bent_through_corners_cannot_cut_a_diagonal():
    decoys = [[[x, x], [x + 0.1, x - 0.1], [x, x - 0.1]] for x in (0.8, 5.0)]
    ground = read_problem(site(((0, 0), (6, 6)), [*decoys, box(1.3, 1.3, 1.9, 1.9)])).ground
    # The edges pass all four corners at about the distance up to which they count as touching.
    for offset in np.linspace(-1e-15, 1e-15, 21) + 2**0.5 * (6e-12 + 16 * np.spacing(6.0)):
        with pytest.raises(Rejected, match="enters an obstacle"):
            ground.lengths(np.array([[0.2, 0.2 + offset]]), np.array([[5.8, 5.8 + offset]]))


def test_the_rounding_of_a_crossing_is_charged():
    for x in np.linspace(2, 4, 20):
        ground = read_problem(site(regions=[(box(x, -1, x + 2e-11, 5), 1e12)])).ground
        (length,) = ground.lengths(np.array([[0.0, 2]]), np.array([[6.0, 2]]))
        assert length >= 6 + (x + 2e-11 - x) * (1e12 - 1)


def test_an_edge_from_far_away_cannot_jump_a_wall():
    walls = [box(5, 1, 7, 1.5), box(5, 2.5, 7, 3), box(5, 1, 5.5, 3), box(6.5, 1, 7, 3)]
    ground, random = read_problem(site(obstacles=walls)).ground, np.random.default_rng(0)
    for far in random.normal(size=(20, 1, 2)) * np.geomspace(1e15, 1e18, 20)[:, None, None]:
        with pytest.raises(Rejected, match="enters an obstacle"):
            ground.lengths(far, np.array([[6.0, 2]]))


def test_the_tip_of_a_cheap_wedge_does_not_make_an_edge_cheap():
    """Near its tip the wedge is thinner than a last digit, and edges begin or end in it."""
    random = np.random.default_rng(0)
    for x, slope in random.uniform((1, -0.5), (2, 0.5), (5, 2)):
        wedge = [[x, 2], [x + slope, 3], [x + slope + 3e-11, 3]]
        ground = read_problem(site(regions=[(wedge, 1e-3)])).ground
        inner = (x, 2) + random.uniform(0, 1e-6, (50, 1)) * (slope, 1)
        outer = np.resize([[0.0, 2], [6, 2]], inner.shape)
        for ends in ((inner, outer), (outer, inner)):
            assert ground.lengths(*ends) == pytest.approx(np.hypot(*(outer - inner).T))


def test_snapping_is_charged():
    ground = read_problem(site(obstacles=[box(2, 1, 4, 3)])).ground
    (length,) = ground.lengths(np.array([[0.0, 2]]), np.array([[2 - 4e-12, 2]]))
    assert 2 + 4e-12 < length < 2 + 5e-12


def test_a_region_is_charged_in_full(tmp_path):
    problem = site(regions=[(box(1, 0, 5, 4), 3), (box(2, 0, 3, 4), 2)])
    assert verdict(tmp_path, problem, [], 13).upper_bound == pytest.approx(13)
    for cost in (6, 13 * (1 - 1e-8)):
        with pytest.raises(Rejected, match="stated cost"):
            verdict(tmp_path, problem, [], cost)


def test_a_bound_for_plain_ground_counts_at_the_least_weight(tmp_path):
    problem = site(regions=[(box(-1, 0, 7, 4), 0.25)])
    assert verdict(tmp_path, problem, [], 1.5).lower_bound == pytest.approx(1.5)
    with pytest.raises(Rejected, match="exceeds the proven"):
        verdict(tmp_path, problem, [], 1.5, lower=1.51)


def test_a_source_may_not_be_overdrawn(tmp_path):
    problem = site(regions=[(box(1, 5, 2, 6), 2)], supply="capacity")
    problem |= {"sources": [[0, 2, 2], [7, 2, 0.5]]}
    assert verdict(tmp_path, problem, [], 7, edges=[[0, 2, 0.5], [1, 2, 0.5]]).upper_bound >= 7
    with pytest.raises(Rejected, match="more than its capacity"):
        verdict(tmp_path, problem, [], 1, edges=[[1, 2, 1]])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"obstacles": [box(5, 1, 7, 3)]}, "terminal lies on forbidden ground"),
        ({"obstacles": [[[1, 5], [2, 6], [2, 5], [1, 6]]]}, "crosses or touches itself"),
        ({"obstacles": [box(2, 1, 4, 3) * 2]}, "crosses or touches itself"),
        ({"obstacles": [[[1, 5], [2, 6], [1, 5]]]}, "fewer than three corners"),
        ({"obstacles": [[[k, 5 + k % 2] for k in range(500_001)]]}, "too many corners"),
        ({"obstacles": [box(1e13, 0, 2e13, 1e13)]}, "too few digits"),
        ({"obstacles": [box(1, 5, 2, 1e101)]}, "corners are not all finite"),
        ({"regions": [{"polygon": box(1, 5, 2, 6), "weight": 0}]}, "weight is not between"),
        ({"regions": [{"polygon": box(1, 5, 2, 6), "weight": 1e13}]}, "weight is not between"),
        ({"regions": [{"polygon": box(1, 5, 2, 6), "weight": 2, "holes": []}]}, "unknown key"),
    ],
)
def test_the_ground_is_read_strictly(change, cause):
    with pytest.raises(Rejected, match=cause):
        read_problem(site() | change)


@pytest.mark.parametrize("seed", range(5))
def test_a_cell_across_borders_has_its_least_weight(seed):
    random = np.random.default_rng(seed)
    regions = [(random.uniform(0, 6, (3, 2)), w) for w in (3, 0.5, 2, 4)]
    problem = site(regions=regions)
    points = np.vstack([[[0, 2], [6, 2]], box(-1, -1, 7, 7), random.uniform(-0.9, 6.9, (300, 2))])
    cells = Delaunay(points).simplices
    shapes, rest, expected = shapely.polygons(points[cells]), shapely.box(-2, -2, 8, 8), np.inf
    for corners, weight in [*regions[::-1], (box(-2, -2, 8, 8), 1)]:
        meets = shapely.area(shapes & (rest & shapely.Polygon(corners))) > 0
        expected = np.minimum(expected, np.where(meets, weight, np.inf))
        rest -= shapely.Polygon(corners)
    assert np.array_equal(weights_of(problem, points, cells), expected)


@pytest.mark.parametrize("shift", [0.0, 6e6])
def test_a_mesh_that_follows_slanted_borders_keeps_their_weights(shift):
    obstacles, regions = [box(2, 0, 3, 2), box(3, 2, 4, 5)], [(box(1, 1, 5, 4), 3)]
    problem = site(obstacles=obstacles, regions=regions, place=turned(shift))
    points, cells, centroids = grid()
    free = ~within(obstacles, centroids)
    expected = np.where(within([regions[0][0]], centroids), 3, 1)
    weights = weights_of(problem, turned(shift)(points), cells[free])
    assert weights == pytest.approx(expected[free], rel=1e-7)
    assert (weights <= expected[free]).all()
    assert np.array_equal(np.isinf(weights_of(problem, turned(shift)(points), cells)), ~free)


def test_only_rounding_is_forgiven_and_it_is_paid_for():
    problem, (points, cells, centroids) = site(regions=[(box(1, 1, 5, 4), 3)]), grid()
    (node,) = np.flatnonzero((points == (3, 1)).all(axis=1))
    beside = (cells == node).any(axis=1) & (centroids[:, 1] > 1)
    points[node, 1] -= 4e-12
    assert (weights_of(problem, points, cells)[beside] < 3 * (1 - 4e-12)).all()
    assert weights_of(problem, points, cells)[beside] == pytest.approx(3)
    points[node, 1] -= 4e-12
    assert weights_of(problem, points, cells)[beside] == pytest.approx(1)


def test_a_thin_cell_has_the_least_weight_nearby():
    problem = site(regions=[(box(1, 1, 5, 4), 3)])
    sliver = [[2, 1 + 1e-12], [2.01, 1 + 2e-12], [2.005, 1 + 1e-11]]
    points = np.vstack([sliver, [[0, 2], [6, 2]], box(-1, -1, 7, 7)])
    cells = [[0, 1, 2], [0, 5, 1], [5, 6, 1], [1, 6, 4], [1, 4, 2], [2, 4, 7], [2, 7, 8]]
    cells += [[2, 8, 3], [2, 3, 0], [0, 3, 5], [3, 8, 5], [4, 6, 7]]
    assert weights_of(problem, points, np.array(cells))[0] == 1


def test_no_cell_of_free_ground_may_be_left_out():
    obstacles = [box(1, 0, 2, 2), box(2, 2, 4, 3), box(3, 0, 4, 1)]
    problem = site(((0, 2), (4, 1)), obstacles, place=turned(0.0))
    points, cells, centroids = grid(-1, 5)
    cells, centroids = (x[~within(obstacles, centroids)] for x in (cells, centroids))
    assert weights_of(problem, turned(0.0)(points), cells) == pytest.approx(1)
    for k in np.flatnonzero(within([box(1, 0, 4, 3)], centroids)):
        with pytest.raises(Rejected, match="leaves out free ground"):
            weights_of(problem, turned(0.0)(points), np.delete(cells, k, axis=0))


WALLS = [box(2, 0, 4, 2), box(2, 3, 4, 6)]
CHEQUERS = [box(2, 2, 3, 3), box(3, 3, 4, 4), box(3, 1, 4, 2), box(4, 2, 5, 3)]


@pytest.mark.parametrize(
    ("obstacles", "missing"),
    [
        (WALLS, box(2, 2, 4, 3)),  # A corridor.
        (CHEQUERS, box(3, 2, 4, 3)),  # A pocket that is entered through points of contact.
        (WALLS, box(-1, 6, 7, 7)),  # The way round the outside.
    ],
)
def test_a_mesh_may_not_leave_out_a_way(obstacles, missing):
    points, cells, centroids = grid()
    problem = site(obstacles=obstacles)
    assert weights_of(problem, points, cells[~within(obstacles, centroids)]) == pytest.approx(1)
    with pytest.raises(Rejected, match="leaves out free ground"):
        weights_of(problem, points, cells[~within([*obstacles, missing], centroids)])


def test_a_hole_may_not_straddle_a_wall():
    points, cells, centroids = grid()
    for obstacle in (box(1.8, 1.8, 4.2, 4.2), box(2, 2, 4, 4)):
        hole = ~within([box(2, 2, 4, 4)], centroids)
        assert weights_of(site(obstacles=[obstacle]), points, cells[hole]) == pytest.approx(1)
    notched = [[1.8, 1.8], [2.1, 1.8], [2.2, 2.1], [2.3, 1.8], [4.2, 1.8], [4.2, 4.2], [1.8, 4.2]]
    with pytest.raises(Rejected, match="leaves out free ground"):
        weights_of(site(obstacles=[notched]), points, cells[hole])


def test_potentials_may_not_jump_at_a_point_of_contact():
    obstacles = [box(2, 2, 3, 3), box(3, 3, 4, 4)]
    points, cells, centroids = grid()
    cells, centroids = (x[~within(obstacles, centroids)] for x in (cells, centroids))
    (node,) = np.flatnonzero((points == 3).all(axis=1))
    cells[(cells == node) & (centroids[:, :1] > 3)] = len(points)
    points = np.vstack([points, [3 + 1e-12, 3 - 1e-12]])
    with pytest.raises(Rejected, match="has a slit"):
        weights_of(site(obstacles=obstacles), points, cells)


def test_a_node_may_not_be_snapped_across_a_slit():
    """The lower cell's tip is within rounding of a border, and the upper cell lies between them."""
    problem = site(regions=[(box(1, 3, 5, 4), 3)])
    points = np.array([[3, 3 - 4e-12], [2, 2], [4, 2], [0, 3 - 2e-12], [6, 3 - 2e-12], [3, 5]])
    points = np.vstack([points, [[0, 2], [6, 2], [3, 0]]])
    with pytest.raises(Rejected, match="has a slit"):
        weights_of(problem, points, np.array([[0, 1, 2], [3, 4, 5], [6, 8, 1], [2, 8, 7]]))


def test_a_side_that_rounding_leaves_open_is_not_trusted():
    """Seen along a short edge, a corner may be on either side, though far from that edge's line."""
    ground = read_problem(site(regions=[(box(1, 1, 5, 4), 3)])).ground
    mesh = IdealMesh(ground.borders, *grid()[:2])
    a, b = np.array([[2.0, 2], [2 + 1e-9, 2]])
    assert np.isnan(mesh._side(a, b, np.array([6, 2 + 1e-6])))
    assert mesh._side(a, b, np.array([6, 2 + 1e-3])) == 1
    # Along a long edge, the rounding of the product adds half as much again.
    assert np.isnan(mesh._side(*np.array([[-1, 0], [7, 0], [7, 1.8e-14]])))


def test_a_terminal_must_be_a_node_exactly():
    points, cells, _ = grid()
    measure = read_problem(site(((0, 2), (6, 2 + 1e-13)), WALLS))
    with pytest.raises(Rejected, match="last digit"):
        at_nodes(measure, Mesh(points, cells, measure))


def test_potentials_may_be_as_steep_as_the_weight():
    problem = site(regions=[(box(2, -1, 4, 6), 3)], domain=box(-1, -1, 7, 6))
    points, cells, _ = grid()
    heights = points[:, 0] + 2 * (points[:, 0] - 2).clip(0, 2)
    arrays = {"kind": "commodities", "points": points, "cells": cells, "order": np.arange(2)}
    arrays |= {"starts": 2 * np.arange(len(points) + 1), "breaks": np.tile([0, 1], len(points))}
    arrays |= {"values": np.column_stack([0 * heights, heights]).ravel()}
    assert check_certificate(problem, arrays) == pytest.approx(10, rel=1e-5)
    problem["regions"][0]["weight"] = 1.5
    assert check_certificate(problem, arrays) == pytest.approx(5, rel=1e-5)
