"""The search on all the ranks that there are, against that on one."""

from mpi4py import MPI

import numpy as np
import pytest
from searching import search

import liftedfem as lf
from liftedfem.model.units import UnitProblem
from liftedfem.network.annealing import Annealer
from liftedfem.network.forest import Forests
from liftedfem.network.moves import Team
from liftedfem.network.ordered import best_round_hull

COMM = MPI.COMM_WORLD
NO_HINTS = np.empty((0, 2))
SINKS = np.column_stack([np.random.default_rng(0).random((120, 2)), np.ones(120)])
UNIT = UnitProblem(lf.Problem([(0.5, 0.5, 120)], SINKS, lf.Branched(0.5)))


def test_the_ranks_share_the_work_and_find_what_one_finds(monkeypatch):
    alone = search(UNIT, [], NO_HINTS, lambda: False, effort=0.02)[0]
    seeds, anneal = [], Annealer.anneal
    monkeypatch.setattr(Annealer, "anneal", lambda *call: seeds.append(call[-1]) or anneal(*call))
    shared = search(UNIT, [], NO_HINTS, lambda: False, effort=0.02, comm=COMM)[0]
    assert np.array_equal(shared.points, alone.points)
    assert np.array_equal(shared.edges, alone.edges)
    every = COMM.allreduce(seeds)
    assert len(every) == len(set(every))
    assert len(seeds) >= max(len(every) // COMM.size, 1)


@pytest.mark.parametrize("example", [lf.examples.wheel, lf.examples.four_to_four])
def test_the_ranks_share_the_intervals_round_the_hull_and_find_what_one_finds(example):
    unit = UnitProblem(example())
    given = Forests(unit), unit.masses, NO_HINTS, NO_HINTS
    alone, shared = (
        best_round_hull(*given, np.random.default_rng(0), Team(comm=comm)) for comm in (None, COMM)
    )
    assert alone
    for one, other in zip(alone, shared, strict=True):
        assert np.array_equal(one.points, other.points)
        assert np.array_equal(one.edges, other.edges)


def test_one_rank_stops_them_all():
    last = COMM.rank == COMM.size - 1
    stopped = search(UNIT, [], NO_HINTS, lambda: last, comm=COMM)[0]
    assert np.array_equal(stopped.points, search(UNIT, [], NO_HINTS, lambda: True)[0].points)


def test_the_ranks_go_from_coarse_to_fine_as_one_does():
    sinks = np.column_stack([np.random.default_rng(0).random((1500, 2)), np.ones(1500)])
    unit = UnitProblem(lf.Problem([(0.5, 0.5, 1500)], sinks, lf.Branched(0.5)))
    alone, shared = (search(unit, effort=0.02, comm=comm)[0] for comm in (None, COMM))
    assert np.array_equal(shared.points, alone.points)
