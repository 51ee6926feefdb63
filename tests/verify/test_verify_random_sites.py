"""Random folders on ground, with line measures, along streets and with catalogues.

Each starts as a valid folder, and may then be spoilt. Whatever the verifier accepts must bracket an
optimum that is found in another way. The folders claim no bound, so the verdict shows the most
that the verifier can be brought to believe.
"""

import os
from itertools import combinations, pairwise, product

import numpy as np
import pytest
import shapely
from folders import LINEAR, ROOT, STEINER, commodities, lattice, roads, two_lines, write
from scipy.optimize import linear_sum_assignment, milp
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from liftedfem.verify import Rejected, verify
from liftedfem.verify.problem import read_problem
from liftedfem.verify.streets.rooted import rooted

ROUNDS = int(os.environ.get("LIFTEDFEM_RANDOM_FOLDERS", 40))
CLAIM = {"format": 3, "lower_bound": 0, "gap": 1, "bound_method": "calibration"}


def noise(random, shape=None):
    """Mostly nothing, and otherwise anything from rounding to gross."""
    return random.normal(size=shape) * random.choice([0, 0, 0, 0, 1e-13, 1e-9, 1e-3, 0.3])


def on_ground(random):
    """One road among walls that follow a grid, until their corners are moved."""
    points, cells = lattice(8)
    points, ends = 8 * points - 1, np.array([[0.0, 3], [6, 3]])
    corners = np.column_stack([random.choice([1, 3], 2), random.integers(1, 4, 2)])
    boxes = np.hstack([corners, corners + np.column_stack([[1, 1], random.integers(1, 3, 2)])])
    walls = shapely.union_all(shapely.box(*boxes.T))
    cells = cells[~shapely.contains_xy(walls, *points[cells].mean(axis=1).T)]
    distances, before = _ways(walls, ends, points)
    path = [1]
    while path[-1]:
        path.append(before[path[-1]])
    joints = np.vstack([ends, shapely.get_coordinates(walls)])[path[-2:0:-1]]
    stops = [0, *range(2, 2 + len(joints)), 1]

    boxes = boxes + noise(random, boxes.shape)
    shapes = shapely.box(*boxes.T)
    edges = [[a, b, 1] for a, b in pairwise(stops)]
    joints = (joints + noise(random, joints.shape)).tolist()
    obstacles = [shapely.get_coordinates(shape)[:-1].tolist() for shape in shapes]
    result = roads([[0, 3, 1]], [[6, 3, 1]], edges, joints=joints, obstacles=obstacles)
    heights = np.nan_to_num(distances[-len(points) :], posinf=0) + noise(random, len(points))
    cells = np.delete(cells, random.integers(len(cells), size=random.choice([0, 0, 3])), axis=0)
    # A gap of rounding size counts as closed, and a touch of that size as free.
    least, most = (
        _ways(wall, ends, ends[:0])[0][1]
        for wall in (
            shapely.union_all(shapely.buffer(shapes, grow, join_style="mitre"))
            for grow in (-1e-10, 1e-10)
        )
    )
    return result | CLAIM, commodities(points, cells, heights[:, None] * [0, 1]), least, most


def _ways(walls, ends, others):
    """The distances round the walls from the first end, and the predecessors on those ways.

    They are for the ends, the walls' corners, and other places, in that order.
    """
    places = np.vstack([ends, shapely.get_coordinates(walls), others])
    pairs = np.array(list(combinations(range(len(places)), 2)))
    pairs = pairs[pairs[:, 0] < len(places) - len(others)]
    lines = shapely.linestrings(places[pairs])
    free = pairs[~shapely.relate_pattern(lines, walls, "T********")]
    lengths = np.zeros((len(places),) * 2)
    lengths[*free.T] = cdist(places, places)[*free.T] + 1e-300
    turning = len(places) - len(others)
    lengths[:turning, :turning] += lengths[:turning, :turning].T.copy()
    lengths = np.ma.masked_equal(lengths, 0)
    return shortest_path(lengths, indices=0, return_predecessors=True)


