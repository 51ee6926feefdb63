"""Finding places in a distributed mesh. Safe under MPI."""

from mpi4py import MPI

import numpy as np
import pytest

from liftedfem.mesh import distribute, on_first, triangulate
from liftedfem.mesh.location import locate

COMM = MPI.COMM_WORLD


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-6, 0), (300, 5e6)])
def test_places_are_the_means_of_their_cells_corners(scale, shift):
    square = np.array([(0, 0), (1, 0), (1, 1), (0, 1.0)])
    points, cells = triangulate(square, np.array([(0.3, 0.6)]), 0.15)
    mesh = distribute(COMM, on_first(COMM, shift + scale * points), on_first(COMM, cells))[0]
    inside = np.vstack([np.random.default_rng(COMM.rank).random((50, 2)), points])
    found = locate(mesh, shift + scale * np.vstack([inside, [(1.5, 1.5)]]))

    points, cells = (np.vstack(COMM.allgather(rows)) for rows in mesh.state().values())
    assert np.array_equal(cells[found.cells], found.nodes)
    assert found.shares.min() >= 0
    reached = np.einsum("pi,pid->pd", found.shares, (points[found.nodes] - shift) / scale)
    assert reached[:-1] == pytest.approx(inside, abs=1e-10)
    assert reached[-1] == pytest.approx((1, 1), abs=0.2)
