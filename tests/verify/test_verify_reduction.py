"""The reductions of a street graph, against shortest paths and conservation of mass."""

import numpy as np
import pytest
from scipy.sparse import csgraph

from liftedfem.verify.streets.bridges import most_flows
from liftedfem.verify.streets.reduction import reduced


def reduce(edges, demands, *, lengths=None, existing=None, optional=(), concave=True):
    edges = np.array(edges).reshape(-1, 2)
    lengths = np.ones(len(edges)) if lengths is None else np.array(lengths, float)
    existing = np.zeros(len(edges)) if existing is None else np.array(existing, float)
    terminals = np.array(demands, float), np.array([0]), np.array(optional, int)
    return reduced(edges, lengths, existing, *terminals, concave=concave, unlimited=concave)


def distances(count, edges, lengths, sources):
    matrix = np.full((count, count), np.inf)
    np.minimum.at(matrix, tuple(edges.T), lengths)
    graph = csgraph.csgraph_from_dense(matrix, null_value=np.inf)
    return csgraph.dijkstra(graph, False, sources, True, min_only=True)[:2]


def test_a_tree_is_forced():
    graph = reduce([[0, 1], [2, 1], [1, 3], [3, 4]], [0, 0, 2, 3, 0])
    assert graph.forced.tolist() == [5, -2, 3, 0]
    assert (graph.nodes.tolist(), len(graph.edges), graph.demands.tolist()) == ([0], 0, [5])


def test_the_way_to_an_optional_sink_stays_as_one_edge():
    graph = reduce([[0, 1], [2, 1], [1, 3]], [0, 0, 0, 0], optional=[2])
    assert graph.nodes[graph.edges].tolist() == [[0, 2]]
    assert (graph.lengths.tolist(), graph.signs.tolist()) == ([2], [1, -1, 0])


def test_a_chain_ends_where_the_existing_capacity_changes():
    graph = reduce([[0, 1], [1, 2], [2, 3]], [0] * 4, existing=[2, 2, 1], optional=[3])
    assert (graph.lengths.tolist(), graph.existing.tolist()) == ([2, 1], [2, 1])


def test_pipes_of_limited_size_keep_parallel_edges_and_those_of_length_zero():
    street = {"edges": [[0, 1], [0, 1], [1, 1]], "demands": [0, 1], "lengths": [0, 2, 1]}
    assert reduce(**street, concave=False).lengths.tolist() == [0, 2]
    assert len(reduce(**street).nodes) == 1


def test_a_graph_without_edges_keeps_its_source():
    assert reduce(np.zeros((0, 2), int), [0, 0], optional=[1]).hosts.tolist() == [0, -1]


@pytest.mark.parametrize("seed", range(60))
def test_shortest_paths_keep_their_cost_and_expand_to_a_flow(seed):
    random = np.random.default_rng(seed)
    count = random.integers(2, 30)
    edges = random.integers(0, count, (random.integers(1, 1.4 * count + 1), 2))
    lengths = random.random(len(edges)) * (random.random(len(edges)) < 0.85)
    sources = random.choice(count, random.integers(1, 3), replace=False)
    far = distances(count, edges, lengths, sources)[0]
    demands = random.integers(1, 9, count) * (random.random(count) < 0.3) * np.isfinite(far)
    options = {"concave": bool(seed % 2), "unlimited": True}
    graph = reduced(edges, lengths, 0 * lengths, 1.0 * demands, sources, sources[:0], **options)

    parents = distances(len(graph.nodes), graph.edges, graph.lengths, graph.hosts[sources])[1]
    flows, net = np.zeros(len(graph.edges)), 1.0 * demands
    for node, mass in enumerate(graph.demands):
        while parents[node] >= 0:
            joining = (np.sort(graph.edges) == sorted([node, parents[node]])).all(axis=1)
            edge = np.where(joining, graph.lengths, np.inf).argmin()
            flows[edge] += mass if graph.edges[edge, 1] == node else -mass
            node = parents[node]
        net[sources[graph.hosts[sources] == node][0]] -= mass
    whole = graph.expanded(flows, edges, net)
    arriving = np.bincount(edges.ravel(), np.outer(whole, [-1, 1]).ravel(), count)
    assert arriving == pytest.approx(net)
    assert abs(whole) @ lengths == pytest.approx(demands[demands > 0] @ far[demands > 0])


@pytest.mark.parametrize("seed", range(20))
def test_a_bridge_carries_no_more_than_its_sides_have_and_take(seed):
    random = np.random.default_rng(seed)
    count = random.integers(4, 25)
    tree = [(node, random.integers(max(node - 3, 0), node)) for node in range(1, count)]
    edges = random.permutation(count)[np.vstack([tree, random.integers(0, count, (3, 2))])]
    supplies, demands = random.random((2, count)) * (random.random((2, count)) < 0.5)
    for edge, most in enumerate(most_flows(edges, supplies, demands)):
        others = np.delete(edges, edge, axis=0)
        near = np.isfinite(distances(count, others, np.ones(len(others)), edges[edge, :1])[0])
        ways = (min(supplies[side].sum(), demands[~side].sum()) for side in (near, ~near))
        assert most == pytest.approx(demands.sum() if near.all() else max(ways))
