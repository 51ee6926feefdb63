"""A catalogue's price of a flow, against the enumeration of all sets of pipes."""

import itertools

import numpy as np
import pytest

import liftedfem as lf
from liftedfem.model.costs import Tabulated

CABLES = lf.Catalogue([5, 2, 7, 4], [18, 15, 20, 19], ["medium", "small", "large", "useless"])
LINE = {"points": [(0, 0), (1, 0)], "edges": [(0, 1)]}


@pytest.mark.parametrize("seed", range(20))
def test_a_flow_costs_the_cheapest_set_that_holds_it(seed):
    random = np.random.default_rng(seed)
    capacities, prices = random.uniform(1, 6, 3), random.uniform(1, 4, 3)
    cost, flows = lf.Catalogue(capacities, prices), random.uniform(0, 12, 40)
    counts = np.array(list(itertools.product(range(13), repeat=3)))
    cheapest = np.where(counts @ capacities >= flows[:, None], counts @ prices, np.inf).min(axis=1)
    assert cost(flows) == pytest.approx(cheapest)
    sizes = cost.sizes(flows)
    assert [prices[rows].sum() for rows in sizes] == pytest.approx(cheapest)
    assert all(capacities[rows].sum() >= flow for rows, flow in zip(sizes, flows, strict=True))
    assert (cost.least_rate(12) * flows <= cheapest).all()
    limits, steps = cost.steps(12)
    assert steps[np.searchsorted(limits, flows)] == pytest.approx(cheapest)


def test_a_street_holds_one_pipe_and_the_plane_any_number():
    along = lf.Problem([(0, 0, 1)], [(1, 0, 1)], CABLES, streets=LINE).cost
    assert along([0, 2, 3, 7, 8]).tolist() == [0, 15, 18, 20, np.inf]
    assert along.sizes([0, 3]) == [[], [0]]
    assert along == CABLES
    beside = lf.Problem([(0, 0, 1)], [(1, 0, 1)], along).cost
    assert (beside(8), beside.sizes(8)) == (35, [[2, 1]])


def test_rounding_in_a_sum_buys_no_larger_pipe():
    assert lf.Catalogue([0.3, 1], [1, 2])([0.1 + 0.2, 0.3001]).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([], []), "1 to 1,000 numbers"),
        (([1, 2], [1]), "2 capacities, 1 prices"),
        (([1, 0], [1, 2]), "capacity of size 2"),
        (([1, 2], [np.nan, 2]), "price of size 1"),
        (([1], ["dear"]), "numbers for the price"),
        (([1], [1], "DN20"), "names must be a list"),
    ],
)
def test_bad_catalogues(arguments, cause):
    with pytest.raises(lf.InputError, match=cause):
        lf.Catalogue(*arguments)


def test_sizes_in_another_unit_than_the_masses_are_refused():
    with pytest.raises(lf.InputError, match="same unit"):
        lf.Problem([(0, 0, 1e9)], [(1, 0, 1e9)], lf.Catalogue([1], [1]))


def test_a_table_that_ends_too_early_points_to_catalogues():
    problem = lf.Problem([(0, 0, 9)], [(1, 0, 9)], Tabulated([2, 7], [15, 20]))
    assert ["catalogue" in note for note in problem.notes] == [True]
    assert not problem.with_cost(Tabulated([2, 9], [15, 20])).notes


def test_revenues_make_sinks_optional_and_the_sources_capacities():
    sinks = [(1, 0, 2), (2, 0, 0), (3, 0, 4), (4, 0, 1), (4, 0, 1)]
    problem = lf.Problem([(0, 0, 3)], sinks, CABLES, revenues=[None, 1, 5, 2, 3])
    terminals = problem.terminals
    assert (terminals.least.tolist(), terminals.most.tolist()) == ([0, 2, 0, 0], [3, 2, 4, 2])
    assert problem.revenues.tolist() == [np.inf, 5, 5]
    assert any("served together" in note for note in problem.notes)
    assert terminals.forgone(np.array([2, -2, 0, 0])) == 10


@pytest.mark.parametrize(
    ("revenues", "cause"),
    [
        ([1], "1 revenues for 2 sinks"),
        ([1, -1], "sink 2 must lie between"),
        (["1", 1], "sink 1 must be a number"),
        ([None, None], "too little capacity"),
    ],
)
def test_bad_revenues(revenues, cause):
    with pytest.raises(lf.InputError, match=cause):
        lf.Problem([(0, 0, 3)], [(1, 0, 2), (2, 0, 2)], CABLES, revenues=revenues)
