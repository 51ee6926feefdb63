"""From the lifted image to a flow on the dual mesh that conserves mass exactly."""

import numpy as np

from liftedfem.lifting.columns import SAME_LEVEL
from liftedfem.lifting.solution import LiftedSolution
from liftedfem.model.arrays import Floats
from liftedfem.model.hull import locate
from liftedfem.model.units import UnitProblem

_NO_MASS = SAME_LEVEL / 2
"""A smaller difference of u is rounding error in a shift."""

_MASS_DIGITS = 9
"""Masses that agree to so many decimals are equal."""


def threshold_flow(
    solution: LiftedSolution, threshold: float, terminals: UnitProblem, root: int
) -> tuple[Floats, Floats] | None:
    """The flow of the image in which each node takes the level where v falls below a threshold.

    Its difference along a mesh edge is the mass that crosses that edge. Only edges with a
    difference leave their rank, so the flow has the size of the network, not of the field.

    Args:
        solution: A solved grid. Collective.
        threshold: Between 0 and 1.
        terminals: The point masses to carry: the problem's, or those of its line measures.
        root: The rank that gets the flow.

    Returns:
        On that rank, segments (k, 2, 2) in the coordinates of ``terminals``, and signed masses.
    """
    space, v = solution._fields.space, solution._fields.v
    mesh, datum, columns = space.base.triangulation, space.base.datum, space.columns
    tops = np.where(v > threshold, space.levels[columns.upper], space.levels[0])
    u = mesh.halo.pull(columns.reduce(tops, np.maximum))

    def inflows(tails: np.ndarray, heads: np.ndarray) -> tuple[Floats, Floats]:
        """The midpoints of counter-clockwise edges, and the mass that enters through them."""
        first, second = mesh.points[tails], mesh.points[heads]
        return (first + second) / 2, u[heads] + datum.shifts(first, second) - u[tails]

    cells = np.where(mesh.signed_areas[:, None] > 0, mesh.cells, mesh.cells[:, ::-1])
    ahead, corners = np.roll(cells, -1, axis=1), mesh.points[cells]
    middles, masses = inflows(cells, ahead)
    # Summing in sorted order gives a centre that does not depend on the numbering.
    centres = np.sort(corners, axis=1).mean(axis=1)
    cell, side = np.nonzero(np.abs(masses) > _NO_MASS)
    host, cut = np.nonzero(datum.crossings(corners, mesh.points[ahead]).sum(axis=1))
    inlets, entering = inflows(*mesh.boundary.T)
    used = np.abs(entering) > _NO_MASS
    share = (
        np.stack([middles[cell, side], centres[cell]], axis=1),
        masses[cell, side],
        centres[host],
        datum.interior[cut],
        inlets[used],
        entering[used],
    )
    shares = space.comm.gather(share, root)
    if shares is None:
        return None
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
