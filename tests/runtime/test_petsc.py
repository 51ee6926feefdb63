"""PETSc's options reach every kind of solver, and its log sees a solve."""

import os
import re
import subprocess
import sys

from mpi4py import MPI  # noqa: F401

import pytest
from petsc4py import PETSc

import liftedfem as lf

PROBLEMS = {"levels": lf.examples.one_to_two(), "commodities": lf.examples.scattered(sinks=11)}


def solve(kind, options):
    return lf.solve(PROBLEMS[kind], resolution=4, gap=0.05, petsc_options=options)


@pytest.mark.parametrize("kind", PROBLEMS)
def test_a_monitor_and_a_preconditioner_act(kind, capfd):
    steps = []
    for options in ({"pc_type": "lu"}, {"pc_type": "lu", f"liftedfem_{kind}_pc_type": "icc"}):
        result = solve(kind, options | {"ksp_monitor": None, "ksp_rtol": 1e-6})
        assert (result.status, result.bound_kind) == ("gap_reached", kind)
        PETSc.Sys.syncFlush()
        shown = capfd.readouterr().out
        steps.append(shown.count("KSP Residual") / shown.count(f"for liftedfem_{kind}_ solve"))
    assert steps[0] <= 2 < steps[1]


def test_the_database_is_heeded_and_left_as_it_was(capfd):
    database = PETSc.Options("liftedfem_levels_")
    database["ksp_monitor"], database["pc_type"] = None, "lu"
    try:
        solve("levels", {"pc_type": "cholesky", "ksp_rtol": 1e-3})
        assert database.getAll() == {"ksp_monitor": None, "pc_type": "lu"}
    finally:
        del database["ksp_monitor"], database["pc_type"]
    assert "for liftedfem_levels_ solve" in capfd.readouterr().out


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-pc_type lu", "must be a dict"),
        ({"liftedfem_sheets_ksp_type": "guess"}, "KSP type guess"),
        ({"pc_factor_mat_solver_type": "guess"}, "guess"),
    ],
)
def test_bad_options_are_refused_at_once(options, cause):
    with pytest.raises(lf.InputError, match=cause):
        lf.solve(PROBLEMS["levels"], petsc_options=options, progress=pytest.fail)


def test_the_log_has_stages_and_events():
    code = "import liftedfem as lf; lf.solve(lf.examples.one_to_two(), resolution=16)"
    env = os.environ | {"PETSC_OPTIONS": "-log_view"}
    log = subprocess.run(
        [sys.executable, "-c", code], env=env, capture_output=True, text=True
    ).stdout
    stages = re.findall(r"--- Event Stage \d+: liftedfem (\w+)", log)
    assert set(stages) == {"certificate", "lifted", "network"}
    for event in ("LiftedIterate", "LiftedRefine", "NetworkSearch", "BoundIterate", "BoundVerify"):
        assert re.search(rf"^{event} +[1-9]", log, re.MULTILINE)
