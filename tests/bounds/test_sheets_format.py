"""Stored folders with sheets. They are never rewritten: every later version must read them."""

import shutil
from pathlib import Path

import pytest
from enumeration import optimum

import liftedfem as lf
from liftedfem.verify import verify

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("kind", ["sheets", "whole_sheets", "joined", "whole_joined"])
def test_they_verify_and_load(kind, tmp_path):
    result = lf.load(FIXTURES / kind)
    problem = result.problem
    least = optimum(problem.points, problem.masses, problem.cost)
    assert result.bound_kind == kind
    assert 0.92 * least < verify(FIXTURES / kind).lower_bound < least
    assert result.certificate.tightness(problem).max() == pytest.approx(1, abs=1e-4)
    result.save(tmp_path / "copy", plot=False)
    assert verify(tmp_path / "copy").lower_bound == pytest.approx(result.lower_bound)


def test_the_checkpoint_resumes(tmp_path):
    shutil.copytree(FIXTURES / "sheets", tmp_path, dirs_exist_ok=True)
    before = lf.load(tmp_path)
    options = {"resolution": 4, "checkpoint": tmp_path, "resume": True}
    after = lf.solve(before.problem, gap=0.8 * before.gap, **options)
    assert (after.status, after.bound_kind) == ("gap_reached", "sheets")
    assert after.certificate.period == pytest.approx(before.certificate.period)
    assert after.history[0][1] >= before.lower_bound * (1 - 1e-6)
