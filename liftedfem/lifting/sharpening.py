"""Choosing one network where v mixes several.

The lifted problem is convex, so mixtures of networks that tie solve it too, and the iteration
ends at one of those. Here v is held at a binary image away from that image's jumps, and the rest
is solved for. The outcome is admissible, so its primal value can be held against the dual value of
the free problem. It replaces the mixture only if the two are within the discrete gap.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

from liftedfem.lifting import images
from liftedfem.lifting.columns import SAME_LEVEL
from liftedfem.lifting.fields import Fields
from liftedfem.lifting.primal_dual import Values
from liftedfem.lifting.solution import LiftedSolution, handle_of
from liftedfem.lifting.space import Base, Space
from liftedfem.lifting.steps import bisect, most_iterations, solution_of
from liftedfem.lifting.termination import converge
from liftedfem.model.arrays import Floats
from liftedfem.model.errors import InputError, checked_number
from liftedfem.runtime.control import Control

SHARP_GAP = 3e-3
"""The default gap. It is wider than a mixture's, whose smoother v has less discretisation error."""

_RINGS = 3
"""v may move within so many rings of nodes round a jump. A sharper jump would follow mesh edges."""

_HELD_SHARE, _FREE_SHARES = 1 / 2, (2 / 3, 1 / 4)
"""The shares of the gap to which the two problems are solved. The free one has a second try."""

_DISCRETISATION_ERROR = 1e-3
"""The share by which a network's cost may exceed that of its field on the mesh."""


def sharpen(
    solution: LiftedSolution, network: Any = None, gap: float = SHARP_GAP
) -> LiftedSolution:
    """Go on from a binary v, to a solution that shows one network in place of a mixture.

    Args:
        solution: A solved grid.
        network: The `Network` whose image to go on from. The default is v, thresholded at 1/2.
        gap: The discrete gap within which the outcome has to solve the lifted problem.

    Returns:
        The outcome, or ``solution`` itself if that gap was missed.
    """
    control = Control(handle_of(solution).comm)
    if math.isnan(solution.energy):
        raise InputError("only a solved grid can be sharpened: call lifting.solve first")
    if network is not None and not hasattr(network, "edges"):
        raise InputError(f"expected a liftedfem.Network, not {network!r:.60}")
    return sharpen_under(control, solution, network, checked_number(gap, "the discrete gap", 0, 1))


def sharpen_under(
    control: Control, solution: LiftedSolution, network: Any, gap: float
) -> LiftedSolution:
    """`sharpen`, with a clock to watch."""
    unit, exactness = solution._unit, solution._handle.exactness
    # No v whose value is above this can come within the gap of any dual value.
    dearest = solution.energy / unit.cost_scale / max((1 - solution.discrete_gap) * (1 - gap), 1e-9)
    image: Callable[[Fields], Floats] = images.thresholded
    if network is not None:
        if network.cost(unit.problem.cost) > dearest * unit.cost_scale * (
            1 + _DISCRETISATION_ERROR
        ):
            return solution
        segments = unit.to_unit(network.points)[network.edges]
        image = partial(images.of_network, segments=segments, masses=network.masses / unit.mass)

    mixed, u = _refined_along(control, solution, image)
    most = most_iterations(_HELD_SHARE * gap)
    first = _held(mixed, u, solution.cell_size)
    held = converge(first, _HELD_SHARE * gap, most, exactness, control)
    if held.values.dual > dearest or control.expired():
        return solution
    columns = held.fields.space.columns
    both = mixed.repartitioned(mixed.space.columns.breaks | columns.breaks)
    steps = held.steps
    for share in _FREE_SHARES:
        free = converge(both, share * gap, most, exactness, control)
        both, steps = free.fields, steps + free.steps
        values = Values(held.values.primal, free.values.dual)
        # No dual value can rise above the free problem's primal value.
        if values.gap <= gap or Values(held.values.primal, free.values.primal).gap > gap:
            break
    if values.gap > gap:
        return solution
    v = columns.sample(held.fields.v[:, None], both.space.columns).ravel()
    outcome = free._replace(fields=Fields(both.space, v, free.fields.q), values=values)
    return solution_of(outcome, solution, steps)


def _refined_along(
    control: Control, solution: LiftedSolution, image: Callable[[Fields], Floats]
) -> tuple[Fields, Floats]:
    """The fields on a mesh with the solution's cell size at the image's jumps, and the image."""
    size = solution.cell_size
    while True:
        fields = solution._fields
        base, levels = fields.space.base, fields.space.levels
        u = levels[np.searchsorted((levels[:-1] + levels[1:]) / 2, image(fields))]
        low, high = _widened(base, np.array([u, u]))
        mesh = base.triangulation
        excess = mesh.sizes / size * mesh.halo.pull(high > low + SAME_LEVEL)[mesh.cells].any(axis=1)
        if not base.comm.allreduce(bool((excess > 1).any()), MPI.LOR):
            return fields, u
        control.check()
        solution = bisect(solution, excess > 1, excess > math.sqrt(2))


def _held(fields: Fields, u: Floats, size: float) -> Fields:
    """The graph of u, on a space where v can move only on fine cells near the jumps of u."""
    base, levels, duals = fields.space.base, fields.space.levels, fields.space.dual_columns
    mesh = base.triangulation
    coarse = mesh.to_nodes(np.repeat(mesh.sizes[:, None], 3, axis=1), np.maximum) > size
    within = np.array([u, u])
    for _ in range(_RINGS):
        within = np.where(coarse, u, _widened(base, within))
    low, high = within[:, :, None]
    space = Space(base, levels, (levels > low - SAME_LEVEL) & (levels < high + SAME_LEVEL), within)
    v = 1.0 * (levels[space.columns.upper] <= space.columns.spread(u))
    return Fields.admissible(space, v, duals.sample(fields.phi, space.dual_columns))


def _widened(base: Base, within: Floats) -> Floats:
    """Each node's least and most u, widened by its neighbours' and by the boundary data."""
    patches, boundary = base.patches, base.boundary
    seen = patches.halo.pull(within.T)[patches.neighbours].T + patches.shifts
    widened = np.empty_like(within)
    for side, extreme in enumerate((np.minimum, np.maximum)):
        widened[side] = extreme(within[side], patches.reduce(seen[side], extreme))
        extreme.at(widened[side], boundary.nodes, extreme.reduce(boundary.heights, axis=1))
    return widened
