import math
from fractions import Fraction

import numpy as np
import pytest
from samples import SINKS, SOURCES

import liftedfem as lf

ROOT = lf.Branched(0.5)
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
BOTTOM, TOP = (0, 0, 1, 0, 1), (0, 1, 1, 1, 1)


def in_a_row(masses, y):
    masses = np.asarray(masses)
    return np.column_stack([np.arange(len(masses)), np.full(len(masses), y), masses]).astype(
        masses.dtype
    )


@pytest.mark.parametrize("dtype", ["i1", "u8", ">i4", "f2", "f4", "g", "c16", "O", "U8"])
def test_any_dtype(dtype):
    sinks = np.array([(0, 0, 1), (2, 0, 3)]).astype(dtype)
    problem = lf.Problem(np.array([(1, 2, 4)]).astype(dtype), sinks, ROOT)
    assert problem.masses.tolist() == [4, -1, -3]
    assert problem.points.dtype == np.float64
    assert problem.points.tolist() == [[1, 2], [0, 0], [2, 0]]


def test_other_containers():
    sinks = np.array([(1, 5, 6)], dtype=[("mass", "i4"), ("x", "f4"), ("y", "f8")])
    for sources in [(0, 0, Fraction(1)), zip([0], [0], [1], strict=True)]:
        problem = lf.Problem(sources, sinks, ROOT)
        assert (problem.sources.tolist(), problem.sinks.tolist()) == ([[0, 0, 1]], [[5, 6, 1]])


@pytest.mark.parametrize(
    ("sources", "cause"),
    [
        ([(0, 0, 2)], "sources total 2 and the sinks total 1"),
        ([(5, 5, 1.00002)], "sources total 1.00002 and the sinks total 1"),
        ([], "sources total 0"),
        ([(0, 1, 2), (1, 1, -1)], "row 2: mass is negative"),
        ([(math.nan, 1, 1)], "x is not finite"),
        ([(0, 1, math.inf)], "mass is not finite"),
        ([(1e200, 1, 1)], "beyond the limit"),
        ([(0, 1), (1, 1)], r"shape is \(2, 2\)"),
        ([(0, 1, 1), (0, 1)], "rows of numbers"),
        ([(1j, 1, 1)], "complex"),
        (np.ma.masked_equal([(0, 1, 1)], 0), "masked"),
    ],
)
def test_bad_sources(sources, cause):
    with pytest.raises(lf.InputError, match=cause):
        lf.Problem(sources, SINKS, ROOT)


def test_a_bare_function_is_not_a_cost():
    with pytest.raises(lf.InputError, match="Concave"):
        lf.Problem(SOURCES, SINKS, math.sqrt)


def test_counts_are_not_rounded():
    with pytest.raises(lf.InputError, match="1000001"):
        lf.Problem([(0, 0, 1_000_000)], [(1, 0, 1_000_001)], ROOT)


@pytest.mark.parametrize(
    "rounded", [np.float32, lambda m: float(str(np.float32(m))), lambda m: float(f"{m:g}")]
)
@pytest.mark.parametrize(("few", "many"), [(1, 3), (5, 960)])
def test_rounding_is_balanced_with_a_note(rounded, few, many):
    sources, sinks = [rounded(1 / few)] * few, [rounded(1 / many)] * many
    problem = lf.Problem(in_a_row(sources, 0), in_a_row(sinks, 1), ROOT)
    assert problem.masses.tolist() == [1 / few] * few + [-1 / many] * many
    assert "rounding" in problem.notes[0]


def test_half_precision_is_allowed_its_own_rounding():
    problem = lf.Problem([(0, 5, 1)], in_a_row(np.full(3, 1 / 3, np.float16), 0), ROOT)
    assert problem.masses == pytest.approx([1, -1 / 3, -1 / 3, -1 / 3], abs=1e-15)


