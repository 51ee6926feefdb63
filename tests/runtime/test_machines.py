"""Machines unlike the developer's: read-only folders, killed compilers and other builds."""

import os
import platform
import subprocess
import sys

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import pytest
from petsc4py import PETSc

from liftedfem.runtime import stack, wedges

COMPILE = """
from mpi4py import MPI
import dolfinx, ufl
from liftedfem.runtime.forms import jit_options
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
with jit_options() as jit:
    form = dolfinx.fem.form(2 * ufl.dx(mesh), jit_options=jit | {"timeout": 1})
assert abs(dolfinx.fem.assemble_scalar(form) - 2) < 1e-12
"""
KERNEL = """
from liftedfem.runtime.jit import kernel
@kernel
def twice(x): return 2 * x
print(twice(4), len(twice.stats.cache_misses))
"""


def test_a_read_only_home_and_a_killed_compilation(tmp_path):
    # Not even root can make a folder inside a file.
    (script := tmp_path / "script.py").write_text(COMPILE + KERNEL)
    closed = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(script / "home"))
    env = os.environ | closed | {"TMPDIR": str(tmp_path)}

    def start():
        return subprocess.Popen([sys.executable, script], env=env, stdout=subprocess.PIPE)

    assert start().communicate()[0].split() == [b"8", b"1"]
    forms = tmp_path / f"liftedfem-{os.getuid()}" / "forms"
    finished = [*forms.glob("*.so"), *forms.glob("*.cached")]
    assert len(finished) == 2
    for file in finished:
        file.unlink()
    # Both meet the stale lock, and then one another.
    assert [run.communicate()[0].split() for run in [start(), start()]] == [[b"8", b"0"]] * 2


@pytest.mark.parametrize(
    ("module", "name", "value", "cause"),
    [
        (PETSc, "ScalarType", np.complex128, "complex numbers.*dolfinx-solver-real"),
        (PETSc, "ScalarType", np.float32, "single precision"),
        (dolfinx, "__version__", "0.9.0", "0.9.0 is too old"),
    ],
)
def test_an_unfit_build_is_refused(monkeypatch, module, name, value, cause):
    monkeypatch.setattr(module, name, value)
    with pytest.raises(ImportError, match=cause):
        stack.require_dolfinx.__wrapped__()


@pytest.mark.parametrize(
    ("machine", "glibc", "advice", "useless"),
    [("aarch64", "2.36", "aarch64.*conda", "use the Docker"), ("x86_64", "2.28", "2.28", "pip")],
)
def test_the_advice_suits_the_machine(monkeypatch, machine, glibc, advice, useless):
    monkeypatch.setitem(sys.modules, "dolfinx", None)
    monkeypatch.setattr(platform, "machine", lambda: machine)
    monkeypatch.setattr(platform, "libc_ver", lambda: ("glibc", glibc))
    with pytest.raises(ImportError, match=advice) as refusal:
        stack.require_dolfinx.__wrapped__()
    assert useless not in str(refusal.value)


@pytest.mark.parametrize(
    ("tool", "answer", "advice"),
    [("uname", "Linux aarch64", "conda"), ("getconf", "glibc 2.28", "glibc 2.34")],
)
def test_the_launcher_refuses_at_once(tmp_path, pytestconfig, tool, answer, advice):
    for name in ("run", "pyproject.toml", "uv.lock"):
        (tmp_path / name).write_bytes((pytestconfig.rootpath / name).read_bytes())
    (tmp_path / tool).write_text(f"#!/bin/sh\necho {answer}\n")
    (tmp_path / tool).chmod(0o755)
    env = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    run = subprocess.run(["sh", tmp_path / "run", "true"], env=env, capture_output=True, text=True)
    assert (run.returncode, advice in run.stderr, answer in run.stderr) == (1, True, True)
    assert not (tmp_path / ".venv").exists()


def test_a_wedge_has_a_positive_volume_in_the_installed_vtk():
    pyvista = pytest.importorskip("pyvista")
    corners = np.array([(x, y, z) for z in (0.0, 2) for x, y in ((0, 0), (1, 0), (0, 1))])
    cells = {pyvista.CellType.WEDGE: wedges.for_installed_vtk(np.arange(6)[None])}
    grid = pyvista.UnstructuredGrid(cells, corners)
    assert grid.compute_cell_sizes()["Volume"] == pytest.approx([1])
