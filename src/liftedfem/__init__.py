"""Optimal planar transport networks, with a proof of how close to optimal they are."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from liftedfem.costs import Branched, Concave, Steiner, UrbanPlanning
    from liftedfem.errors import InputError
    from liftedfem.network.graph import Network
    from liftedfem.problem import Problem

__version__ = "0.1.0"
__all__ = ["Branched", "Concave", "InputError", "Network", "Problem", "Steiner", "UrbanPlanning"]

# Names load on first use, so that the verifier runs without DOLFINx, MPI or numba.
_HOMES = {
    "Branched": "costs",
    "Concave": "costs",
    "InputError": "errors",
    "Network": "network.graph",
    "Problem": "problem",
    "Steiner": "costs",
    "UrbanPlanning": "costs",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'liftedfem' has no attribute {name!r}")
    return getattr(import_module(f"liftedfem.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
