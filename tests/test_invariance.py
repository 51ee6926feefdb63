"""Awkward numbers and changes of frame, through the whole solver, the files and the verifier."""

import numpy as np
import pytest
from samples import SINKS, SOURCES

import liftedfem as lf
from liftedfem.verify import verify

ROOT = lf.Branched(0.5)


@pytest.fixture
def optimum(tmp_path):
    """The cost of a solved problem, once its saved result has been verified and loaded."""

    def solve(sources, sinks, cost=ROOT):
        result = lf.solve(lf.Problem(sources, sinks, cost), gap=0.02, resolution=16)
        result.save(tmp_path)
        verify(tmp_path)
        assert lf.load(tmp_path).cost == result.cost
        assert result.status == "gap_reached"
        return result.cost

    return solve


def mapped(rows, matrix=((1, 0), (0, 1)), shift=0, mass=1):
    rows = np.array(rows, dtype=float)
    return np.column_stack([rows[:, :2] @ matrix + shift, mass * rows[:, 2]])


@pytest.mark.parametrize(
    ("sources", "sinks"),
    [
        pytest.param(SOURCES, SINKS, id="plain"),
        pytest.param(SOURCES, [(0, 0, 0.2), (1, 0, 0.5), (0, 0, 0.3)], id="a split sink"),
        pytest.param(SOURCES, [*SINKS, (7, -3, 0)], id="an empty sink"),
        pytest.param(mapped(SOURCES, shift=5e6), mapped(SINKS, shift=5e6), id="shifted"),
        pytest.param([*SOURCES, (0, 0, 2)], [(0, 0, 2.5), SINKS[1]], id="a source on a sink"),
        pytest.param(SOURCES, [(0, 0, 0.25), (1e-11, 0, 0.25), SINKS[1]], id="nearly coincident"),
        pytest.param(np.float16(SOURCES), np.float32(SINKS), id="short floats"),
    ],
)
def test_the_junction_costs_three_halves(optimum, sources, sinks):
    assert optimum(sources, sinks) == pytest.approx(1.5, rel=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_the_frame_and_the_units_do_not_matter(optimum, seed):
    rng = np.random.default_rng(seed)
    angles = rng.uniform(0, 2 * np.pi, 5)
    rows = np.column_stack([np.cos(angles), 0.7 * np.sin(angles), rng.uniform(0.2, 1, 5)])
    rows[0, :2] *= 0.3 if seed == 2 else 1
    sources, sinks = np.split(rows, [1 + seed % 2])
    sinks[:, 2] *= sources[:, 2].sum() / sinks[:, 2].sum()
    alpha, turn = rng.uniform(0.2, 0.8), rng.uniform(0, 2 * np.pi)
    cost = lf.UrbanPlanning(3, 0.2) if seed == 1 else lf.Branched(alpha)
    expected = pytest.approx(optimum(sources, sinks, cost), rel=1e-7)

    def changed(cost=cost, **change):
        return optimum(mapped(sources, **change), mapped(sinks, **change), cost)

    assert changed(shift=(4e5, 5.6e6)) == expected
    assert changed(matrix=[(np.cos(turn), np.sin(turn)), (-np.sin(turn), np.cos(turn))]) == expected
    assert changed(matrix=np.diag([-1, 1])) == expected
    assert optimum(sources[::-1], rng.permutation(sinks), cost) == expected
    assert optimum(sinks, sources, cost) == expected
    assert changed(matrix=1e-6 * np.eye(2)) / 1e-6 == expected
    if seed == 1:
        assert changed(lf.UrbanPlanning(3, 0.2e7), mass=1e7) / 1e7 == expected
    else:
        assert changed(mass=1e7) / 1e7**alpha == expected


def test_a_function_of_ones_own_verifies_as_a_table(optimum):
    sinks = [(0, 0, 0.37), (0.4, 0.3, 0.13), (1, 0, 0.5)]
    assert optimum(SOURCES, sinks, lf.Concave(np.sqrt)) == pytest.approx(optimum(SOURCES, sinks))


def test_everything_cancels(optimum):
    assert optimum(SINKS, SINKS[::-1]) == 0


def test_single_precision_thirds_leave_no_remainder(optimum):
    """A remainder of 1e-8 between the two groups would cost a whole Steiner edge."""
    sources = np.float32([(0, 0, 1), (0, 9, 1 / 3)])
    sinks = np.float32([(1, 0, 1 / 3), (2, 0, 2 / 3), (2, 9, 1 / 3)])
    assert optimum(sources, sinks, lf.Steiner()) == pytest.approx(4)


@pytest.mark.parametrize("height", [1e-3, 1e-7, 1e-13])
def test_nearly_collinear(optimum, height):
    cost = optimum([(0, 0, 1)], [(1, height, 0.5), (2, -height, 0.25), (3, 0, 0.25)])
    assert cost == pytest.approx(1 + 0.5**0.5 + 0.5, rel=3 * height**2 + 1e-12)


@pytest.mark.parametrize("depth", [1e-4, 1e-8, 1e-13])
def test_a_hair_inside_the_hull(optimum, depth):
    on_hull, inside = (
        optimum(SOURCES, [(0, 0, 0.4), (0.3, y, 0.2), (1, 0, 0.4)]) for y in (0, depth)
    )
    assert inside == pytest.approx(on_hull, abs=depth + 1e-9)


def test_masses_that_span_eight_orders(optimum):
    """The light sink taps the east arm at a right angle, at the price of its own mass's root."""
    cost = optimum([(0.5, 1, 1 + 1e-8)], [*SINKS, (1.5, 0.75, 1e-8)])
    assert cost == pytest.approx(1.5 + 1e-4 * 1.25 / 2**0.5, abs=2e-8)
