"""Optimal planar transport networks, with a proof of how close to optimal they are."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from liftedfem.io.reading.catalogues import read_catalogue
    from liftedfem.io.reading.problems import read_problem
    from liftedfem.io.results import load
    from liftedfem.model.catalogue import Catalogue
    from liftedfem.model.costs import Branched, Concave, Steiner, UrbanPlanning
    from liftedfem.model.densities import quantise
    from liftedfem.model.errors import InputError
    from liftedfem.model.problem import Problem
    from liftedfem.network.graph import Network
    from liftedfem.result import Result
    from liftedfem.solver import certify, solve
    from liftedfem.sweeps.solving import sweep

__version__ = "0.1.0"
__all__ = [
    "Branched",
    "Catalogue",
    "Concave",
    "InputError",
    "Network",
    "Problem",
    "Result",
    "Steiner",
    "UrbanPlanning",
    "certify",
    "load",
    "quantise",
    "read_catalogue",
    "read_problem",
    "solve",
    "sweep",
]

# Names load on first use, so that the verifier runs without DOLFINx, MPI or numba.
_HOMES = {
    "Branched": "model.costs",
    "Catalogue": "model.catalogue",
    "Concave": "model.costs",
    "InputError": "model.errors",
    "Network": "network.graph",
    "Problem": "model.problem",
    "Result": "result",
    "Steiner": "model.costs",
    "UrbanPlanning": "model.costs",
    "certify": "solver",
    "load": "io.results",
    "quantise": "model.densities",
    "read_catalogue": "io.reading.catalogues",
    "read_problem": "io.reading.problems",
    "solve": "solver",
    "sweep": "sweeps.solving",
}


def __getattr__(name: str) -> Any:
    if name in ("certify", "lifting", "quantise", "solve", "sweep"):
        import_module("liftedfem.runtime.stack").require_dolfinx()
    if name in ("examples", "lifting", "plot"):
        return import_module(f"liftedfem.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'liftedfem' has no attribute {name!r}")
    return getattr(import_module(f"liftedfem.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
