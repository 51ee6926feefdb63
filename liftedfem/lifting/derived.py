"""What is read off the fields for output, in unit coordinates. All functions are collective."""

import numpy as np

from liftedfem.lifting.columns import Columns
from liftedfem.lifting.fields import Fields
from liftedfem.lifting.operator import Operator
from liftedfem.lifting.space import Space
from liftedfem.model.arrays import Floats, Ints

_OVERSHOOT = 1e-4
"""v counts as this far beyond 1 and 0 outside the columns, so that the surface v = 1/2 is also
drawn where it lies on the floor or the ceiling."""


def image(fields: Fields) -> Floats:
    """Per owned node, u."""
    columns = fields.space.columns
    return columns.levels[0] + columns.reduce(fields.v * columns.widths)


def flux(fields: Fields) -> Floats:
    """Per cell, the flux (−∂u/∂y, ∂u/∂x), with all three nodes seen on one sheet."""
    base = fields.space.base
    mesh = base.triangulation
    corners = mesh.points[mesh.cells]
    u = mesh.halo.pull(image(fields))[mesh.cells]
    u += base.datum.shifts(corners.mean(axis=1, keepdims=True), corners)
    return np.einsum("ck,ckd->cd", u, mesh.gradients)[:, ::-1] * [-1, 1]


def boundary_flux(fields: Fields) -> tuple[Floats, Floats]:
    """This rank's pieces (k, 2, 2) of the boundary, and the mass that runs along each."""
    base = fields.space.base
    boundary, ahead = base.boundary, np.diff(base.boundary.hats)[:, 0] < 0
    nodes, hats = boundary.nodes[ahead], boundary.hats[ahead]
    edges = boundary.normals[ahead, ::-1] * [1, -1] / np.diff(hats)
    ends = base.triangulation.points[nodes, None] + (1 - hats)[..., None] * edges[:, None]
    return ends, boundary.heights[ahead, 0] - image(fields)[nodes]


def phi(fields: Fields, layer: int) -> Floats:
    """Per owned node, (φˣ, φˢ) in the middle of a layer.

    φˢ is the multiplier of v's monotonicity: it makes φ free of divergence, and its least value
    in a column is zero.
    """
    space, mesh = fields.space, fields.space.base.triangulation
    columns, operator = space.columns, Operator(space)
    # Per breakpoint, the weak divergence of φˣ below it, negated and up to a constant per column.
    sums = operator.adjoint(operator.laid_out(fields, np.float64, 0)[1])[operator.mu_slots]
    operator.destroy()
    low, high, own = sums[columns.bottoms], sums[columns.bottoms + 1], columns.holding(layer)
    above = space.levels[columns.upper[own]] - space.levels[layer : layer + 2].mean()
    partial = high[own] - (high - low)[own] * above / columns.widths[own]
    volumes = mesh.to_nodes(np.repeat(mesh.areas[:, None] / 3, 3, axis=1))
    vertical = (partial - columns.reduce(np.minimum(low, high), np.minimum)) / volumes
    return np.column_stack([fields.phi[space.dual_columns.holding(layer)], vertical])


def wedges(fields: Fields) -> tuple[Floats, Ints, Floats]:
    """This rank's prism grid: points, prisms, and (v, φˣ) at the points. A cut shows as a wall."""
    space, mesh = fields.space, fields.space.base.triangulation
    stored, rows = space.columns.fetch(space.comm, mesh.halo, fields.rows)
    prisms = Columns(space.levels, stored.breaks[mesh.cells].any(axis=1))
    bits = np.packbits(stored.breaks, axis=1)
    np.bitwise_or.at(bits, mesh.cells, np.packbits(prisms.breaks, axis=1)[:, None])
    nodes = Columns(space.levels, np.unpackbits(bits, axis=1, count=len(space.levels)).view(bool))

    node, level = np.nonzero(nodes.breaks)
    values, halves = np.zeros((len(node), 3)), stored.sample(rows, nodes) / 2
    floor, ceiling = level == 0, level == len(space.levels) - 1
    values[~ceiling] += halves
    values[~floor] += halves
    values[floor | ceiling, 1:] *= 2
    values[:, 0] = (values[:, 0] + (0.5 + _OVERSHOOT) * floor - _OVERSHOOT * ceiling).clip(0, 1)

    numbers = np.cumsum(nodes.breaks, dtype=np.int32).reshape(nodes.breaks.shape) - 1
    turned = np.where(mesh.signed_areas[:, None] > 0, mesh.cells, mesh.cells[:, ::-1])
    corners = np.repeat(turned, prisms.counts, axis=0)
    cells = np.hstack([numbers[corners, end[:, None]] for end in (prisms.lower, prisms.upper)])
    return np.column_stack([mesh.points[node], space.levels[level]]), cells, values


def grid_size(space: Space) -> tuple[int, int]:
    """The numbers of prisms and of nodes."""
    mesh, breaks = space.base.triangulation, space.columns.breaks
    prisms = mesh.halo.pull(breaks)[mesh.cells].any(axis=1).sum() - len(mesh.cells)
    nodes = space.base.patches.spread(space.levels, breaks, across_cuts=False).sum()
    return space.comm.allreduce(int(prisms)), space.comm.allreduce(int(nodes))
