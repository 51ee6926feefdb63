import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

TESTS = Path(__file__).parent


@pytest.fixture(scope="session")
def mpirun():
    """Run ``python *args`` on some ranks. A hang fails the test."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    launcher = shutil.which("mpirun", path=search)
    environment = {**os.environ, "PYTHONPATH": str(TESTS), "OMP_NUM_THREADS": "1"}

    def run(ranks, *args):
        command = [launcher, "-n", str(ranks), sys.executable, *map(str, args)]
        return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=400)

    return run
