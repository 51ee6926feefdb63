"""Each allowance of docs/reference/verifier.md is charged, and on the safe side.

Where rounding can be made to show, the reference is computed in fractions. Elsewhere the input is
one on which the arithmetic is exact, so that all that is missing from the figure is the allowance.
"""

from fractions import Fraction

import numpy as np
import pytest
from folders import EPS, LINEAR, ROOT, STEINER, commodities, lattice, read, roads, two_lines, write

from liftedfem.verify import check_certificate, tightness, verify
from liftedfem.verify.mesh import Mesh
from liftedfem.verify.problem import read_problem

POINTS, CELLS = lattice(2)
KINDS = ["potentials", "levels", "commodities"]


def road(cost=STEINER, source=(0, 0, 1), sink=(0, 1, 1), **more):
    return {"cost": cost, "sources": [list(source)], "sinks": [list(sink)], **more}


def ramp(kind, points=POINTS, cells=CELLS, heights=None):
    """A certificate for one source and one sink from one function, by default y."""
    heights = (points[:, 1] if heights is None else heights)[:, None]
    if kind == "commodities":
        return commodities(points, cells, heights * [0, 1])
    arrays = {"points": points, "cells": cells, "potentials": heights * [-1, 1]}
    return (
        arrays | {"potentials": heights * [0, -1], "levels": [0, 1]} if kind == "levels" else arrays
    )


def dented(depth, node=5):
    points = POINTS.copy()
    points[node] += 2 * depth * (0.5 - points[node])
    return points


@pytest.mark.parametrize("kind", KINDS)
def test_a_terminal_beside_its_node_pays_a_detour(kind):
    bound = check_certificate(road(sink=(0, 1 - 1e-10, 1)), ramp(kind))
    assert 1 - 2e-10 < bound < 1 - 1e-10


@pytest.mark.parametrize("kind", KINDS)
def test_a_mesh_that_misses_a_sliver_of_the_hull_pays_detours(kind):
    assert 1 - 1e-5 < check_certificate(road(), ramp(kind, dented(1e-6, node=3))) < 1 - 2e-6


def test_lines_pay_for_a_dent_and_for_their_way_to_the_boundary():
    problem, arrays = two_lines()[0]["problem"], ramp("levels", dented(1e-6))
    assert 1 - 1e-5 < check_certificate(problem, arrays) < 1 - 2e-6
    # The price per unit is that of the thinnest layer, 1/√0.01.
    arrays = ramp("levels", dented(-1e-9, node=1))
    arrays |= {"levels": [0, 0.01, 1], "potentials": np.zeros((9, 3))}
    assert read(problem | {"cost": ROOT}, arrays).detours > 0.99e-8


@pytest.mark.parametrize("kind", KINDS)
def test_rounding_in_a_sliver_does_not_hide_its_gradient(kind):
    random = np.random.default_rng(0)
    for _ in range(8):
        a, b, c = np.array([(0, 0), (1, 0.6), (0, 1)]) + 0.1 * random.random((3, 2))
        points = np.array([a, b, c, (a + b) / 2 + (0, 1e-13)])
        arrays = ramp(kind, points, np.array([[0, 1, 3], [1, 2, 3], [2, 0, 3]]), np.eye(4)[3])
        (ax, ay), (bx, by), _, (x, y) = (map(Fraction, point) for point in points)
        exact = np.hypot(*(b - a)) / ((bx - ax) * (y - ay) - (by - ay) * (x - ax))
        assert exact < tightness(road(source=(*a, 1), sink=(*c, 1)), arrays)[0] < 1.3 * exact


def test_the_last_division_is_rounded_down():
    field = read(road(), ramp("potentials"))
    field.detours = 0.0
    for ratio in np.random.default_rng(0).uniform(1, 2, 20):
        assert field.bound(ratio) <= Fraction(field.value) / Fraction(ratio) * Fraction(field.unit)


