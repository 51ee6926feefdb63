"""Meshes, on one rank here and on several through test_parallel.py."""

from mpi4py import MPI

import numpy as np
import pytest

from liftedfem.mesh import Halo, distribute, refine, triangulate
from liftedfem.mesh.partition import imbalance
from liftedfem.model.hull import cross

COMM = MPI.COMM_WORLD
PENTAGON = np.array([(0, 0), (1, 0), (1.2, 0.7), (0.5, 1), (-0.1, 0.6)])
PENTAGON_AREA = cross(PENTAGON, np.roll(PENTAGON, -1, axis=0)).sum() / 2


def pentagon_mesh(size=0.2):
    points, cells = triangulate(PENTAGON, np.array([[0.4, 0.4]]), size)
    share = slice(None if COMM.rank == 0 else 0)
    return distribute(COMM, points[share], cells[share])[0]


def test_start_mesh_keeps_its_points_and_has_small_well_shaped_cells():
    points, cells = triangulate(PENTAGON, np.array([[0.4, 0.4]]), 0.1)
    assert np.array_equal(points[:6], [*PENTAGON, (0.4, 0.4)])
    a, b, c = points[cells.T]
    areas = np.abs(cross(b - a, c - a)) / 2
    longest = np.linalg.norm([b - a, c - b, a - c], axis=2).max(axis=0)
    assert areas.sum() == pytest.approx(PENTAGON_AREA)
    assert np.sqrt(2 * areas.max()) <= 0.1
    assert (2 * areas / longest**2).min() > 0.24


def test_halo_pulls_and_pushes_like_indexing_the_whole_array():
    rng = np.random.default_rng(0)
    whole = rng.random((5 * COMM.size, 3))
    wanted = rng.integers(len(whole), size=(COMM.size, 20, 2))
    mine = slice(5 * COMM.rank, 5 * COMM.rank + 5)
    halo = Halo(COMM, 5, wanted[COMM.rank])
    assert np.array_equal(halo.pull(whole[mine]), whole[wanted[COMM.rank]])
    counts = np.zeros(5)
    halo.push(np.ones((20, 2)), counts, np.add)
    assert np.array_equal(counts, np.bincount(wanted.ravel(), minlength=len(whole))[mine])


def test_boundary_runs_counter_clockwise_and_gradients_are_exact():
    mesh = pentagon_mesh()
    tails, heads = mesh.points[mesh.boundary.T]
    assert COMM.allreduce(cross(tails, heads).sum() / 2) == pytest.approx(PENTAGON_AREA)
    slopes = np.einsum("ck,ckd->cd", (mesh.points @ [2, -3])[mesh.cells], mesh.gradients)
    assert np.allclose(slopes, [2, -3])


def test_refinement_names_the_parents_and_balances_the_work():
    old = pentagon_mesh()
    for _ in range(4):
        centres = old.points[old.cells].mean(axis=1)
        step = refine(old, centres[:, 0] < 0.5, centres[:, 0] < 0.2, 1 + 9 * centres[:, 1])
        new = step.triangulation
        ends = Halo(COMM, old.owned, step.node_parents).pull(old.points[: old.owned])
        assert np.allclose(ends.mean(axis=1), new.points[: new.owned], rtol=0, atol=1e-15)
        cells = Halo(COMM, len(old.cells), step.cell_parents)
        covered = np.zeros(len(old.cells))
        cells.push(new.areas, covered, np.add)
        assert np.allclose(covered, old.areas)
        assert imbalance(COMM, 1 + 9 * cells.pull(centres)[:, 1]) < 1.1
        old = new


def test_ranks_without_cells_take_part():
    share = slice(None if COMM.rank == 0 else 0)
    mesh = distribute(COMM, PENTAGON[:3][share], np.array([[0, 1, 2]])[share])[0]
    everything = np.ones(len(mesh.cells), bool)
    finer = refine(mesh, everything, everything).triangulation
    assert (finer.cell_count, finer.node_count) == (4, 6)
    assert COMM.allreduce(len(finer.boundary)) == 6
