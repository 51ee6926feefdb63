"""A folder that version 0.1.0 wrote. It is never rewritten: every later version must read it."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from commands import SOLVER, command, stored

import liftedfem as lf

FORMAT_1 = Path(__file__).parent / "fixtures" / "format1"


def test_it_verifies_without_the_solver():
    run = command("verify", FORMAT_1, without=(*SOLVER, "matplotlib", "h5py"))
    assert run.returncode == 0, run.stderr


def test_it_loads_whole():
    result, document = lf.load(FORMAT_1), stored(FORMAT_1)
    assert result.network.cost(result.problem.cost) == pytest.approx(1.5, rel=1e-9)
    assert result.problem.names == ["well", "west", "east"]
    assert result.certificate.bound(result.problem) >= result.lower_bound > 1.4
    assert result.lifted.summary() == pytest.approx(document["lifted"])
    # Across the trunk, the image jumps by the whole mass.
    assert np.ptp(result.lifted.image().x.array) == pytest.approx(1, abs=0.05)


def test_its_checkpoints_resume(tmp_path):
    shutil.copytree(FORMAT_1, tmp_path, dirs_exist_ok=True)
    before, progress = lf.load(tmp_path), []
    options = {"checkpoint": tmp_path, "resume": True, "progress": progress.append}
    after = lf.solve(before.problem, gap=before.gap / 2, resolution=16, **options)
    assert "resumed" in progress[0]
    assert after.cost == pytest.approx(1.5, rel=1e-9)
    assert after.history[0][1] >= before.lower_bound * (1 - 1e-9)
    assert after.gap <= before.gap / 2
    assert after.lifted.cell_size <= 1 / 16 < before.lifted.cell_size
