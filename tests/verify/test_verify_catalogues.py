"""Pipes that come in sizes, and sinks that need not be served."""

from dataclasses import replace

import numpy as np
import pytest
from folders import LINEAR, ROOT, junction, roads, two_lines, write

from liftedfem.verify import Rejected, check_certificate, verify
from liftedfem.verify.costs import read_catalogue
from liftedfem.verify.problem import read_problem

# Unsorted, and the last size is never worth buying.
PIPES = {"kind": "catalogue", "capacities": [5, 2, 1], "prices": [4, 3, 9], "names": list("abc")}


def piped(sizes=((0, 1), (1,)), cost=100.0, far=2):
    """Flows of 7 and 2 over 10 each, which cost 4 + 3 and 3."""
    result = roads([[0, 0, 5 + far]], [[10, 0, 5], [20, 0, far]], [[0, 1, 5 + far], [1, 2, far]])
    result["problem"]["cost"], result["network"]["sizes"] = PIPES, [list(x) for x in sizes]
    return result | {"format": 3, "cost": cost}


def optional(edges=((0, 1, 1),), served=(True, False), forgone=5.0, revenues=(None, 5), **more):
    """Two sinks at the distances 3 and 10. The far one pays only half of its road."""
    edges = [list(edge) for edge in edges]
    sources, sinks = [[0, 0, more.pop("capacity", 2)]], [[3, 0, 1], [-10, 0, 1]]
    result = roads(sources, sinks, edges, LINEAR, lambda m: m, revenues=list(revenues))
    return result | {"format": 3, "served": list(served), "forgone": forgone, "gap": 1} | more


def test_pipes_lie_side_by_side_and_the_least_rate_bounds_them(tmp_path):
    verdict = verify(write(tmp_path, piped()))
    assert verdict.upper_bound == pytest.approx(100, rel=1e-12)
    assert verdict.lower_bound == pytest.approx(4 / 5 * (5 * 10 + 2 * 20), rel=1e-8)


def test_no_pipe_carries_more_than_the_total_at_its_least_rate(tmp_path):
    result = roads([[0, 0, 2]], [[10, 0, 2]], [[0, 1, 2]], PIPES) | {"cost": 30}
    result["network"]["sizes"] = [[1]]
    assert verify(write(tmp_path, result)).lower_bound == pytest.approx(30, rel=1e-10)


def test_a_pipe_holds_a_billionth_more_than_its_capacity(tmp_path):
    verify(write(tmp_path, piped(far=2 + 1e-9)))
    with pytest.raises(Rejected, match="edge 1 is overloaded"):
        verify(write(tmp_path, piped(far=2 + 3e-9)))


def test_a_leak_cannot_relieve_a_pipe(tmp_path):
    result = piped(far=2 + 2.01e-9)
    result["network"]["edges"][1][2] = 2 + 1.99e-9
    with pytest.raises(Rejected, match="edge 1 is overloaded"):
        verify(write(tmp_path, result))


@pytest.mark.parametrize(
    ("sizes", "cost", "cause"),
    [
        (((0,), (1,)), 70, "edge 0 is overloaded: it carries 7, and holds 5"),
        (((0, 1), ()), 70, "edge 1 is overloaded"),
        (((0, 0), (1,)), 100, "not that of the network, 110"),
        (((0, 1),), 70, "a list of pipes for each edge"),
        (((0, 1), (3,)), 100, "not in the catalogue"),
        (((0, 1), (-2,)), 100, "not in the catalogue"),
        (((0, 1), (1.5,)), 100, "not in the catalogue"),
    ],
)
def test_sizes_hold_their_flows_and_are_paid_in_full(tmp_path, sizes, cost, cause):
    with pytest.raises(Rejected, match=cause):
        verify(write(tmp_path, piped(sizes, cost)))


