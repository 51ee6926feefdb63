"""The joined bound, against listed constraints and enumeration. Safe under MPI."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
from enumeration import optimum
from mixed import COSTS, crossed, mixed_problem, searched
from petsc4py import PETSc
from scipy.optimize import linprog

import liftedfem as lf
from liftedfem.bounds import choice, stage
from liftedfem.bounds.adaptive import AdaptiveLoop
from liftedfem.bounds.joined import screening
from liftedfem.bounds.joined.kind import Joined
from liftedfem.bounds.proof import Proof
from liftedfem.runtime.control import Control

COMM = MPI.COMM_WORLD


def after_one_round(problem):
    networks = searched(problem)
    proof = Proof(networks.unit, networks, 0.01, Control())
    loop = AdaptiveLoop(Joined(proof))
    loop.solve(proof.upper, proof.upper)
    return loop


@pytest.mark.parametrize("seed", range(len(COSTS)))
def test_the_bound_is_just_below_the_enumerated_optimum(seed, monkeypatch):
    monkeypatch.setattr("liftedfem.bounds.joined.kind._MODES", 16)
    monkeypatch.setattr("liftedfem.bounds.joined.kind._SAMPLES", 128)
    problem = mixed_problem(seed, most=5)
    loop, least = after_one_round(problem), optimum(problem.points, problem.masses, problem.cost)
    confirmed = loop.kind.certificate(loop.best).bound(problem, COMM)
    assert 0.985 * least < confirmed <= least * (1 + 1e-9)
    assert confirmed == pytest.approx(loop.bound * loop.kind.unit.cost_scale, rel=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_the_largest_ratio_is_that_of_the_worst_listed_constraint(seed):
    random, sizes = np.random.default_rng(seed), np.array([3, 4, 1, 2, 4])
    samples, gradients = (random.normal(size=(1, 2, size)).astype(np.float32) for size in (16, 8))
    prices, scales = np.arange(8, dtype=np.float32) ** 0.9, random.random(5, np.float32)
    worst = 0
    for load in map(np.array, itertools.product(*map(range, sizes + 1))):
        if (f := load[:2].sum()) == load[2:].sum() > 0:
            falls = samples[0] - np.roll(samples[0], -f, axis=1)
            sums = falls.T + gradients[0, :, :5] @ (load * scales)
            worst = max(worst, np.hypot(*sums.T).max() / prices[f])
    tables = screening.Tables(sizes, 2, scales, prices)
    found = screening.largest_ratio(samples, gradients, tables, screening.blank_view(tables, 16))
    assert worst * (1 - 1e-6) <= found <= worst * (1 + 2.5e-4)


def test_the_stored_potentials_are_worth_their_cheapest_plan():
    problem = crossed((2, 1, 1, 2))
    loop = after_one_round(problem)
    certificate = loop.kind.certificate(loop.best)
    nodes = [np.flatnonzero((certificate.points == x).all(axis=1))[0] for x in problem.points]
    at, masses = certificate.potentials[nodes], np.abs(problem.masses)
    own = at.diagonal()
    gains = at[2:, :2].T - own[:2, None] + own[2:] - at[:2, 2:]
    sums = np.vstack([np.kron(np.eye(2), np.ones(2)), np.tile(np.eye(2), 2)])
    cheapest = linprog(gains.ravel(), A_eq=sums, b_eq=masses).fun
    stated = masses[2:] @ (gains + own[:2, None]).min(axis=0) - masses[:2] @ own[:2]
    assert stated == pytest.approx(cheapest, rel=1e-5)


def test_its_solvers_take_options_under_their_prefixes(capfd):
    options, names = PETSc.Options(), ("liftedfem_joined_", "liftedfem_sheets_")
    for name in names:
        options[name + "ksp_view"] = None
    try:
        networks = searched(crossed((2, 1, 1, 2)))
        kind = Joined(Proof(networks.unit, networks, 0.01, Control()))
        kind.begin(None)
        iterate = kind.iterate()
        iterate.batch(1.0)
        iterate.proven()
    finally:
        for name in names:
            del options[name + "ksp_view"]
    shown = "".join(COMM.allgather(capfd.readouterr().out))
    assert all(f"({name})" in shown for name in names)


def test_it_closes_a_gap_that_both_of_its_parts_leave(monkeypatch):
    rows = np.array([(x, y, 5 - (x + y + 1) % 2) for x in range(3) for y in range(3)], float)
    networks = searched(lf.Problem(rows[::2], rows[1::2], lf.Branched(0.5)))
    gaps = {}
    for name in ("sheets", "commodities", "joined"):
        monkeypatch.setattr(
            stage, "candidates", lambda proof, name=name: [choice._made(proof, name)]
        )
        proof = stage.prove(networks.unit, networks, 0.01, Control())
        gaps[name] = 1 - proof.lower / proof.upper
        assert proof.lower_bound == pytest.approx(proof.history[-2][1], rel=1e-4)
    assert 0 < gaps["joined"] <= 0.01 < 0.03 < min(gaps["sheets"], gaps["commodities"])
