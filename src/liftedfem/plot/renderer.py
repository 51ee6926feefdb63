"""Finding out whether pyvista can draw. Without OpenGL it crashes, so another process tries."""

import subprocess
import sys
from functools import cache
from importlib.util import find_spec

_TRIAL = """
import resource
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
import pyvista
plotter = pyvista.Plotter(off_screen=True, window_size=(32, 32))
plotter.add_mesh(pyvista.Sphere(), color="red")
assert plotter.screenshot().std(axis=(0, 1)).any()
"""


class NoRenderer(RuntimeError):
    """pyvista is missing or cannot draw here. The message says what to install."""


def require_renderer() -> None:
    """Raise `NoRenderer` unless pyvista can draw."""
    if find_spec("pyvista") is None:
        raise NoRenderer("the views need pyvista: run pip install pyvista")
    if not _draws():
        raise NoRenderer(
            "pyvista finds no OpenGL renderer. On Debian or Ubuntu, run "
            "sudo apt-get install libegl1 libgl1 libgl1-mesa-dri"
        )


@cache
def _draws() -> bool:
    try:
        trial = subprocess.run(
            [sys.executable, "-P", "-c", _TRIAL], capture_output=True, timeout=120
        )
    except (OSError, subprocess.TimeoutExpired):
        return False
    return trial.returncode == 0
