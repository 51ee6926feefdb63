"""A weight on a large mesh: merged regions, a raster or triangles, each with exact lengths."""

import pickle

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import shapely

import liftedfem as lf
from liftedfem.model import mesh_weights
from liftedfem.model.statement import fingerprint
from liftedfem.verify import verify
from liftedfem.verify.ground.triangles import Triangles

ENDS = [(0.05, 0.1), (0.9, 0.8), (0.3, 1.0)]
SQUARES = 12
WEIGHTS = {
    "rings": lambda x, y: 1.0 + np.floor(5 * np.hypot(x - 0.5, y - 0.5)) % 2,
    "squares": lambda x, y: 2 + np.sin(np.floor(SQUARES * x) + 0.3 * np.floor(SQUARES * y)),
    "cells": lambda x, y: 1 + x + y**2,
}


@pytest.fixture(autouse=True)
def small_meshes_count_as_large(monkeypatch):
    monkeypatch.setattr(mesh_weights, "FEW_CELLS", 100)
    monkeypatch.setattr(mesh_weights, "_MOST_SIDES", 200)


def weighted(name, bent=False, comm=MPI.COMM_WORLD):
    mesh = dolfinx.mesh.create_unit_square(comm, SQUARES, SQUARES)
    x = mesh.geometry.x
    x[:, :2] += bent * 0.02 * np.sin(np.pi * x[:, :2]).round(9) * np.sin(40 * x[:, 1::-1])
    weight = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    weight.interpolate(lambda x: WEIGHTS[name](x[0], x[1]))
    return weight


@pytest.mark.parametrize("bent", [False, True])
@pytest.mark.parametrize("name", WEIGHTS)
def test_lengths_are_those_of_the_cells_on_any_ranks(name, bent):
    problem = lf.Problem.steiner(ENDS, weight=weighted(name, bent))
    ground, own = problem.ground, weighted(name, bent, MPI.COMM_SELF)
    assert bool(ground.regions) == (name == "rings")
    exact = name == "rings" or (name == "squares" and not bent)
    assert ("cells" in ground.statement().get("weight", ())) != exact
    assert fingerprint(problem) == fingerprint(lf.Problem.steiner(ENDS, weight=own))

    geometry = own.function_space.mesh.geometry
    cells = shapely.polygons(geometry.x[geometry.dofmaps[0], :2])
    values = own.x.array[own.function_space.dofmap.list[:, 0]]
    ends = np.random.default_rng(0).random((20, 2, 2))
    pieces = shapely.length(shapely.intersection(shapely.linestrings(ends)[:, None], cells))
    for each in (ground, pickle.loads(pickle.dumps(problem.without_mesh())).ground):
        assert each.lengths(ends[:, 0], ends[:, 1]) == pytest.approx(pieces @ values, rel=1e-9)
    assert np.isinf(ground.lengths([(0.5, 0.5)], [(0.5, 1.001)]))


@pytest.mark.parametrize("seed", range(6))
def test_a_pixel_has_the_least_weight_of_the_triangles_that_touch_it(seed):
    random = np.random.default_rng(seed)
    points = random.random((30, 2)) * [1, 0.3] + 1e5 * (seed % 2)
    points[:9] = np.round(points[:9] * 8) / 8
    cells = np.array([random.choice(30, 3, replace=False) for _ in range(10)])
    grid = Triangles(points, cells, values := random.uniform(1, 2, 10))
    xs, ys = grid.lines
    pixels = shapely.box(xs[:-1], ys[:-1, None], xs[1:], ys[1:, None])
    shapes = shapely.convex_hull(shapely.multipoints(points[cells]))
    touched = shapely.dwithin(pixels[..., None], shapes, grid.rounding)
    assert (grid.weights == np.where(touched, values, values.max()).min(axis=2)).all()


def test_along_a_side_the_cheaper_free_cell_counts():
    halves = {"points": [(0, 0), (1, 0), (1, 1), (0, 1)], "cells": [(0, 1, 2), (0, 2, 3)]}
    given = {"domain": halves["points"], "weight": halves | {"values": [2, 5]}}
    for obstacles, mean in (([], 2), ([[(0.5, 0.5), (1, 0.5), (1, 1)]], 3.5)):
        ground = lf.Problem.steiner([(0, 0), (0, 1)], obstacles=obstacles, **given).ground
        lengths = ground.lengths([(0, 0), (0, 0)], [(1, 1), (0, 1)])
        assert lengths == pytest.approx([mean * 2**0.5, 5])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"values": [0]}, "weight is below"),
        ({"values": [np.inf]}, "the cells' weights"),
        ({"values": [1, 2]}, "three points and a weight"),
        ({"cells": [(0, 1, 3)]}, "does not exist"),
        ({"points": [(0, 0), (1, 0), (2, 0)]}, "no area"),
    ],
)
def test_bad_triangles_are_named(change, cause):
    weight = {"points": [(0, 0), (1, 0), (0, 1)], "cells": [(0, 1, 2)], "values": [2]}
    with pytest.raises(lf.InputError, match=cause):
        lf.Problem.steiner([(0, 0), (1, 0)], weight=weight | change)


def test_regions_need_a_weight_that_polygons_can_hold():
    regions = [{"polygon": ENDS, "weight": 7}]
    ground = lf.Problem.steiner(ENDS, weight=weighted("rings"), regions=regions).ground
    assert ground.weight_at(np.mean(ENDS, axis=0)) == 7
    with pytest.raises(lf.InputError, match="with regions or streets the limit is 200"):
        lf.Problem.steiner(ENDS, weight=weighted("cells"), regions=regions)


def test_a_network_on_triangles_is_proven(tmp_path):
    problem = lf.Problem.steiner(ENDS, weight=weighted("cells", bent=True))
    lf.solve(problem, gap=0.03).save(tmp_path := MPI.COMM_WORLD.bcast(tmp_path), plot=False)
    assert verify(tmp_path).gap <= 0.03
    assert fingerprint(lf.load(tmp_path).problem) == fingerprint(problem)