def with_lines(random):
    """Two line measures under the linear cost, whose optimum is an assignment."""
    result, arrays = two_lines()
    stretch, mass = 10 ** random.uniform(-1, 1, 2), 10 ** random.uniform(-50, 50)
    lines = np.array([[0, 0, 1, 0], [0, 1, 1, 1]]) * np.tile(stretch, 2) + noise(random, (2, 4))
    along = (np.arange(4)[:, None] + 0.5) / 4
    sources, sinks = (
        np.column_stack([line[:2] + along * (line[2:] - line[:2]), np.full(4, mass / 4)])
        for line in lines
    )
    sinks[:, :2] += noise(random, (4, 2))
    if random.random() < 0.1:
        sinks[:, :2] = sources[:, :2] + 1e-3
    edges = [[k, k + 4, mass / 4] for k in range(4)]
    network = roads(sources.tolist(), sinks.tolist(), edges, LINEAR, np.abs)
    gathering = mass * np.hypot(*(lines[:, 2:] - lines[:, :2]).T).sum() / 16 * (1 + noise(random))
    result |= {key: network[key] for key in ("network", "cost")}
    result["problem"] |= {"line_sources": [[*lines[0], mass]], "line_sinks": [[*lines[1], mass]]}
    result["quantisation"] |= {key: network["problem"][key] for key in ("sources", "sinks")}
    result["quantisation"]["gathering_cost"] = gathering
    arrays |= {"points": lines.reshape(4, 2), "levels": [0, mass]}
    arrays["potentials"] = arrays["potentials"] + noise(random, (4, 2))

    along = (np.arange(200)[:, None] + 0.5) / 200
    distances = cdist(*(line[:2] + along * (line[2:] - line[:2]) for line in lines))
    best = mass * distances[linear_sum_assignment(distances)].mean()
    error = mass * np.ptp(lines) / 200
    return result | CLAIM, arrays, best - error, best + error


def _catalogue(random):
    capacities, prices = random.integers(1, 8, 3).tolist(), random.integers(1, 6, 3).tolist()
    return {"kind": "catalogue", "capacities": capacities, "prices": prices}


def _pipes(cost, flow, most):
    """The price and the sizes of the cheapest set of at most so many pipes that holds a flow."""
    sets = [[k for k in range(3) for _ in range(n[k])] for n in product(range(most + 1), repeat=3)]
    fitting = [s for s in sets if len(s) <= most and sum(cost["capacities"][k] for k in s) >= flow]
    return min(((sum(cost["prices"][k] for k in s), s) for s in fitting), default=(np.inf, []))


def _spoilt(random, result):
    """Now and then one choice of the network is changed, and its cost restated by the caller."""
    network, way = result["network"], random.integers(12)
    if way == 0 and result.get("served"):
        result["served"], result["forgone"] = [True] * len(result["served"]), 0
    if network["edges"]:
        k = random.integers(len(network["edges"]))
        if way == 1:
            network["edges"][k][2] *= 0.5
        if way in (2, 3) and "sizes" in network:
            network["sizes"][k] = [int(np.argmin(result["problem"]["cost"]["prices"]))][: 3 - way]
        if way == 4 and "streets" in network:
            network["streets"][k] = 0
    return result


