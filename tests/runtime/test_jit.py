"""The cache of kernels: what makes a kernel compile again, and what does not."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import liftedfem
from liftedfem.runtime import cache_folders, internals

HEAD = "from liftedfem.runtime.jit import helper, kernel, leaf_kernel\n"
FILES = {
    "constants.py": "STEP = 1\nUNUSED = 5\n",
    "inner.py": HEAD + "from toy.constants import STEP\n@helper\ndef f(x): return x + STEP\n",
    "middle.py": HEAD + "from toy import inner\n@kernel\ndef g(x): return 2 * inner.f(x)\n",
    "outer.py": HEAD + "from toy.middle import g\n@kernel\ndef h(x): return g(x)\n",
    "apart.py": HEAD + "@leaf_kernel\ndef k(x): return -x\n",
}
REPORT = """
from toy.outer import h
from toy.apart import k
print(h(10), k(1), len(h.stats.cache_misses), len(k.stats.cache_misses))
"""


def report(folder, cache, prelude="", warnings=0):
    path = os.pathsep.join([str(folder), str(Path(liftedfem.__file__).parents[1])])
    env = os.environ | {"PYTHONPATH": path, "NUMBA_CACHE_DIR": str(cache)}
    command = [sys.executable, "-B", "-c", prelude + REPORT]
    done = subprocess.run(command, env=env, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count(b"each run compiles them") == warnings
    return [int(word) for word in done.stdout.split()]


def test_a_changed_callee_or_constant_recompiles_its_callers_and_nothing_else(tmp_path):
    toy, cache = tmp_path / "first" / "toy", tmp_path / "cache"
    toy.mkdir(parents=True)
    for name, text in FILES.items():
        (toy / name).write_text(text)
    assert report(toy.parent, cache) == [22, -1, 1, 1]

    # Neither the place of the sources matters, nor a constant that no kernel reads.
    toy = shutil.copytree(toy, tmp_path / "second" / "toy", copy_function=shutil.copy)
    (toy / "constants.py").write_text("STEP = 1\nUNUSED = 6\n")
    assert report(toy.parent, cache) == [22, -1, 0, 0]

    (toy / "inner.py").write_text(FILES["inner.py"].replace("x + STEP", "x - STEP"))
    assert report(toy.parent, cache) == [18, -1, 1, 0]

    (toy / "constants.py").write_text("STEP = 3\n")
    for damaged in cache.glob("*/toy.apart.*"):
        damaged.write_bytes(damaged.read_bytes()[:100])
    assert report(toy.parent, cache) == [14, -1, 1, 1]


CHANGED_NUMBA = """
from numba.core import compiler, cpu, registry
compiler.CompileResult._rebuild = classmethod(lambda cls, context: None)
del compiler.CompileResult._reduce
cpu.CPUTargetOptions = type("Options", (), {})
"""


def test_kernels_are_compiled_and_run_if_numba_has_changed(tmp_path):
    (toy := tmp_path / "toy").mkdir()
    for name, text in FILES.items():
        (toy / name).write_text(text)
    assert report(tmp_path, tmp_path / "cache") == [22, -1, 1, 1]
    assert report(tmp_path, tmp_path / "cache", CHANGED_NUMBA, warnings=1) == [22, -1, 1, 1]


def test_objects_without_the_private_names_are_left_alone():
    plain = object()
    internals.keep_compiled(plain, None)
    assert internals.unwrapped(plain) is plain


def test_a_private_folder_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    usual = cache_folders.private_folder.__wrapped__()
    assert usual == cache_folders.private_folder.__wrapped__()
    usual.chmod(0o777)
    other = cache_folders.private_folder.__wrapped__()
    assert other != usual and other.stat().st_mode & 0o777 == 0o700
