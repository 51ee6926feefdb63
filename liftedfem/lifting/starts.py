"""The grids that a lifted solve starts from."""

from mpi4py import MPI

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from liftedfem.lifting.datum import MOST_LAYERS, Datum, Unliftable
from liftedfem.lifting.fields import Fields
from liftedfem.lifting.handle import Handle
from liftedfem.lifting.limits import check_size
from liftedfem.lifting.meshing import THINNEST, first_mesh, hull, outline
from liftedfem.lifting.scope import check_covers
from liftedfem.lifting.solution import LiftedSolution
from liftedfem.lifting.space import Base
from liftedfem.mesh import Triangulation, distribute
from liftedfem.model.errors import InputError, checked_number
from liftedfem.model.problem import Problem
from liftedfem.model.units import UnitProblem
from liftedfem.runtime.petsc import log_event

_FIRST_SIZE = 1 / 8
"""The size of the first mesh's cells, over the terminals' extent."""

_WHOLE = 1e-6
"""A number of layers counts as whole within this."""


@log_event("LiftedStart")
def start(
    problem: Problem,
    *,
    layers: int = 64,
    cuts: ArrayLike | None = None,
    local: bool = True,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> LiftedSolution:
    """A coarse grid on the problem's domain, with a first guess.

    Args:
        problem: The problem. If its domain is a mesh, that is the base triangulation.
        layers: Line measures are bisected at midpoints into at least this many layers. Point
            masses give their own levels.
        cuts: For each interior terminal, the angle at which its cut leaves. By default, each takes
            the shortest way to the boundary.
        local: Whether each node keeps only the levels that it needs, or all.
        comm: The ranks.

    Raises:
        InputError: If the lifting does not cover the problem, or it is past one of its limits.
    """
    unit = _unit(problem)
    checked_number(layers, "layers", 1, MOST_LAYERS, whole=True)
    datum = Datum(unit, outline(unit), cuts)
    levels = datum.levels(layers)
    triangulation = first_mesh(unit, datum.polygon, _FIRST_SIZE, comm)
    check_size(triangulation.node_count * len(levels), "the domain's mesh", comm)
    return LiftedSolution(Handle(Fields.flat(Base(datum, triangulation), levels), local))


@log_event("LiftedStart")
def uniform(
    problem: Problem,
    x_level: int,
    s_level: int,
    *,
    margin: float = 0.0,
    local: bool = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> LiftedSolution:
    """The paper's uniform grid, with a first guess.

    Masses on the boundary that are no multiples of a layer's thickness are smeared over it, which
    lowers the cost: `solve` warns of that, and refining adds the levels that they need. Terminals
    inside must have such multiples, and widen the range of s.

    Args:
        problem: The grid covers the bounding box of its domain, or of its terminals.
        x_level: There are 2^x_level by 2^x_level rectangles of two triangles each.
        s_level: There are 2^s_level equal layers.
        margin: The mass by which the layers reach beyond the range of u, below and above.
        local: Whether refining keeps only the levels that a node needs.
        comm: The ranks.
    """
    unit = _unit(problem)
    side = 2 ** int(checked_number(x_level, "x_level", 0, 14, whole=True))
    layers = 2 ** int(checked_number(s_level, "s_level", 0, 10, whole=True))
    margin = checked_number(margin, "margin", 0) / unit.mass
    check_size((side + 1) ** 2 * layers, f"the uniform grid {x_level}/{s_level}", comm)
    corners = hull(unit)
    low, high = corners.min(axis=0), corners.max(axis=0)
    if (high - low).min() < THINNEST:
        raise Unliftable("the bounding box is too thin for a grid")
    datum = Datum(unit, np.array([low, (high[0], low[1]), high, (low[0], high[1])]))
    mesh = dolfinx.mesh.create_rectangle(comm, [low, high], [side, side], dtype=np.float64)
    state = Triangulation(mesh, comm).state()
    triangulation = distribute(comm, state["points"], state["cells"])[0]
    bottom, *_, top = datum.levels(1)
    bottom, span = bottom - margin, top - bottom + 2 * margin
    if len(datum.interior):
        # A cut is free only if its shift maps layers onto layers.
        span = 2 ** np.ceil(np.log2(span) - _WHOLE)
        shifts = datum.cut_masses * layers / span
        if np.abs(shifts - shifts.round()).max() > _WHOLE:
            raise InputError(
                f"the masses inside the bounding box are no multiples of the layers' thickness "
                f"{span / layers * unit.mass:g}: use lifting.start, or another s_level"
            )
    levels = bottom + np.linspace(0, span, layers + 1)
    return LiftedSolution(Handle(Fields.flat(Base(datum, triangulation), levels), local))


def _unit(problem: Problem) -> UnitProblem:
    if not isinstance(problem, Problem):
        raise InputError(f"expected a liftedfem.Problem, not {problem!r:.60}")
    check_covers(problem)
    return UnitProblem(problem)