def test_subsets_that_were_meant_to_balance_do():
    sources, sinks = np.float32([0.3, 0.9]), np.float32([0.1, 0.2, 0.9])
    masses = lf.Problem(in_a_row(sources, 0), in_a_row(sinks, 1), ROOT).masses
    assert masses.tolist() == [0.3, 0.9, -0.1, -0.2, -0.9]


def test_repeats_merge_and_the_order_is_kept():
    problem = lf.Problem(
        [(0, 0, 1), (9, 9, 0), (0.3, 1, 2), (5, 5, 3), (0.1 + 0.2, 1, 1)],
        [(2, 2, 1), (0, 0, 3), (5, 5, 3)],
        ROOT,
        names=["a", "b", "c", "d", "e", "f", "g", "h"],
    )
    assert problem.sources.tolist() == [[0.3, 1, 3]]
    assert problem.sinks.tolist() == [[2, 2, 1], [0, 0, 2]]
    assert problem.names == ["c + e", "f", "a + g"]
    assert len(problem.notes) == 2


def test_near_points_and_small_masses_stay():
    sinks = [(0, 0, 1 - 1e-8), (1e-12, 0, 1e-8)]
    assert lf.Problem(SOURCES, sinks, ROOT).sinks.tolist() == [list(row) for row in sinks]


def test_a_negligible_mass_goes_with_a_note():
    problem = lf.Problem(SOURCES, [(0, 0, 1 - 1e-13), (1, 0, 1e-13)], ROOT)
    assert problem.masses == pytest.approx([1, -1], abs=1e-15)
    assert "below 1e-12" in problem.notes[0]


@pytest.mark.parametrize("sinks", [[(1, 2, 0.1), (1, 2, 0.2)], np.float32([(1, 2, 0.3)])])
def test_everything_cancels(sinks):
    problem = lf.Problem([(1, 2, 0.3)], sinks, ROOT)
    assert (problem.points.shape, problem.total_mass) == ((0, 2), 0)


def test_a_large_cancelling_pair_hides_no_imbalance():
    with pytest.raises(lf.InputError, match="must be equal"):
        lf.Problem([(0, 0, 1e7), (1, 0, 0.5)], [(0, 0, 1e7), (2, 0, 0.7)], ROOT)


@pytest.mark.parametrize("seed", range(30))
def test_cleaning_balances_and_is_idempotent(seed):
    rng = np.random.default_rng(seed)
    sides = []
    for count in rng.integers(1, 40, 2):
        masses = 10 ** rng.uniform(-8, 0, count)
        sides.append(np.column_stack([rng.integers(0, 6, (count, 2)), masses / masses.sum()]))
    once = lf.Problem(sides[0].astype("f4" if seed % 2 else "f8"), sides[1], ROOT)
    assert abs(math.fsum(once.masses)) <= 1e-14 * once.total_mass
    twice = lf.Problem(once.sources, once.sinks, ROOT)
    assert np.array_equal(once.masses, twice.masses)
    assert np.array_equal(once.points, twice.points)
    assert twice.notes == []


def test_the_limit_on_terminals():
    assert len(lf.Problem([(0, 1, 99_999)], in_a_row([1] * 99_999, 0), ROOT).points) == 100_000
    with pytest.raises(lf.InputError, match="100,001 terminals"):
        lf.Problem([(0, 1, 100_000)], in_a_row([1] * 100_000, 0), ROOT)


def test_steiner_points_admit_no_balanced_subset():
    problem = lf.Problem.steiner([*SQUARE, (0, 0), (1, 1)])
    assert problem.points.tolist() == [list(corner) for corner in SQUARE]
    assert (len(problem.sources), problem.masses.sum(), problem.cost) == (1, 0, lf.Steiner())


