"""Gmsh's MeshData, built here from dolfinx's own parts. These hold on any number of ranks."""

import math

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx.io.gmsh import MeshData, PhysicalGroup

import liftedfem as lf

COMM, COST = MPI.COMM_WORLD, lf.Branched(0.5)


def box(left, right, bottom=0, top=1):
    centre, half = np.array([[left + right, bottom + top], [right - left, top - bottom]]) / 2
    return lambda x: (np.abs(x[:2].T - centre) <= half + 1e-9).all(axis=1)


def mesh_data(groups, degree=1, gdim=3, warp=lambda x: x):
    """The unit square in 8 × 8 squares. Of two groups on one entity, the later one wins."""
    plain = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 8, 8)
    space = dolfinx.fem.functionspace(plain, ("Lagrange", degree))
    rows = slice(None if COMM.rank == 0 else 0)
    points = warp(space.tabulate_dof_coordinates().round(12))[rows, :gdim]
    element = basix.ufl.element("Lagrange", "triangle", degree, shape=(gdim,))
    cells = space.dofmap.list[rows].astype(np.int64)
    mesh = dolfinx.mesh.create_mesh(COMM, cells, ufl.Mesh(element), points)
    tags, named = [], {}
    for dim in (2, 1, 0):
        mesh.topology.create_connectivity(dim, 2)
        values = {}
        for tag, name in enumerate((name for name in groups if groups[name][0] == dim), 1):
            named[name] = PhysicalGroup(dim, tag)
            values |= dict.fromkeys(dolfinx.mesh.locate_entities(mesh, dim, groups[name][1]), tag)
        entities, values = np.array(sorted(values.items()), np.int32).reshape(-1, 2).T.copy()
        tags.append(dolfinx.mesh.meshtags(mesh, dim, entities, values))
    return MeshData(mesh, *tags, None, named)


SITE = {
    "plant": (0, box(0.5, 0.5, 1, 1)),
    "houses": (0, lambda x: box(0, 0, 0, 0)(x) | box(1, 1, 0, 0)(x)),
    "inlet": (1, box(0, 1, 1, 1)),
    "shore": (1, lambda x: box(0, 1, 0, 0)(x) | box(1, 1, 0.25, 0.75)(x)),
    "marsh": (2, box(0.125, 0.875, 0.125, 0.875)),
    "island": (2, box(0.25, 0.75, 0.25, 0.75)),
    "pond": (2, box(0.375, 0.625, 0.375, 0.625)),
}


@pytest.mark.parametrize(("degree", "gdim"), [(1, 3), (2, 2), (2, 3)])
def test_a_flat_straight_mesh_is_a_domain_and_carries_a_weight(degree, gdim):
    data = mesh_data(SITE, degree, gdim, lambda x: x + np.array([0, 0, 7]))
    problem = lf.Problem("plant", {"houses": 1}, COST, domain=data)
    assert problem.sources.tolist() == [[0.5, 1, 1]]
    assert problem.sinks.tolist() == [[0, 0, 0.5], [1, 0, 0.5]]
    start = lf.lifting.start(problem)
    assert start.mesh.topology.index_map(2).size_global == 128

    weight = dolfinx.fem.Function(dolfinx.fem.functionspace(data.mesh, ("DG", 0)))
    weight.interpolate(lambda x: 1 + 2 * (x[1] > 0.75))
    for domain in (data, None):
        ground = lf.Problem((0, 0), [(0, 1, 1)], COST, domain=domain, weight=weight).ground
        assert ground.lengths((0.3, 0), (0.3, 1)) == pytest.approx([1.5])
    rows = lf.quantise(weight, 9)
    assert rows[:, 2] @ rows[:, 1] == pytest.approx(0.5 + 0.5 * 0.875)


def test_a_solve_takes_mesh_data():
    result = lf.solve(lf.examples.one_to_two(), domain=mesh_data(SITE, 2), resolution=8, gap=0.03)
    assert result.cost == pytest.approx(1.5)
    assert result.lifted.energy == pytest.approx(1.5, rel=0.05)


def test_surfaces_give_weights_and_obstacles_also_one_within_another():
    data = mesh_data(SITE, 2)
    ends = {"plant": 2}, {(0, 2): 2}, COST
    ground = lf.Problem(*ends, domain=data, weight={"marsh": 3, 3: 0.5}).ground
    assert ground.lengths((0, 0.45), (1, 0.45)) == pytest.approx([(1 + 3 + 1 + 0.5) / 4])
    assert [len(region["polygon"]) for region in ground.regions] == [4, 4, 4]
    ground = lf.Problem.steiner("houses", domain=data, weight={2: 2}, obstacles=["pond"]).ground
    assert ground.weight_at([(0.2, 0.5), (0.3, 0.5), (0.5, 0.5)]).tolist() == [1, 2, math.inf]


def test_surfaces_that_touch_in_points_keep_their_weights():
    def diagonal(x):
        return box(0.25, 0.5, 0.25, 0.5)(x) | box(0.5, 1, 0.5, 1)(x)

    data = mesh_data({"land": (2, box(0, 1)), "fields": (2, diagonal)})
    ground = lf.Problem.steiner([(0, 0), (1, 1)], domain=data, weight={"land": 2}).ground
    middles = dolfinx.mesh.compute_midpoints(data.mesh, 2, data.cell_tags.indices)[:, :2]
    assert (ground.weight_at(middles) == np.where(data.cell_tags.values == 1, 2, 1)).all()


def test_curves_become_line_measures_and_surfaces_densities():
    data = mesh_data(SITE)
    problem = lf.Problem(cost=COST, line_sources={"inlet": 3}, sinks={"shore": 3}, domain=data)
    assert problem.line_sources.tolist() == [[0, 1, 1, 1, 3]]
    assert problem.line_sinks.tolist() == [[0, 0, 1, 0, 2], [1, 0.25, 1, 0.75, 1]]
    rows = lf.quantise({"pond": 32}, 10, data)
    assert rows[:, 2].sum() == pytest.approx(2)
    assert np.abs(rows[:, :2] - 0.5).max() < 0.125


def test_what_cannot_be_meant_is_named():
    data = mesh_data(SITE)
    bent = mesh_data({}, 2, warp=lambda x: x + 0.1 * x[:, [1, 0, 2]] ** 2)
    tilted = mesh_data({}, warp=lambda x: x + x[:, :1] * [0, 0, 1])
    cases = {
        "nothing in the mesh is tagged 'homes'.*'houses'": {"sinks": {"homes": 1}},
        "occurs in several dimensions": {"sinks": {2: 1}},
        r"lf\.quantise\(\{'marsh'": {"sinks": {"marsh": 1}},
        "sinks need a mass": {"sinks": "houses"},
        "the mass of 'houses'": {"sinks": {"houses": -1}},
        "physical curve, and not a surface": {"weight": {"shore": 2}},
        "the group 'pond'": {"weight": {"pond": 0}},
        "has a hole": {"obstacles": "marsh"},
        "must be a Gmsh MeshData": {"domain": data.mesh, "weight": {"pond": 2}},
        "is curved": {"domain": bent},
        "must be flat, but z runs from 0 to 1": {"domain": tilted},
    }
    usual = {"sources": (0.5, 1), "sinks": [(0.5, 0.1, 1)], "cost": COST, "domain": data}
    for message, arguments in cases.items():
        with pytest.raises(lf.InputError, match=message):
            lf.Problem(**usual | arguments)
