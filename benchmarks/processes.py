"""Measuring whole processes, from the interpreter's start to its exit."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).parents[1]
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
_MAIN = "import runpy\nrunpy.run_module('liftedfem', run_name='__main__')"


class Checkout:
    """A copy of the project, run with this interpreter and its packages.

    Args:
        root: Its folder.
        cpu: Whether seconds are those of the processor, in place of those of the clock.
    """

    def __init__(self, root=HERE, cpu=False):
        self.root, self.cpu = Path(root).resolve(), cpu
        places = [self.root, self.root / "src"]
        places = [place for place in places if (place / "liftedfem" / "__init__.py").exists()]
        if not places:
            raise SystemExit(f"{root} is no checkout of liftedfem")
        self._environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(places[0])}
        if self.root != HERE.resolve():
            self._environment.pop("NUMBA_CACHE_DIR", None)

    def measure(self, code, *args, ranks=1, timeout=None, **environment):
        """Run Python code. Returns its seconds, the largest rank's peak in MB, and its output."""
        with tempfile.TemporaryDirectory() as folder:
            launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
            command = [*launcher, sys.executable, "-c", _WRAPPER.format(folder=folder, code=code)]
            began = self._now()
            done = subprocess.run(
                [*command, *map(str, args)],
                env=self._environment | environment,
                cwd=folder,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                timeout=timeout,
            )
            seconds = self._now() - began
            if done.returncode:
                raise SystemExit(f"{self.root}: {args} failed:\n{done.stdout}")
            peak = max(int(path.read_text()) for path in Path(folder).glob("peak-*")) * 1024 / 1e6
        return seconds, peak, done.stdout

    def command(self, *args, cold=False, **how):
        """`liftedfem` with all its files: its result.json, with `whole` and `peak`.

        A run that compiles kernels is repeated, unless it is `cold` and starts with empty caches.
        """
        for _ in range(2):
            with tempfile.TemporaryDirectory() as out, tempfile.TemporaryDirectory() as cache:
                caches = {"NUMBA_CACHE_DIR": cache, "XDG_CACHE_HOME": cache} if cold else {}
                whole, peak, output = self.measure(_MAIN, *args, "--out", out, **caches, **how)
                result = json.loads((Path(out) / "result.json").read_text())
            if cold or "Compiling kernels" not in output:
                break
        return result | {"whole": whole, "peak": peak}

    def demo(self, options, **how):
        """`liftedfem demo`, as in `command`."""
        return self.command("demo", *options.split(), **how)

    def solve(self, document, options="", **how):
        """`liftedfem solve` on a problem's document, as in `command`."""
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "problem.json"
            path.write_text(json.dumps(document))
            return self.command("solve", path, *options.split(), **how)

    def job(self, name, *args, **how):
        """What a function of `benchmarks.jobs` returns in a process of its own, and `peak`."""
        code = (
            "import json, time\nfrom benchmarks import jobs\n"
            f"jobs.clock = time.{'process_time' if self.cpu else 'perf_counter'}\n"
            f"print(json.dumps(jobs.{name}(*{args!r})))"
        )
        _, peak, output = self.measure(code, **how)
        return json.loads(output.splitlines()[-1]) | {"peak": peak}

    def _now(self):
        times = os.times()
        return times.children_user + times.children_system if self.cpu else time.perf_counter()
