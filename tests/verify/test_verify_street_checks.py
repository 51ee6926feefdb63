"""Each check along streets, on a triangle with a dead end whose optimum is known."""

from fractions import Fraction

import numpy as np
import pytest
from folders import LINEAR, read, roads, write

from liftedfem.verify import Rejected, check_certificate, verify

POINTS = [[0, 0], [1, 0], [0, 1], [0, 3]]
EDGES = [[0, 1, 1], [0, 2, 1], [1, 2, 1], [2, 3, 2]]


def town(cost=LINEAR, more=None, **streets):
    """Three sinks of mass 1 at the distances 1, 1 and 3, and the potentials that prove 5."""
    sinks, plan = [[*point, 1] for point in POINTS[1:]], {"points": POINTS, "edges": EDGES}
    edges = [[0, 1, 1], [0, 2, 2], [2, 3, 1]]
    result = roads([[0, 0, 3]], sinks, edges, cost, np.abs, streets=plan | streets, **more or {})
    result["network"]["streets"] = [0, 1, 3]
    arrays = {"kind": "streets", "reverse": False, "points": POINTS[:3]}
    arrays |= {"cells": [edge[:2] for edge in EDGES[:3]], "order": [0, 1], "places": [-1, 0, 1, 1]}
    arrays |= {"starts": [0, 1, 2, 4], "breaks": [0, 0, 0, 1], "values": [0.0, 1, 1, 1]}
    return result | {"format": 3, "lower_bound": 5, "bound_method": "calibration"}, arrays


def test_the_bound_is_sharp_and_rounded_down(tmp_path):
    assert 5 - 1e-11 < verify(write(tmp_path, *town())).lower_bound < 5 - 1e-14


def test_no_rounding_lifts_the_bound_over_the_optimum():
    for lengths in np.random.default_rng(0).uniform(1, 2, (20, 2)):
        a, b = lengths.tolist()
        result, arrays = town(edges=[[0, 1, a], [0, 2, a], [1, 2, 1], [2, 3, b]])
        bound = check_certificate(result["problem"], arrays | {"values": [0, a, a, a]})
        assert bound <= 3 * Fraction(a) + Fraction(b)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"values": [0, 1.1, 1.1, 1.1]}, "exceeds the proven"),
        ({"values": [0, 1, 1, 1.01]}, "exceeds the proven"),
        ({"values": [1, 2, 2, 2], "flux": [0]}, "flux does not fit"),
        ({"values": [0, 1, 1]}, "a value for each break"),
        ({"breaks": [[0, 0, 0, 1]], "values": [[0, 1, 1, 1]]}, "a value for each break"),
        ({"starts": [0, 1, 4]}, "a column for each node"),
        ({"starts": [1, 2, 3, 4]}, "do not follow"),
        ({"starts": [0, 1, 2, 3]}, "do not follow"),
        ({"starts": [0, 1, 1, 4]}, "do not follow"),
        ({"breaks": [0, 0, 0, 2]}, "no place in the order"),
        ({"breaks": [0, 0, 0, -1]}, "no place in the order"),
        ({"breaks": [0, 0, 0, 0]}, "do not rise from 0"),
        ({"breaks": [0, 1, 0, 1]}, "do not rise from 0"),
        ({"order": [0, 0]}, "no permutation"),
        ({"places": [-1, 1, 0, 0]}, "`places` is not"),
        ({"reverse": 1}, "a truth value"),
        ({"reverse": [False]}, "a truth value"),
        ({"cells": [[0, 1], [0, 2]]}, "not what the streets reduce to"),
        ({"points": POINTS}, "not what the streets reduce to"),
    ],
)
def test_a_changed_certificate(tmp_path, change, cause):
    result, arrays = town()
    with pytest.raises(Rejected, match=cause):
        verify(write(tmp_path, result | {"lower_bound": 5 + 1e-6}, arrays | change))


