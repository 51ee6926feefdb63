"""Running the command line as a user does: in a process of its own, alone or under mpirun."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

SOLVER = ("dolfinx", "mpi4py", "petsc4py", "numba")
PATIENCE = 600
"""Seconds until a run counts as hung. The first one may have to compile every kernel."""


def line(*args, ranks=1, before="", without=()):
    """The command with these arguments, after some code and with some packages hidden."""
    code = (
        f"import sys\nsys.modules.update(dict.fromkeys({without!r}))\n{before}\n"
        "from liftedfem.cli import main\nsys.exit(main())"
    )
    launcher = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    prefix = [launcher, "-n", str(ranks)] if ranks > 1 else []
    return [*prefix, sys.executable, "-c", code, *map(str, args)]


def command(*args, **options):
    """Run `line` to its end."""
    return subprocess.run(line(*args, **options), capture_output=True, text=True, timeout=PATIENCE)


def stored(folder):
    """The content of a folder's result.json."""
    return json.loads((Path(folder) / "result.json").read_text())
