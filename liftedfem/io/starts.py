"""The network that a run begins from, out of a result folder or a layer of lines."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from liftedfem.io import reference
from liftedfem.io.reading.designs import read_drawing
from liftedfem.io.results import read_result
from liftedfem.model.problem import Problem
from liftedfem.network.designs.tracing import as_start
from liftedfem.network.graph import Network
from liftedfem.runtime.atomic import current
from liftedfem.runtime.control import Control
from liftedfem.runtime.ranks import on_root

if TYPE_CHECKING:
    from mpi4py import MPI


def read_start(
    problem: Problem, path: str, tolerance: float | None, comm: "MPI.Intracomm"
) -> Network:
    """A network in the problem's plane, which need not fit the problem. Collective."""

    def stored() -> Network:
        earlier = read_result(current(Path(path)))[0]
        source, network = earlier.problem.crs, earlier.network
        if source is None or problem.crs is None:
            return network
        return replace(network, points=reference.mover(source, problem.crs)(network.points))

    if on_root(comm, Path(path).is_dir):
        return on_root(comm, stored)
    drawing = on_root(comm, lambda: read_drawing(problem, path, tolerance))
    return as_start(problem, drawing, Control(comm))