@pytest.mark.parametrize(
    ("streets", "cause"),
    [
        ({"edges": [*EDGES, [0, 3, 1]]}, "not what the streets reduce to"),
        ({"edges": [*EDGES[:3], [2, 3, 2.1]]}, "not that of the network"),
        ({"edges": [*EDGES[:3], [1, 3, 2]]}, "edge 2 is not the street 3"),
        ({"edges": [*EDGES, [0, 3, -1]]}, "negative length"),
        *(({"edges": [*EDGES, [0, end, 9]]}, "whole numbers from 0 to 3") for end in (-1, 4, 0.5)),
        ({"existing": [[2, 1], [2, 1]]}, "two existing pipes"),
        ({"existing": [[2, -1]]}, "negative capacity"),
        ({"points": [*POINTS[:3], [0, 4]]}, "terminal 3 is no point"),
        ({"tolls": []}, "unknown key"),
    ],
)
def test_changed_streets(tmp_path, streets, cause):
    with pytest.raises(Rejected, match=cause):
        verify(write(tmp_path, *town(**streets)))


def test_an_edge_is_a_street_whether_it_names_one_or_not(tmp_path):
    result, arrays = town()
    result["network"]["streets"] = [0]
    with pytest.raises(Rejected, match="one street per edge"):
        verify(write(tmp_path, result, arrays))
    del result["network"]["streets"]
    verify(write(tmp_path, result))
    result["network"]["edges"] = [[0, k, 1] for k in (1, 2, 3)]
    with pytest.raises(Rejected, match="edge 2 is no street"):
        verify(write(tmp_path, result))


def test_problems_for_which_the_potentials_prove_nothing():
    (plain, arrays), thin = town(), {"kind": "catalogue", "capacities": [0.5], "prices": [1]}
    long = town(edges=[[*edge[:2], 1] for edge in EDGES])[0]["problem"]
    long |= {
        side: [[*row[:2], row[2] * 1e99] for row in long[side]] for side in ("sources", "sinks")
    }
    for problem, change, cause in [
        (plain["problem"] | {"revenues": [1, 1, 1]}, {"reverse": True}, "only exact masses"),
        (town(edges=EDGES[:3])[0]["problem"], {}, "no source can reach"),
        (town(thin)[0]["problem"], {}, "no size of pipe holds"),
        (long, {"values": [0, 1e300, 1e300, 1e300]}, "potentials are too large"),
    ]:
        with pytest.raises(Rejected, match=cause):
            check_certificate(problem, arrays | change)


def test_mass_that_need_not_move_earns_nothing():
    result, arrays = town()
    result["problem"]["sources"][0][2] -= 2e-12
    assert check_certificate(result["problem"], arrays) < 5 - 5.9e-12


@pytest.mark.parametrize(
    ("limits", "cause"),
    [
        ({"plan.MAX_STREETS": 3}, "too many streets"),
        ({"bound.MAX_GROUPS_PER_VALUE": 1, "bound.MIN_GROUPS": 1}, "too many groups"),
    ],
)
def test_sizes_are_limited(tmp_path, monkeypatch, limits, cause):
    for name, value in limits.items():
        monkeypatch.setattr(f"liftedfem.verify.streets.{name}", value)
    with pytest.raises(Rejected, match=cause):
        verify(write(tmp_path, *town()))


def test_each_sum_is_rounded_to_the_safe_side():
    """The allowances cover for one another, so they are magnified until each shows."""
    result, arrays = town()
    proof, up, down = read(result["problem"], arrays), 1.01, 0.99
    proof._tariff = proof._tariff._replace(rounding=0.01)
    dead_end, excess = 2 * down * down, 2 * 3 * (up - down)
    expected = (3 + dead_end) * down - excess * up
    assert proof.prove(0, (0, 1), float)[0] == pytest.approx(expected, rel=1e-9)


def test_a_bound_that_underflows_proves_nothing():
    result, arrays = town(edges=[[i, j, 1e-310 * length] for i, j, length in EDGES])
    assert not check_certificate(result["problem"], arrays | {"values": [0, *[1e-310] * 3]})
