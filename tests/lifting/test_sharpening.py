"""One network out of a mixture, on one rank here and on several through test_parallel.py."""

from mpi4py import MPI

import clarabel
import numpy as np
import pytest

import liftedfem as lf
from benchmarks.conic import minimise, pair_cones
from liftedfem import examples, lifting
from liftedfem.lifting import images

COMM = MPI.COMM_WORLD
TIE = np.sqrt(2) - 1


def pair(spacing):
    """Two straight lines cost 2, and a shared trunk √2·(1 + spacing)."""
    sources, sinks = ([(0, y, 1), (spacing, y, 1)] for y in (1, 0))
    return lf.Problem(sources, sinks, lf.Branched(0.5))


def lines(spacing):
    return lf.Network(pair(spacing).points, np.array([(0, 2), (1, 3)]), np.ones(2))


@pytest.fixture(scope="module")
def mixed():
    return lifting.adapt(lifting.start(pair(TIE)), 24)


@pytest.mark.parametrize("network", [None, lines(TIE)], ids=["threshold", "network"])
def test_a_tie_gets_one_of_its_solutions(mixed, network):
    sharp = lifting.sharpen(mixed, network)
    assert mixed.binary_fraction < 0.6 and sharp.binary_fraction > 0.95
    assert sharp.energy == pytest.approx(2, rel=3e-3)
    assert sharp.discrete_gap <= 3e-3 and sharp.cell_size <= 1 / 24

    # The true value of this v, by a conic solver, is within the gap that is claimed.
    (matrix, f), (mu, _) = lifting.system(sharp), lifting.saddle_point(sharp)
    gradient, space = (matrix * mu + f).array.reshape(-1, 2), sharp._fields.space
    pairs, limits = pair_cones(space.dual_columns, space.prices * np.sqrt(2))
    free = (sharp.breakpoints()[1].nonzero()[1] > 0).repeat(2)
    cones = [clarabel.SecondOrderConeT(3)] * (len(limits) // 3)
    best = minimise((free.sum(),) * 2, -gradient.ravel()[free], pairs[:, free], limits, cones, 1e-7)
    value = COMM.allreduce(-best.obj_val)
    assert sharp.energy <= value <= sharp.energy / (1 - sharp.discrete_gap) + 1e-6


def test_a_network_that_does_not_solve_the_lifted_problem_is_not_shown(mixed):
    trunk = lifting.adapt(lifting.start(pair(0.39)), 16)
    assert lifting.sharpen(trunk, lines(0.39)) is trunk
    # This one claims less than it costs, so only the iteration can find it out.
    corners = np.vstack([pair(TIE).points, [(0.2, 0.5)]])
    bent = lf.Network(corners, np.array([(0, 4), (4, 2), (1, 3)]), np.ones(3), np.full(3, 0.5))
    assert lifting.sharpen(mixed, bent) is mixed


@pytest.mark.parametrize("angle", [0.3, 2.0, -1.6])
def test_a_networks_image_is_that_of_its_lifted_solution_whatever_the_cut(angle):
    rim = [(0, 1, 1), (0.9, -0.5, 2), (-0.9, -0.5, 1.5)]
    problem = lf.Problem([(0, 0, 4.5)], rim, lf.Branched(0.9))
    fields = lifting.adapt(lifting.start(problem, cuts=[angle]), 16)._fields
    unit = fields.space.base.datum.unit
    u = images.of_network(fields, unit.points[[(0, 1), (0, 2), (0, 3)],], -unit.masses[1:])
    assert np.abs(u[:, None] - fields.space.levels).min(axis=1).max(initial=0) < 1e-12
    agree = np.isclose(u, images.thresholded(fields))
    assert COMM.allreduce(agree.sum()) > 0.85 * COMM.allreduce(len(u))


def test_a_solve_shows_a_wheel_and_not_its_rotation_too():
    result = lf.solve(examples.wheel(lf.Branched(0.5), 8), resolution=32, gap=0.05)
    assert result.lifted.binary_fraction > 0.95
    assert result.lifted.rounded_cost == pytest.approx(result.cost, rel=1e-6)


def test_the_lifted_gap_is_met():
    result = lf.solve(pair(0.3), resolution=16, gap=0.05, lifted_gap=2e-5)
    assert result.lifted.discrete_gap <= 2e-5 and not result.notes
    with pytest.raises(lf.InputError, match="lifted gap"):
        lf.solve(pair(0.3), lifted_gap=-1)
