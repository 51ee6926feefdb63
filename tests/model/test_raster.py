"""Rasters as ground, against dense sampling, shapely and the same ground in polygons."""

import numpy as np
import pytest
import shapely

import liftedfem as lf

PLACINGS = [((0, 0), (1, 1)), ((65848.6175, -3.3), (90, 35.7)), ((0.3, 5e6), (0.1, 0.7))]


def raster(values, origin=(0, 0), size=1, ends=None, **more):
    """The ground, with terminals at these places in units of pixels, or on two pixels with data."""
    if ends is None:
        ends = np.argwhere(np.isfinite(values))[[0, 0], ::-1] + [[0.25], [0.75]]
    source, sink = origin + np.multiply(size, ends)
    weight = (values, origin, size)
    return lf.Problem([[*source, 1]], [[*sink, 1]], lf.Branched(0.5), weight=weight, **more).ground


def speckled(seed, holes=0.0):
    rng = np.random.default_rng(seed)
    return rng, np.where(rng.random((7, 9)) < holes, np.inf, rng.uniform(1, 9, (7, 9)))


def squares(shape):
    rows, columns = np.indices(shape).reshape(2, -1)
    return shapely.box(columns, rows, columns + 1, rows + 1)


@pytest.mark.parametrize(("origin", "size"), PLACINGS)
def test_lengths_match_dense_sampling(origin, size):
    rng, values = speckled(1)
    tails, heads = rng.random((2, 60, 2)) * [9, 7]
    shares = (np.arange(20_000)[:, None, None] + 0.5) / 20_000
    columns, rows = (tails + shares * (heads - tails)).astype(int).T
    sampled = values[rows, columns].mean(axis=1) * np.hypot(*((heads - tails) * size).T)
    found = raster(values, origin, size).lengths(origin + tails * size, origin + heads * size)
    assert found == pytest.approx(sampled, rel=5e-4)


@pytest.mark.parametrize(("origin", "size"), PLACINGS)
def test_lines_and_corners_count_as_they_do_with_polygons(origin, size):
    rng, values = speckled(2, holes=0.2)
    rings = [shapely.get_coordinates(box)[:4] for box in squares(values.shape)]
    pairs = list(zip(rings, values.ravel(), strict=True))
    ground = raster(values, origin, size)
    source, sink = ground.terminals
    polygons = lf.Problem(
        [[*source, 1]],
        [[*sink, 1]],
        lf.Branched(0.5),
        domain=origin + np.array([[0, 0], [9, 0], [9, 7], [0, 7]]) * size,
        obstacles=[origin + ring * size for ring, w in pairs if w == np.inf],
        regions=[{"polygon": origin + ring * size, "weight": w} for ring, w in pairs if w < np.inf],
    ).ground
    tails = rng.integers(0, [19, 15], (800, 2))
    tails, heads = origin + np.array([tails, tails + rng.integers(-4, 5, (800, 2))]) / 2 * size
    expected = polygons.lengths(tails, heads)
    assert 200 < np.isfinite(expected).sum() < 600
    assert ground.lengths(tails, heads) == pytest.approx(expected, rel=1e-6, abs=1e-6)
    assert np.array_equal(ground.weight_at(tails), polygons.weight_at(tails))


@pytest.mark.parametrize(("origin", "size"), PLACINGS)
@pytest.mark.parametrize("parts", [1, 2, 97])
def test_a_cell_has_the_least_weight_of_the_pixels_that_it_overlaps(origin, size, parts):
    rng, values = speckled(3, holes=0.2)
    steps = rng.integers(-2 * parts, 11 * parts, (500, 1, 2))
    corners = (steps + rng.integers(-3 * parts, 3 * parts + 1, (500, 3, 2))) / parts
    corners = corners[shapely.area(shapely.polygons(corners)) > 1e-9]
    shared = shapely.area(shapely.intersection(shapely.polygons(corners)[:, None], squares((7, 9))))
    expected = np.where(shared > 1e-12, values.ravel(), np.inf).min(axis=1)
    ground = raster(values, origin, size)
    points = ground.snapped(origin + corners.reshape(-1, 2) * size)
    found = ground.cell_weights(points, np.arange(len(points)).reshape(-1, 3))
    if parts == 2 and origin != (0, 0):  # A side between rounded centres may clip a corner.
        assert (found <= expected).all()
    else:
        assert np.array_equal(found, expected)


def test_pixels_that_share_a_corner_are_connected():
    values = np.array([[1, np.nan, np.nan, 5], [np.nan, 3, np.nan, 5]])
    ground = raster(values, ends=[[0.5, 0.5], [1.5, 1.5]])
    assert ground.lengths(*ground.terminals) == pytest.approx(2 * 2**0.5)
    with pytest.raises(lf.InputError, match="no source can reach the sink"):
        raster(values, ends=[[0.5, 0.5], [3.5, 1.5]])


def test_a_terminal_that_misses_the_data_by_a_hair_is_moved_onto_it():
    weight = np.ones((3, 3)), (0, 0), 0.1
    problem = lf.Problem.steiner([(0.1, 0.1), (0.3 + 1e-9, 0.25)], weight=weight)
    assert problem.points.tolist() == [[0.1, 0.1], [problem.ground.grid.lines[0][-1], 0.25]]
    with pytest.raises(lf.InputError, match=r"off the raster, by 1e-05"):
        lf.Problem.steiner([(0.1, 0.1), (0.30001, 0.25)], weight=weight)


def test_a_wall_that_is_meant_to_reach_the_edge_leaves_no_seam():
    wall = [(0.1, 0), (0.2, 0), (0.2, 0.7), (0.1, 0.7)]
    ground = raster(np.ones((7, 3)), size=0.1, obstacles=[wall])
    edges = ground.grid.frame
    assert np.isinf(ground.lengths(edges[[0, 3]], edges[[1, 2]])).all()


def test_a_problem_on_a_raster_may_have_nothing_to_move():
    problem = lf.Problem([(1, 1, 1)], [(1, 1, 1)], lf.Steiner(), weight=([[1, 2]], (0, 0), 2))
    assert lf.Problem(cost=problem.cost, weight=problem.weight).ground.least_weight == 1


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({"weight": np.ones((2, 2))}, "a raster is the path of a GeoTIFF, or"),
        ({"weight": {"values": [[1]], "origin": (0, 0)}}, r"not the keys \['values', 'origin'\]"),
        ({"weight": ([[1, 2], [3]], (0, 0), 1)}, "rows of real numbers, all of one length"),
        ({"weight": (np.ones((2, 2), bool), (0, 0), 1)}, "type bool"),
        ({"weight": ([[1]], 0, 1)}, "origin must be two finite numbers"),
        ({"weight": ([[1]], (0, 0), (1, 0))}, "must not be 0"),
        ({"weight": ([[1]], (1e15, 0), 1)}, "too small for coordinates this large"),
        ({"regions": [{"polygon": [(0, 0), (1, 0), (0, 1)], "weight": 2}]}, "regions cannot be"),
        ({"streets": {"points": [(0, 0), (1, 1)], "edges": [(0, 1)]}}, "streets cannot be"),
    ],
)
def test_a_bad_array_is_refused_with_its_cause(more, cause):
    with pytest.raises(lf.InputError, match=cause):
        lf.Problem.steiner([(0, 0), (1, 1)], **{"weight": ([[1]], (0, 0), 1)} | more)
