import fcntl
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

TESTS = Path(__file__).parent


def pytest_collection_modifyitems(items):
    """Tests under mpirun come last, when the kernels are compiled and one rank need not wait."""
    items.sort(key=lambda item: "mpirun" in item.fixturenames)


@pytest.fixture(autouse=True)
def cores(request, tmp_path_factory):
    """Waiting ranks spin, so a test under mpirun does not run beside another worker's."""
    if not hasattr(request.config, "workerinput"):
        yield
        return
    folder = tmp_path_factory.getbasetemp().parent
    with (folder / "queue").open("w") as queue, (folder / "cores").open("w") as lock:
        fcntl.flock(queue, fcntl.LOCK_EX)
        fcntl.flock(lock, fcntl.LOCK_EX if "mpirun" in request.fixturenames else fcntl.LOCK_SH)
        fcntl.flock(queue, fcntl.LOCK_UN)
        yield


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
