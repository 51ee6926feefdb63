"""Whether the DOLFINx that is installed can solve, and what to do if not."""

import platform
import re
from functools import cache
from importlib.util import find_spec

OLDEST_DOLFINX = (0, 11)
OLDEST_GLIBC = (2, 34)
"""The oldest C library that the wheel of DOLFINx loads with."""

_CONDA = (
    "install liftedfem beside conda-forge's fenics-dolfinx 0.11 (see docs/reference/installing.md)"
)


@cache
def require_dolfinx() -> None:
    """Raise an `ImportError` that names the way out, unless there is a fitting DOLFINx."""
    if not all(map(find_spec, ("dolfinx", "mpi4py", "petsc4py"))):
        raise ModuleNotFoundError(
            f"solving needs DOLFINx 0.11 with mpi4py and petsc4py. {_how_to_install()}",
            name="dolfinx",
        )
    try:
        from mpi4py import MPI  # noqa: F401 (It has to load the MPI library first.)

        import dolfinx
        import numpy as np
        from petsc4py import PETSc
    except (ImportError, OSError, RuntimeError) as error:
        message = f"DOLFINx is installed but does not load ({error}). {_how_to_install()}"
        raise ImportError(message, name="dolfinx") from error
    if _numbers(dolfinx.__version__) < OLDEST_DOLFINX:
        raise ImportError(
            f"DOLFINx {dolfinx.__version__} is too old: solving needs 0.11 or later. "
            f"{_how_to_install()}",
            name="dolfinx",
        )
    if (scalar := np.dtype(PETSc.ScalarType)) != np.float64:
        kind = "complex numbers" if scalar.kind == "c" else "single precision"
        raise ImportError(
            f"this PETSc is built for {kind}, and solving needs real ones in double precision. "
            "With pip, replace dolfinx-solver by dolfinx-solver-real in a new environment. With "
            "conda, install 'petsc=*=real*'. In DOLFINx's image, run: source dolfinx-real-mode",
            name="petsc4py",
        )


def _how_to_install() -> str:
    machine = f"{platform.system()} {platform.machine()}"
    if machine != "Linux x86_64":
        return (
            f"Its wheel and liftedfem's image are for Linux x86_64, and this is {machine}: {_CONDA}"
        )
    library, version = platform.libc_ver()
    if library != "glibc" or _numbers(version) < OLDEST_GLIBC:
        found = f"glibc {version}" if library == "glibc" else "another C library"
        return (
            f"Its wheel needs glibc 2.34 or later, and this system has {found}: use the Docker "
            f"image, or {_CONDA}"
        )
    return (
        'Run pip install ".[wheels]" in liftedfem\'s source folder, or use the Docker image, or '
        f"{_CONDA}"
    )


def _numbers(version: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", version)[:2]))
