"""The kernels of the search, against costs that are worked out afresh."""

import numpy as np
import pytest
from scipy.optimize import minimize

import liftedfem as lf
from liftedfem.model.units import UnitProblem
from liftedfem.network.forest import Forests
from liftedfem.network.fusion import fused
from liftedfem.network.graph import Network
from liftedfem.network.metrics import fermat
from liftedfem.network.moves import Team
from liftedfem.network.open_ground import PlaneMoves
from liftedfem.network.sweeps import add_masses, spans, top_down
from liftedfem.runtime.jit import kernel


def first_forest(problem):
    """An annealer for a problem, and the forest of its spanning tree."""
    moves = PlaneMoves(UnitProblem(problem), Team())
    return moves.annealer, moves.first_solutions(1, 0)[0]


def cost_of(nodes, table):
    """The cost, once all nodes are seen to be in the forest with the masses that they should."""
    fresh, order = nodes.copy(), top_down(nodes)
    assert sorted(order) == list(range(len(nodes)))
    add_masses(fresh, order, table)
    assert nodes["mass"] == pytest.approx(fresh["mass"], abs=1e-13)
    assert nodes["price"] == pytest.approx(fresh["price"], abs=1e-9)
    return fresh["price"] @ spans(fresh)


@pytest.mark.parametrize("seed", range(12))
def test_the_weighted_fermat_point_is_the_minimum(seed):
    random = np.random.default_rng(seed)
    corners, prices = random.random((3, 2)), random.uniform(0.3, 1, 3)

    def cost(place):
        return prices @ np.linalg.norm(corners - place, axis=1)

    least, *place = kernel(fermat)(*corners.ravel(), *prices)
    assert cost(place) == pytest.approx(least, rel=1e-12)
    assert least <= min(minimize(cost, corners.mean(axis=0)).fun, *map(cost, corners)) + 1e-12


@pytest.mark.parametrize(("supply", "mass"), [("exact", 10), ("capacity", 14)])
@pytest.mark.parametrize("cost", [lf.Steiner(), lf.Branched(0.6)], ids=str)
def test_hot_moves_and_fusion_keep_forests_valid_and_fusion_never_costs_more(cost, supply, mass):
    rows = np.column_stack([np.random.default_rng(0).random((44, 2)), [mass] * 4 + [1] * 40])
    problem = lf.Problem(rows[:4], rows[4:], cost, supply=supply)
    annealer, start = first_forest(problem)
    forests = [annealer.anneal(start, 2.0, 3000, seed) for seed in range(6)]
    costs = [cost_of(nodes, annealer.forests.table) for nodes in forests]
    fusion = fused(forests, len(annealer.forests.homes), [0])[0]
    assert cost_of(fusion, annealer.forests.table) <= min(costs) * (1 + 1e-12)
    for nodes in (*forests, fusion):
        again = annealer.forests.of_flow(annealer.forests.flow(nodes))
        assert annealer.forests.cost(again) <= cost_of(nodes, annealer.forests.table) * (1 + 1e-5)


def test_masses_that_count_only_together_leave_no_dead_end_in_a_forest():
    sources = [(0, 0, 1), (3, 1, 1), (3, -1, 1)]
    unit = UnitProblem(lf.Problem(sources, [(1, 0, 0.5)], lf.Steiner(), supply="capacity"))
    forests = Forests(unit)
    points = np.vstack([unit.points, [(0.3, 0.3), (0.8, 0.3)]])
    edges = np.array([(0, 4), (4, 3), (5, 4), (1, 5), (2, 5)])
    masses = np.array([1 - 1.6e-12, 1, 1.6e-12, 0.8e-12, 0.8e-12])
    nodes = forests.of_flow(Network(points, edges, masses))
    assert (nodes["right"][len(forests.homes) : -1] >= 0).all()


def test_fusion_keeps_the_savings_of_windows_that_lie_apart():
    places = np.random.default_rng(1).random((60, 2)) + np.repeat([(-5, 0), (5, 0)], 30, axis=0)
    sinks = np.column_stack([places, np.ones(60)])
    annealer, start = first_forest(lf.Problem([(0, 0, 60)], sinks, lf.Branched(0.5)))
    sides = [annealer.anneal_window(start, np.array([x, 0]), 25, 0.3, 5000, 0) for x in (0, 1)]
    before, left, right, both = (
        cost_of(nodes, annealer.forests.table)
        for nodes in (start, *sides, fused(sides, len(annealer.forests.homes), [0])[0])
    )
    assert max(left, right) < 0.999 * before
    assert before - both == pytest.approx(2 * before - left - right, rel=0.01)
