"""Networks and certificates along streets, on a triangle whose optimum is known."""

import numpy as np
import pytest
from folders import ROOT, read, write
from scipy.optimize import linprog

from liftedfem.verify import Rejected, check_certificate, verify
from liftedfem.verify.costs import FIT
from liftedfem.verify.problem import read_problem
from liftedfem.verify.streets import bound, plan
from liftedfem.verify.streets.excess import Tariff

POINTS = [[0, 0], [3, 0], [3, 1], [1, 0], [5, 1]]
PIPES = {"kind": "catalogue", "capacities": [16, 4, 25], "prices": [4, 2, 5]}


def triangle(cost=ROOT):
    """The way 0, 3, 1, 2 and the dead end to 4 cost 3·5 + 1·4 + 2·2, under both costs."""
    streets = [[0, 3, 1], [1, 3, 2], [0, 2, 10], [1, 2, 1], [2, 4, 2]]
    result = {
        "format": 3,
        "problem": {
            "cost": cost,
            "sources": [[0, 0, 25]],
            "sinks": [[3, 0, 9], [3, 1, 12], [5, 1, 4]],
            "streets": {"points": list(POINTS), "edges": streets},
        },
        "network": {
            "points": [POINTS[k] for k in (0, 1, 2, 4, 3)],
            "edges": [[0, 4, 25], [4, 1, 25], [1, 2, 16], [2, 3, 4]],
            "streets": [0, 1, 3, 4],
        },
        "cost": 23,
        "lower_bound": 23,
        "bound_method": "calibration",
    }
    if cost is PIPES:
        result["network"]["sizes"] = [[2], [2], [0], [1]]
    return result, {
        "kind": "streets",
        "format": 3,
        "reverse": np.array(False),
        "points": np.array(POINTS[:3], float),
        "cells": np.array([[0, 1], [0, 2], [1, 2]]),
        "order": np.array([0, 1]),
        "places": np.array([-1, 0, 1, 1]),
        "starts": np.array([0, 1, 2, 4]),
        "breaks": np.array([0, 0, 0, 1]),
        "values": np.array([0, 0.6, 0.6, 0.85]),
    }


def proven(result, arrays):
    return check_certificate(result["problem"], arrays)


@pytest.mark.parametrize("cost", [ROOT, PIPES])
@pytest.mark.parametrize("named", [True, False])
def test_the_optimum_is_confirmed(tmp_path, cost, named):
    result, arrays = triangle(cost)
    if not named:
        del result["network"]["streets"]
    verdict = verify(write(tmp_path, result, arrays))
    assert 23 * (1 - 1e-11) < verdict.lower_bound < 23 < verdict.upper_bound < 23 * (1 + 1e-11)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"edges": [[0, 1, 25], [1, 2, 16], [2, 3, 4]], "streets": None}, "edge 0 is no street"),
        ({"edges": [[0, 1, 25], [1, 2, 16], [2, 3, 4]], "streets": [0, 3, 4]}, "not the street 0"),
        ({"points": [*triangle()[0]["network"]["points"][:4], [1, 1e-12]]}, "not the street 0"),
        ({"streets": [0, 1, 3]}, "one street per edge"),
        ({"streets": [0, 1, 3, 5]}, "whole numbers from 0 to 4"),
        ({"streets": [0, 1, 3, -1]}, "whole numbers from 0 to 4"),
        ({"streets": [0, 1, 3, 3.5]}, "whole numbers from 0 to 4"),
    ],
)
def test_an_edge_that_is_no_street_is_rejected(tmp_path, change, cause):
    result, arrays = triangle()
    result["network"] |= change
    with pytest.raises(Rejected, match=cause):
        verify(write(tmp_path, result, arrays))


def test_a_street_is_charged_in_full_and_not_by_its_distance(tmp_path):
    result, arrays = triangle()
    result["network"] |= {"edges": [[0, 2, 25], [2, 1, 9], [2, 3, 4]], "streets": [2, 3, 4]}
    assert verify(write(tmp_path, result | {"cost": 57}, arrays)).upper_bound == pytest.approx(57)
    with pytest.raises(Rejected, match="stated cost"):
        verify(write(tmp_path, result | {"cost": 5 * 10**0.5 + 7}, arrays))


def test_of_two_parallel_streets_the_named_one_is_charged(tmp_path):
    result, arrays = triangle()
    result["problem"]["streets"]["edges"].append([2, 1, 1.5])
    result["network"]["streets"][2] = 5
    with pytest.raises(Rejected, match="not that of the network, 25"):
        verify(write(tmp_path, result, arrays))