def test_sizes_are_stated_just_where_there_is_a_catalogue(tmp_path):
    result = piped()
    result["problem"]["cost"] = ROOT
    with pytest.raises(Rejected, match="unknown key 'sizes'"):
        verify(write(tmp_path, result))
    result = piped()
    del result["network"]["sizes"]
    with pytest.raises(Rejected, match="'sizes' is missing"):
        verify(write(tmp_path, result))


@pytest.mark.parametrize(
    ("capacities", "prices", "cause"),
    [([1, 2], [1], "two equal lists"), ([1], [-1], "too small"), ([1] * 1001, [1] * 1001, "many")],
)
def test_a_damaged_catalogue(capacities, prices, cause):
    with pytest.raises(Rejected, match=cause):
        read_catalogue(capacities, prices)


def test_a_catalogue_prices_one_pipe_or_a_row_of_them():
    pipes, flows = read_catalogue(PIPES["capacities"], PIPES["prices"]), np.array([1, 2, 3, 5, 11])
    assert pipes(flows).tolist() == [3, 3, 4, 4, 12]
    assert replace(pipes, single=True)(flows).tolist() == [3, 3, 4, 4, np.inf]


def test_theorems_for_concave_costs_are_not_applied_to_others(tmp_path):
    class SolversCatalogue:
        capacities, prices = [1], [1]

    result, arrays = junction()
    with pytest.raises(Rejected, match="prove nothing about catalogues"):
        check_certificate(result["problem"], arrays, cost=SolversCatalogue())
    with pytest.raises(Rejected, match="prove nothing about catalogues"):
        check_certificate(result["problem"] | {"cost": PIPES}, arrays)
    with pytest.raises(Rejected, match="prove nothing about capacities"):
        check_certificate(result["problem"] | {"revenues": [0, 0]}, arrays)
    with pytest.raises(Rejected, match="proves nothing about catalogues"):
        verify(write(tmp_path, piped() | {"bound_method": "exact"}))
    with pytest.raises(Rejected, match="line measures need a concave cost"):
        read_problem(two_lines()[0]["problem"] | {"cost": PIPES})


@pytest.mark.parametrize("capacity", [1, 1.5, 2, 50])
def test_the_bounds_are_for_the_cost_and_the_forgone_revenue(tmp_path, capacity):
    verdict = verify(write(tmp_path, optional(capacity=capacity, lower_bound=8 - 1e-9, gap=1e-9)))
    assert verdict[:2] == pytest.approx((8, 8), rel=1e-10)
    with pytest.raises(Rejected, match="exceeds the proven"):
        verify(write(tmp_path, optional(capacity=capacity, lower_bound=8.001)))


def test_the_gap_counts_the_forgone_revenue(tmp_path):
    result = optional([], (False, False), 9.0, (4, 5), gap=0.1)
    with pytest.raises(Rejected, match=r"the stated gap 0\.1 is below 0\.111"):
        verify(write(tmp_path, result))


def test_to_serve_nobody_is_an_answer(tmp_path):
    result = optional([], (False, False), 7.0, (2, 5), supplied=[0])
    assert verify(write(tmp_path, result))[:2] == pytest.approx((7, 7), rel=1e-10)
    assert verify(tmp_path).upper_bound > 7
    assert verify(write(tmp_path, optional([], (False, False), 0.0, (0, 0))))[:3] == (0, 0, 0)


def test_the_weight_of_the_ground_does_not_raise_a_revenue(tmp_path):
    result, square = (
        optional([], (False, False), 7.0, (2, 5)),
        [[-20, -9], [9, -9], [9, 9], [-20, 9]],
    )
    result["problem"] |= {"domain": square, "regions": [{"polygon": square, "weight": 3}]}
    assert verify(write(tmp_path, result)).lower_bound == pytest.approx(7, rel=1e-10)


BOTH = (0, 1, 1), (0, 2, 1)


