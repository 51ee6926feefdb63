"""Reading a network from a jagged flow."""

import itertools
import math

import numpy as np
import pytest
from enumeration import tree_cost
from searching import round_flow

import liftedfem as lf
from liftedfem.model.units import UnitProblem
from liftedfem.network.moves import Team
from liftedfem.network.open_ground import PlaneMoves
from liftedfem.network.tidying import to_user
from liftedfem.network.validation import checked

CELLS = 256
"""The flows run on a lattice with this many cells across the problem."""


def staircase(start, end, random):
    """The segments of a random shortest path between two lattice points."""
    offset = np.subtract(end, start)
    steps = np.repeat(np.diag(np.sign(offset)), np.abs(offset), axis=0)
    path = np.cumsum(np.vstack([start, random.permutation(steps)]), axis=0)
    return np.stack([path[:-1], path[1:]], axis=1)


def jagged(edges, random, strands=4, eddies=300):
    """Rows (start, end, mass) as braids of staircases, with small eddies along and beside them."""
    paths, masses = [], []
    for start, end, mass in edges:
        paths += [staircase(start, end, random) for _ in range(strands)]
        masses += list(mass * random.dirichlet(np.ones(strands)))
    square = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)])
    for centre in random.choice(np.vstack(paths)[:, 0], eddies):
        corners = centre + random.integers(-3, 3, 2) + square
        paths.append(np.stack([corners[:-1], corners[1:]], axis=1))
        masses.append(random.normal(scale=0.05))
    return np.vstack(paths) / CELLS, np.repeat(masses, [len(path) for path in paths])


def rounded(problem, segments, masses):
    unit = UnitProblem(problem)
    network = to_user(unit, round_flow(unit, segments, masses / unit.mass))
    return checked(problem, network.points, np.column_stack([network.edges, network.masses]))


