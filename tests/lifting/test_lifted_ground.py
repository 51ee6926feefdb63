"""The lifted solve on weighted ground against closed forms, and where it declines to run."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from scipy.optimize import minimize_scalar

import liftedfem as lf
from liftedfem import lifting
from liftedfem.lifting import limits
from liftedfem.lifting.stage import Lifting
from liftedfem.runtime.control import Control

COMM = MPI.COMM_WORLD
COST = lf.Branched(0.5)
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
LOWER_HALF = [(0, 0), (1, 0), (1, 0.5), (0, 0.5)]
ENDS = [(0.1, 1, 1)], [(0.9, 0, 1)]
SNELL = minimize_scalar(lambda x: np.hypot(x - 0.1, 0.5) + 2 * np.hypot(0.9 - x, 0.5)).fun


def region(polygon, weight):
    return [{"polygon": polygon, "weight": weight}]


def stage(problem, given=None):
    run = Lifting(problem, Control(COMM))
    run.solve(given, None, None, lambda _: None)
    return run


def test_a_branch_refracts_at_a_border():
    problem = lf.Problem(*ENDS, COST, domain=SQUARE, regions=region(LOWER_HALF, 2))
    solution = lifting.adapt(lifting.start(problem), 128)
    assert solution.energy == pytest.approx(SNELL, rel=0.01)
    assert 1.5 * np.hypot(0.8, 1) > 1.03 * SNELL  # The straight way would be told apart.

    y = solution.mesh.geometry.x[solution.mesh.geometry.dofmaps[0], 1]
    assert ((y.min(axis=1) > 0.5 - 1e-12) | (y.max(axis=1) < 0.5 + 1e-12)).all()
    phi = solution.phi(0)
    sizes = np.hypot(*phi.x.array.reshape(-1, 3).T[:2])
    lower = phi.function_space.tabulate_dof_coordinates()[:, 1] < 0.5 - 1e-12
    largest = [COMM.allreduce(sizes[side].max(initial=0), MPI.MAX) for side in (lower, ~lower)]
    assert largest == pytest.approx([2, 1], rel=1e-6)
    back = lifting.LiftedSolution.from_state(problem, solution.state(), COMM)
    assert lifting.solve(back, iterations=1).energy == pytest.approx(solution.energy, rel=1e-3)


def test_a_weight_on_the_users_mesh_refracts_alike():
    mesh = dolfinx.mesh.create_unit_square(COMM, 10, 10)
    weight = ufl.conditional(ufl.SpatialCoordinate(mesh)[1] < 0.5, 2.0, 1.0)
    solution = lifting.adapt(
        lifting.start(lf.Problem(*ENDS, COST, domain=mesh, weight=weight)), 128
    )
    assert solution.energy == pytest.approx(SNELL, rel=0.01)
    assert COMM.allreduce(lifting.indicate(solution, "gap").max(initial=0), MPI.MAX) == 1


def test_a_cheap_road_beyond_the_hull_is_worth_a_detour():
    road = [(-0.2, 0.2), (1.2, 0.2), (1.2, 0.3), (-0.2, 0.3)]
    problem = lf.Problem([(0, 0, 1)], [(1, 0, 1)], COST, regions=region(road, 0.2))
    # The road is entered and left at the critical angle.
    optimum = 0.2 + 2 * 0.2 * np.sqrt(1 - 0.2**2)
    assert lifting.adapt(lifting.start(problem), 128).energy == pytest.approx(optimum, rel=0.01)


def test_a_uniform_weight_only_scales_the_energy():
    ends = [(0.5, 1, 1)], [(0, 0, 0.5), (1, 0, 0.5)]
    problems = (lf.Problem(*ends, COST, domain=SQUARE, regions=region(SQUARE, w)) for w in (1, 30))
    plain, heavy = (lifting.solve(lifting.start(problem)).energy for problem in problems)
    assert heavy == pytest.approx(30 * plain, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"obstacles": [[(0.4, 0.4), (0.6, 0.4), (0.5, 0.6)]]}, "obstacle or a hole"),
        ({"domain": [(0, 0), (1, 0), (1, 1), (0, 1), (0.6, 0.5)]}, "not convex"),
        ({"supply": "capacity"}, "capacities"),
    ],
)
def test_where_it_cannot_run_it_is_skipped_with_a_note(options, cause):
    problem = lf.Problem([(0.1, 1, 1), (0.9, 1, 1)], [(0.9, 0, 2)], COST, **options)
    run = stage(problem)
    assert run.solution is None
    assert [cause in note and "skipped" in note for note in run.notes] == [True]
    with pytest.raises(lf.InputError, match=cause):
        lifting.start(problem)


@pytest.mark.parametrize("field", ["v", "q"])
def test_a_nan_is_no_result(field):
    problem = lf.examples.one_to_two()
    first = lifting.start(problem)
    getattr(first._fields, field)[5:6] = np.nan
    run = stage(problem, first)
    assert run.solution is None
    assert "not a finite number" in run.notes[0]


def test_the_guards_see_the_memory_limit_and_the_nonzeros(monkeypatch):
    monkeypatch.setattr(limits, "available_bytes", lambda _: 10**7)
    with pytest.raises(lf.InputError, match="GB of memory"):
        lifting.adapt(lifting.start(lf.examples.four_to_four()), 1024)
    monkeypatch.setattr(limits, "available_bytes", lambda _: 10**15)
    limits.check_size(5e7, "it", MPI.COMM_SELF)
    # So many unknowns and rows could be numbered, but not their nonzeros.
    with pytest.raises(lf.InputError, match="nonzeros"):
        limits.check_size(2e8, "it", MPI.COMM_SELF)
