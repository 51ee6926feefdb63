"""The commodity bound from coarse to fine, and its clusters. Safe under MPI."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import shapely
from scipy import sparse
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree
from scipy.spatial.distance import cdist

import liftedfem as lf
from liftedfem.bounds.adaptive import AdaptiveLoop
from liftedfem.bounds.commodities import clustering, meshing
from liftedfem.bounds.commodities.kind import Commodities
from liftedfem.bounds.proof import Proof
from liftedfem.model.units import UnitProblem
from liftedfem.network.stage import Networks
from liftedfem.runtime.control import Control

COMM = MPI.COMM_WORLD


def forest(count):
    points = np.random.default_rng(count).random((count, 2))
    tree = minimum_spanning_tree(cdist(points, points)).tocoo()
    edges = np.column_stack([tree.row, tree.col])[2:]
    return SimpleNamespace(points=points, edges=edges, lengths=tree.data[2:])


@pytest.mark.parametrize("count", [5, 64, 65])
def test_distances_along_a_forest_are_dijkstras(count):
    network = forest(count)
    graph = sparse.csr_array((network.lengths, tuple(network.edges.T)), (count, count))
    a, b = np.triu_indices(count, 1)
    along, straight = dijkstra(graph, False)[a, b], cdist(network.points, network.points)[a, b]
    found = (clustering.Distances(network).between(a, b) / straight**0.3) ** (1 / 0.7)
    assert found[np.isfinite(along)] == pytest.approx(along[np.isfinite(along)])
    assert found[np.isinf(along)].min() >= 1 - 1e-9


def test_merging_in_rounds_gives_clusters_nearly_as_compact_as_wards(monkeypatch):
    network, spreads = forest(400), []
    for most in (1000, 10):
        monkeypatch.setattr(clustering, "_MOST_COMPARED", most)
        order, ranges = clustering.clusters(clustering.Distances(network), 0, 400, lambda: None)
        assert sorted(order) == list(range(400))
        assert sorted(ranges[:, 1]) == list(range(1, 400))
        spreads.append(sum(np.ptp(network.points[order[a:b]], axis=0).max() for a, _, b in ranges))
    assert spreads[1] < 1.1 * spreads[0]


def scattered(sources, sinks, **more):
    rows = np.random.default_rng(sinks).uniform((0, 0, 0.5), (1, 1, 1.5), (sources + sinks, 3))
    rows[:sources, 2] *= rows[sources:, 2].sum() / rows[:sources, 2].sum()
    return lf.Problem(rows[:sources], rows[sources:], lf.Branched(0.6), **more)


def begun(problem, gap, state=None):
    unit, control = UnitProblem(problem), Control()
    networks = Networks(unit, control)
    networks.search()
    proof = Proof(unit, networks, gap, control)
    return proof, AdaptiveLoop(Commodities(proof), state)


@pytest.mark.parametrize(
    ("sources", "sinks", "more"),
    [
        (1, 40, {}),
        (40, 1, {}),
        (3, 30, {}),
        (1, 30, {"regions": [{"polygon": shapely.box(0.3, -1, 0.5, 0.7), "weight": 2}]}),
    ],
)
def test_every_rung_proves_more_than_the_last(sources, sinks, more, monkeypatch):
    monkeypatch.setattr(meshing, "_FEWEST_PATCHES", 5)
    monkeypatch.setattr(meshing, "MANY_TERMINALS", 10)
    problem = scattered(sources, sinks, **more)
    (proof, loop), bounds, shared = begun(problem, 0.03), [], []
    for rung in range(3):
        assert not rung or loop.enrich(proof.upper)
        loop.solve(proof.upper, proof.upper)
        certificate = loop.kind.certificate(loop.best)
        bounds.append(certificate.bound(problem, COMM) / proof.unit.cost_scale)
        assert 1 - 1e-6 < bounds[-1] / loop.bound < 1.007
        shared.append((cdist(problem.points, certificate.points).min(axis=1) > 0).any())
    assert shared == [True, False, False]
    assert np.all(np.diff(bounds) > 0)
    assert 0.4 * proof.upper < bounds[0] < 0.93 * proof.upper < bounds[-1] <= proof.upper


def test_a_coarse_checkpoint_resumes_on_its_rung(monkeypatch):
    monkeypatch.setattr(meshing, "_FEWEST_PATCHES", 5)
    monkeypatch.setattr(meshing, "MANY_TERMINALS", 10)
    proof, loop = begun(scattered(1, 40), 0.03)
    loop.solve(proof.upper, proof.upper)
    proof, again = begun(scattered(1, 40), 0.03, loop.best)
    assert 1 - 1e-6 < again.bound / loop.bound < 1.007
    again.solve(proof.upper, proof.upper)
    assert again.enrich(proof.upper)
    again.solve(proof.upper, proof.upper)
    assert loop.bound < 0.9 * proof.upper < 0.92 * proof.upper < again.bound


def test_a_rung_is_lowered_to_what_time_and_memory_allow(monkeypatch):
    unit = UnitProblem(scattered(1, 5000))
    proof = Proof(unit, None, 0.02, Control(time_limit=1000))
    first = meshing.ladder(proof)[0]
    planned = meshing.next_rung(proof, first, 1.0, 1e3)
    assert first.size < meshing.next_rung(proof, first, 300.0, 1e3).size < planned.size
    assert meshing.next_rung(proof, first, 900.0, 1e3) is None
    monkeypatch.setattr(meshing, "memory_limit", lambda comm: 6e3)
    assert first.size < meshing.next_rung(proof, first, 1.0, 1e3).size < planned.size
