"""Finding out whether pyvista can draw. Without OpenGL it crashes, so another process tries."""

import os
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
print(plotter.render_window.GetClassName())
"""


class NoRenderer(RuntimeError):
    """pyvista is missing or cannot draw here. The message says what to install."""


def require_renderer() -> None:
    """Raise `NoRenderer` unless pyvista can draw."""
    if find_spec("pyvista") is None:
        raise NoRenderer("the views need pyvista: run pip install pyvista")
    if not (window := _working_window()):
        raise NoRenderer(
            "pyvista finds no OpenGL renderer. On Debian or Ubuntu, run "
            "sudo apt-get install libegl1 libgl1 libgl1-mesa-dri"
        )
    # Otherwise VTK first tries X11, and warns where there is no screen.
    os.environ.setdefault("VTK_DEFAULT_OPENGL_WINDOW", window)


@cache
def _working_window() -> str | None:
    """The name of the kind of window that VTK ends up with, if that can draw."""
    command = [sys.executable, "-P", "-c", _TRIAL]
    try:
        trial = subprocess.run(command, capture_output=True, check=True, text=True, timeout=120)
    except (OSError, subprocess.SubprocessError):
        return None
    return trial.stdout.split()[-1]
