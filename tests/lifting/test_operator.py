"""The lifted space and its operator, on one rank here and on several through test_parallel.py."""

from mpi4py import MPI

import numpy as np
import pytest

import liftedfem as lf
from liftedfem.lifting.constraints import Accuracy, nearest_feasible
from liftedfem.lifting.fields import Fields
from liftedfem.lifting.operator import Operator
from liftedfem.lifting.space import Space
from liftedfem.model.hull import cross

COMM = MPI.COMM_WORLD
LINES = {"line_sources": [(0, 0, 1, 0, 1)], "line_sinks": [(0, 1, 1, 1, 1)]}
XS = [0.1, 0.3, 0.55, 0.9]
POINTS = {
    "sources": [
        (x, 0, m) for x, m in zip([0, *XS[1:], 1], [0.1, 0.2, 0.3, 0.15, 0.25], strict=True)
    ],
    "sinks": [(x, 1, 0.25) for x in XS],
    "domain": [(0, 0), (1, 0), (1, 1), (0, 1)],
}


def boundary_image(measures, points):
    """u₀ on the unit square: the mass to the left on the bottom and the top."""
    x, y = points.T
    if measures is LINES:
        return x
    below, above = (np.array(measures[side]) for side in ("sources", "sinks"))
    left = [(rows[:, 0] < x[:, None]) @ rows[:, 2] for rows in (below, above)]
    return np.where(x > 1 - 1e-12, 1, np.where(y < 0.5, *left))


def noise(points, *more):
    """Numbers in [0, 1) that do not depend on how the nodes are distributed."""
    return np.sin(points @ [127.1, 311.7] + 74.7 * sum(more)) * 43758.5 % 1


def random_fields(measures, cost):
    """Rough fields on a semi-regular grid with many hanging nodes."""
    first = lf.lifting.start(lf.Problem(cost=cost, **measures), layers=8)._fields.space
    points = first.base.triangulation.points[: len(first.columns)]
    levels = np.arange(len(first.levels))
    space = Space(first.base, first.levels, noise(points[:, None], levels) < 0.02)
    drops = noise(space.columns.spread(points), space.columns.lower)
    totals = space.columns.spread(space.columns.reduce(drops) + 0.1)
    v = 1 - space.columns.running_sums(drops) / totals
    duals = space.dual_columns
    q = np.column_stack([noise(duals.spread(points), duals.lower, d) for d in (0.1, 0.2)]) - 0.5
    assert COMM.allreduce(len(np.unique(space.columns.counts)), MPI.MAX) > 2
    return Fields(space, v, q)


def layer_by_layer(fields):
    """v (nodes, layers) and φˣ (nodes, layers, 2) at all local nodes."""
    space, pull = fields.space, fields.space.base.triangulation.halo.pull
    return (
        pull(values[columns.starts[:-1, None] + np.cumsum(columns.breaks, axis=1)[:, :-1] - 1])
        for columns, values in ((space.columns, fields.v), (space.dual_columns, fields.phi))
    )


def pairing(fields):
    """Q·(Kμ + f), which must be the same through the transpose."""
    operator = Operator(fields.space)
    mu, q = operator.laid_out(fields, np.float64, 0)
    products = np.vdot(q, operator.gradient(mu)), mu @ operator.adjoint(q)
    f = operator.boundary_term
    sums = COMM.allreduce(products + np.vdot(q[: len(f)], f))
    operator.destroy()
    assert sums[0] == pytest.approx(sums[1], abs=1e-11)
    return sums[0]


@pytest.mark.parametrize("measures", [POINTS, LINES], ids=["points", "lines"])
def test_the_operator_is_the_quadrature_of_the_pairing(measures):
    fields = random_fields(measures, lf.Branched(0.5))
    mesh, levels = fields.space.base.triangulation, fields.space.levels
    v, phi = layer_by_layer(fields)

    # Inside, φ·∇v is linear on each prism, so its value at the centre is its mean.
    corners = mesh.points[mesh.cells]
    sides = corners[:, 1:] - corners[:, :1]
    gradients = np.linalg.solve(sides, v[mesh.cells[:, 1:]] - v[mesh.cells[:, :1]])
    volumes = np.abs(cross(sides[:, 0], sides[:, 1]))[:, None] / 2 * np.diff(levels)
    total = np.einsum("cl,cld,cdl", volumes, phi[mesh.cells].mean(axis=1), gradients)

    # On the boundary, v jumps to the indicator of u₀ > s.
    t = (np.arange(2000)[:, None] + 0.5) / 2000
    for tail, head in mesh.boundary:
        (dx, dy), start = mesh.points[head] - mesh.points[tail], mesh.points[tail]
        image = boundary_image(measures, start + t * (dx, dy))
        outside = ((image[:, None] - (levels[:-1] - levels[0])) / np.diff(levels)).clip(0, 1)
        jump = outside - ((1 - t) * v[tail] + t * v[head])
        normal = (1 - t) * (phi[tail] @ (dy, -dx)) + t * (phi[head] @ (dy, -dx))
        total += (jump * normal).mean(axis=0) @ np.diff(levels)
    assert pairing(fields) == pytest.approx(COMM.allreduce(total), abs=1e-6)


