"""Sources that give at most their mass, against an enumeration of shares and topologies."""

import itertools
import json

import numpy as np
import pytest
from enumeration import optimum
from searching import round_flow, search

import liftedfem as lf
from liftedfem.model.units import UnitProblem
from liftedfem.network.tidying import to_user
from liftedfem.network.validation import checked

COSTS = [lf.Branched(0.3), lf.Branched(0.8), lf.Steiner(), lf.UrbanPlanning(3, 0.4), lf.Branched(1)]


def subset_sums(values):
    return np.array(list(itertools.product([0, 1], repeat=len(values)))) @ values


def enumerated(problem):
    """The optimum. In each part of some optimal forest, all sources but one are idle or used up."""
    limits, demands = problem.sources[:, 2], problem.sinks[:, 2]
    choices = []
    for k, limit in enumerate(limits):
        rest = subset_sums(demands)[:, None] - subset_sums(np.delete(limits, k))
        choices.append(np.unique(rest.clip(0, limit)))
    costs = []
    for shares in itertools.product(*choices):
        if sum(shares) == demands.sum():
            masses = np.append(shares, -demands)
            costs.append(optimum(problem.points[masses != 0], masses[masses != 0], problem.cost))
    return min(costs)


def found(problem):
    """The search's network, once it is seen to respect the capacities."""
    unit = UnitProblem(problem)
    network = to_user(unit, search(unit, [], np.empty((0, 2)), lambda: False)[0])
    return checked(problem, network.points, np.column_stack([network.edges, network.masses]))


def drawn(seed, sources, sinks):
    random = np.random.default_rng([seed, sources])
    demands = random.integers(1, 6, sinks)
    limits = np.ceil(random.uniform(1.05, 2, sources) * demands.sum() / sources)
    rows = np.column_stack([random.random((sources + sinks, 2)), np.append(limits, demands)])
    return lf.Problem(rows[:sources], rows[sources:], COSTS[seed % len(COSTS)], supply="capacity")


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("sources", "sinks"), [(1, 3), (2, 3), (3, 2), (4, 1)])
def test_the_best_shares_and_topology_are_found(sources, sinks, seed):
    problem = drawn(seed, sources, sinks)
    network = found(problem)
    assert network.cost(problem.cost) == pytest.approx(enumerated(problem), rel=1e-8)
    assert (network.masses == network.masses.round()).all()


def test_under_a_linear_cost_unlimited_sources_serve_their_nearest_sinks():
    random = np.random.default_rng(0)
    sources, sinks = random.random((4, 2)), random.random((20, 3))
    rows = np.column_stack([sources, np.full(4, 1e20)])
    problem = lf.Problem(rows, sinks, lf.Branched(1), supply="capacity")
    nearest = np.linalg.norm(sinks[:, None, :2] - sources, axis=2).min(axis=1)
    assert found(problem).cost(problem.cost) == pytest.approx(nearest @ sinks[:, 2], rel=1e-9)


@pytest.mark.parametrize("surplus", [0, 1e-12, 1.5e-12, 3e-12, 1e-9])
def test_a_surplus_as_small_as_rounding_does_not_leak(surplus):
    rows = np.column_stack([np.random.default_rng(0).random((8, 2)), np.ones(8)])
    rows[:6, 2] *= (1 + surplus) / 3
    network = found(lf.Problem(rows[:6], rows[6:], COSTS[0], supply="capacity"))
    assert network.outflow[6:8] == pytest.approx(-1, abs=2e-12)


def near_and_far():
    sources = [(1, 0, 2), (-3, 0, 9), (0, 7, 9)]
    return lf.Problem(sources, [(0, 0, 3)], lf.Branched(1), supply="capacity")


def test_the_result_says_what_each_source_gave(tmp_path):
    result = lf.solve(near_and_far(), gap=1)
    assert result.cost == pytest.approx(5)
    assert result.supplied.tolist() == [2, 1, 0]
    assert "supplied     2, 1, 0" in repr(result)
    result.save(tmp_path, plot=False)
    assert json.loads((tmp_path / "result.json").read_text())["supplied"] == [2, 1, 0]
    assert lf.load(tmp_path).supplied.tolist() == [2, 1, 0]


def test_a_rounded_flow_keeps_its_sources_and_uses_up_the_cheaper_one():
    unit = UnitProblem(near_and_far())
    network = round_flow(unit, unit.points[[(0, 3), (2, 3)]], np.array([1, 2]) / 3)
    assert to_user(unit, network).outflow[:4].tolist() == [2, 0, 1, -3]


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ([(0, 3, 3)], "source 0 gives 3, but its capacity is 2"),
        ([(1, 3, 4), (3, 2, 1)], "leaks at point 2"),
        ([(1, 3, 2)], "leaks at point 3"),
    ],
)
def test_a_design_may_not_overdraw_or_feed_a_source_or_starve_a_sink(edges, message):
    with pytest.raises(lf.InputError, match=message):
        checked(near_and_far(), near_and_far().points, edges)
