"""The transport bound's potential: how it is found, stored and checked."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import liftedfem as lf
from liftedfem.bounds.transport import transport_bounds
from liftedfem.model.statement import statement
from liftedfem.model.units import UnitProblem
from liftedfem.verify import Rejected, verify
from liftedfem.verify.kinds import meshless_bound
from liftedfem.verify.kinds.cones import envelope
from liftedfem.verify.problem import read_problem

FIXTURE = Path(__file__).parents[1] / "fixtures" / "transport"
LINEAR = lf.Branched(1)


def rows(count, mass, seed):
    return np.column_stack([np.random.default_rng(seed).random((count, 2)), np.full(count, mass)])


@pytest.fixture
def no_programme(monkeypatch):
    monkeypatch.setattr("scipy.optimize.linprog", None)


@pytest.mark.parametrize(("count", "asked"), [(1, 99), (2, 99), (17, 99), (700, 300), (50, 3)])
@pytest.mark.parametrize("kind", ["rough", "plane", "cone", "line", "repeats", "tiny"])
def test_the_envelope_is_just_below_the_lowest_cone(kind, count, asked):
    random = np.random.default_rng(count)
    apexes, places = random.uniform(-1, 1, (count, 2)), random.uniform(-1, 1, (asked, 2))
    if kind == "line":
        apexes[:, 1], places[:, 1] = 0.3 * apexes[:, 0], 0.3 * places[:, 0]
    elif kind == "repeats":
        apexes, places = apexes.round(), places.round()
    elif kind == "tiny":
        apexes *= 10.0 ** random.uniform(-300, 0, (count, 1))
    heights = {
        "plane": apexes @ [0.6, 0.8],
        "cone": -np.hypot(*(apexes - places[0] / 3).T),
        "line": apexes[:, 0] * 1.09**0.5,
    }.get(kind, random.uniform(-0.1, 0.1, count))
    excess = (cdist(places, apexes) + heights).min(axis=1) - envelope(apexes, heights, places)
    assert 1e-14 < excess.min() <= excess.max() < 1e-13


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
def test_only_a_potential_that_is_not_evident_is_stored(tmp_path, no_programme, sources, version):
    problem = lf.Problem(rows(sources, 8 / sources, 0), rows(8, 1, 1), LINEAR)
    result = lf.solve(problem, time_limit=0 if sources == 1 else None, resolution=4)
    result.save(tmp_path, plot=False)
    stored = json.loads((tmp_path / "result.json").read_text())
    assert (stored["format"], "potential" in stored) == (version, version == 4)
    assert verify(tmp_path).lower_bound == pytest.approx(result.lower_bound)


def test_a_stored_potential_loads_and_saves_and_is_not_trusted(tmp_path, no_programme):
    lf.load(FIXTURE).save(tmp_path / "again", plot=False)
    assert verify(tmp_path / "again").gap == verify(FIXTURE).gap < 1e-9
    stored = json.loads((FIXTURE / "result.json").read_text())
    potential, folder = np.array(stored["potential"]), shutil.copytree(FIXTURE, tmp_path / "bad")
    for changes, cause in [
        ({"potential": (3 * potential).tolist()}, "exceeds the proven"),
        ({"potential": (potential + 1e17).tolist()}, "exceeds the proven"),
        ({"potential": potential[1:].tolist()}, "a number for each sink"),
        ({"potential": ["0"] * len(potential)}, "should be numbers"),
        ({"bound_method": "exact"}, "only `transport`"),
    ]:
        (folder / "result.json").write_text(json.dumps(stored | changes))
        with pytest.raises(Rejected, match=cause):
            verify(folder)
