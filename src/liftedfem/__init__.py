"""Optimal planar transport networks, with a proof of how close to optimal they are."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from liftedfem.costs import Branched, Concave, Steiner, UrbanPlanning
    from liftedfem.errors import InputError
    from liftedfem.io.problems import read_problem
    from liftedfem.io.results import load
    from liftedfem.network.graph import Network
    from liftedfem.problem import Problem
    from liftedfem.result import Result

__version__ = "0.1.0"
__all__ = [
    "Branched",
    "Concave",
    "InputError",
    "Network",
    "Problem",
    "Result",
    "Steiner",
    "UrbanPlanning",
    "load",
    "read_problem",
]

# Names load on first use, so that the verifier runs without DOLFINx, MPI or numba.
_HOMES = {
    "Branched": "costs",
    "Concave": "costs",
    "InputError": "errors",
    "Network": "network.graph",
    "Problem": "problem",
    "Result": "result",
    "Steiner": "costs",
    "UrbanPlanning": "costs",
    "load": "io.results",
    "read_problem": "io.problems",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'liftedfem' has no attribute {name!r}")
    if name == "solve":
        _require_dolfinx()
    # Kept, since importing a module would otherwise hide the function of the same name.
    value = globals()[name] = getattr(import_module(f"liftedfem.{_HOMES[name]}"), name)
    return value


def _require_dolfinx() -> None:
    if not all(map(find_spec, ("dolfinx", "mpi4py", "petsc4py"))):
        raise ModuleNotFoundError(
            "solving needs DOLFINx 0.11 with mpi4py and petsc4py. On Linux x86_64, run "
            'pip install ".[wheels]" in liftedfem\'s source folder. Elsewhere, install liftedfem '
            "beside conda-forge's fenics-dolfinx, or use the Docker image",
            name="dolfinx",
        )


def __dir__() -> list[str]:
    return list(__all__)
