"""The bound along streets, against linear programmes and enumeration. It holds on any ranks."""

import itertools
import shutil
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from scipy import sparse
from scipy.linalg import block_diag
from scipy.optimize import linprog
from streets import random_streets, street_optimum

import liftedfem as lf
from liftedfem.bounds.streets import kind, patches
from liftedfem.verify import verify

COMM = MPI.COMM_WORLD
PIPES = lf.Catalogue([2, 5, 11, 40], [1, 1.5, 2.2, 4])


def lattice(side, sinks, cost, *, seed=0, sources=(1,), existing=0, swapped=False, **options):
    """Streets of random lengths on a lattice. The sources have those shares of the demand."""
    random, nodes = np.random.default_rng(seed), np.arange(side**2).reshape(side, side)
    edges = np.vstack([np.c_[each[:-1].ravel(), each[1:].ravel()] for each in (nodes, nodes.T)])
    points = np.column_stack(np.divmod(nodes.ravel(), side))
    streets = {"points": points, "edges": np.c_[edges, random.uniform(0.5, 2, len(edges))]}
    if existing:
        laid = random.permutation(len(edges))[:existing]
        streets["existing"] = np.column_stack([laid, random.uniform(1, 6, existing)])
    places, demands = random.permutation(points), random.integers(1, 5, sinks)
    sides = [
        np.c_[places[: len(sources)], demands.sum() * np.array(sources)],
        np.c_[places[-sinks:], demands],
    ]
    return lf.Problem(*sides[:: -1 if swapped else 1], cost, streets=streets, **options)


def relaxation(problem):
    """The cheapest mixture of loads on each street that routes every sink's mass by itself."""
    ground, sources, demands = problem.ground, problem.sources[:, 2], problem.sinks[:, 2]
    count, eye = len(demands), np.eye(len(ground.points))
    # A corner of the loads up to some limit has whole sinks, and at most one in part.
    wholes, columns, prices, owners = (
        np.array([*itertools.product([0, 1], repeat=count)]),
        [],
        [],
        [],
    )
    for edge, (tail, head) in enumerate(ground.edges):
        loads = [wholes * demands]
        for limit in [ground.existing[edge], *getattr(problem.cost, "capacities", [])]:
            for k in range(count):
                parts = (limit - loads[0].sum(axis=1, keepdims=True)) * np.eye(count)[k]
                fits = (wholes[:, k] == 0) & (parts[:, k] > 0) & (parts[:, k] < demands[k])
                loads.append((loads[0] + parts)[fits])
        flows = np.vstack(loads).sum(axis=1) * (1 - 1e-12)
        rates = np.where(flows <= ground.existing[edge], 0, problem.cost(flows))
        for way in (1, -1):
            columns.append(np.kron(np.vstack(loads).T, way * (eye[head] - eye[tail])[:, None]))
            prices += list(ground.charged[edge] * rates)
            owners += [edge] * len(rates)
    supplying = np.kron(np.eye(count), eye[:, ground.nodes[: len(sources)]])
    needs = block_diag(*(demands[:, None] * eye[ground.nodes[len(sources) :]])[:, :, None])
    revenues = np.full(count, np.inf) if problem.revenues is None else problem.revenues
    weights = sparse.coo_array((np.ones(len(owners)), (owners, range(len(owners)))))
    limits = [weights, np.tile(np.eye(len(sources)), count), np.eye(count)]
    return linprog(
        np.concatenate([prices, np.zeros(supplying.shape[1]), np.nan_to_num(revenues, posinf=0)]),
        sparse.block_diag(limits),
        np.concatenate([np.ones(len(ground.edges)), sources, np.isfinite(revenues)]),
        np.hstack([*columns, supplying, needs]),
        needs.sum(axis=1),
    ).fun


CASES = {
    "root": {"cost": lf.Branched(0.5)},
    "Steiner, two sources": {"cost": lf.Steiner(), "sources": (0.25, 0.75)},
    "urban, existing": {"cost": lf.UrbanPlanning(3, 2), "existing": 8},
    "root, existing, revenues": {
        "cost": lf.Branched(0.5),
        "existing": 5,
        "revenues": [1, 2, None, 3, 4],
    },
    "pipes": {"cost": PIPES},
    "pipes, all": {
        "cost": PIPES,
        "existing": 5,
        "sources": (0.4, 0.5),
        "revenues": [2, 9, 4, None, 6],
    },
}


@pytest.mark.parametrize("name", CASES)
def test_the_bound_reaches_its_linear_programme(name):
    problem = lattice(4, 5, seed=len(name), **CASES[name])
    result, best = lf.solve(problem, gap=1e-5), relaxation(problem)
    assert result.bound_kind == "streets"
    assert best - 0.03 * (result.upper_bound - best) - 2e-5 * best < result.lower_bound
    assert result.lower_bound <= best * (1 + 1e-7)