@pytest.mark.parametrize("seed", range(5))
def test_a_braided_fork_becomes_the_exact_one(seed):
    problem = lf.Problem([(128, 256, 1)], [(0, 0, 0.5), (256, 0, 0.5)], lf.Branched(0.5))
    fork = (120, 100)
    edges = [((128, 256), fork, 1), (fork, (0, 0), 0.5), (fork, (256, 0), 0.5)]
    network = rounded(problem, *jagged(edges, np.random.default_rng(seed)))
    assert network.edges.tolist() == [[0, 3], [3, 1], [3, 2]]
    assert network.masses.tolist() == [1, 0.5, 0.5]
    assert network.points[3] == pytest.approx([128, 128], abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_the_topology_of_the_flow_is_kept_though_another_is_cheaper(seed):
    corners = [(0, 0), (256, 0), (256, 200), (0, 200)]
    problem, random = lf.Problem.steiner(corners), np.random.default_rng(seed)
    for p, q, with_first, length in [
        ((60, 100), (196, 100), 3, 256 + 200 * math.sqrt(3)),
        ((128, 60), (128, 140), 1, 200 + 256 * math.sqrt(3)),
    ]:
        edges = [(corners[0], p, 3), (p, corners[with_first], 1), (p, q, 2)]
        edges += [(q, corners[2], 1), (q, corners[4 - with_first], 1)]
        network = rounded(problem, *jagged(edges, random))
        assert network.cost(problem.cost) == pytest.approx(length, rel=1e-12)


def test_a_larger_tree_has_the_cost_that_a_conic_solver_gives_its_topology():
    points = [(100, 256), (0, 60), (60, 0), (170, 0), (256, 40), (110, 170), (60, 80), (190, 80)]
    pairs = [(0, 5), (5, 6), (5, 7), (6, 1), (6, 2), (7, 3), (7, 4)]
    masses = np.array([1, -0.1, -0.2, -0.3, -0.4])
    terminals, cost = np.array(points[:5]), lf.Branched(0.4)
    rows = np.column_stack([terminals, np.abs(masses)])
    flows = [1, 0.3, 0.7, 0.1, 0.2, 0.3, 0.4]
    edges = [(points[a], points[b], m) for (a, b), m in zip(pairs, flows, strict=True)]
    network = rounded(
        lf.Problem(rows[:1], rows[1:], cost), *jagged(edges, np.random.default_rng(0))
    )
    assert network.cost(cost) == pytest.approx(tree_cost(terminals, masses, cost, pairs), rel=1e-8)


def test_separate_flows_stay_separate_and_a_ring_without_mass_is_ignored():
    problem = lf.Problem([(0, 0, 1), (256, 0, 2)], [(0, 256, 1), (256, 256, 2)], lf.Branched(0.2))
    corners = [(0, 0), (256, 0), (256, 256), (0, 256), (0, 0)]
    edges = [(a, b, 0) for a, b in itertools.pairwise(corners)]
    edges += [((0, 0), (0, 256), 1), ((256, 0), (256, 256), 2)]
    network = rounded(problem, *jagged(edges, np.random.default_rng(0)))
    assert network.edges.tolist() == [[0, 2], [1, 3]]


@pytest.mark.parametrize(
    "cost", [lf.Branched(0.3), lf.Branched(1), lf.UrbanPlanning(4, 0.1)], ids=str
)
def test_a_tangle_gets_no_dearer_and_its_order_does_not_matter(cost):
    random = np.random.default_rng(7)
    sources = np.array([(0, 0), *random.integers(1, CELLS, (5, 2))])
    sinks = np.array([(CELLS, CELLS), *random.integers(1, CELLS, (5, 2))])
    plan = random.random((6, 6))
    problem = lf.Problem(
        np.column_stack([sources, plan.sum(axis=1)]),
        np.column_stack([sinks, plan.sum(axis=0)]),
        cost,
    )
    edges = [(sources[i], sinks[j], plan[i, j]) for i, j in np.ndindex(6, 6)]
    segments, masses = jagged(edges, random, eddies=3000)
    assert len(segments) > 30_000
    network = rounded(problem, segments, masses)
    assert len(network.edges) < len(network.points) <= 22

    signs = np.sign((segments[:, 1] - segments[:, 0]).sum(axis=1))
    where = np.unique(segments.sum(axis=1), axis=0, return_inverse=True)[1]
    assert network.cost(cost) < cost(np.bincount(where, signs * masses)).sum()

    order, flipped = random.permutation(len(masses)), random.random(len(masses)) < 0.5
    segments[flipped], masses[flipped] = segments[flipped, ::-1], -masses[flipped]
    shuffled = rounded(problem, segments[order], masses[order])
    assert shuffled.points.tolist() == network.points.tolist()
    assert shuffled.edges.tolist() == network.edges.tolist()


def test_two_networks_that_are_each_right_on_one_side_combine_to_the_right_one():
    sinks = [(side * x, y, 1) for side in (-1, 1) for x, y in ((8, 2), (9, 0), (8, -2))]
    problem = lf.Problem([(0, -1, 6)], sinks, lf.Branched(0.5))
    unit, fork = UnitProblem(problem), 7
    masses = np.array([6, *[-1] * 6])

    def pairs(left, right):
        """On each side, the two sinks that are named first share a branch."""
        tree = [(0, fork)]
        for (a, b, c), trunk in ((left, 8), (right, 10)):
            tree += [(fork, trunk), (trunk, c), (trunk, trunk + 1), (trunk + 1, a), (trunk + 1, b)]
        return tree

    def network(left, right):
        places = np.vstack([problem.points, [(0, 0), (-5, 0), (-7, 1), (5, 0), (7, 1)]])
        flows = np.array([6, *[3, 1, 2, 1, 1] * 2]) / 6
        segments = np.vstack([unit.points, unit.to_unit(places[fork:])])[pairs(left, right)]
        return round_flow(unit, segments, flows)

    halves = [network((1, 2, 3), (4, 6, 5)), network((1, 3, 2), (4, 5, 6))]
    best = tree_cost(problem.points, masses, problem.cost, pairs((1, 2, 3), (4, 5, 6)))
    assert min(half.cost(unit.tau) for half in halves) * unit.cost_scale > 1.001 * best
    moves = PlaneMoves(unit, Team())
    whole = moves.network(
        moves.fused([moves.forests.relaxed(moves.forests.of_flow(half)) for half in halves])
    )
    whole = checked(problem, whole.points, np.column_stack([whole.edges, whole.masses]))
    assert whole.cost(problem.cost) == pytest.approx(best, rel=1e-7)


def test_no_flow_at_all_still_gives_a_network():
    problem = lf.Problem([(0, 0, 1)], [(3, 4, 1)], lf.Branched(0.5))
    assert rounded(problem, np.empty((0, 2, 2)), np.empty(0)).cost(problem.cost) == 5
