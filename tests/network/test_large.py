"""What the search does differently among many terminals."""

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from signed import problem_of

import liftedfem as lf
from liftedfem.model.units import UnitProblem
from liftedfem.network.coarsening import Clusters, Levels
from liftedfem.network.driver import search
from liftedfem.network.graph import Network
from liftedfem.network.moves import NOWHERE, Team
from liftedfem.network.open_ground import PlaneMoves
from liftedfem.network.starts import linear_plan
from liftedfem.network.tidying import tidied
from liftedfem.network.validation import checked

ROOT = lf.Branched(0.5)


def rows(count, mass, seed=0):
    return np.column_stack([np.random.default_rng(seed).random((count, 2)), np.full(count, mass)])


def moves_of(problem, team=None):
    return PlaneMoves(UnitProblem(problem), team or Team())


def test_coarse_to_fine_beats_annealing_with_as_many_moves():
    moves = moves_of(lf.Problem([(0.5, 0.5, 3000)], rows(3000, 1), ROOT))
    plain = moves.chain(moves.forests.spanning(), 0.6, 60 * 3000, 0)
    assert moves.objective(Levels(moves.annealer).forest(60 * 3000, 0)) < 0.997 * moves.objective(
        plain
    )


@pytest.mark.parametrize(
    ("sources", "options"),
    [
        (rows(600, 1, 1), {}),
        (rows(600, 1) + np.array([1e-5, 0, 0]), {}),
        (rows(20, 45, 1), {"supply": "capacity"}),
        (rows(3, 100, 1), {"revenues": [None, 0.01, 0.1, 1.0] * 150}),
    ],
    ids=["mixed", "all clusters cancel", "capacities", "revenues"],
)
def test_clusters_keep_the_masses_and_lead_to_a_valid_network(sources, options):
    problem = lf.Problem(sources, rows(600, 1), ROOT, **options)
    moves = moves_of(problem)
    forests = moves.forests
    clusters = Clusters(forests, np.abs(forests.masses))
    assert len(clusters.points) < len(forests.points) / 2
    assert clusters.masses.sum() == pytest.approx(forests.masses.sum(), abs=1e-12)
    assert clusters.weights @ clusters.points == pytest.approx(abs(forests.masses) @ forests.points)
    network = moves.network(Levels(moves.annealer).forest(10_000, 0))
    checked(problem, network.points, np.column_stack([network.edges, network.masses]))


def test_the_work_is_fitted_to_the_time_and_a_search_without_any_still_has_good_trunks():
    problem = lf.Problem([(0.5, 0.5, 1000)], rows(1000, 1), ROOT)
    plans = [moves_of(problem, Team(seconds=lambda s=s: s)).plan(1, True, NOWHERE) for s in (1, 2)]
    assert plans[1].chain_work == pytest.approx(2 * plans[0].chain_work)
    for team in (Team(seconds=lambda: 0), Team(stop=lambda: True)):
        moves = moves_of(problem, team)
        spanning = moves.forests.relaxed(moves.forests.spanning())
        assert moves.objective(search(moves)) < 0.95 * moves.objective(spanning)


def test_a_plan_in_patches_moves_all_mass_and_is_near_the_best_assignment():
    points, masses = rows(1200, 1)[:, :2], np.repeat([1, -1], 600) / 600
    distances = cdist(points[:600], points[600:])
    best = distances[linear_sum_assignment(distances)].mean()
    whole, pieced = (linear_plan(points, masses, size, lambda: False) for size in (1200, 300))
    assert whole.cost(np.abs) == pytest.approx(best)
    assert pieced.outflow == pytest.approx(masses, abs=1e-14)
    assert best < pieced.cost(np.abs) < 1.4 * best
    points[:600, 0] -= 1
    assert linear_plan(points / 2, masses, 300, lambda: False) is None


def test_a_star_of_many_arms_comes_apart_and_is_tidied_back():
    count = 20_000
    masses = np.append(count, -np.ones(count))
    forests = moves_of(problem_of(rows(count + 1, 1)[:, :2], masses, lf.Branched(1))).forests
    spokes = np.column_stack([np.zeros(count, int), 1 + np.arange(count)])
    nodes = forests.of_flow(Network(forests.points, spokes, -forests.masses[1:]))
    assert (nodes["right"][count + 1 : -1] >= 0).sum() == count - 1
    star = tidied(forests.flow(nodes), count + 1)
    assert np.array_equal(star.edges, spokes)
    assert star.masses == pytest.approx(-forests.masses[1:])
