"""The checks on rasters, against closed forms, shapely and the same ground in polygons."""

import hashlib
import json

import numpy as np
import pytest
import shapely
from folders import STEINER, commodities, lattice, write
from scipy.spatial import Delaunay

from liftedfem.verify import Rejected, check_certificate, verify
from liftedfem.verify.effort import limited
from liftedfem.verify.ground import grid as grids
from liftedfem.verify.ground.grid_cells import Overlay
from liftedfem.verify.mesh import Mesh
from liftedfem.verify.problem import read_problem

ENDS = (0, 2), (8, 2)
FAR = {"origin": [65848.625, -25111.875], "pixel_size": [90, 35.5]}


def box(x0, y0, x1, y1):
    return [[x0, y0], [x1, y0], [x1, y1], [x0, y1]]


def field(*changes, weight=2.0):
    """Eight by eight pixels. A change is (rows, columns, weight)."""
    values = np.full((8, 8), weight)
    for rows, columns, other in changes:
        values[rows, columns] = other
    return values


def site(values, ends=ENDS, origin=(0, 0), pixel_size=(1, 1), **more):
    source, sink = (origin + np.multiply(ends, pixel_size)).tolist()
    raster = {"values": values, "origin": list(origin), "pixel_size": list(pixel_size)}
    return {
        "cost": STEINER,
        "sources": [[*source, 1]],
        "sinks": [[*sink, 1]],
        "weight": raster,
    } | more


def squares(count):
    points, cells = lattice(count)
    return 8 * points, cells


def ramp(slope=2.0, count=4):
    """The sink's potential rises towards it."""
    points, cells = squares(count)
    return commodities(points, cells, slope * points[:, :1] * [0, 1]) | {"format": 2}


def folder_of(folder, values, cost, bound=0.0, arrays=None, ends=ENDS, **more):
    """A result with one straight edge."""
    problem = site(values, ends, **more)
    np.savez_compressed(folder / "raster.npz", format=4, values=problem["weight"].pop("values"))
    content = repr(values.shape).encode() + values.astype("<f8").tobytes()
    problem["weight"]["sha256"] = hashlib.sha256(content).hexdigest()
    result = {"format": 4, "problem": problem, "cost": cost, "lower_bound": bound}
    result["network"] = {"points": np.array(ends).tolist(), "edges": [[0, 1, 1]]}
    result["bound_method"] = "transport" if arrays is None else "calibration"
    return write(folder, result, arrays)


def weights_of(problem, points, cells):
    measure = read_problem(problem)
    return measure.ground.cell_weights(Mesh(points, cells, measure))


def length(values, tail, head, **more):
    ground = read_problem(site(values, [(0, 0), (0.5, 0)], **more)).ground
    return ground.lengths(np.array([tail], float), np.array([head], float))[0]


def test_a_straight_route_is_proven(tmp_path):
    verdict = verify(folder_of(tmp_path, field(), 16, 16 - 1e-9, ramp()))
    assert (verdict.lower_bound, verdict.upper_bound) == pytest.approx((16, 16))
    assert "a raster" in verdict.problem


def test_the_transport_bound_counts_the_least_weight(tmp_path):
    values = field((7, 7, 0.5))
    assert verify(folder_of(tmp_path, values, 16, 3.999)).lower_bound == pytest.approx(4)
    with pytest.raises(Rejected, match="exceeds the proven"):
        verify(folder_of(tmp_path, values, 16, 4.001))


def test_an_edge_through_a_pixel_without_data_is_rejected(tmp_path):
    verify(folder_of(tmp_path, field((1, 3, np.inf)), 16))
    with pytest.raises(Rejected, match=r"from \(0, 2\) to \(8, 2\) enters a pixel without data"):
        verify(folder_of(tmp_path, field(([1, 2], 3, np.inf)), 16))


def test_an_undercharged_edge_is_rejected(tmp_path):
    values = field(([1, 2], 3, [2.5, 7]))
    verify(folder_of(tmp_path, values, 16.5))
    with pytest.raises(Rejected, match=r"is not that of the network, 16\.5"):
        verify(folder_of(tmp_path, values, 16))


@pytest.mark.parametrize("pixel", [(0, 0), (4, 5), (7, 7), (7, 0)])
def test_a_cell_cannot_hide_one_cheap_pixel(pixel, tmp_path):
    with pytest.raises(Rejected, match=r"exceeds the proven 15\.2"):
        verify(folder_of(tmp_path, field((*pixel, 1.9)), 16, 15.9, ramp()))


