"""The adaptive loop and what it shows, on one rank here and on several through test_parallel.py."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import liftedfem as lf
from liftedfem import examples, lifting

COMM = MPI.COMM_WORLD
FOUR_TO_FOUR = 0.8 * np.sqrt(2)


def integral(integrand):
    return COMM.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(integrand * ufl.dx)))


def cell_means(function):
    space = function.function_space
    return function.x.array.reshape(-1, space.value_size)[space.dofmap.list].mean(axis=1)


def geometry(mesh):
    """The cells' centres and areas."""
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0], :2]
    return corners.mean(axis=1), np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2


@pytest.fixture(scope="module")
def junction():
    """In units of its own: a mass of 4 moves down by 20, at a cost of 1.5·20·√4."""
    problem = lf.Problem([(110, 70, 4)], [(100, 50, 2), (120, 50, 2)], lf.Branched(0.5))
    return lifting.adapt(lifting.start(problem), 32)


def test_the_resolution_is_met_and_the_energy_is_near_the_optimum(junction):
    assert junction.cell_size <= 1 / 32
    assert junction.discrete_gap <= 2e-3
    assert junction.energy == pytest.approx(60, rel=5e-3)
    assert junction.binary_fraction > 0.97
    assert np.diff(junction.levels) == pytest.approx([2, 2])


def test_the_functions_fit_together_in_the_users_units(junction):
    u, flux = junction.image(), junction.flux()
    layers = sum(2 * junction.v(layer).x.array for layer in range(2))
    assert np.allclose(u.x.array, junction.levels[0] + layers)
    turned = ufl.as_vector([-u.dx(1), u.dx(0)])
    assert integral(ufl.inner(flux - turned, flux - turned)) < 1e-15
    # Whatever its path, the mass of 4 moves by (0, −20). A little of it runs along the boundary.
    assert [integral(flux[d]) for d in range(2)] == pytest.approx([0, -80], abs=5)
    ends, masses = junction.boundary_flux()
    along = COMM.allreduce(masses @ (ends[:, 1] - ends[:, 0]))
    assert [integral(flux[d]) + along[d] for d in range(2)] == pytest.approx([0, -80], abs=0.3)


def test_phi_calibrates_v(junction):
    total = 0
    for layer in range(2):
        phi, v = junction.phi(layer), junction.v(layer)
        total += 2 * integral(phi[0] * v.dx(0) + phi[1] * v.dx(1))
        x, y, s = phi.x.array.reshape(-1, 3).T
        assert (2 * np.hypot(x, y) <= np.sqrt(2) + 1e-9).all()
        assert (s >= -1e-9).all()
    assert total == pytest.approx(60, rel=0.06)
    with pytest.raises(lf.InputError, match="from 0 to 1"):
        junction.v(2)


def test_the_wedges_fill_the_lifted_domain(junction):
    points, prisms, values = junction.wedges()
    base = points[prisms[:, 1:3], :2] - points[prisms[:, :1], :2]
    heights = points[prisms[:, 3], 2] - points[prisms[:, 0], 2]
    assert (np.linalg.det(base) * heights > 0).all()
    assert COMM.allreduce(np.linalg.det(base) @ heights / 2) == pytest.approx(200 * 4)
    assert COMM.allreduce(len(prisms)) == junction.grid_size()[0]
    assert values["v"].shape == values["phi"].shape[:1] == (len(points),)


def test_a_stored_solution_comes_back_whole(junction):
    back = lifting.LiftedSolution.from_state(junction._unit.problem, junction.state(), COMM)
    assert str(back.summary()) == str(junction.summary())
    assert lifting.solve(back, iterations=1).energy == pytest.approx(junction.energy, rel=1e-3)
    moments = [
        COMM.allreduce((centres.T * areas) @ cell_means(solution.phi(1)))
        for solution in (junction, back)
        for centres, areas in [geometry(solution.mesh)]
    ]
    assert np.allclose(*moments)
    damaged = junction.state() | {"v": junction.state()["v"][1:]}
    with pytest.raises(lf.InputError, match="damaged"):
        lifting.LiftedSolution.from_state(junction._unit.problem, damaged, COMM)


