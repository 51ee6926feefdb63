"""The network stage: warm starts, the bound's requests and the time limit."""

import numpy as np
import pytest

import liftedfem as lf
from liftedfem.model.flows import RelaxedFlow
from liftedfem.model.units import UnitProblem
from liftedfem.network.annealing import Annealer
from liftedfem.network.graph import Network
from liftedfem.network.stage import Networks
from liftedfem.network.validation import checked
from liftedfem.runtime.control import Control

COST = lf.Branched(0.5)
SINKS = np.column_stack([np.random.default_rng(0).random((30, 2)), np.ones(30)])


def site(sinks=SINKS, source=(0.4, 0.5)):
    return lf.Problem([(*source, sinks[:, 2].sum())], sinks, COST)


def searched(problem, start=None, time_limit=None):
    """The stage after its first search, once its network is seen to be valid."""
    networks = Networks(UnitProblem(problem), Control(time_limit=time_limit))
    if start is not None:
        networks.start_from(start)
    networks.search()
    best = networks.best()
    checked(problem, best.points, np.column_stack([best.edges, best.masses]))
    return networks


@pytest.fixture(scope="module")
def old():
    return searched(site()).best()


@pytest.fixture
def moves(monkeypatch):
    """The trial moves of each annealing from now on."""
    counts, anneal = [], Annealer.anneal

    def counted(self, start, heat, moves, seed):
        counts.append(moves)
        return anneal(self, start, heat, moves, seed)

    monkeypatch.setattr(Annealer, "anneal", counted)
    return counts


CHANGES = {
    "nothing": site(),
    "a sink moved": site(np.vstack([SINKS[:-1], (0.9, 0.1, 1)])),
    "the source moved": site(source=(0.42, 0.49)),
    "a sink added in front": site(np.vstack([(0.2, 0.8, 1), SINKS])),
    "a sink removed": site(SINKS[1:]),
    "reversed order and other masses": site(SINKS[::-1] * [1, 1, 1e6]),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_warm_start_matches_a_cold_one_in_a_fifth_of_the_moves(old, change, moves):
    cold = searched(CHANGES[change]).cost
    cold_moves = sum(moves)
    assert searched(CHANGES[change], old).cost <= 1.001 * cold
    assert sum(moves) - cold_moves < cold_moves / 5


def test_a_poor_start_gets_the_full_search(old, moves):
    edges = np.column_stack([np.zeros(30, int), np.arange(1, 31)])
    networks = searched(site(), Network(site().points, edges, np.ones(30)))
    warm_moves = sum(moves)
    assert networks.cost <= searched(site()).cost * (1 + 1e-9)
    assert warm_moves > sum(moves) / 2


def test_without_time_solve_keeps_its_start_and_says_that_it_was_cut(old):
    result = lf.solve(site(), start=old, gap=1e-9, time_limit=0)
    assert result.cost == pytest.approx(old.cost(COST), rel=1e-12)
    assert result.status == "time_limit"
    assert searched(site(), time_limit=0).cost > 1.01 * result.cost


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("network.csv", "start must be a Network"),
        (Network([(0, 0), (1, 1)], [(0, 2)], [1]), "bad index 2"),
        (Network([(0, 0), (1, 1)], [(0, 1)], [1, 2]), "one mass for each"),
        (Network([(0, 0), (1, np.nan)], [(0, 1)], [1]), "not finite"),
        (Network([(5e5, 6e6), (5e5, 7e6)], [(0, 1)], [1]), "other coordinates"),
    ],
)
def test_a_bad_start_is_refused_with_its_cause(start, message):
    with pytest.raises(lf.InputError, match=message):
        lf.solve(site(), start=start)


def test_a_request_rounds_the_flow_and_stops_once_the_cost_is_good_enough(old, moves):
    networks = searched(site(), time_limit=0)
    assert networks._control.cut
    networks._control.time_limit = np.inf
    points = networks.unit.to_unit(old.points)
    flow = RelaxedFlow(points, points[old.edges], old.masses / networks.unit.mass)
    assert networks.improve(flow, good_enough=1.001 * old.cost(COST))
    assert networks.cost == pytest.approx(old.cost(COST), rel=1e-12)
    assert not moves
    assert not networks.improve(flow, good_enough=0)
    assert moves