def test_a_changed_raster_is_rejected(tmp_path):
    folder_of(tmp_path, field(), 16)
    for values in (field((7, 7, 3)), field().reshape(4, 16)):
        np.savez_compressed(tmp_path / "raster.npz", format=4, values=values)
        with pytest.raises(Rejected, match=r"raster\.npz has changed"):
            verify(tmp_path)
    np.savez(tmp_path / "raster.npz", format=4, values=field(), origin=[1, 1])
    with pytest.raises(Rejected, match="unknown key 'origin'"):
        verify(tmp_path)
    np.savez(tmp_path / "raster.npz", format=5, values=field())
    with pytest.raises(Rejected, match="has a format that"):
        verify(tmp_path)
    (tmp_path / "raster.npz").unlink()
    with pytest.raises(Rejected, match=r"raster\.npz is missing"):
        verify(tmp_path)


def test_a_stored_raster_has_no_other_keys(tmp_path):
    result = json.loads((folder_of(tmp_path, field(), 16) / "result.json").read_text())
    result["problem"]["weight"]["scale"] = 2
    with pytest.raises(Rejected, match="unknown key 'scale'"):
        verify(write(tmp_path, result))


def test_a_large_raster_may_be_packed_small(tmp_path):
    assert verify(folder_of(tmp_path, np.full((1500, 1500), 2, np.float32), 16)).gap < 1e-6


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"values": field((0, 0, 1e-13))}, "not between"),
        ({"values": field((0, 0, 1e13))}, "not between"),
        ({"values": field((0, 0, np.nan))}, "not between"),
        ({"values": field().astype(int)}, "no table"),
        ({"values": np.ones(8)}, "no table"),
        ({"values": np.ones((0, 8))}, "no pixels"),
        ({"values": np.broadcast_to(1.0, (5001, 5000))}, "too many"),
        ({"values": field(([1, 2], 0, np.inf))}, "no pixel with data"),
        ({"origin": [2.0**-40, 0]}, "no pixel with data"),
        ({"origin": [-0.1, 0]}, "not exact"),
        ({"pixel_size": [1.1, 1]}, "not exact"),
        ({"pixel_size": [1, -1]}, "too small"),
        ({"pixel_size": [1, 2.0**-30]}, "too small"),
        ({"pixel_size": [2.0**-400] * 2}, "too small"),
        ({"origin": 0}, "no pairs"),
        ({"origin": 0, "pixel_size": 1}, "no pairs"),
        ({"origin": [1e200, 0]}, "within"),
        ({"band": 1}, "unknown key"),
    ],
)
def test_a_damaged_raster_is_rejected(change, cause):
    problem = site(field())
    with pytest.raises(Rejected, match=cause):
        read_problem(problem | {"weight": problem["weight"] | change})


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({"regions": [{"polygon": box(1, 1, 2, 2), "weight": 0.1}]}, "has no regions"),
        ({"streets": {"points": ENDS, "edges": [[0, 1]]}}, "or raster"),
        ({"line_sources": [[0, 0, 1, 0, 1]], "line_sinks": [[0, 4, 1, 4, 1]]}, "plain ground"),
    ],
)
def test_a_raster_does_not_go_with_all_keys(more, cause):
    with pytest.raises(Rejected, match=cause):
        read_problem(site(field(), **more))


def test_lengths_in_closed_form():
    values = np.arange(1.0, 65).reshape(8, 8)
    assert length(values, (0.5, 0.5), (2.25, 0.5)) == pytest.approx(0.5 + 2 + 0.75)
    assert length(values, (3, 3), (3, 0)) == pytest.approx(3 + 11 + 19)
    assert length(values, (0, 0), (4, 2)) == pytest.approx((1 + 2 + 11 + 12) * 1.25**0.5)
    assert length(values, (0, 8), (1, 8)) == pytest.approx(57)
    for outside in ((8.001, 1), (1, 8.001), (-0.001, 1), (1, -0.001)):
        with pytest.raises(Rejected, match="leaves the raster"):
            length(values, (1, 1), outside)


def test_an_edge_within_rounding_of_a_cheap_pixel_pays_for_the_way_there():
    values, hair = field((0, 0, 1)), 2.0**-38
    assert length(values, (0, 1 + hair), (1, 1 + hair)) == 1 + 4 * hair
    assert length(values, (0, 1 + 8 * hair), (1, 1 + 8 * hair)) == 2
    with pytest.raises(Rejected, match="without data"):
        length(field((3, 3, np.inf)), (3.5, 3.5), (3.5, 3.5))


def test_long_ways_through_the_pixels_are_counted(tmp_path):
    values, ends = np.ones((2, 100_000), np.float32), [(0, 0), (100_000, 1)]
    result = json.loads((folder_of(tmp_path, values, 1e9, ends=ends) / "result.json").read_text())
    count = 1001
    turns = [[100_000 * (k % 2), 1 + k / count] for k in range(1, count)]
    path = [0, *range(2, count + 1), 1]
    edges = [[path[k], path[k + 1], 1] for k in range(count)]
    with pytest.raises(Rejected, match="through the pixels would take too long"):
        verify(write(tmp_path, result | {"network": {"points": ends + turns, "edges": edges}}))