@pytest.mark.parametrize("ends", [[3, 5], [5, 3]])
def test_a_street_between_two_nodes_in_one_place_may_run_either_way(tmp_path, ends):
    result, arrays = triangle()
    streets, network = result["problem"]["streets"], result["network"]
    streets["points"].append(POINTS[3])
    streets["edges"][1] = [1, 5, 2]
    streets["edges"].append([*ends, 0])
    network["points"].append(POINTS[3])
    network["edges"][1:2] = [[4, 5, 25], [5, 1, 25]]
    network["streets"].insert(1, 5)
    assert verify(write(tmp_path, result, arrays)).gap < 1e-10


def test_an_overloaded_pipe_is_rejected(tmp_path):
    result, arrays = triangle(PIPES)
    result["network"]["sizes"][0] = [0]
    with pytest.raises(Rejected, match="edge 0 is overloaded"):
        verify(write(tmp_path, result | {"cost": 22, "lower_bound": 22}, arrays))


@pytest.mark.parametrize(("cost", "cause"), [(ROOT, "stated cost"), (PIPES, "overloaded")])
def test_an_existing_pipe_is_free_only_up_to_its_capacity(tmp_path, cost, cause):
    result, arrays = triangle(cost)
    result |= {"cost": 19, "lower_bound": 19 - 1e-9}
    result["network"].get("sizes", [0] * 4)[3] = []
    result["problem"]["streets"]["existing"] = [[4, 4]]
    assert verify(write(tmp_path, result, arrays)).lower_bound == pytest.approx(19)
    result["problem"]["streets"]["existing"] = [[4, 4 * (1 - 2 * FIT)]]
    with pytest.raises(Rejected, match=cause):
        verify(write(tmp_path, result, arrays))


def test_inflated_potentials_prove_no_more(tmp_path):
    result, arrays = triangle()
    arrays["values"] *= 1.5
    # Their worth is 28.5, and the excesses are 7.5 and 2.
    assert proven(result, arrays) == pytest.approx(4 + 28.5 - 7.5 - 2)
    with pytest.raises(Rejected, match="exceeds the proven 23 "):
        verify(write(tmp_path, result | {"lower_bound": 23.001, "gap": 0}, arrays))


def test_an_excess_on_a_single_edge_is_taken_off(tmp_path):
    result, arrays = triangle()
    # The first sink earns nothing at node 2, where its potential now differs by 1 from that at 1.
    arrays["values"][2] = 1.6
    assert read(result["problem"], arrays).tightness(slice(None)) == pytest.approx(
        [0, 0, 8], abs=1e-9
    )
    arrays["values"][2] = -0.4
    assert proven(result, arrays) == pytest.approx(23 - 6)
    with pytest.raises(Rejected, match=r"of which 6\S* at cell 2"):
        verify(write(tmp_path, result, arrays))


def test_a_potential_at_the_source_is_paid_for():
    result, arrays = triangle()
    arrays["values"] += 7
    assert proven(result, arrays) == pytest.approx(23, rel=1e-7)


def test_an_optional_sink_is_worth_no_more_than_its_revenue():
    result, arrays = triangle()
    result["problem"] |= {"revenues": [2, None, None, 0.5], "supply": "capacity"}
    result["problem"]["sinks"].append([7, 7, 1])
    result["problem"]["sources"][0][2] = 26
    result["problem"]["streets"]["points"].append([7, 7])
    arrays |= {"order": np.array([1, 0]), "places": np.array([-1, 0, 1, 1, -1])}
    assert proven(result, arrays) == pytest.approx(2 + 13.6 + 4 + 0.5)


def test_the_shares_hold_the_dead_ends():
    result, arrays = triangle()
    shares, excess = read(result["problem"], arrays).shares()
    assert (*shares, excess) == pytest.approx([0, 5.4, 10.2, 7.4, 0], abs=1e-9)


