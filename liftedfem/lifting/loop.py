"""The adaptive loop that refines to a given resolution."""

import math
from collections.abc import Callable
from contextlib import suppress

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from liftedfem.lifting.limits import LARGE, check_size
from liftedfem.lifting.solution import LiftedSolution, handle_of
from liftedfem.lifting.space import Base
from liftedfem.lifting.steps import (
    DISCRETE_GAP,
    bisect,
    most_iterations,
    solve_under,
    with_levels_for,
)
from liftedfem.model.arrays import Floats
from liftedfem.model.errors import Stopped, checked_number
from liftedfem.runtime.control import Control

MOST_RESOLUTION = 2**20

_STEPS_ON_THE_WAY = 200
"""The most iterations on a mesh that will be refined anyway. Twice as many after a stall."""

_GAP_ON_THE_WAY = 1.5
"""The factor by which the discrete gap may be wider on such a mesh."""

_FIRST_TIGHTER, _TIGHTEST = 128, 512
"""Between these resolutions the discrete gap falls with the cell size."""

_BAND_NODES, _BAND_LAYERS = 30, 32
"""A branch is refined in a band about so many nodes wide, whose columns hold at most so many."""

_SHORTEST_ROUND = 1.5
"""On a large grid, a round is of use only if it gets this multiple of the last one's time."""

_GRADING = 4
"""How much finer the mesh is at a terminal, where the flux can cut a corner of one cell."""


def adapt(solution: LiftedSolution, resolution: int, gap: float | None = None) -> LiftedSolution:
    """Solve and refine until the cells along the network have a size of at most 1/resolution.

    The grid gains the levels that the masses need, and line measures as many layers as the
    resolution, up to 128.

    Args:
        solution: The grid to start from.
        resolution: Relative to the longer side of the terminals' bounding box.
        gap: The discrete gap on the last mesh. The default is 0.2 % up to resolution 128, and
            falls with the cell size to 0.05 %.
    """
    checked_number(resolution, "the resolution", 1, MOST_RESOLUTION, whole=True)
    if gap is not None:
        checked_number(gap, "the discrete gap", 0, 1)
    return adapt_under(Control(handle_of(solution).comm), solution, resolution, gap)


def adapt_under(
    control: Control,
    solution: LiftedSolution,
    resolution: int,
    gap: float | None = None,
    on_round: Callable[[LiftedSolution], None] = lambda _: None,
) -> LiftedSolution:
    """`adapt`, with a clock to watch. ``on_round`` gets each mesh's solution."""
    check_size(_expected_unknowns(solution, resolution), f"resolution {resolution}", control.comm)

    gap = _fitting_gap(1 / resolution) if gap is None else gap

    def solved(start: LiftedSolution, size: float) -> LiftedSolution:
        if size > 1 / resolution:
            wide = max(gap, _GAP_ON_THE_WAY * _fitting_gap(size))
            steps = _STEPS_ON_THE_WAY * (2 if start._handle.exactness > 1 else 1)
            end = solve_under(control, start, wide, steps)
        else:
            end = solve_under(control, start, gap, most_iterations(gap))
        control.report(
            f"lifting: cell size 1/{1 / end.cell_size:.0f}, {end.unknowns:,} unknowns, "
            f"energy {end.energy:.6g}, discrete gap {100 * end.discrete_gap:.2g} %"
        )
        # The work so far is about in inverse proportion to the cell size.
        control.show(1 / (resolution * max(end.cell_size, 1 / resolution)))
        on_round(end)
        return end

    # A grid that is fine enough in x is not refined below, and so gets all its layers here.
    fine = solution.cell_size <= 1 / resolution
    solution = with_levels_for(solution, 1 / resolution if fine else math.inf)
    if math.isnan(solution.energy):
        solution = solved(solution, math.inf)
    if solution.cell_size <= 1 / resolution and solution.discrete_gap <= gap:
        return solution
    halvings = max(0, math.ceil(math.log2(solution.cell_size * resolution)) - 1)
    needed = 0.0
    with suppress(Stopped):
        while not control.expired(needed):
            size, began = 2**halvings / resolution, control.elapsed
            solution = solved(_refined(control, with_levels_for(solution, size), size), size)
            if not halvings and solution.cell_size <= 1 / resolution:
                break
            halvings = max(0, halvings - 1)
            needed = _SHORTEST_ROUND * (control.elapsed - began) * (solution.unknowns > LARGE)
    return solution


def _fitting_gap(size: float) -> float:
    """The discrete gap that suits a cell size.

    A wider one would hide what the finer cells gain, and leave v smeared over more of them.
    """
    return DISCRETE_GAP * _FIRST_TIGHTER * min(max(size, 1 / _TIGHTEST), 1 / _FIRST_TIGHTER)


def _refined(control: Control, solution: LiftedSolution, size: float) -> LiftedSolution:
    """Refine to cells of at most that size wherever v varies, and smaller ones at the terminals."""
    while True:
        base = solution._fields.space.base
        survey, graded = solution._handle.survey, _graded(base, size)
        sizes = base.triangulation.sizes
        excess = sizes / np.minimum(np.where(survey.varying, size, np.inf), graded)
        if not base.comm.allreduce(bool((excess > 1).any()), MPI.LOR):
            return solution
        control.check()
        solution = bisect(solution, excess > 1, excess > math.sqrt(2))
        # A pass halves the sizes, and the network's margin alone is not worth another.
        behind = sizes > 2 * np.minimum(np.where(survey.along, size, np.inf), graded)
        if not base.comm.allreduce(bool(behind.any()), MPI.LOR):
            return solution


def _graded(base: Base, size: float) -> Floats:
    """Per cell, the largest size that the distance to the terminals allows."""
    mesh = base.triangulation
    distances = KDTree(base.datum.unit.points).query(mesh.points[mesh.cells].mean(axis=1))[0]
    return np.maximum(distances / 2, size / _GRADING)


def _expected_unknowns(solution: LiftedSolution, resolution: int) -> float:
    """Each layer jumps along a band of cells, and line measures may fill the domain with those."""
    space = solution._fields.space
    layers = min(len(space.levels) - 1, _BAND_LAYERS)
    return layers * resolution * (resolution if len(space.base.datum.unit.lines) else _BAND_NODES)
