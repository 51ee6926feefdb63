"""Gradients against closed forms, and against central differences of problems solved anew."""

import math
from dataclasses import replace

import numpy as np
import pytest

import liftedfem as lf
from liftedfem.model.units import UnitProblem
from liftedfem.network.stage import Networks
from liftedfem.runtime.control import Control

SOURCES, SINKS = [(0.1, 0.2, 4), (0.3, 1.9, 1.5)], [(2.9, 0.4, 2.2), (3, 1.5, 3), (2.4, 2.2, 0.3)]
STRIP = [(1, -5), (1.9, -5), (1.6, 6), (1.2, 6)]
PLAN = {"points": [(0, 0), (2, 0.3), (3.5, 0.1), (2.2, 2), (0, 1.7)]}
PLAN["edges"] = [(0, 1, 3), (2, 1), (1, 3), (4, 3), (0, 4)]


def solved(problem, start=None):
    """A result without a bound, which a gradient does not need."""
    networks = Networks(UnitProblem(problem), Control())
    if start is not None:
        networks.start_from(start)
    networks.search()
    figures = {"cost": networks.cost, "lower_bound": 0.0, "bound_method": "transport"}
    return lf.Result(problem=problem, network=networks.best(), status="stalled", **figures)


@pytest.mark.parametrize(
    ("cost", "site"),
    [
        (lf.Branched(0.5), {}),
        (lf.UrbanPlanning(3, 1.1), {}),
        (lf.Concave(math.log1p), {"regions": [{"polygon": STRIP, "weight": 2.5}]}),
        (lf.Branched(0.3), {"obstacles": [[(1, 0.1), (2, 0.2), (1.4, 1.4)]]}),
        (lf.Branched(0.6), {"streets": PLAN}),
        (lf.Branched(0.6), {"streets": PLAN | {"existing": [(2, 9)]}}),
        (lf.Branched(0.6), {"streets": PLAN, "regions": [{"polygon": STRIP, "weight": 0.5}]}),
        (lf.Branched(0.5), {"streets": PLAN, "revenues": [None, 50, 0.01]}),
        (lf.Branched(0.5), {"supply": "capacity"}),
    ],
)
def test_the_gradient_is_that_of_the_optimal_cost(cost, site):
    rows, random = np.array(SOURCES + SINKS), np.random.default_rng(3)
    spare = bool({"revenues", "supply"} & site.keys())
    rows[0, 2] += 0.4 * spare
    result = solved(lf.Problem(rows[:2], rows[2:], cost, **site))
    for columns in ([1, 1, 0], [0, 0, 1]):
        change = random.normal(size=rows.shape) * columns
        if not spare:
            change[0, 2] = change[2:, 2].sum() - change[1, 2]
        ahead, behind = (
            solved(lf.Problem(moved[:2], moved[2:], cost, **site), result.network).cost
            for moved in (rows + 1e-4 * change, rows - 1e-4 * change)
        )
        expected = (ahead - behind) / 2e-4
        assert (result.gradient() * change).sum() == pytest.approx(expected, rel=1e-5, abs=1e-6)


def test_a_lone_source_leaves_each_sink_its_marginal_cost():
    result = solved(lf.examples.one_to_two())
    marginal = 0.5 * 0.5 + 0.5 / math.sqrt(0.5) * math.sqrt(0.5)
    expected = [(0, 1, 0), (-0.5, -0.5, marginal), (0.5, -0.5, marginal)]
    assert result.gradient() == pytest.approx(np.array(expected), abs=1e-7)


def test_a_full_pipe_has_no_derivative_in_the_masses_beyond_it(caplog):
    catalogue = lf.Catalogue([1, 5], [1, 1.5])
    result = solved(lf.Problem((0, 0), [(-1, 0.1, 1), (2, 0, 3)], catalogue))
    rows = result.gradient()
    assert np.array_equal(rows[:, 2], [0, np.nan, 0], equal_nan=True)
    assert rows[2, :2] == pytest.approx([1.5, 0])
    assert "the sink at (-1, 0.1)" in caplog.text


def test_a_border_is_a_kink_unless_its_far_side_is_forbidden():
    half = [(1, -9), (9, -9), (9, 9), (1, 9)]
    ends = (0, 0), [(1, 0, 1)], lf.Steiner()
    rows = solved(lf.Problem(*ends, regions=[{"polygon": half, "weight": 2}])).gradient()
    assert rows == pytest.approx(np.array([(-1, 0, 0), (np.nan, 0, 0)]), nan_ok=True, abs=1e-7)
    rows = solved(lf.Problem(*ends, obstacles=[half])).gradient()
    assert rows[1] == pytest.approx([1, 0, 0], abs=1e-7)


def test_along_streets_far_from_the_origin_also_once_stored(tmp_path):
    """The sinks: beside a street, beyond its end, and two that share a foot."""
    shift = np.array([5e5, 5e6, 0])
    plan = {"points": np.array([(0, 0), (100, 0)]) + shift[:2], "edges": [(0, 1)]}
    sinks = np.array([(20, 5, 7), (103, 4, 1), (60, 5, 4), (60, -5, 4)]) + shift
    result = solved(lf.Problem(shift[:2], sinks, lf.Branched(0.5), streets=plan))
    result.save(tmp_path, plot=False)
    expected = [(np.nan, np.nan), (4 - 3, math.sqrt(7)), (0.6, 0.8), (np.nan, 2), (np.nan, -2)]
    for rows in (result.gradient(), lf.load(tmp_path).gradient()):
        assert rows[:, :2] == pytest.approx(np.array(expected), nan_ok=True, abs=1e-6)
        assert rows[2, 2] == pytest.approx(20 / 8 + 40 / 6 + 45 / 2)


def test_lines_have_no_gradient_and_an_empty_network_has_zeros():
    with pytest.raises(lf.InputError, match="quantised"):
        replace(solved(lf.examples.one_to_two()), problem=lf.examples.diffuse()).gradient()
    unpaid = lf.Problem([(0, 0, 1)], [(1, 1, 1)], lf.Steiner(), streets=PLAN, revenues=[0.1])
    assert not solved(unpaid).gradient().any()