def with_catalogue(random):
    """Sinks in a row, some of them optional. Projected on that row, no network gets dearer."""
    cost, masses = _catalogue(random), random.integers(1, 3, 3)
    revenues = [None if random.random() < 0.4 else float(random.uniform(0, 8)) for _ in masses]
    prices = [_pipes(cost, flow, 6) for flow in range(7)]
    choices = []
    for served in product(*([True] if r is None else [True, False] for r in revenues)):
        flows = np.cumsum((masses * served)[::-1])[::-1].tolist()
        forgone = sum(r for r, taken in zip(revenues, served, strict=True) if not taken)
        choices.append((sum(prices[f][0] for f in flows) + forgone, forgone, served, flows))
    best, forgone, served, flows = min(choices)
    edges = [[k, k + 1, flow] for k, flow in enumerate(flows) if flow]
    sinks = [[k + 1, 1, int(mass)] for k, mass in enumerate(masses)]
    result = roads([[0, 1, 9]], sinks, edges, cost, revenues=revenues) | CLAIM
    result["network"]["sizes"] = [prices[flow][1] for *_, flow in edges]
    result = _spoilt(random, result | {"served": list(served), "forgone": forgone})
    result["cost"] = sum(cost["prices"][k] for pipes in result["network"]["sizes"] for k in pipes)
    if random.random() < 0.3:
        return result | {"bound_method": "transport"}, None, best, best
    points, cells = lattice(3)
    points *= 3
    slopes = np.append(0, random.choice([0, 0.5, 1, 1, 1], 3)) * random.uniform(0.3, 3)
    full = np.minimum(points[:, :1], np.arange(4)) * slopes + noise(random, (len(points), 4))
    return result, commodities(points, cells, full), best, best


def along_streets(random):
    """A small graph with loops, twins, free streets, existing pipes, capacities and revenues."""
    count, cost = 7, [STEINER, ROOT, _catalogue(random), _catalogue(random)][random.integers(4)]
    tree = [[k, random.integers(k)] for k in range(1, count)]
    ends = np.vstack([tree, random.integers(count, size=(random.integers(4), 2))])
    lengths = random.integers(0, 5, len(ends)).astype(float)
    existing = random.integers(1, 4, len(ends)) * (random.random(len(ends)) < 0.2)
    nodes, demands = random.permutation(count)[:5], random.integers(1, 3, 3)
    nodes[4] = nodes[random.choice([1, 3, 4, 4, 4])]
    first = random.integers(1, demands.sum())
    supplies = np.array([first, demands.sum() - first])
    revenues, more = [None] * 3, {}
    if way := random.integers(3):
        supplies, more = supplies + random.integers(0, 4, 2), {"supply": "capacity"}
    if way == 2:
        revenues = [None if random.random() < 0.3 else float(random.uniform(0, 9)) for _ in demands]
        more = {"revenues": revenues}

    def price(edge, flow):
        if flow <= existing[edge]:
            return 0, []
        if cost["kind"] != "catalogue":
            return lengths[edge] * flow ** cost.get("alpha", 0), []
        rate, sizes = _pipes(cost, flow, 1)
        return lengths[edge] * rate if sizes else np.inf, sizes

    best, flows, served = _cheapest(ends, price, nodes, supplies, demands, revenues)
    if best is None:
        return along_streets(random)
    points = np.column_stack([np.arange(count), np.arange(count) ** 2]).tolist()
    terminals = [[*points[n], int(m)] for n, m in zip(nodes, [*supplies, *demands], strict=True)]
    used = np.flatnonzero(flows).tolist()
    edges = [[*(5 + ends[e, :: np.sign(flows[e])]).tolist(), abs(flows[e])] for e in used]
    streets = {"points": points, "edges": np.column_stack([ends, lengths]).tolist()}
    streets["existing"] = [[e, int(free)] for e, free in enumerate(existing) if free]
    result = roads(
        terminals[:2], terminals[2:], edges, cost, joints=points, streets=streets, **more
    )
    network = result["network"]
    network["streets"] = used
    if cost["kind"] == "catalogue":
        network["sizes"] = [price(e, abs(flows[e]))[1] for e in used]
    if way == 2:
        forgone = sum(r for r, taken in zip(revenues, served, strict=True) if not taken)
        result |= {"served": served, "forgone": forgone}
    _spoilt(random, result)
    if "sizes" in network:
        rates = [sum(cost["prices"][k] for k in pipes) for pipes in network["sizes"]]
        result["cost"] = float(lengths[network["streets"]] @ np.array(rates, float))
    else:
        pairs = zip(network["streets"], network["edges"], strict=True)
        result["cost"] = float(sum(price(street, edge[2])[0] for street, edge in pairs))
    return result | CLAIM, _potentials(random, result["problem"], not way), best, best