def test_a_reduction_that_the_streets_do_not_allow_is_rejected():
    result, arrays = triangle()
    without_an_edge = arrays | {"cells": arrays["cells"][[0, 2]]}
    with pytest.raises(Rejected, match="not what the streets reduce to"):
        proven(result, without_an_edge)
    # With this street, the way to the last sink is no dead end.
    result["problem"]["streets"]["edges"].append([0, 4, 1])
    with pytest.raises(Rejected, match="not what the streets reduce to"):
        proven(result, arrays)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"reverse": 0}, "truth value"),
        ({"reverse": [False]}, "truth value"),
        ({"points": POINTS[1:4]}, "not what the streets reduce to"),
        ({"order": [0, 0]}, "no permutation"),
        ({"starts": [0, 2, 4]}, "a column for each node"),
        ({"values": [0, 0.6, 0.6]}, "a column for each node"),
        ({"starts": [0, 2, 2, 4]}, "do not follow"),
        ({"starts": [0, 1, 2, 3]}, "do not follow"),
        ({"starts": [1, 2, 3, 4]}, "do not follow"),
        ({"breaks": [0, 0, 0, 2]}, "no place"),
        ({"breaks": [0, 0, -1, 0]}, "no place"),
        ({"breaks": [0, 0, 0, 0]}, "do not rise"),
        ({"breaks": [0, 1, 0, 1]}, "do not rise"),
        ({"places": [-1, 1, 0, 0]}, "`places`"),
        ({"flux": np.zeros(3)}, "flux does not fit"),
        ({"values": [0, 0.6, np.nan, 1]}, "finite"),
    ],
)
def test_damaged_arrays_are_rejected(change, cause):
    result, arrays = triangle()
    with pytest.raises(Rejected, match=cause):
        proven(result, arrays | {key: np.array(value) for key, value in change.items()})


def test_potentials_that_overflow_are_rejected():
    result, arrays = triangle()
    for row in result["problem"]["sources"] + result["problem"]["sinks"]:
        row[2] *= 1e20
    with pytest.raises(Rejected, match="too large"):
        proven(result, arrays | {"values": arrays["values"] * 1e300})


def test_capacities_cannot_be_reversed():
    result, arrays = triangle()
    result["problem"] |= {"supply": "capacity", "sources": [[0, 0, 25], [1, 0, 25]]}
    with pytest.raises(Rejected, match="only exact masses"):
        proven(result, arrays | {"reverse": np.array(True)})


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"lengths": []}, "unknown key"),
        ({"edges": [[0, 1]]}, "3 columns"),
        ({"edges": [[0, 5, 1]]}, "ends should be whole numbers"),
        ({"edges": [[0, 1, -1e-300]]}, "negative length"),
        ({"edges": [[0, 1, 1]]}, "no source can reach"),
        ({"existing": [[5, 1]]}, "streets should be whole numbers"),
        ({"existing": [[1, 1], [1, 2]]}, "two existing pipes"),
        ({"existing": [[1, -1]]}, "negative capacity"),
        ({"points": [*POINTS[:4], [5, 2]]}, "terminal 3 is no point"),
    ],
)
def test_damaged_streets_are_rejected(change, cause):
    result, arrays = triangle()
    result["problem"]["streets"] |= change
    with pytest.raises(Rejected, match=cause):
        proven(result, arrays)


def test_a_dead_end_that_no_size_holds_is_rejected():
    result, arrays = triangle(PIPES | {"capacities": [1, 2, 3]})
    with pytest.raises(Rejected, match="no size of pipe"):
        proven(result, arrays)


def test_the_work_is_limited(monkeypatch):
    monkeypatch.setattr(bound, "MIN_GROUPS", 1)
    monkeypatch.setattr(bound, "MAX_GROUPS_PER_VALUE", 2)
    with pytest.raises(Rejected, match="too many groups"):
        proven(*triangle())
    monkeypatch.setattr(plan, "MAX_STREETS", 4)
    with pytest.raises(Rejected, match="too many streets"):
        proven(*triangle())


@pytest.mark.parametrize("seed", range(10))
def test_the_excess_over_steps_is_that_of_linear_programmes(seed):
    random = np.random.default_rng(seed)
    masses, slopes = random.uniform(1, 9, (1, 5)), -np.sort(-random.random((1, 5)))
    length, existing = random.random(1) * 2, random.random(1) * 12
    tariff = Tariff(read_problem(triangle(PIPES)[0]["problem"]), 0.0)
    offers = [(existing[0], 0), *zip(PIPES["capacities"], PIPES["prices"], strict=True)]
    loads = {"A_ub": np.ones((1, 5)), "bounds": [(0, mass) for mass in masses[0]]}
    most = existing + 20 * random.random()
    gains = [-linprog(-slopes[0], b_ub=min(q, *most), **loads).fun - length * c for q, c in offers]
    assert tariff.excess(length, existing, masses, slopes, most) == pytest.approx(max(gains))