@pytest.mark.parametrize("inside", [False, True], ids=["boundary", "cut and region"])
def test_the_system_is_what_the_kernels_apply(inside):
    marsh = [{"polygon": [(6, 2), (12, 2), (9, 7)], "weight": 2}] if inside else []
    sinks = [(0, 0, 1), (20, 0, 2), (12, 20, 1)]
    problem = lf.Problem([(9, 8 if inside else 20, 4)], sinks, lf.Branched(0.6), regions=marsh)
    solution = lf.lifting.adapt(lf.lifting.start(problem), 16)
    (matrix, f), (mu, q) = lf.lifting.system(solution), lf.lifting.saddle_point(solution)
    of_v, of_phi = solution.breakpoints()
    assert matrix.getLocalSize() == (2 * of_phi.sum(), of_v.sum())
    assert q.dot(matrix * mu + f) == pytest.approx(solution.energy, rel=solution.discrete_gap)
    # The breakpoints are those of the Functions' dofs: the drops of v add up to the image.
    node, level = of_v.nonzero()
    image = np.bincount(node, mu.array * solution.levels[level])
    assert image == pytest.approx(solution.image().x.array[: len(of_v)])

    operator = Operator(solution._fields.space)
    mu.setRandom()
    q.setRandom()
    slots, filled = operator.mu_slots, operator.blocks.filled
    forward = operator.gradient(filled(slots, mu.array * operator.free, float, 0))
    assert (matrix * mu).array == pytest.approx(20 * forward[operator.q_slots].ravel(), abs=1e-12)
    backward = operator.adjoint(filled(operator.q_slots, q.array.reshape(-1, 2), float, 0))
    matrix.multTranspose(q, mu)
    assert mu.array == pytest.approx(20 * backward[slots] * operator.free, abs=1e-12)
    operator.destroy()


def test_neighbours_are_at_most_one_bisection_apart():
    space = random_fields(LINES, lf.Branched(0.5)).space
    mesh, columns = space.base.triangulation, space.columns
    widths = columns.widths[
        columns.starts[:-1, None] + np.cumsum(columns.breaks, axis=1)[:, :-1] - 1
    ]
    assert set(widths.ravel().round(12)) <= {1 / 8, 1 / 4, 1 / 2, 1}
    around = mesh.halo.pull(widths)[mesh.cells]
    assert COMM.allreduce(
        (around.max(axis=1) / around.min(axis=1)).max(), MPI.MAX
    ) == pytest.approx(2)


def test_a_coarse_partition_gives_no_discount():
    fields = random_fields(POINTS, lf.Branched(0.5))
    full = fields.repartitioned(np.ones_like(fields.space.columns.breaks))
    rough = noise(full.v[:, None] * [1, 2], np.arange(len(full.v)) % 7)[:, None] * full.q
    averaged = full.space.dual_columns.sample(
        rough / full.space.columns.widths[:, None], fields.space.dual_columns
    )
    coarse = Fields(fields.space, fields.v, averaged * fields.space.dual_columns.widths[:, None])
    assert pairing(coarse) == pytest.approx(pairing(Fields(full.space, full.v, rough)), abs=1e-12)


@pytest.mark.parametrize(
    "cost", [lf.Branched(0.3), lf.UrbanPlanning(4, 0.2), lf.Steiner()], ids=str
)
def test_constraints_at_the_nodes_hold_between_breakpoints_and_inside_cells(cost):
    fields = random_fields(POINTS, cost)
    space, mesh = fields.space, fields.space.base.triangulation
    q = nearest_feasible(space.prices, space.dual_columns, 5 * fields.q, Accuracy(0.0, 1e-4, 100))
    _, phi = layer_by_layer(Fields(space, fields.v, q))

    rng = np.random.default_rng(0)
    weights = np.vstack([np.eye(3), rng.dirichlet([0.3] * 3, 20)])
    ends = np.vstack([space.levels[:2], np.sort(rng.uniform(*space.levels[[0, -1]], (200, 2)))])
    overlaps = np.diff(space.levels.clip(ends[:, :1], ends[:, 1:]))
    integrals = np.einsum("pk,ckld,rl->cprd", weights, phi[mesh.cells], overlaps, optimize=True)
    ratios = np.linalg.norm(integrals, axis=3) * cost(1.0) / cost(ends[:, 1] - ends[:, 0])
    assert COMM.allreduce(ratios.max(), MPI.MAX) == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("angle", [0.3, 2.0, -1.6])
def test_an_image_that_is_continuous_across_the_cut_has_no_gradient_there(angle):
    problem = lf.Problem(
        [(0.45, 0.4, 1)], [(0, 0, 0.5), (1, 0, 0.25), (0.5, 1, 0.25)], lf.Steiner()
    )
    space = lf.lifting.start(problem, cuts=[angle])._fields.space
    mesh, columns, datum = space.base.triangulation, space.columns, space.base.datum
    points = mesh.points[: mesh.owned]
    # u is constant but for its jump at the cut, and at the ray opposite, where it jumps back.
    after = datum.turns(points)[:, 0] < 0.5
    u = space.levels[2] + after
    v = 1.0 * (space.levels[columns.upper] < columns.spread(u) + 1e-9)
    operator = Operator(space)
    mu, _ = operator.laid_out(Fields(space, v, np.zeros((len(v), 2))), np.float64, 0)
    sizes = np.hypot(*operator.gradient(mu)[operator.q_slots].T).reshape(len(points), -1).sum(1)
    operator.destroy()

    direction, offsets = np.array([np.cos(angle), np.sin(angle)]), points - problem.points[0]
    inner = ~np.isin(np.arange(mesh.owned), space.base.boundary.nodes)
    crossing = space.base.patches.reduce(np.abs(space.base.patches.shifts)) > 0
    beside = inner & crossing & (np.hypot(*offsets.T) > 0.16) & (offsets @ direction > 0)
    assert COMM.allreduce(beside.sum()) > 0
    assert sizes[beside].max(initial=0) < 1e-12
    assert COMM.allreduce(sizes[inner & (offsets @ direction < 0)].sum()) > 0.1
