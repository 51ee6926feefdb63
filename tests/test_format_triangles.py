"""A folder of format 4 with weighted triangles. It is never rewritten."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from commands import SOLVER, command, stored

import liftedfem as lf
from liftedfem.model.statement import fingerprint
from liftedfem.verify import Rejected, check_certificate, check_network, verify

TRIANGLES = Path(__file__).parent / "fixtures" / "triangles"
OPTIMUM = (2 + 3) / 2**0.5
"""Across a unit square, whose halves have these weights."""


def with_values(*values):
    with np.load(TRIANGLES / "raster.npz") as arrays:
        mesh = {key: arrays[key] for key in ("points", "cells")}
    return stored(TRIANGLES)["problem"] | {"weight": mesh | {"values": np.array(values)}}


def test_it_verifies_without_the_solver():
    run = command("verify", TRIANGLES, without=(*SOLVER, "shapely", "matplotlib"))
    assert run.returncode == 0, run.stderr


def test_it_loads_whole_and_is_a_problem_file(tmp_path):
    result = lf.load(TRIANGLES)
    assert result.network.cost(result.problem.cost) == pytest.approx(OPTIMUM)
    assert OPTIMUM >= result.certificate.bound(result.problem) >= result.lower_bound > 0.9 * OPTIMUM
    shutil.copy(TRIANGLES / "raster.npz", tmp_path)
    (tmp_path / "problem.json").write_text(json.dumps(stored(TRIANGLES)["problem"]))
    assert fingerprint(lf.read_problem(tmp_path / "problem.json")) == fingerprint(result.problem)


def test_the_cost_and_the_bound_follow_the_weights():
    assert check_network(with_values(2.0, 5.0), stored(TRIANGLES)) == pytest.approx(7 / 2**0.5)
    with np.load(TRIANGLES / "certificate.npz") as arrays:
        assert check_certificate(with_values(2.0, 1.0), dict(arrays)) <= 3 / 2**0.5


@pytest.mark.parametrize("key", ["values", "points", "cells"])
def test_a_changed_mesh_is_rejected(tmp_path, key):
    folder, arrays = (
        shutil.copytree(TRIANGLES, tmp_path / "result"),
        with_values(2.0, 3.0)["weight"],
    )
    np.savez(folder / "raster.npz", format=4, **arrays | {key: arrays[key][::-1]})
    with pytest.raises(Rejected, match=r"raster\.npz has changed"):
        verify(folder)
