"""The V-cycle against dense matrices. Safe under MPI."""

from mpi4py import MPI

import numpy as np
import pytest

from liftedfem.bounds.laplacian import assembled
from liftedfem.bounds.multigrid import STRIDE, Multigrid
from liftedfem.mesh import distribute, on_first, triangulate

COMM = MPI.COMM_WORLD


def whole(owned_rows):
    return np.concatenate(COMM.allgather(owned_rows))


@pytest.mark.parametrize("seed", range(3))
def test_the_cycle_is_symmetric_hardly_overshoots_and_is_near_the_inverse(seed, monkeypatch):
    monkeypatch.setattr("liftedfem.bounds.multigrid._GATHERED", 40)
    random = np.random.default_rng(seed)
    square = np.array([(0, 0), (1, 0), (1, 1), (0, 1.0)])
    points, cells = triangulate(square, random.uniform(0.1, 0.9, (8, 2)), 0.11)
    mesh = distribute(COMM, on_first(COMM, points), on_first(COMM, cells))[0]
    places, count = whole(mesh.points[: mesh.owned]), mesh.node_count
    conductances = mesh.areas * np.exp(3 * mesh.points[mesh.cells].mean(axis=1)[:, 0])
    dense = np.zeros((count, count))
    for nodes, hats, omega in zip(
        mesh.nodes[mesh.cells], mesh.gradients, conductances, strict=True
    ):
        dense[np.ix_(nodes, nodes)] += omega * hats @ hats.T
    dense = COMM.allreduce(dense)

    apart = np.linalg.norm(places[:, None] - random.random((STRIDE, 2)), axis=2)
    springs = np.where(random.random(apart.shape) < 0.03, 5.0, 0.0).astype(np.float32)
    springs[apart > np.linspace(0.2, 0.7, STRIDE)] = np.inf
    owned, widths = mesh.nodes[: mesh.owned], np.full(len(mesh.nodes), 2, np.int32)
    matrix = assembled(mesh, mesh.gradients, conductances)
    cycle = Multigrid(mesh, matrix, springs[owned], widths, lambda: None)
    responses = np.zeros((count, len(mesh.nodes), STRIDE))
    for node, field in enumerate(responses):
        cycle.right[: mesh.owned][owned == node] = 1
        cycle.solve(field)
    assert not cycle.right.any()
    inverses = whole(responses[:, : mesh.owned].transpose(1, 0, 2))
    assert np.array_equal(inverses[mesh.nodes], responses.transpose(1, 0, 2))

    for layer in range(STRIDE):
        inverse, free = inverses[..., layer], np.isfinite(springs[:, layer])
        assert not inverse[~free].any()
        assert not inverse[:, ~free].any()
        assert inverse == pytest.approx(inverse.T, abs=1e-5 * inverse.max())
        block = dense[np.ix_(free, free)] + np.diag(springs[free, layer])
        shares = np.linalg.eigvals(inverse[np.ix_(free, free)] @ block).real
        assert 0.25 < shares.min() <= shares.max() < 4 / 3