@pytest.mark.parametrize("corners", [SQUARE, SQUARE[::-1], [*SQUARE, (0, 0.5), (0, 0)]])
def test_a_domain_comes_out_counter_clockwise(corners):
    problem = lf.Problem(SOURCES, SINKS, ROOT)
    assert problem.with_domain(corners).domain.tolist() == [list(corner) for corner in SQUARE]
    assert problem.domain is None


@pytest.mark.parametrize(
    ("corners", "cause"),
    [
        ([(0, 0), (1, 1), (1, 0), (0, 1)], r"domain crosses itself.*\(0.5, 0.5\)"),
        ([(0, 0), (1, 0), (1, 1)], r"\(0.5, 1\) lies outside"),
        ([(0, 0), (1, 0), (2, 0)], "no area"),
        ([], "no area"),
    ],
)
def test_bad_domains(corners, cause):
    with pytest.raises(lf.InputError, match=cause):
        lf.Problem(SOURCES, SINKS, ROOT, domain=corners)


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({"line_sinks": [(0, 1, 1, 1, 0.5), (0.2, 0.5, 0.8, 0.5, 0.5)]}, "not lie on the boundary"),
        ({"line_sinks": [(0, 1, 1, 1, 0.5), (0, 0, 1, 1, 0.5)]}, "not lie on the boundary"),
        ({"line_sinks": [(0, 1, 0.6, 1, 0.5), (1, 1, 0.5, 1, 0.5)]}, "overlap"),
        ({"line_sinks": [(0, 1, 0, 1, 1)]}, "no length"),
        ({"line_sinks": [(2, 0, 3, 0, 1)]}, "one line"),
        ({"sinks": [(0.5, 1, 0.5), (0.5, 0.5, 0.5)]}, r"\(0.5, 0.5\) lies inside"),
    ],
)
def test_bad_lines(more, cause):
    with pytest.raises(lf.InputError, match=cause):
        lf.Problem(cost=ROOT, line_sources=[BOTTOM], **more)


def test_lines_may_touch_and_lie_far_from_the_origin():
    turn = np.array([(0.6, 0.8), (-0.8, 0.6)])
    ends = np.array([(0, 0), (0.3, 0), (0.3, 0), (1, 0), (1, 0), (1, 1)]) @ turn + 5e6
    lines = np.column_stack([ends.reshape(-1, 4), [1, 1, 2]])
    assert len(lf.Problem(cost=ROOT, line_sources=lines[:2], line_sinks=lines[2:]).lines) == 3


def test_quantisation_against_the_integral():
    problem = lf.Problem(
        [(0, 0.5, 1)], [], ROOT, line_sources=[BOTTOM], line_sinks=[(*TOP[:4], 2)], names=["well"]
    )
    points, gathering = problem.quantised(2)
    assert points.sources.tolist() == [[0, 0.5, 1], [0.25, 0, 0.5], [0.75, 0, 0.5]]
    assert points.sinks.tolist() == [[0.25, 1, 1], [0.75, 1, 1]]
    assert points.names == ["well", "", "", "", ""]
    # Each line has four half pieces, and each costs the integral of √(density · x) up to 1/4.
    exact = sum(4 * math.sqrt(density) * 2 / 3 * 0.25**1.5 for density in (1, 2))
    assert exact <= gathering <= exact * 1.0001


def test_other_points_are_read_as_a_problem_reads_them_and_keep_the_revenues():
    problem = lf.Problem([(0, 0, 3)], [(1, 0, 1), (2, 0, 2)], lf.Steiner(), revenues=[4, None])
    moved = problem.with_points([(5, 5)], {"mass": [1, 3], "y": [1, 1], "x": [1, 2]})
    assert moved.sources.tolist() == [[5, 5, 4]]
    assert (moved.sinks.tolist(), moved.revenues.tolist()) == ([[1, 1, 1], [2, 1, 3]], [4, np.inf])
    with pytest.raises(lf.InputError, match="2 revenues for 1 sinks"):
        problem.with_points([(5, 5)], [(1, 1, 1)])
