"""Densities as points, against integrals in closed form. These hold on any number of ranks."""

import math

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from scipy.spatial import KDTree

import liftedfem as lf

COMM = MPI.COMM_WORLD


def square(cells, comm=COMM, **options):
    return dolfinx.mesh.create_unit_square(comm, cells, cells, **options)


def function(mesh, values, element=("Lagrange", 1)):
    f = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
    f.interpolate(values)
    return f


def centroid(rows):
    return np.average(rows[:, :2], axis=0, weights=rows[:, 2])


@pytest.mark.parametrize(("cells", "count"), [(1, 1), (1, 300), (12, 2), (12, 37)])
def test_equal_masses_keep_the_total_and_the_centroid(cells, count):
    rows = lf.quantise(function(square(cells), lambda x: 3 * x[0]), count)
    assert rows[:, 2] == pytest.approx(np.full(count, 1.5 / count), rel=1e-5)
    assert rows[:, 2].sum() == pytest.approx(1.5, rel=1e-14)
    assert centroid(rows) == pytest.approx([2 / 3, 1 / 2], abs=1e-10)
    assert all((other == rows).all() for other in COMM.allgather(rows))
    alone = lf.quantise(function(square(cells, MPI.COMM_SELF), lambda x: 3 * x[0]), count)
    assert rows == pytest.approx(alone, abs=1e-12)


def test_the_patches_of_an_even_density_are_nearly_as_compact_as_squares():
    rows = lf.quantise(2, 150, square(3, cell_type=dolfinx.mesh.CellType.quadrilateral))
    assert rows[:, 2].sum() == pytest.approx(2, rel=1e-14)
    probes = np.random.default_rng(0).random((50_000, 2))
    moment = 150 * np.mean(KDTree(rows[:, :2]).query(probes)[0] ** 2)
    assert moment < 1.03 / 6


def test_no_patch_spans_the_void_between_two_towns():
    x, towns = ufl.SpatialCoordinate(square(40)), np.array([(0.25, 0.3), (0.75, 0.7)])
    west, east = (ufl.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / 0.003) for a, b in towns)
    rows = lf.quantise(west + 2 * east, 41)
    assert rows[:, 2].sum() == pytest.approx(0.009 * math.pi, rel=1e-7)
    assert centroid(rows) == pytest.approx([1 / 3, 2 / 3] @ towns, abs=1e-5)
    assert np.ptp(rows[:, 2]) < 0.1 * rows[:, 2].mean()
    assert KDTree(towns).query(rows[:, :2])[0].max() < 0.09


def test_points_stay_out_of_a_slit_in_the_mesh():
    whole = square(12)
    cells = np.arange(whole.topology.index_map(2).size_local, dtype=np.int32)
    x, y, _ = dolfinx.mesh.compute_midpoints(whole, 2, cells).T
    kept = cells[(np.abs(x - 0.5) > 1 / 12) | (y < 1 / 4)]
    mesh = dolfinx.mesh.create_submesh(whole, 2, kept)[0]
    for count in (3, 5, 9):
        rows = lf.quantise(1, count, mesh)
        assert centroid(rows) == pytest.approx([0.5, (1 / 2 - 5 / 64) * 8 / 7], abs=5e-4)
        problem = lf.Problem((0.5, 0), rows, lf.Branched(0.5), domain=mesh)
        assert problem.total_mass == pytest.approx(7 / 8)


def test_bad_densities_are_named():
    mesh = square(2)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    f = function(mesh, lambda x: x[0])
    cases = {
        "negative, down to -0.49": (function(mesh, lambda x: x[0] - 0.5), 5),
        "zero everywhere": (dolfinx.fem.Function(space), 5),
        "is nan at": (function(mesh, lambda x: np.nan * x[0]), 5),
        r"scalar, but its shape is \(2,\)": (ufl.grad(f), 5),
        "trial function": (ufl.TestFunction(space), 5),
        "on one mesh": (f, 5, square(2)),
        "number with mesh=": (1.0, 5),
        "must be a dolfinx Function": (f * ufl.dx, 5),
        "must be a dolfinx mesh": (f, 5, "mesh.msh"),
        "whole number from 1": (f, 0),
        "triangles or quadrilaterals": (1, 5, dolfinx.mesh.create_unit_cube(COMM, 1, 1, 1)),
    }
    for message, arguments in cases.items():
        with pytest.raises(lf.InputError, match=message):
            lf.quantise(*arguments)


def test_a_density_given_as_terminals_points_to_quantise():
    f, cost = function(square(2), lambda x: x[0]), lf.Branched(0.5)
    for density in (f, 2 * f, ufl.grad(f), f * ufl.dx, [f], [(0, 1, f)], lambda x: x[0]):
        for rows in (([(0, 0, 1)], density), ((0, 0), density), (density, [(0, 0, 1)])):
            with pytest.raises(lf.InputError, match=r"lf\.quantise"):
                lf.Problem(*rows, cost)
    with pytest.raises(lf.InputError, match=r"lf\.quantise"):
        lf.Problem.steiner(f)
    with pytest.raises(lf.InputError, match=r"lf\.quantise"):
        lf.examples.one_to_two().with_points([(0, 0, 1)], f)
