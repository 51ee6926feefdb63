"""From the lifted image to a flow on the dual mesh that conserves mass exactly."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from liftedfem.lifting.columns import SAME_LEVEL
from liftedfem.lifting.datum import Datum
from liftedfem.lifting.images import thresholded
from liftedfem.lifting.solution import LiftedSolution
from liftedfem.lifting.space import Base
from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.hull import locate
from liftedfem.model.units import UnitProblem
from liftedfem.runtime.petsc import log_event

_NO_MASS = SAME_LEVEL / 2
"""A smaller difference of u is rounding error in a shift."""

_MASS_DIGITS = 9
"""Masses that agree to so many decimals are equal."""


@log_event("LiftedThreshold")
def threshold_flows(
    solution: LiftedSolution, thresholds: Sequence[float], terminals: UnitProblem
) -> list[tuple[Floats, Floats]]:
    """The flows of the images in which each node takes the level where v falls below a threshold.

    An image's difference along a mesh edge is the mass that crosses that edge. Only edges with a
    difference leave their rank, so a flow has the size of the network, not of the field.

    Args:
        solution: A solved grid. Collective.
        thresholds: Between 0 and 1. The ranks get their flows in turn.
        terminals: The point masses to carry: the problem's, or those of its line measures.

    Returns:
        This rank's flows, as segments (k, 2, 2) in the coordinates of ``terminals`` and masses.
    """
    space = solution._fields.space
    mesh, datum = space.base.triangulation, space.base.datum
    cells = np.where(mesh.signed_areas[:, None] > 0, mesh.cells, mesh.cells[:, ::-1])
    ahead, corners = np.roll(cells, -1, axis=1), mesh.points[cells]
    # Summing in sorted order gives a centre that does not depend on the numbering.
    centres = np.sort(corners, axis=1).mean(axis=1)
    host, cut = np.nonzero(datum.crossings(corners, mesh.points[ahead]).sum(axis=1))
    sides, rim = _Edges(space.base, cells, ahead), _Edges(space.base, *mesh.boundary.T)

    flows = []
    for k, threshold in enumerate(thresholds):
        u = mesh.halo.pull(thresholded(solution._fields, threshold))
        (cell, _), middles, masses = sides.inflows(u)
        steps = np.stack([middles, centres[cell]], axis=1)
        share = steps, masses, centres[host], datum.interior[cut], *rim.inflows(u)[1:]
        if shares := space.comm.gather(share, k % space.comm.size):
            flows.append(_joined(datum, terminals, shares))
    return flows


class _Edges:
    """Edges of the mesh, between local nodes and counter-clockwise round their cells."""

    def __init__(self, base: Base, tails: Ints, heads: Ints) -> None:
        first, second = base.triangulation.points[[tails, heads]]
        self._tails, self._heads = tails, heads
        self._middles, self._shifts = (first + second) / 2, base.datum.shifts(first, second)

    def inflows(self, u: Floats) -> tuple[tuple[Ints, ...], Floats, Floats]:
        """The indices and midpoints of the edges that mass enters through, and that mass."""
        masses = u[self._heads] + self._shifts - u[self._tails]
        used = np.nonzero(np.abs(masses) > _NO_MASS)
        return used, self._middles[used], masses[used]


def _joined(datum: Datum, terminals: UnitProblem, shares: list[Any]) -> tuple[Floats, Floats]:
    """One flow from the ranks' shares, with spurs to the terminals and the way round the rim."""
    steps, masses, hosts, inner, inlets, entering = map(np.concatenate, zip(*shares, strict=True))

    def own(points: Floats) -> Floats:
        unit = datum.unit
        return points if terminals is unit else terminals.to_unit(unit.to_user(points))

    outer = np.delete(np.arange(len(terminals.points)), inner)
    ring, carried = _along_the_boundary(
        own(datum.polygon),
        np.vstack([terminals.points[outer], own(inlets)]),
        np.concatenate([terminals.masses[outer], -entering]),
        terminals,
    )
    spurs = np.stack([terminals.points[inner], own(hosts)], axis=1)
    return (
        np.concatenate([own(steps), spurs, ring]),
        np.concatenate([masses, terminals.masses[inner], carried]),
    )


def _along_the_boundary(
    polygon: Floats, points: Floats, supplies: Floats, terminals: UnitProblem
) -> tuple[Floats, Floats]:
    """The cheapest flow round the boundary that takes up the supplies at points on it."""
    if not len(points):
        return np.empty((0, 2, 2)), np.empty(0)
    order = np.argsort(locate(polygon, points)[0], kind="stable")
    ring = np.stack([points[order], np.roll(points[order], -1, axis=0)], axis=1)
    carried = np.cumsum(supplies[order])
    # Any constant may circulate too. The cost is concave between those that empty a stretch.
    values, which = np.unique(carried.round(_MASS_DIGITS), return_inverse=True)
    lengths = np.bincount(which, np.linalg.norm(ring[:, 1] - ring[:, 0], axis=1))
    best = (terminals.tau(np.minimum(np.abs(values[:, None] - values), 1)) @ lengths).argmin()
    used = which != best
    return ring[used], carried[used] - carried[which == best][0]