@pytest.mark.parametrize("placing", [{"origin": [0, 0], "pixel_size": [1, 1]}, FAR])
@pytest.mark.parametrize("parts", [1, 4, 101])
def test_each_cell_has_the_least_weight_that_shapely_finds(placing, parts, monkeypatch):
    monkeypatch.setattr(grids, "_BLOCK", 64)
    rng = np.random.default_rng(parts)
    values = rng.permutation(np.arange(1.0, 65)).reshape(8, 8)
    for _ in range(6):
        nodes = np.vstack([box(-3, -3, 11, 11), rng.integers(-parts, 9 * parts, (25, 2)) / parts])
        cells = Delaunay(nodes).simplices
        cells = cells[shapely.area(shapely.polygons(nodes[cells])) > 1e-9]
        rows, columns = np.indices((8, 8)).reshape(2, -1)
        pixels = shapely.box(columns, rows, columns + 1, rows + 1)
        shared = shapely.area(shapely.intersection(shapely.polygons(nodes[cells])[:, None], pixels))
        expected = np.where(shared > 1e-12, values.ravel(), np.inf).min(axis=1)
        points = placing["origin"] + nodes * placing["pixel_size"]
        assert np.array_equal(weights_of(site(values, **placing), points, cells), expected)


@pytest.mark.parametrize(("end", "low", "high"), [(2, -1.5, 9.5), (2, -2, 10), (0, -2, 10)])
@pytest.mark.parametrize(("miss", "cheap"), [(0, []), (2.0**-49, [1]), (-(2.0**-49), [0])])
def test_a_side_that_clips_a_corner_by_a_last_digit_is_noticed(miss, cheap, end, low, high):
    points = np.array(box(low, low, high, high), float)
    points[end, 0] += miss
    cells = np.array([[0, 1, 2], [0, 2, 3]])
    # Each cell touches, at (1, 1), the cheap pixel that lies in the other.
    for cell, pixel in enumerate([(1, 0), (0, 1)]):
        found = weights_of(site(field((*pixel, 1))), points, cells)[cell]
        assert found == (1 if cell in cheap else 2)


def test_so_is_one_between_two_corners_of_pixels_far_from_the_origin():
    values, origin = np.full((1000, 1), 2.0), np.array([2.0**38, 0])
    values[0] = 1
    overlay = Overlay(grids.Grid(values, origin, np.ones(2)), origin + box(0, 0, 1, 1000))
    assert overlay.least_weights(np.array([[0, 2, 3]])) == 1


@pytest.mark.parametrize(("shape", "cells"), [((100_000, 1), 50), ((1, 1_000_000), 1100)])
def test_the_pixels_of_long_cells_are_counted(shape, cells):
    grid = grids.Grid(np.ones(shape), np.zeros(2), np.ones(2))
    with limited(0), pytest.raises(Rejected, match="pixels would take too long"):
        Overlay(grid, grid.frame).least_weights(np.tile([0, 1, 2], (cells, 1)))


def test_a_mesh_that_reaches_too_far_for_exact_crossings_is_rejected():
    points = 1e14 * np.array(box(-1, -1, 1, 1))
    with pytest.raises(Rejected, match="too far away"):
        weights_of(site(field()), points, np.array([[0, 1, 2], [0, 2, 3]]))


def without(pixels, count=8):
    """The mesh of squares, without those whose centres lie in these pixels (row, column)."""
    points, cells = squares(count)
    columns, rows = points[cells].mean(axis=1).astype(int).T
    return points, cells[[pixel not in pixels for pixel in zip(rows, columns, strict=True)]]


