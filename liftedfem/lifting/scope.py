"""Which problems the lifting covers."""

from collections.abc import Mapping
from typing import Any

from liftedfem.lifting.datum import Unliftable
from liftedfem.model.ground import Plane
from liftedfem.model.ground_cells import is_mesh
from liftedfem.model.mesh_weights import FEW_CELLS
from liftedfem.model.problem import Problem
from liftedfem.model.raster import Raster
from liftedfem.model.streets import Streets

_MOST_TERMINALS = 10_000
"""With more, it would take seconds to learn that too many lie inside, or give too many levels."""


def check_covers(problem: Problem) -> None:
    """Raise `Unliftable` unless masses are fixed, the cost is concave and the ground is convex."""
    ground, terminals = problem.ground, problem.terminals
    for excluded, cause in (
        (not terminals.total, "nothing has to be moved"),
        (isinstance(ground, Streets), "the lifted problem cannot follow streets"),
        (isinstance(ground, Raster), "the lifted problem does not take a raster"),
        (not problem.cost.concave, "a catalogue's prices are not concave"),
        (terminals.optional.any(), "with optional sinks the boundary data are not known"),
        (not terminals.fixed, "with capacities the boundary data are not known"),
        (ground.obstacles, "the lifted problem cannot go round an obstacle or a hole"),
        (_on_large_mesh(problem), f"the weight's mesh has more than {FEW_CELLS:,} cells"),
        (not ground.convex, "the domain is not convex"),
        (len(problem.points) > _MOST_TERMINALS, f"it takes at most {_MOST_TERMINALS:,} terminals"),
    ):
        if excluded:
            raise Unliftable(cause)


def _on_large_mesh(problem: Problem) -> bool:
    """Whether a function gives the weight, on a mesh that is too fine to be the lifting's first."""
    mesh: Any = problem.domain
    if problem.weight is None or isinstance(problem.weight, Mapping) or not is_mesh(mesh):
        return False
    return bool(mesh.topology.index_map(2).size_global > FEW_CELLS)


def hull_covers(problem: Problem) -> bool:
    """Whether the problem has a domain that the terminals' hull can replace without any loss."""
    return problem.domain is not None and isinstance(problem.ground, Plane)
