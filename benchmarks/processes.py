"""Measuring whole processes, from the interpreter's start to its exit."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

# Each rank leaves its own peak, since the launcher's is not theirs.
_WRAPPER = """
import atexit, os, sys
def peak():
    with open("/proc/self/status") as status, open(f"{folder}/peak-{{os.getpid()}}", "w") as file:
        file.write(next(line.split()[1] for line in status if line.startswith("VmHWM")))
atexit.register(peak)
{code}
"""


def measure(code, *args, ranks=1, timeout=None, **environment):
    """Run Python code. Returns its seconds, the largest rank's peak in MB, and its output."""
    with tempfile.TemporaryDirectory() as folder:
        launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
        command = [*launcher, sys.executable, "-c", _WRAPPER.format(folder=folder, code=code)]
        began = time.perf_counter()
        output = subprocess.run(
            [*command, *map(str, args)],
            env=os.environ | ONE_THREAD | environment,
            cwd=Path(__file__).parents[1],
            stdout=subprocess.PIPE,
            text=True,
            timeout=timeout,
            check=True,
        ).stdout
        seconds = time.perf_counter() - began
        peak = max(int(path.read_text()) for path in Path(folder).iterdir()) * 1024 / 1e6
    return seconds, peak, output


def demo(options, repeats=1, **how):
    """`liftedfem demo` with all its files: result.json of the median run, `wall` and `peak`."""
    runs = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as out:
            code = "from liftedfem.cli import main\nsys.exit(main())"
            wall, peak, _ = measure(code, "demo", *options.split(), "--quiet", "--out", out, **how)
            result = json.loads((Path(out) / "result.json").read_text())
        runs.append(result | {"wall": wall, "peak": peak})
    return sorted(runs, key=lambda run: run["wall"])[repeats // 2]


def job(name, *args, **how):
    """What a function of `benchmarks.jobs` returns in a process of its own, `wall` and `peak`."""
    call = f"import json\nfrom benchmarks import jobs\nprint(json.dumps(jobs.{name}(*{args!r})))"
    wall, peak, output = measure(call, **how)
    return json.loads(output.splitlines()[-1]) | {"wall": wall, "peak": peak}
