import math

import numpy as np
import pytest

import liftedfem as lf
from liftedfem.model.costs import Tabulated, tabulate


def problem_with(function, mass=1.0):
    return lf.Problem(
        [(0, 0, mass)], [(1, 0, mass / 4), (0, 1, 3 * mass / 4)], lf.Concave(function)
    )


@pytest.mark.parametrize(
    ("cost", "values"),
    [
        (lf.Branched(0.5), [0, 0.5, 2]),
        (lf.Branched(0), [0, 1, 1]),
        (lf.Steiner(), [0, 1, 1]),
        (lf.UrbanPlanning(3, 1), [0, 0.75, 5]),
        (lf.Concave(lambda m: 1 + m), [0, 1.25, 5]),
        (Tabulated([1, 2], [2, 3]), [0, 0.5, 3]),
    ],
)
def test_values(cost, values):
    assert cost([0, -0.25, 4]).tolist() == values


def test_a_single_precision_parameter_is_widened():
    assert type(lf.Branched(np.float32(0.5)).alpha) is float


@pytest.mark.parametrize(
    ("kind", "parameters", "cause"),
    [
        (lf.Branched, [1.5], "concave"),
        (lf.Branched, [-0.1], "between 0 and 1"),
        (lf.Branched, [math.nan], "finite"),
        (lf.Branched, ["0.5"], "number"),
        (lf.UrbanPlanning, [0.5, 1], "a >= 1"),
        (lf.UrbanPlanning, [2, -1], "b >= 0"),
        (lf.UrbanPlanning, [math.inf, 1], "finite"),
        (lf.Concave, [3], "function"),
        (Tabulated, [[1, 2], [1, 3]], "not concave"),
        (Tabulated, [[2, 1], [1, 1]], "increasing"),
    ],
)
def test_bad_parameters(kind, parameters, cause):
    with pytest.raises(lf.InputError, match=cause):
        kind(*parameters)


@pytest.mark.parametrize("mass", [1e-5, 1, 1e9])
@pytest.mark.parametrize(
    "function",
    [math.sqrt, lambda m: math.log(1 + m), lambda m: m / 3 + 0.1, lambda m: min(m, 0.3), math.tanh],
)
def test_concave_functions_pass_despite_rounding(function, mass):
    assert problem_with(function, mass).cost(mass) == function(mass)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda m: m**2, "not concave"),
        (lambda m: m**1.0001, "not concave"),
        (lambda m: math.ceil(4 * m), "not concave"),
        (lambda m: math.sqrt(m) if m > 1e-3 else m, "not concave"),
        (lambda m: m * (1.5 - m), "non-decreasing"),
        (math.log, "negative"),
        (lambda m: 0, "zero"),
        (lambda m: math.inf if m > 0.9 else m, "finite"),
        (lambda m: math.sqrt(m - 0.5), "ValueError"),
        (lambda m: (m, m), "one real number"),
    ],
)
def test_other_functions_are_refused(function, cause):
    with pytest.raises(lf.InputError, match=cause):
        problem_with(function)


def test_only_the_range_of_the_problem_counts():
    assert problem_with(math.sin, 1.5).total_mass == 1.5
    with pytest.raises(lf.InputError, match="non-decreasing"):
        problem_with(math.sin, 2)


@pytest.mark.parametrize("function", [math.sqrt, lambda m: 1.0, lambda m: min(3 * m, m + 0.1)])
def test_a_table_meets_its_function_at_the_knots_and_lies_below_it(function):
    cost, knots = lf.Concave(function), [1e-3, 0.3, 0.1 + 0.2, -0.7, 1]
    table = tabulate(cost, knots)
    assert table(knots) == pytest.approx(cost(knots), rel=1e-14)
    masses = np.random.default_rng(0).uniform(1e-3, 1, 2000)
    assert (table(masses) <= cost(masses) * (1 + 1e-14)).all()
    assert table(masses) == pytest.approx(cost(masses), rel=2e-3)