@pytest.mark.parametrize("step", [(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j])
def test_a_pixel_may_be_left_out_only_if_no_network_can_reach_it(step):
    block = [(i, j) for i in (4, 5, 6) for j in (3, 4, 5)]
    values = field((slice(4, 7), slice(3, 6), np.inf), (5, 4, 0.1))
    assert weights_of(site(values), *without(block)).min() == 2
    bridge = 5 + step[0], 4 + step[1]
    values[bridge] = 2
    with pytest.raises(Rejected, match=r"leaves out free ground at \(4\.5, 5\.5\)"):
        weights_of(site(values), *without([pixel for pixel in block if pixel != bridge]))


def test_a_mesh_must_hold_the_terminals_pixels_and_no_part_of_one():
    values = field((slice(4, 7), slice(3, 6), np.inf), (5, 4, 0.1))
    with pytest.raises(Rejected, match=r"leaves out free ground at \(4\.5, 5\.5\)"):
        weights_of(site(values, [(0, 0), (4, 5)]), *without([(5, 4)]))
    points, cells = squares(8)
    with pytest.raises(Rejected, match=r"leaves out free ground at \(3\.5, 0\.5\)"):
        weights_of(site(field()), points, np.delete(cells, 3, axis=0))


def test_an_obstacle_closes_the_seams_beside_it():
    values = field((slice(None), 4, 1), (5, 1, np.inf))
    wall, patch = box(4, 2.25, 5, 8), box(1.2, 6, 1.4, 7)
    more = {"obstacles": [wall, patch]}
    assert length(values, (4, 0), (4, 8), **more) == pytest.approx(2.25 + 2 * 5.75)
    assert length(values, (5, 2.5), (5, 0), **more) == pytest.approx(2.25 + 2 * 0.25)
    assert length(values, (3, 1.25), (5, 2.25), **more) == pytest.approx(3 * 1.25**0.5)
    for tail, head in (((3, 8), (6, 8)), ((0, 6), (3, 6))):
        with pytest.raises(Rejected, match="without data or leaves the raster"):
            length(values, tail, head, **more)
    with pytest.raises(Rejected, match="enters an obstacle"):
        length(values, (3, 4.5), (6, 4.5), **more)
    with pytest.raises(Rejected, match="leaves the domain"):
        length(values, (1, 1), (7, 1), domain=box(0, 0, 6, 6))


def test_cells_inside_an_obstacle_are_forbidden_up_to_its_border():
    values, (points, cells) = field((slice(None), 4, 1)), squares(8)
    found = weights_of(site(values, obstacles=[box(4, 3, 5, 8)]), points, cells)
    x, y = points[cells].mean(axis=1).T
    assert found == pytest.approx(np.where(abs(x - 4.5) > 0.5, 2, np.where(y > 3, np.inf, 1)))


def test_a_cell_that_is_snapped_to_a_border_counts_the_pixels_that_it_touches():
    hair = 2.0**-42
    problem = site(field((4, 5, 1)), obstacles=[box(5 + hair, 3.5, 6, 6.5)])
    points, cells = squares(8)
    measure = read_problem(problem)
    mesh = Mesh(points, cells, measure)
    beside = np.hypot(*(points[cells].mean(axis=1) - (14 / 3, 13 / 3)).T).argmin()
    found = measure.ground.cell_weights(mesh)[beside]
    assert 1 - 1e-9 < found < 1 - hair
    assert measure.ground.node_shifts(mesh)[(points == (5, 4)).all(axis=1)] >= hair


def test_so_does_one_that_moves_by_less_than_the_last_digit_of_its_other_corners():
    spike = [[4, 1e-20], [3.3, -0.5], [3.6, -0.9]]
    points, cells = squares(4)
    found = weights_of(
        site(field((5, 4, 1)), origin=(0, -4), obstacles=[spike]), points - (0, 4), cells
    )
    assert found[np.hypot(*(points[cells].mean(axis=1) - (16 / 3, 14 / 3)).T).argmin()] <= 1


def test_the_boundary_of_the_mesh_is_not_snapped_off_the_pixels():
    problem = site(field(), obstacles=[box(2.5, 8 - 2.0**-42, 5.5, 9)])
    measure = read_problem(problem)
    assert not measure.ground.node_shifts(Mesh(*squares(8), measure)).any()


def test_the_bound_goes_round_a_wall_of_pixels_without_data():
    # The wall leaves only the top row, and its cells take any slope.
    values, (points, cells) = field((slice(0, 7), [3, 4], np.inf), weight=1.0), squares(8)
    x, y = points.T
    potential = np.where(x <= 3, y, np.where(x >= 5, 14 - y, 7))
    potential[y >= 7] = 7
    arrays = commodities(points, cells, potential[:, None] * [0, 1])
    assert check_certificate(site(values), arrays) == pytest.approx(10)


def test_a_seam_is_closed_to_tiny_edges_too():
    """A chain of them would otherwise pass, or have the weight of the pixels under the obstacle."""
    more, hair = {"obstacles": [box(4, 2, 5, 8)]}, 2.0**-33
    values = field((slice(None), 4, 1), (5, 3, np.inf))
    assert length(values, (4, 3.5), (4, 3.5 + hair), **more) == 2 * hair
    with pytest.raises(Rejected, match="without data"):
        length(values, (4, 5.5), (4, 5.5 + hair), **more)


def test_a_far_corner_cannot_make_an_edge_look_past_the_pixels_beside_it():
    """Its rounding is half a pixel, so an edge could run between two rows without data."""
    more = {"pixel_size": (1, 2.0**-17), "obstacles": [np.add(box(0, 0, 1e3, 1e3), 2e9).tolist()]}
    with pytest.raises(Rejected, match="too few digits for the pixels"):
        read_problem(site(field(), **more))
