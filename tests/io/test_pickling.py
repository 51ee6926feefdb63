"""Results that pass between processes, and their copies."""

import copy
import math
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from samples import SINKS, SOURCES, junction

import liftedfem as lf
from liftedfem.verify import verify


def solved(problem):
    return lf.solve(problem, resolution=8, gap=0.05)


def test_a_process_pool_returns_whole_results(tmp_path):
    problems = [lf.Problem(SOURCES, SINKS, cost) for cost in (lf.Branched(0.5), lf.Branched(1))]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        results = list(pool.map(solved, problems))
    assert [result.cost for result in results] == pytest.approx([1.5, math.sqrt(1.25)])
    result = pickle.loads(pickle.dumps(results[0]))
    assert np.ptp(result.lifted.image().x.array) == pytest.approx(1, abs=0.05)
    result.save(tmp_path, plot=False)
    assert verify(tmp_path).lower_bound == pytest.approx(results[0].lower_bound)
    assert lf.load(tmp_path).lifted.energy == results[0].lifted.energy

    twin = copy.deepcopy(result)
    twin.network.points[:] = 0
    assert (twin.lifted.energy, result.network.points[0, 1]) == (result.lifted.energy, 1)


def test_a_local_function_travels_as_a_table_and_is_copied_as_it_is():
    result = junction(lf.Concave(lambda mass: mass**0.5))
    arrived = pickle.loads(pickle.dumps(result))
    assert arrived.network.cost(arrived.problem.cost) == pytest.approx(1.5, rel=1e-14)
    for twin in (copy.copy(result), copy.deepcopy(result)):
        assert twin.problem.cost.function is result.problem.cost.function


def test_a_mesh_and_its_weight_travel_as_polygons():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    weight = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    weight.x.array[:] = 3
    result = junction()
    result.problem = lf.Problem(SOURCES, SINKS, lf.Branched(0.5), weight=weight)
    for twin in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        moved = twin.problem.with_points([(0.1, 0.1, 1)], [(0.4, 0.5, 1)])
        assert moved.ground.lengths(*moved.points) == pytest.approx(1.5)


def test_a_nan_is_no_result():
    with pytest.raises(ValueError, match="not finite"):
        lf.Result(**vars(junction()) | {"lower_bound": math.nan})