def _cheapest(ends, price, nodes, supplies, demands, revenues):
    """The optimum, with a binary variable for each whole flow on each edge and for each sink."""
    total, incidence = demands.sum(), np.eye(ends.max() + 1)
    flows = np.arange(-total, total + 1)
    prices = np.array([price(e, abs(f))[0] for e in range(len(ends)) for f in flows], float)
    inflow = np.kron((incidence[ends[:, 1]] - incidence[ends[:, 0]]).T, flows)
    balance = np.hstack([inflow, incidence[:, nodes] * np.append([1, 1], -demands)])
    one_each = np.pad(np.kron(np.eye(len(ends)), np.ones(len(flows))), ((0, 0), (0, 5)))
    gains = np.array([r or 0 for r in revenues])
    found = milp(
        np.concatenate([np.nan_to_num(prices, posinf=0), [0, 0], -gains]),
        integrality=1,
        bounds=(
            np.append(np.zeros(len(prices) + 2), [r is None for r in revenues]),
            np.concatenate([np.isfinite(prices), supplies, [1, 1, 1]]),
        ),
        constraints=[(balance, 0, 0), (one_each, 1, 1)],
        options={"mip_rel_gap": 0},
    )
    if found.x is None:
        return None, None, None
    chosen = found.x[:-5].reshape(len(ends), -1).argmax(axis=1)
    best = prices[chosen + len(flows) * np.arange(len(ends))].sum() + gains @ (found.x[-3:] < 0.5)
    return best, flows[chosen].tolist(), (found.x[-3:] > 0.5).tolist()


def _potentials(random, problem, exact):
    """Each commodity's distance from the sources, at some rate and cut off at its own node."""
    measure, reverse = read_problem(problem), exact and random.random() < 0.5
    largest = measure.catalogue.holds.max() if measure.catalogue else np.inf
    masses, concave = measure.masses * (-1 if reverse else 1), not measure.catalogue
    graph = rooted(measure.streets, masses, measure.revenues, concave=concave, largest_flow=largest)
    lengths, count = np.full((graph.root + 1,) * 2, np.inf), len(graph.hosts)
    np.minimum.at(lengths, tuple(graph.edges.T), np.where(graph.existing > 0, 0, graph.lengths))
    distances = shortest_path(np.ma.masked_invalid(lengths + 1e-300), "D", False)[-1, :-1]
    full = np.minimum(distances[:, None], distances[graph.hosts]) * measure.least_rate
    full = full * random.uniform(0.5, 2, count) + noise(random, full.shape) if count else full
    width = max(count, 1)
    return {
        "kind": "streets",
        "reverse": np.array(reverse),
        "points": measure.streets.points[graph.reduction.nodes],
        "cells": graph.reduction.edges,
        "order": np.arange(count),
        "places": graph.commodities,
        "starts": width * np.arange(graph.root + 1),
        "breaks": np.tile(np.arange(width), graph.root),
        "values": full.ravel() if count else np.zeros(graph.root),
    }


@pytest.mark.parametrize("make", [on_ground, with_lines, with_catalogue, along_streets])
def test_whatever_is_accepted_brackets_the_optimum(tmp_path, make):
    sharp = rejected = 0
    for seed in range(ROUNDS):
        result, arrays, least, most = make(np.random.default_rng(seed))
        try:
            verdict = verify(write(tmp_path, result, arrays))
        except Rejected:
            rejected += 1
            continue
        assert verdict.lower_bound <= most * (1 + 1e-9), seed
        assert verdict.upper_bound >= least * (1 - 1e-9), seed
        sharp += verdict.lower_bound > 0.6 * most > 0
    assert min(sharp, rejected) > ROUNDS / 20, (sharp, rejected)