@pytest.mark.parametrize("method", ["exact", "transport", *KINDS])
def test_a_table_pays_for_its_dent_and_any_bound_for_cheap_ground(tmp_path, method):
    def bound(cost=LINEAR, **more):
        result = roads([[0, 0, 1]], [[0, 1, 1]], [[0, 1, 1]], cost, **more)
        if method not in KINDS:
            return verify(write(tmp_path, result | {"bound_method": method})).lower_bound
        result |= {"bound_method": "calibration", "lower_bound": 0.0, "gap": 0.0}
        found = check_certificate(result["problem"], ramp(method))
        result |= {"lower_bound": found, "gap": 1.0}
        assert verify(write(tmp_path, result, ramp(method))).lower_bound == pytest.approx(
            found, abs=1e-14
        )
        return found

    dent = {"kind": "table", "masses": [0.5, 1], "values": [0.5 - 4e-13, 1]}
    assert bound(dent) / bound() == pytest.approx(1 - 8e-13, abs=1e-14)
    if method != "commodities":
        cheap = {"polygon": [[5, 5], [6, 5], [5, 6]], "weight": 0.25}
        assert bound(regions=[cheap]) == pytest.approx(0.25)


def test_sums_of_masses_are_priced_from_below():
    measure = read_problem(road(LINEAR))
    assert measure.tau(np.array(-1e-6)) < 1e-6 - EPS
    assert measure.tau(np.array(0.9e-12)) == 0
    assert read_problem(road(LINEAR, sink=(0, 1, 1 + 5e-13))).tau(np.array(1e-6)) < 1e-6 - 4e-13


@pytest.mark.parametrize("method", ["exact", "transport"])
def test_bounds_without_a_mesh_allow_for_rounding(tmp_path, method):
    def bound(*arguments):
        return verify(write(tmp_path, roads(*arguments) | {"bound_method": method})).lower_bound

    assert 1 - 1e-13 < bound([[0, 0, 1]], [[0, 1, 1]], [[0, 1, 1]]) < 1
    assert bound([[0, 0, 1 + 9e-13]], [[0, 1, 1]], [[0, 1, 1]], LINEAR, np.abs) < 1
    assert bound([[0, 0, 1]], [[0, 1, 1 + 9e-13]], [[0, 1, 1]], LINEAR, np.abs) < 1
    # No road is needed between two groups that balance but for rounding.
    sources, sinks = [[0, 0, 0.1], [1, 0, 0.2], [9, 0, 1]], [[2, 0, 0.3], [10, 0, 1]]
    assert bound(sources, sinks, [[0, 1, 0.1], [1, 3, 0.3], [2, 4, 1]]) <= 3


def test_transport_does_not_trust_its_linear_programme(tmp_path, monkeypatch):
    class Boast:
        x = np.array([2.0, 2.0, 0.0, 0.0])

    monkeypatch.setattr("scipy.optimize.linprog", lambda *_, **__: Boast)
    result = roads([[0, 0, 1], [5, 0, 1]], [[0, 1, 1], [5, 1, 1]], [[0, 2, 1], [1, 3, 1]])
    assert verify(write(tmp_path, result)).lower_bound == pytest.approx(1)


def test_transport_counts_on_no_source_that_may_stay_idle(tmp_path):
    result = roads([[1, 0, 1], [2, 0, 1], [9, 0, 1]], [[0, 0, 1]], [[0, 3, 1]], supply="capacity")
    assert verify(write(tmp_path, result)).lower_bound == pytest.approx(1)


def test_the_upper_bound_allows_for_rounding_and_underflow(tmp_path):
    assert verify(write(tmp_path, roads([[0, 0, 1]], [[0, 1, 1]], [[0, 1, 1]]))).upper_bound > 1
    # In the last digit above zero, a diagonal is no longer than a side.
    least = 5e-324
    sources, sinks = [[0, 0, 1e99], [1, 0, 1e99]], [[least, least, 1e99], [1, least, 1e99]]
    result = roads(sources, sinks, [[0, 2, 1e99], [1, 3, 1e99]], LINEAR, np.abs)
    assert verify(write(tmp_path, result)).upper_bound > 1e99 * least * (1 + 2**0.5)


