"""The search along streets, against enumeration and against shortest paths."""

import numpy as np
import pytest
from scipy.sparse import coo_array, csgraph
from streets import random_streets, street_optimum

import liftedfem as lf
from liftedfem.model.flows import RelaxedFlow
from liftedfem.model.units import UnitProblem
from liftedfem.network.driver import search
from liftedfem.network.moves import NOWHERE, Team
from liftedfem.network.streets.moves import StreetMoves
from liftedfem.network.validation import checked

RING = {"points": [(0, 0), (1, 0), (1, 1), (0, 1)], "edges": [(0, 1), (1, 2), (2, 3), (3, 0)]}
PIPES = lf.Catalogue([2, 5], [1, 1.5])


def moves_of(problem):
    return StreetMoves(UnitProblem(problem), Team())


def best_network(problem):
    moves = moves_of(problem)
    return moves.network(search(moves))


def grid(side, cost, seed=0, sinks=60):
    random = np.random.default_rng(seed)
    index = np.arange(side**2).reshape(side, side)
    points = np.argwhere(index >= 0) + random.uniform(-0.3, 0.3, (side**2, 2))
    edges = np.vstack([np.column_stack([k[:-1].ravel(), k[1:].ravel()]) for k in (index, index.T)])
    chosen = 1 + random.permutation(side**2 - 1)[:sinks]
    rows = np.column_stack([points[chosen], random.uniform(1, 2, side**2)[chosen]])
    return lf.Problem(points[:1], rows, cost, streets={"points": points, "edges": edges})


@pytest.mark.parametrize("seed", range(60))
def test_small_problems_are_solved_or_truly_have_no_network(seed):
    problem, unit = random_streets(seed)
    optimum = street_optimum(problem, unit)
    if np.isinf(optimum):
        with pytest.raises(lf.InputError, match="bottleneck"):
            best_network(problem)
        return
    network = best_network(problem)
    checked(
        problem, network.points, np.column_stack([network.edges, network.masses]), network.streets
    )
    objective = network.cost(problem.cost) + problem.terminals.forgone(network.outflow)
    assert objective == pytest.approx(optimum, rel=1e-6)


def test_a_linear_cost_gives_shortest_paths():
    problem = grid(18, lf.Branched(1))
    ground = problem.ground
    graph = coo_array((ground.charged, ground.edges.T), (len(ground.points),) * 2)
    distances = csgraph.dijkstra(graph, directed=False, indices=ground.nodes[0])[ground.nodes[1:]]
    assert best_network(problem).cost(problem.cost) == pytest.approx(
        distances @ problem.sinks[:, 2]
    )


def test_two_streets_share_a_flow_that_no_size_holds():
    network = best_network(lf.Problem([(0, 0)], [(1, 1, 7)], PIPES, streets=RING))
    assert sorted(network.masses) == [2, 2, 5, 5]


@pytest.mark.parametrize(
    ("sinks", "cause"),
    [
        ([(1, 1, 11)], r"street \d .* and street \d .* need 11, and at most 10 can pass"),
        ([(2, 1, 6)], r"the service line from \(1, 1\) to \(2, 1\).* need 6, and at most 5"),
    ],
)
def test_the_bottleneck_is_named(sinks, cause):
    with pytest.raises(lf.InputError, match=cause):
        best_network(lf.Problem([(0, 0)], sinks, PIPES, streets=RING))


def test_a_source_can_be_part_of_the_bottleneck():
    streets = RING | {"edges": RING["edges"][:2]}
    problem = lf.Problem(
        [(0, 0, 9), (1, 1, 1)], [(1, 0, 7)], PIPES, streets=streets, supply="capacity"
    )
    with pytest.raises(lf.InputError, match=r"street 0 .* and the source at \(1, 1\)"):
        best_network(problem)


def test_nobody_is_served_if_nobody_pays():
    problem = lf.Problem([(0, 0)], [(1, 0, 1), (1, 1, 1)], PIPES, streets=RING, revenues=[0.5, 1.4])
    assert not len(best_network(problem).edges)


def test_a_relaxation_that_is_a_network_is_rounded_to_it():
    problem = grid(12, lf.Branched(0.5))
    moves, ground = moves_of(problem), problem.ground
    best = search(moves)
    network = moves.network(best)
    forward = ground.points[ground.edges[network.streets, 0]] == network.points[network.edges[:, 0]]
    masses = np.where(forward[:, 0], 1, -1) * network.masses / problem.total_mass
    along = np.bincount(network.streets, masses, len(ground.edges))
    flow = RelaxedFlow(NOWHERE, along=0.9 * along + 1e-3, use=0.1 + 0.8 * (along != 0))
    assert moves.rounded(flow).objective == pytest.approx(best.objective)


def test_a_start_keeps_its_streets_when_a_sink_is_added():
    before, after = grid(12, lf.Branched(0.5)), grid(12, lf.Branched(0.5), sinks=61)
    old, moves = best_network(before), moves_of(after)
    assert moves_of(before).fitted(old).valid is not None
    fitted = moves.fitted(old)
    assert fitted.valid is None and len(fitted.changes) <= 1
    assert set(old.streets) <= set(moves.network(fitted.solutions[0]).streets)