def test_the_way_from_a_small_source_holds_no_larger_load():
    # Half a pipe from each source, with both sinks in it, would cost 10 + 1.
    streets = {
        "points": [(0, 0), (1, 0), (2, 0), (3, 0)],
        "edges": [(0, 1, 10), (1, 2, 1), (2, 3, 10)],
    }
    rows = [(0, 0, 1), (3, 0, 1)], [(1, 0, 1), (2, 0, 1)]
    result = lf.solve(lf.Problem(*rows, lf.Catalogue([2], [1]), streets=streets))
    assert (result.cost, result.lower_bound) == pytest.approx((20, 20), rel=1e-3)


def test_many_sources_and_one_sink_swap_their_roles():
    one, many = (lf.solve(lattice(5, 12, lf.Steiner(), swapped=way)) for way in (False, True))
    assert many.status == "gap_reached"
    assert many.lower_bound == pytest.approx(one.lower_bound, rel=1e-3)
    assert many.certificate.flux == pytest.approx(-one.certificate.flux, abs=0.5)
    assert many.shares is None


def test_narrow_columns_widen_where_the_gap_asks_for_it(monkeypatch):
    monkeypatch.setattr(patches, "_PER_STEP", 1)
    monkeypatch.setattr(patches, "_SPACINGS", 0)
    problem = lattice(9, 50, lf.Branched(0.5))
    loose, tight = (lf.solve(problem, gap=gap) for gap in (0.5, 1e-4))
    assert (loose.gap > 3e-3, tight.status) == (True, "gap_reached")
    assert len(loose.certificate.values) < len(tight.certificate.values) < 0.6 * 50 * 81


def test_with_little_memory_small_clusters_stay_whole(monkeypatch):
    monkeypatch.setattr(kind, "memory_limit", lambda _: 700 * kind._BYTES_PER_GROUP)
    result = lf.solve(lattice(9, 50, lf.Branched(0.5)))
    assert len(result.certificate.values) < 700
    assert 1e-3 < result.gap < 0.5
    assert "limit on memory" in " ".join(result.notes)


@pytest.mark.parametrize("seed", range(4))
def test_awkward_graphs_on_any_ranks(seed):
    problem, unit = random_streets(seed, ["sources", "existing", "revenues"][:seed])
    lower = lf.solve(problem).lower_bound
    assert 0.99 * relaxation(problem) <= lower <= street_optimum(problem, unit)


def test_resuming_keeps_the_bound_and_goes_on(tmp_path):
    folder, problem = COMM.bcast(tmp_path), lattice(7, 25, lf.Branched(0.5), sources=(0.5, 0.5))
    first = lf.solve(problem, gap=0.2, checkpoint=folder)
    kept = lf.solve(problem, gap=1e-6, time_limit=0, checkpoint=folder, resume=True)
    assert kept.lower_bound >= first.lower_bound * (1 - 1e-9)
    further = lf.solve(problem, gap=0.97 * first.gap, checkpoint=folder, resume=True)
    assert further.lower_bound > first.lower_bound
    further.save(folder, plot=False)
    assert verify(folder).lower_bound == pytest.approx(further.lower_bound, rel=1e-6)


def test_the_functions_hold_the_flux_and_the_potentials():
    streets = {
        "points": [(0, 0), (3, 0), (3, 4)],
        "edges": [(0, 1, 3), (1, 0, 3), (1, 2, 4), (2, 0, 50)],
    }
    problem = lf.Problem([(0, 0)], [(3, 0, 1), (3, 4, 1)], lf.Catalogue([1], [1]), streets=streets)
    result = lf.solve(problem, gap=1e-6)
    fields = result.certificate.functions()

    def integral(form):
        return COMM.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(form * ufl.dx)))

    assert result.lower_bound == pytest.approx(10)
    assert integral(fields.flux()[0] + 10 * fields.flux()[1]) == pytest.approx(46, rel=1e-3)
    own = result.certificate.potential(2)
    assert integral(fields.potential(2)) == pytest.approx(own @ [4, 3.5, 4.5])
    assert result.shares.sum() == pytest.approx(result.lower_bound)


def test_the_stored_fixture_verifies_loads_and_resumes(tmp_path):
    folder = tmp_path / "old"
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "streets", folder)
    before = lf.load(folder)
    assert verify(folder).lower_bound >= before.lower_bound > 0.95 * before.upper_bound
    after = lf.solve(before.problem, gap=0.05, checkpoint=folder, resume=True, comm=MPI.COMM_SELF)
    assert np.array_equal(after.certificate.values, before.certificate.values)
