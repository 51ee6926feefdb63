"""The wavelets' coefficients as a stack of P1 layers.

A wavelet lives on the nodes in its disc. Wavelets whose discs lie apart share a layer, so that a
node has few more layers than wavelets, and the kernels treat eight layers at once without looking
up which wavelets they hold.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from liftedfem.bounds.commodities.wavelets import Wavelets
from liftedfem.bounds.multigrid import STRIDE, used_lanes
from liftedfem.bounds.ragged import Lists
from liftedfem.mesh import Triangulation
from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.units import UnitProblem
from liftedfem.runtime.jit import leaf_kernel

EMPTY = -1
"""In place of a wavelet, where a layer holds none."""


class Cells(NamedTuple):
    """What the kernels know of this rank's cells.

    Attributes:
        corners: The local nodes.
        widths: The lanes up to the last layer that holds a wavelet at any corner.
        wavelets: The wavelet of each local node and layer. A cell meets at most one in a layer,
            and a wavelet's parent is there whenever it is, in an earlier layer.
        hats: The hat functions' gradients over the cell's weight (C, 3, 2), at unit size.
        conductances: Ω per cell.
    """

    corners: Ints
    widths: Ints
    wavelets: Ints
    hats: Floats
    conductances: Floats

    def of_cells(self, which: Ints) -> Ints:
        """The wavelet of each layer on some cells."""
        a, b, c = self.corners[which].T
        return np.maximum(np.maximum(self.wavelets[a], self.wavelets[b]), self.wavelets[c])


class Columns(NamedTuple):
    """The space on one mesh.

    Attributes:
        mesh, weights: The mesh, and the ground's weight per cell.
        layers: The layer of each wavelet, or `EMPTY`.
        cells: For the kernels.
        widths: Per local node, the largest width of its cells on any rank.
    """

    mesh: Triangulation
    weights: Floats
    layers: Ints
    cells: Cells
    widths: Ints


def columns(
    mesh: Triangulation,
    unit: UnitProblem,
    basis: Wavelets,
    radii: Floats,
    weights: Floats,
    conductances: Floats,
) -> Columns:
    """Give each wavelet the nodes within its radius, and a layer. Collective."""
    comm, points, corners = mesh.comm, unit.to_unit(mesh.points), mesh.cells.astype(np.uint32)
    lists = node_lists(points, basis, radii)
    reaches = np.full(len(radii), -np.inf)
    _farthest_cells(points, corners, lists, basis.centres, reaches)
    comm.Allreduce(MPI.IN_PLACE, reaches, MPI.MAX)
    layers, taken = np.full(len(radii), EMPTY, np.int32), np.full(len(radii) + 1, EMPTY)
    order = np.argsort(-radii, kind="stable")
    _stack(order, basis.parents // 2, basis.skips, basis.centres, reaches, taken, layers)

    wavelets = np.full((len(points), (layers.max() // STRIDE + 1) * STRIDE), EMPTY, np.int32)
    _tabulate(lists, layers, wavelets)
    widths = used_lanes(wavelets != EMPTY)[corners].max(axis=1)
    around = mesh.halo.pull(mesh.to_nodes(widths[:, None].repeat(3, axis=1), np.maximum))
    hats = np.ascontiguousarray(mesh.gradients * (unit.length / weights)[:, None, None])
    cells = Cells(corners, widths, wavelets, hats, conductances)
    return Columns(mesh, weights, layers, cells, around)


def node_lists(points: Floats, basis: Wavelets, radii: Floats) -> Lists:
    """The wavelets whose discs hold each of some points, in unit coordinates."""
    discs, starts = (basis.centres, radii, basis.skips), np.zeros(len(points) + 1, np.int64)
    _list_nodes(points, *discs, starts, np.empty(0, np.int32))
    wavelets = np.empty(starts[-1], np.int32)
    _list_nodes(points, *discs, starts, wavelets)
    return Lists(starts, wavelets)


@leaf_kernel
def _list_nodes(
    points: Floats, centres: Floats, radii: Floats, skips: Ints, starts: Ints, wavelets: Ints
) -> None:
    """Count each point's wavelets, and list them if there is room."""
    entry = 0
    for node in range(len(points)):
        k = 0
        while k < len(radii):
            x, y = points[node, 0] - centres[k, 0], points[node, 1] - centres[k, 1]
            if x * x + y * y < radii[k] ** 2:
                if len(wavelets):
                    wavelets[entry] = k
                entry += 1
                k += 1
            else:
                k += skips[k]
        starts[node + 1] = entry


@leaf_kernel
def _farthest_cells(
    points: Floats, corners: Ints, lists: Lists, centres: Floats, reaches: Floats
) -> None:
    """Raise each wavelet's reach to the squared distance of the centroids of its nodes' cells."""
    for cell in range(len(corners)):
        a, b, c = corners[cell, 0], corners[cell, 1], corners[cell, 2]
        x = (points[a, 0] + points[b, 0] + points[c, 0]) / 3
        y = (points[a, 1] + points[b, 1] + points[c, 1]) / 3
        for node in (a, b, c):
            for k in lists.wavelets[lists.starts[node] : lists.starts[node + 1]]:
                reaches[k] = max(reaches[k], (x - centres[k, 0]) ** 2 + (y - centres[k, 1]) ** 2)
    for k in range(len(reaches)):
        if reaches[k] >= 0:
            reaches[k] = np.sqrt(reaches[k]) * (1 + 1e-9)


@leaf_kernel
def _stack(
    order: Ints,
    parents: Ints,
    skips: Ints,
    centres: Floats,
    reaches: Floats,
    taken: Ints,
    layers: Ints,
) -> None:
    """Give each wavelet in turn the first layer after its parent's in which it meets no other."""
    for new in order:
        if reaches[new] < 0:
            continue
        k = 0
        while k < len(layers):
            x, y = centres[new, 0] - centres[k, 0], centres[new, 1] - centres[k, 1]
            if layers[k] != EMPTY and x * x + y * y <= (reaches[new] + reaches[k]) ** 2:
                taken[layers[k]] = new
                k += 1
            else:
                k += skips[k]
        layer = layers[parents[new]] + 1
        while taken[layer] == new:
            layer += 1
        layers[new] = layer


@leaf_kernel
def _tabulate(lists: Lists, layers: Ints, wavelets: Ints) -> None:
    for node in range(len(wavelets)):
        for k in lists.wavelets[lists.starts[node] : lists.starts[node + 1]]:
            wavelets[node, layers[k]] = k
