"""Sweeps against the 4-to-4 problem's exact costs, closed forms and solves that start afresh."""

import math
import os
import signal

import numpy as np
import pytest
import study
from matplotlib.figure import Figure
from scipy.optimize import brentq

import liftedfem as lf
from liftedfem.verify import verify

QUICK = {"resolution": 8, "gap": 0.02}


def check_four_to_four(sweep, cost_for):
    """The costs are the exact ones, and each abrupt transition lies where two of them cross."""
    exact = [min(study.topology_costs(cost_for(value))) for value in sweep.values]
    assert [result.cost for result in sweep] == pytest.approx(exact, rel=1e-6)
    assert all(x.status == "gap_reached" and x.lower_bound <= x.cost for x in sweep)
    abrupt = [change.value for change in sweep.transitions if change.abrupt]
    for value in abrupt:
        sides = value - 0.002, value + 0.002
        a, b = (np.argmin(study.topology_costs(cost_for(side))) for side in sides)
        assert a != b
        crossing = brentq(
            lambda t, a=a, b=b: np.subtract(*np.take(study.topology_costs(cost_for(t)), [a, b])),
            *sides,
            xtol=1e-5,
        )
        assert value == pytest.approx(crossing, abs=5e-4)
    return abrupt


def test_the_branched_transitions_lie_where_the_costs_cross(tmp_path):
    values = [0.95, 0.55, 0.6, 0.8, 0.75, 0.63]
    sweep = lf.sweep(lf.examples.four_to_four(), map(lf.Branched, values), resolution=32)
    assert (sweep.parameter, sweep.values.tolist(), len(sweep)) == ("alpha", values, 6)
    assert [result.problem.cost.alpha for result in sweep[::-1]] == values[::-1]
    assert len(check_four_to_four(sweep, lf.Branched)) == 2
    for result in sweep:
        assert result.lifted.energy == pytest.approx(result.cost, rel=5e-3)
    # The solve at 0.6 goes on from the fields at 0.55, and leaves those as they were.
    assert sweep[2].lifted.iterations < sweep[1].lifted.iterations
    for result in sweep[1:3]:
        result.save(tmp_path, plot=False)
        assert verify(tmp_path).lower_bound == pytest.approx(result.lower_bound)
    assert repr(sweep).count("changes abruptly") == 2
    ax = sweep.plot(Figure().subplots())
    assert ax.lines[1].get_ydata()[0] == sweep[1].lower_bound


def test_an_urban_phase_between_two_costs_is_found():
    def cost_for(b):
        return lf.UrbanPlanning(5, b)

    sweep = lf.sweep(lf.examples.four_to_four(), [cost_for(0.005), cost_for(0.4)], **QUICK)
    assert len(check_four_to_four(sweep, cost_for)) == 2


def test_a_y_turns_into_a_v_gradually():
    """The arms of a Y meet at the angle whose cosine is 2^(2α − 1) − 1."""
    costs = [lf.Branched(alpha) for alpha in (0.7, 0.8, 0.9)]
    (change,) = lf.sweep(lf.examples.one_to_two(), costs, **QUICK).transitions
    assert not change.abrupt
    assert change.low <= (1 + math.log2(1.6)) / 2 <= change.high < change.low + 0.002
    assert (len(change.before.edges), len(change.after.edges)) == (3, 2)


def test_along_streets_the_transition_is_exact():
    """Two direct streets cost 2·√2, and the shared one 2^α + 2 · 0.6."""
    points = [(0, 0), (1, 1), (1, -1), (1, 0)]
    streets = {"points": points, "edges": [(0, 1), (0, 2), (0, 3), (3, 1, 0.6), (3, 2, 0.6)]}
    site = lf.Problem((0, 0), [(1, 1, 1), (1, -1, 1)], lf.Steiner(), streets=streets)
    sweep = lf.sweep(site, [lf.Branched(alpha) for alpha in (0.3, 0.5, 0.9)])
    assert [x.cost for x in sweep] == pytest.approx([2**0.3 + 1.2, 2**0.5 + 1.2, 8**0.5])
    (change,) = sweep.transitions
    assert change.value == pytest.approx(math.log2(8**0.5 - 1.2), abs=1e-5)


def test_costs_without_a_parameter_on_real_ground(tmp_path):
    lake = [(0.4, 0.4), (0.7, 0.45), (0.5, 0.6)]
    site = lf.Problem((0.5, 1), [(0, 0, 1), (1, 0, 2)], lf.Steiner(), obstacles=[lake])
    costs = [lf.Branched(0.4), lf.Concave(math.log1p), lf.Catalogue([1, 3], [1, 1.4]), lf.Steiner()]
    sweep = lf.sweep(site, costs, gap=0.03)
    assert (sweep.parameter, sweep.values.tolist()) == (None, [0, 1, 2, 3])
    for result, cost in zip(sweep, costs, strict=True):
        assert result.status == "gap_reached"
        assert result.cost <= min(other.network.cost(cost) for other in sweep) * (1 + 1e-9)
    assert sweep[1].cost == pytest.approx(lf.solve(site.with_cost(costs[1]), gap=0.5).cost)
    sweep[1].save(tmp_path, plot=False)
    assert verify(tmp_path).lower_bound == pytest.approx(sweep[1].lower_bound, rel=1e-3)


def test_sites_that_need_no_search():
    costs = [lf.Branched(0.3), lf.Branched(0.6)]
    line = lf.sweep(lf.Problem((0, 0), [(1, 0, 1), (2, 0, 1)], lf.Steiner()), costs)
    assert [x.cost for x in line] == pytest.approx([2**0.3 + 1, 2**0.6 + 1])
    still = lf.sweep(lf.Problem([(0, 0, 1)], [(0, 0, 1)], lf.Steiner()), costs)
    assert ([x.cost for x in still], still.transitions, line.transitions) == ([0, 0], [], [])


def test_a_signal_ends_the_sweep_with_what_it_has():
    def progress(line):
        if "sweep: 2" in line:
            os.kill(os.getpid(), signal.SIGINT)

    costs = [lf.Branched(alpha) for alpha in (0.4, 0.5, 0.6, 0.7)]
    sweep = lf.sweep(lf.examples.one_to_two(), costs, progress=progress, **QUICK)
    assert [result.status for result in sweep] == ["gap_reached", "interrupted"]
    assert sweep[1].cost == pytest.approx(1.5)


def test_bad_arguments_are_named():
    site, costs = lf.examples.one_to_two(), [lf.Branched(0.5)]
    cases = {
        "costs must be a list": (site, [], {}),
        "such as": (site, costs[0], {}),
        r"costs\[1\]: the cost must be": (site, [*costs, 0.6], {}),
        "expected a liftedfem.Problem": (None, costs, {}),
        "checkpoint= belongs to one cost": (site, costs, {"checkpoint": "folder"}),
        "the time limit": (site, costs, {"time_limit": -1}),
    }
    for message, (problem, given, options) in cases.items():
        with pytest.raises(lf.InputError, match=message):
            lf.sweep(problem, given, **options)
    with pytest.raises(TypeError, match="tolerance"):
        lf.sweep(site, costs, tolerance=1)