@pytest.mark.parametrize(
    ("result", "cause"),
    [
        (optional(served=(True, True), forgone=0), "leaks 1 at its point 2"),
        (optional([(0, 1, 1), (0, 2, 0.5)], (True, True), 0), "leaks 0.5 at its point 2"),
        (optional([(0, 1, 1), (0, 2, 0.5)]), "leaks 0.5 at its point 2"),
        (optional(BOTH, (True, True), 0, capacity=1.5), "more than its capacity"),
        (optional(forgone=4.999999995), "`forgone` is not"),
        (optional(forgone=6), "`forgone` is not"),
        (optional([], (False, False)), "must be served"),
        (optional(served=(True,)), "a truth value for each sink"),
        (optional() | {"served": 1}, "a truth value for each sink"),
        (piped() | {"network": piped()["network"] | {"sizes": 1}}, "a list of pipes"),
        (optional(served=(1, 0)), "a truth value for each sink"),
        (optional(revenues=(None, -1), forgone=-1), "a revenue is negative"),
        (optional(revenues=(5,)), "one revenue per sink"),
        (optional(revenues=(None, "5")), "should be numbers"),
        (optional(capacity=0.9), "do not balance"),
        (optional(supplied=[2]), "`supplied` is not"),
        (piped() | {"served": [True, False]}, "no sink has a revenue"),
        (piped() | {"forgone": 1}, "`forgone` is not"),
    ],
)
def test_a_sink_is_served_wholly_or_its_revenue_is_forgone(tmp_path, result, cause):
    with pytest.raises(Rejected, match=cause):
        verify(write(tmp_path, result))


def test_no_pipe_is_so_small_that_its_loads_underflow():
    tiny = {"kind": "catalogue", "capacities": [1e-101, 9], "prices": [1e-101, 9]}
    with pytest.raises(Rejected, match="a pipe holds less than"):
        read_problem(piped()["problem"] | {"cost": tiny})


def street(flows, cost, sizes=None, mass=None, existing=2):
    """One street of the stated length 10, with a pipe in it, and a network edge for each flow."""
    plan = {"points": [[0, 0], [1, 0]], "edges": [[0, 1, 10]], "existing": [[0, existing]]}
    mass, edges = mass or sum(flows), [[0, 1, flow] for flow in flows]
    result = roads([[0, 0, mass]], [[1, 0, mass]], edges, PIPES if sizes else ROOT, streets=plan)
    result["network"] |= {"streets": [0] * len(flows)} | ({"sizes": sizes} if sizes else {})
    return result | {"format": 3, "cost": cost}


@pytest.mark.parametrize(
    "result",
    [street([2 + 1e-9], 0), street([4], 20), street([2 + 1e-9], 0, [[]]), street([4], 40, [[0]])],
)
def test_an_existing_pipe_is_free_and_beyond_it_the_whole_flow_pays(tmp_path, result):
    assert verify(write(tmp_path, result))[:2] == pytest.approx((0, result["cost"]))


@pytest.mark.parametrize(
    ("result", "cause"),
    [
        (street([2 + 3e-9], 0), "not that of the network"),
        (street([2 + 1.999e-9], 0, mass=2 + 2.001e-9), "an existing pipe is overloaded"),
        (street([2 + 3e-9], 0, [[]]), "edge 0 is overloaded"),
        (street([4], 30, [[1]]), "edge 0 is overloaded"),
        (street([7], 70, [[0, 1]]), "more than one pipe"),
        (street([2, 2], 0), "use one street"),
        (street([2], 0) | {"bound_method": "exact"}, "proves nothing about streets"),
    ],
)
def test_a_street_holds_one_pipe(tmp_path, result, cause):
    with pytest.raises(Rejected, match=cause):
        verify(write(tmp_path, result))


def test_streets_are_the_whole_ground():
    with pytest.raises(Rejected, match="on streets has no"):
        read_problem(street([2], 0)["problem"] | {"obstacles": [[[0, 1], [1, 1], [0, 2]]]})


def test_a_certificate_for_streets_proves_nothing_in_the_plane():
    names = "points", "cells", "reverse", "order", "places", "starts", "breaks", "values"
    with pytest.raises(Rejected, match="cannot have a certificate of streets"):
        check_certificate(piped()["problem"], dict.fromkeys(names) | {"kind": "streets"})
