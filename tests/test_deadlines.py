"""What a run keeps and leaves out when time is short, on a fake clock. Safe under MPI."""

from pathlib import Path

from mpi4py import MPI

import pytest
from clocks import fake_clock
from mixed import searched

import liftedfem as lf
from liftedfem import verify
from liftedfem.bounds import confirming, stage
from liftedfem.bounds.admm import Iterate
from liftedfem.cli import saving
from liftedfem.io.results import read_result
from liftedfem.io.writing import maps
from liftedfem.model.errors import Stopped
from liftedfem.runtime.control import Control
from liftedfem.runtime.ranks import on_root
from liftedfem.verify.effort import spend, watched

COMM = MPI.COMM_WORLD
PROBLEM = lf.examples.four_to_four()
BYTES_PER_SECOND = 35_000


@pytest.fixture
def clock(monkeypatch):
    """Checking takes a second for every `BYTES_PER_SECOND`, and looks at the clock as it goes."""
    clock, check = fake_clock(monkeypatch), verify.check_certificate

    def slow_check(problem, arrays, **options):
        for _ in range(50):
            spend(0, "nothing")
            clock.passes(sum(array.nbytes for array in arrays.values()) / BYTES_PER_SECOND / 50)
            clock.while_checking()
        return check(problem, arrays, **options)

    clock.while_checking = lambda: None
    monkeypatch.setattr(verify, "check_certificate", slow_check)
    monkeypatch.setattr(confirming, "_CHECKING_PER_BYTE", 1 / BYTES_PER_SECOND)
    return clock


@pytest.fixture(scope="module")
def networks():
    return searched(PROBLEM)


@pytest.fixture
def folder(tmp_path):
    return COMM.bcast(tmp_path)


def proof_until(networks, control, seconds, then):
    """A proof, and its last checkpoint. `then` is called once a round's check would be so long."""
    states = []

    def on_round(state):
        states.append(state)
        if COMM.allreduce(sum(x.nbytes for x in state.values())) > seconds * BYTES_PER_SECOND:
            then()

    return stage.prove(networks.unit, networks, 1e-9, control, None, on_round), states[-1]


def test_a_signal_leaves_an_earlier_round_and_resuming_gives_the_last(clock, networks):
    control = Control()
    proof, state = proof_until(
        networks, control, 3.6, lambda: setattr(control, "interrupted", True)
    )
    assert clock.wall < 4
    assert (proof.status, proof.method) == ("interrupted", "calibration")
    assert "no time to check it" in proof.notes[0]
    last = max(lower for _, lower, _ in proof.history)
    assert proof.lower_bound < last
    assert proof.certificate.bound(PROBLEM) == pytest.approx(proof.lower_bound, rel=1e-9)
    resumed = stage.prove(networks.unit, networks, 1e-9, Control(time_limit=0), state)
    assert resumed.lower_bound == pytest.approx(last, rel=1e-7)


def test_a_signal_ends_a_long_check_that_is_under_way(clock, networks):
    control = Control()

    def finish():
        ended.append(clock.wall)
        clock.while_checking = lambda: setattr(control, "interrupted", COMM.rank == 0)
        raise FloatingPointError

    ended = []
    proof, _ = proof_until(networks, control, 3.6, finish)
    assert clock.wall - ended[0] < 5 or COMM.rank
    assert (proof.status, proof.method) == ("interrupted", "calibration")
    assert "no time to check it" in proof.notes[1]


def test_the_limit_leaves_time_to_check_the_last_round(clock, networks, monkeypatch):
    control, batch = Control(time_limit=20), Iterate.batch

    def slow_down():
        monkeypatch.setattr(Iterate, "batch", lambda *args: (clock.passes(0.1), batch(*args)))

    proof, _ = proof_until(networks, control, 3.6, slow_down)
    assert 15 < clock.wall < 24.5
    assert (proof.status, proof.notes) == ("time_limit", [])
    assert proof.lower_bound == pytest.approx(max(row[1] for row in proof.history), rel=1e-7)


def test_a_large_problem_says_what_it_had_no_time_for(monkeypatch):
    monkeypatch.setattr(stage, "_FEW_TERMINALS", 0)
    monkeypatch.setattr("liftedfem.lifting.termination.LARGE", 0)
    result = lf.solve(PROBLEM, time_limit=0)
    assert (result.status, result.bound_method, result.lifted) == ("time_limit", "transport", None)
    for note, words in zip(result.notes, ["first grid", "search", "certificate"], strict=True):
        assert words in note


@pytest.mark.parametrize(
    ("limit", "left_out"),
    [
        (100, []),
        (25, ["network.png"]),
        (15, ["network.png", "lifted.npz"]),
        (0, ["network.png", "lifted.npz", "network.csv"]),
    ],
)
def test_saving_leaves_out_what_does_not_fit(monkeypatch, folder, limit, left_out):
    result = lf.solve(lf.examples.one_to_two(), resolution=8)
    fake_clock(monkeypatch)
    monkeypatch.setattr(saving, "_FEW_ROWS", 0)
    monkeypatch.setattr(saving, "_TABLES_PER_ROW", 10 / 6)
    monkeypatch.setattr(saving, "_PICTURE_IMPORTS", 20)
    monkeypatch.setattr("liftedfem.lifting.limits.LARGE", 0)
    monkeypatch.setattr("liftedfem.lifting.limits.SAVING", 10 / result.lifted.unknowns)
    saving.Saving(result.problem, Control(time_limit=limit), draw=True).save(result, folder)
    names = ["network.png", "lifted.npz", "network.csv"]
    assert [name for name in names if not (folder / name).exists()] == left_out
    on_root(COMM, lambda: verify.verify(folder))
    loaded = lf.load(folder)
    assert sum("no time" in note for note in loaded.notes) == len(left_out)
    loaded.save(folder, plot=False)
    assert (folder / "network.csv").exists()


def test_a_signal_ends_the_writing_of_tables_and_leaves_none(monkeypatch, folder):
    result = lf.solve(lf.examples.one_to_two(), resolution=8)
    result.save(folder, plot=False)
    whole = {name: (folder / name).read_bytes() for name in ("network.csv", "network.geojson")}
    monkeypatch.setattr("liftedfem.io.writing.tables._BLOCK", 1)
    result.save(folder, plot=False)
    assert whole == {name: (folder / name).read_bytes() for name in whole}

    clock, control, records = fake_clock(monkeypatch), Control(), maps._records

    def slow_records(table):
        control.interrupted = True
        clock.passes(1)
        return records(table)

    monkeypatch.setattr(maps, "_records", slow_records)
    monkeypatch.setattr(saving, "_FEW_ROWS", 0)
    saving.Saving(result.problem, control, draw=True).save(result, folder)
    assert clock.wall <= 4
    assert not list(folder.glob("network*"))
    assert "no time to write" in lf.load(folder).notes[-1]


def test_the_check_of_each_stored_certificate_can_be_given_up():
    def give_up():
        raise Stopped

    paths = sorted(Path(__file__).parent.glob("fixtures/**/certificate.npz"))
    assert paths
    for path in paths:
        result = read_result(path.parent)[0]
        with watched(give_up), pytest.raises(Stopped):
            result.certificate.bound(result.problem, COMM)