@pytest.mark.parametrize("criterion", ["gradient", "gap", "max"])
def test_a_users_loop_refines_along_the_network(criterion):
    solution = lifting.solve(lifting.start(examples.one_to_two()))
    cells = COMM.allreduce(len(geometry(solution.mesh)[1]))
    for _ in range(3):
        indicator = lifting.indicate(solution, criterion)
        assert COMM.allreduce(indicator.max(initial=0), MPI.MAX) == 1
        assert (indicator >= 0).all()
        marked = lifting.mark(solution, indicator, 0.15)
        assert np.array_equal(marked, indicator >= 0.15)
        solution = lifting.solve(lifting.refine(solution, marked))
    centres, areas = geometry(solution.mesh)
    assert solution.energy == pytest.approx(1.5, rel=4e-3)
    assert COMM.allreduce(len(areas)) < 0.6 * 64 * cells
    x, y = np.abs(centres - 0.5).T[0], centres[:, 1]
    distance = np.where(y > 0.5, x, np.abs(0.5 - y - x) / np.sqrt(2))
    near, far = (
        COMM.allreduce(np.array([areas @ zone, zone.sum()]))
        for zone in (distance < 0.03, distance > 0.12)
    )
    assert near[0] / near[1] < far[0] / far[1] / 1.5


def test_the_loop_takes_functions_and_cell_indices(junction):
    assert junction.v(0).function_space is junction.v(1).function_space
    assert junction.v(0).function_space is junction.image().function_space
    assert junction.phi(0).function_space is junction.phi(1).function_space
    indicator = dolfinx.fem.Function(dolfinx.fem.functionspace(junction.mesh, ("DG", 0)))
    indicator.interpolate(lambda x: 1.0 * (x[0] < 108))
    marked = lifting.mark(junction, indicator)
    assert np.array_equal(marked, geometry(junction.mesh)[0][:, 0] < 108)
    by_flag, by_index, none = (
        lifting.refine(junction, marks).grid_size() for marks in (marked, marked.nonzero()[0], [])
    )
    assert by_flag == by_index > none
    with pytest.raises(lf.InputError, match="DG0 Function on solution"):
        lifting.mark(lifting.refine(junction, marked), indicator)


def test_prolongation_keeps_the_image(junction):
    centres, areas = geometry(junction.mesh)
    finer = lifting.refine(junction, centres[:, 0] < 108)
    assert integral(finer.image()) == pytest.approx(integral(junction.image()), rel=1e-3)
    assert COMM.allreduce(len(geometry(finer.mesh)[1])) > 1.5 * COMM.allreduce(len(areas))


def test_local_partitions_give_the_full_energy_with_fewer_unknowns():
    problem = examples.sixteen_to_sixteen()
    local, full = (lifting.adapt(lifting.start(problem, local=flag), 32) for flag in (True, False))
    assert local.energy == pytest.approx(full.energy, rel=2e-3)
    assert local.unknowns < 0.9 * full.unknowns


@pytest.mark.parametrize(
    ("levels", "size"), [((4, 2), (2048, 1445)), ((5, 3), (16384, 9801)), ((6, 4), (131072, 71825))]
)
def test_uniform_grids_have_the_papers_sizes(levels, size):
    assert lifting.uniform(examples.four_to_four(), *levels).grid_size() == size


@pytest.mark.parametrize("local", [True, False])
def test_the_papers_adaptive_run_gains_the_levels_of_the_masses(local):
    first = lifting.uniform(examples.four_to_four(), 4, 2, margin=0.25, local=local)
    with pytest.warns(UserWarning, match="cannot represent the masses"):
        smeared = lifting.solve(first)
    assert smeared.energy < 0.85 * FOUR_TO_FOUR
    by_hand = lifting.solve(lifting.refine(smeared, lifting.indicate(smeared) > 0.1))
    for solution, error in ((by_hand, 0.01), (lifting.adapt(first, 128 if local else 16), 0.005)):
        assert solution.levels == pytest.approx([-0.25, 0, 0.125, 0.25, 0.375, 0.5, 0.75])
        assert solution.energy == pytest.approx(FOUR_TO_FOUR, rel=error)
        assert not solution.notes


def test_masses_that_no_bisection_meets_get_levels_too():
    problem = lf.Problem([(0.5, 1, 1)], [(0, 0, 0.3), (1, 0, 0.7)], lf.Branched(0.5))
    dyadic, own = lifting.uniform(problem, 3, 1, local=True), lifting.start(problem)
    assert lifting.adapt(dyadic, 32).energy == pytest.approx(lifting.adapt(own, 32).energy, 5e-3)


