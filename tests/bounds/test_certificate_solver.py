"""The parts of the certificate's solver, against dense and conic solvers. Safe under MPI."""

from mpi4py import MPI

import clarabel
import numpy as np
import pytest
from scipy import sparse
from scipy.spatial import ConvexHull

import liftedfem as lf
from liftedfem.bounds.laplacian import Laplacian
from liftedfem.bounds.levels.iterate import LevelsIterate
from liftedfem.bounds.levels.outline import Outline
from liftedfem.bounds.levels.splits import find_splits
from liftedfem.mesh import distribute, triangulate
from liftedfem.mesh.fans import fan_mesh
from liftedfem.model.units import UnitProblem

COMM = MPI.COMM_WORLD
RIM = np.array([(0, 0), (1, 0.1), (0.9, 0.8), (0.2, 1)])
INNER = np.array([(0.4, 0.5)])


def spread(points, cells):
    """The distributed mesh, and the given index of each local node."""
    share = slice(None if COMM.rank == 0 else 0)
    mesh, nodes, _ = distribute(COMM, points[share], cells[share])
    return mesh, mesh.halo.pull(nodes.pull(np.arange(len(points))[share]))


def gradient_matrix(points, cells):
    """Takes nodal values to the two components of the gradient on each cell in turn."""
    matrix = np.zeros((len(cells), 2, len(points)))
    for rows, cell in zip(matrix, cells, strict=True):
        rows[:, cell] = np.linalg.inv(np.column_stack([points[cell], np.ones(3)]))[:2]
    return matrix.reshape(-1, len(points))


@pytest.mark.parametrize("one_cell", [False, True])
def test_laplacian_against_a_dense_solve(one_cell):
    points, cells = (RIM[:3], np.array([[0, 1, 2]])) if one_cell else triangulate(RIM, INNER, 0.15)
    mesh, given = spread(points, cells)
    omega = 1 + points[cells, 0].sum(axis=1)
    laplacian = Laplacian(
        "levels", mesh, mesh.gradients, 1 + mesh.points[mesh.cells, 0].sum(axis=1), 16
    )
    right = np.random.default_rng(0).normal(size=(len(points), 16))
    right -= right.mean(axis=0)
    x = np.zeros((len(given), 16))
    x[: mesh.owned] = right[given[: mesh.owned]]
    laplacian.solve(x)

    gradient = gradient_matrix(points, cells)
    expected = np.linalg.pinv(gradient.T * omega.repeat(2) @ gradient, 1e-12) @ right
    errors = np.vstack(COMM.allgather(x - expected[given]))
    assert np.ptp(errors, axis=0).max() < 1e-10


def conic_optimum(points, cells, masses):
    """The best bound on a mesh whose first nodes are `RIM` and `INNER`, under the square root."""
    each = np.eye(5)
    runs = [each[i:j].sum(axis=0) for i in range(1, 4) for j in range(i + 1, 5)]
    splits = np.array([*runs, *(runs + each[4]), each[4]])
    gradient = gradient_matrix(points, cells).reshape(len(cells), 2, -1)
    cones = sparse.csr_matrix(np.pad(gradient, ((0, 0), (1, 0), (0, 0))).reshape(-1, len(points)))
    # The first potential is minus the sum of the others.
    gains = np.eye(5, len(points))[1:] - np.eye(1, len(points))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    return (
        -clarabel.DefaultSolver(
            sparse.csc_matrix((gains.size, gains.size)),
            -gains.ravel(),
            sparse.kron(splits[:, 1:], cones, "csc"),
            np.kron(np.sqrt(np.abs(splits @ masses)), np.tile([1, 0, 0], len(cells))),
            [clarabel.SecondOrderConeT(3)] * (len(splits) * len(cells)),
            settings,
        )
        .solve()
        .obj_val
    )


@pytest.mark.parametrize("careful", [False, True])
@pytest.mark.parametrize("masses", [(1, -0.1, -0.2, -0.3, -0.4), (0.7, 0.3, -0.3, -0.5, -0.2)])
def test_admm_against_a_conic_solver(masses, careful):
    rows, masses = np.column_stack([np.vstack([RIM, INNER]), np.abs(masses)]), np.array(masses)
    unit = UnitProblem(lf.Problem(rows[masses > 0], rows[masses < 0], lf.Branched(0.5)))
    points, cells = triangulate(RIM, INNER, 0.4)
    mesh, splits = spread(points, cells)[0], find_splits(Outline(unit), 0.0)
    solver = LevelsIterate(mesh, splits, np.zeros((len(mesh.cells), 2, splits.count, 2)), careful)
    for penalty in np.repeat([0.3, 1, 10, 1000], [10, 30, 10, 5]):
        solver.batch(penalty)
    optimum = conic_optimum(points, cells, masses)
    assert optimum * (1 - 1e-4) < solver.value() / solver.ratio() < optimum * (1 + 1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_fans_tile_the_hull(seed):
    sites = np.random.default_rng(seed).random((3 + seed // 2, 2))
    hull = ConvexHull(sites)
    points, cells = fan_mesh(
        sites[hull.vertices], np.delete(sites, hull.vertices, 0), 12 + seed, 0.1
    )
    areas = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) / 2
    assert areas.min() > 1e-12
    assert areas.sum() == pytest.approx(hull.volume, rel=1e-12)
    assert np.isin(sites @ [1, 1j], points[cells] @ [1, 1j]).all()


@pytest.mark.parametrize("rays", [24, 48, 96])
def test_fans_follow_a_cone_to_second_order(rays):
    points, cells = fan_mesh(RIM, INNER, rays, 4 / rays)
    radii = np.linalg.norm(points - INNER, axis=1)
    cells = cells[radii[cells].max(axis=1) < 0.2]
    slopes = np.linalg.norm((gradient_matrix(points, cells) @ radii).reshape(-1, 2), axis=1)
    assert len(cells) >= rays
    assert slopes.max() - 1 == pytest.approx((2 * np.pi / rays) ** 2 / 8, rel=0.02)
