"""The transport bound's potential: how it is found, and when it is stored."""

import json

import numpy as np
import pytest

import liftedfem as lf
from liftedfem.bounds.transport import transport_bounds
from liftedfem.model.statement import statement
from liftedfem.model.units import UnitProblem
from liftedfem.verify import verify
from liftedfem.verify.kinds import meshless_bound
from liftedfem.verify.problem import read_problem

LINEAR = lf.Branched(1)


def rows(count, mass, seed):
    return np.column_stack([np.random.default_rng(seed).random((count, 2)), np.full(count, mass)])


@pytest.mark.parametrize("seed", range(12))
def test_with_capacities_and_revenues_it_is_the_linear_programmes_value(seed):
    random = np.random.default_rng(seed)
    sources, sinks = rows(random.integers(1, 9), 0, seed), rows(20, 1, 100 + seed)
    sources[:, 2] = random.uniform(1, 2, len(sources)) * (6 if seed % 2 else 20) / len(sources)
    revenues = [None] * 5 + random.exponential(0.4, 15).tolist() if seed % 4 else None
    heavy = [{"polygon": [(-9, -9), (9, -9), (9, 9), (-9, 9)], "weight": 0.5}] * (seed % 3 == 0)
    problem = lf.Problem(
        sources, sinks, LINEAR, supply="capacity", revenues=revenues, regions=heavy
    )
    unit, measure = UnitProblem(problem), read_problem(statement(problem), LINEAR)
    [(bound, potential)] = transport_bounds(unit)
    expected = meshless_bound(measure, "transport")
    assert expected * (1 - 1e-7) < bound * unit.cost_scale <= expected * (1 + 1e-10)
    assert bound * unit.cost_scale <= meshless_bound(measure, "transport", potential)


def test_a_stop_leaves_the_bound_of_the_clusters_which_is_close():
    unit = UnitProblem(lf.Problem(rows(5, 700, 0), rows(3000, 1, 1), LINEAR, supply="capacity"))
    [(coarse, _)] = transport_bounds(unit, lambda: True)
    exact = list(transport_bounds(unit))[-1][0]
    assert 0.999 * exact < coarse < exact


@pytest.mark.parametrize(("sources", "version"), [(1, 1), (4, 4)])
def test_only_a_potential_that_is_not_evident_is_stored(tmp_path, monkeypatch, sources, version):
    monkeypatch.setattr("scipy.optimize.linprog", None)
    problem = lf.Problem(rows(sources, 8 / sources, 0), rows(8, 1, 1), LINEAR)
    result = lf.solve(problem, resolution=4)
    result.save(tmp_path, plot=False)
    stored = json.loads((tmp_path / "result.json").read_text())
    assert (stored["format"], "potential" in stored) == (version, version == 4)
    assert verify(tmp_path).lower_bound == pytest.approx(result.lower_bound)