def test_a_uniform_grid_with_terminals_between_its_nodes():
    problem = examples.four_to_four().with_domain([(0, 0), (1, 0), (1, 1), (0, 1)])
    solution = lifting.solve(lifting.uniform(problem, 5, 3, margin=0.25))
    assert np.diff(solution.levels) == pytest.approx(np.full(8, 1 / 8))
    assert solution.energy == pytest.approx(FOUR_TO_FOUR, rel=0.01)


@pytest.mark.parametrize(
    ("sources", "sinks", "optimum"),
    [
        # Three spokes at 120 degrees, which do not gain by merging.
        ([(0, 0, 3)], [(0, 1, 1), (0.75**0.5, -0.5, 1), (-(0.75**0.5), -0.5, 1)], 3),
        # Two triple junctions of cost 3/2, far apart, with both sources inside the hull.
        (
            [(1, 0, 1), (3, 0, 4)],
            [(0, -0.5, 0.5), (0, 0.5, 0.5), (4, -0.5, 2), (4, 0.5, 2)],
            4.5,
        ),
    ],
)
def test_the_energy_does_not_depend_on_the_cuts(sources, sinks, optimum):
    problem = lf.Problem(sources, sinks, lf.Branched(0.5))
    # Cuts that keep clear of the network, that run along it, and that it or other cuts cross.
    angles = np.array([[-1.6, 1.6], [np.pi / 2, 0], [0.1, 3.0], [3.0, 0.1]])[:, : len(sources)]
    energies = [lifting.adapt(lifting.start(problem, cuts=cuts), 48).energy for cuts in angles]
    assert energies == pytest.approx([optimum] * 4, rel=0.01)
    assert np.ptp(energies) < 3e-3 * optimum


def test_a_uniform_grid_aligns_its_layers_with_the_cuts():
    problem = examples.one_to_two().with_domain(
        [(-0.5, -0.5), (1.5, -0.5), (1.5, 1.5), (-0.5, 1.5)]
    )
    assert lifting.solve(lifting.uniform(problem, 5, 3)).energy == pytest.approx(1.5, rel=0.06)


def test_the_loop_ends_when_the_flux_is_spread_thinly():
    problem = lf.Problem(
        cost=lf.Branched(1), line_sources=[(0, 0, 1, 0, 1)], line_sinks=[(0, 1, 1, 1, 1)]
    )
    solution = lifting.adapt(lifting.start(problem, layers=1), 48)
    assert solution.cell_size <= 1 / 48
    assert len(solution.levels) == 65
    assert solution.energy == pytest.approx(1, rel=5e-3)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda s: lifting.indicate(s, "steepest"), "criterion"),
        (lambda s: lifting.mark(s, [1.0] * 3), "one finite number"),
        (lambda s: lifting.mark(s, lifting.indicate(s), 2), "threshold"),
        (lambda s: lifting.refine(s, lifting.indicate(s)), "True or False"),
        (lambda s: lifting.refine(s, 1 * (lifting.indicate(s) > 0.5)), "True or False"),
        (lambda s: lifting.refine(s, [-1]), "indices"),
        (lambda s: lifting.mark(s, s.image()), "DG0"),
        (lambda s: lifting.sharpen(s, "network"), "Network"),
        (lambda s: lifting.sharpen(lifting.start(examples.wheel())), "solved grid"),
        (lambda s: lifting.solve(s, -1), "gap"),
        (lambda s: lifting.adapt(s, 2.5), "whole number"),
        (lambda s: lifting.start(examples.wheel(), cuts=[0, 1]), "one finite angle"),
        (lambda s: lifting.start(examples.wheel(), cuts="north"), "one finite angle"),
        (lambda s: lifting.solve(examples.wheel()), "expected a lifted solution"),
        (
            lambda s: lifting.uniform(
                lf.Problem([(0, 0, 2), (1, 0.4, 1)], [(2, 1, 3)], lf.Steiner()), 3, 1
            ),
            "no multiples",
        ),
        (lambda s: lifting.uniform(examples.wheel(), 14, 10), "memory"),
    ],
)
def test_bad_arguments_are_named(junction, call, cause):
    with pytest.raises(lf.InputError, match=cause):
        call(junction)
