"""The order of a wedge's corners, which VTK reversed in version 9.7."""

import re
from importlib import import_module
from importlib.util import find_spec

from liftedfem.model.arrays import Ints

_REVERSAL = (9, 7)


def for_installed_vtk(prisms: Ints) -> Ints:
    """Prisms whose base runs counter-clockwise, in the order that gives them a positive volume.

    That is the order as given from VTK 9.7 on, and where no VTK is installed.
    """
    return prisms if _vtk_version() >= _REVERSAL else prisms[:, [0, 2, 1, 3, 5, 4]]


def _vtk_version() -> tuple[int, ...]:
    if find_spec("vtkmodules") is None:
        return _REVERSAL
    try:
        # The package itself is light. Only old ones need a compiled module to tell their version.
        version = getattr(import_module("vtkmodules"), "__version__", None)
        version = version or import_module("vtkmodules.vtkCommonCore").vtkVersion.GetVTKVersion()
    except ImportError:
        return _REVERSAL
    return tuple(map(int, re.findall(r"\d+", version)[:2]))
