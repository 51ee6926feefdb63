import math
import sys

from mpi4py import MPI

import numpy as np
import pytest
from samples import SINKS, SOURCES

import liftedfem as lf
from liftedfem.runtime import archives
from liftedfem.runtime.checkpoint import Checkpoint
from liftedfem.runtime.formats import NEWEST_FORMAT

STATE = {"rows": np.arange(2000.0).reshape(-1, 2), "none": np.zeros((0, 3), np.int32)}


def checkpoint(folder, sinks=SINKS, cost=None, comm=MPI.COMM_SELF, **options):
    problem = lf.Problem(SOURCES, sinks, cost or lf.Concave(math.sqrt), **options)
    return Checkpoint(folder, problem, comm)


@pytest.fixture
def written(tmp_path):
    checkpoint(tmp_path).write("stage", STATE)
    return tmp_path / "checkpoint-stage.npz"


def test_write_read_clear(written):
    again = checkpoint(written.parent)
    np.testing.assert_equal(again.read("stage"), STATE)
    assert again.read("other") is None
    again.clear()
    assert list(written.parent.iterdir()) == []


@pytest.mark.parametrize(
    "other",
    [
        {"sinks": SINKS[::-1]},
        {"cost": lf.Concave(math.cbrt)},
        {"domain": [(0, 0), (1, 0), (1, 1), (0, 1)]},
    ],
)
def test_another_problem_is_refused(written, other):
    with pytest.raises(lf.InputError, match="another problem"):
        checkpoint(written.parent, **other).read("stage")


@pytest.mark.parametrize("harm", [lambda b: b[:-100], lambda b: b[:9000] + b"?" + b[9001:]])
def test_damage_is_noticed(written, harm):
    written.write_bytes(harm(written.read_bytes()))
    with pytest.raises(lf.InputError, match="damaged"):
        checkpoint(written.parent).read("stage")


def test_a_newer_format_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "FORMAT", NEWEST_FORMAT + 1)
    checkpoint(tmp_path).write("stage", STATE)
    with pytest.raises(lf.InputError, match=f"format {NEWEST_FORMAT + 1}"):
        checkpoint(tmp_path).read("stage")


def test_a_failed_write_keeps_the_earlier_state(written):
    with pytest.raises(TypeError):
        checkpoint(written.parent).write("stage", {"rows": np.array([{}])})
    np.testing.assert_equal(checkpoint(written.parent).read("stage"), STATE)
    assert list(written.parent.iterdir()) == [written]


def test_any_number_of_ranks(tmp_path, mpirun):
    run = mpirun(3, "-m", "mpi4py", __file__, tmp_path)
    assert run.returncode == 0, run.stderr


def regroup(folder, world):
    """Write on one to three ranks and read on one to three: whole shares, in their order."""
    shares = [np.arange(4.0).reshape(2, 2), np.zeros(0, int), np.arange(4.0, 10).reshape(3, 2)]
    for writers, readers in np.ndindex(3, 3):
        comm = world.Split(world.rank <= writers)
        if world.rank <= writers:
            checkpoint(folder, comm=comm).write("stage", {"rows": shares[comm.rank]})
        world.barrier()
        comm = world.Split(world.rank <= readers)
        if world.rank <= readers:
            parts = comm.allgather(checkpoint(folder, comm=comm).read("stage")["rows"])
            assert np.vstack(parts).ravel().tolist() == list(range(10 if writers == 2 else 4))
            assert len(parts[0]) >= 2
            assert {len(part) for part in parts} <= {0, 2, 3, 5}
        world.barrier()
    with pytest.raises(lf.InputError, match="another problem"):
        checkpoint(folder, SINKS[::-1], comm=world).read("stage")


if __name__ == "__main__":
    regroup(sys.argv[1], MPI.COMM_WORLD)