def test_gathering_pays_for_points_beside_the_middles(tmp_path):
    def upper(shift):
        result, arrays = two_lines()
        for rows in (
            result["quantisation"]["sources"],
            result["quantisation"]["sinks"],
            result["network"]["points"],
        ):
            for row in rows:
                row[0] += shift
        return verify(write(tmp_path, result, arrays)).upper_bound

    assert upper(2.0**-41) - upper(0) == pytest.approx(2.0**-40, rel=0.01, abs=0)
    assert upper(0) >= 1.125 + (16 + 16 + 8 - 1) * EPS


def test_the_hull_retreats_by_the_rounding_of_its_distances():
    assert Mesh(POINTS, CELLS, read_problem(road())).retreat(POINTS) > 12 * EPS


def test_the_value_of_potentials_allows_for_rounding_and_oscillation():
    assert read(road(), ramp("potentials")).value < 1
    assert read(road(), ramp("levels")).value < 1 - 8e-12 - 200 * EPS
    # Of two parallel roads each is a massless split, which here varies by 10⁻⁶, or not at all.
    problem = {"cost": STEINER, "sources": [[0, 0, 1], [1, 0, 1]], "sinks": [[0, 1, 1], [1, 1, 1]]}
    arrays = {"points": POINTS, "cells": CELLS, "potentials": POINTS[:, 1:] * [-1, -1, 1, 1]}
    assert read(problem, arrays).value < 2 - 32 * EPS
    arrays["potentials"][4] += (1e-6, -1e-6, 0, 0)
    assert read(problem, arrays).value == pytest.approx(2 - 8e-6, abs=1e-12)


def test_a_terminal_just_inside_the_hull_goes_there_and_back():
    def detours(depth):
        points = np.array([[0, 0], [0.5, depth], [1, 0], [0, 1], [0.5, -1]])
        cells = np.array([[0, 1, 3], [1, 2, 3], [0, 4, 1], [1, 4, 2], [2, 5, 3], [0, 3, 6]])
        problem = road(source=(0, 1, 3)) | {"sinks": [[*point, 1] for point in points[:3]]}
        points = np.vstack([points, [[1, 1], [-0.1, 0.5]]])
        arrays = {"points": points, "cells": cells, "potentials": np.zeros((7, 4))}
        field = read(problem, arrays)
        return field.detours - 4 * field.mesh.retreat(points[:4])

    assert detours(5e-13) - detours(0) == pytest.approx(1e-12, rel=0.01, abs=0)
    assert detours(0) > 4 * 2 * 8 * EPS / 2


def test_the_value_of_commodities_allows_for_rounding_and_unmoved_mass():
    def value(problem, shares):
        return read(problem, commodities(POINTS, CELLS, (POINTS[:, 1:] - 1) * shares)).value

    assert value(road(), [1, 0]) < 1
    assert value(road(), [0, 1]) < 1
    for excess in (5e-13, -5e-13):
        problem = road(source=(0, 0, 1.5 + max(excess, 0)), sink=(0, 1, 1.5 - min(excess, 0)))
        assert max(value(problem, [1, 0]), value(problem, [0, 1])) < 1.5
    two = {
        "cost": STEINER,
        "sources": [[0, 0, 0.5], [1, 0, 0.5]],
        "sinks": [[0, 1, 0.5], [1, 1, 0.5]],
    }
    assert value(two, [0, 0, 1, 1]) < 1 - 1e-12
    spare = road(supply="capacity") | {"sources": [[0, 0, 1], [1, 0, 1]]}
    assert value(spare, [0, 0, 1]) < 1 - 1e-12
