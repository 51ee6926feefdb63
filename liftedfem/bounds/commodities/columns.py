"""Ragged columns: each node has the coefficients of those wavelets whose patch it lies in."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from liftedfem.bounds.commodities.wavelets import Wavelets
from liftedfem.mesh import Halo, Triangulation
from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.units import UnitProblem
from liftedfem.runtime.jit import kernel, leaf_kernel


class Lists(NamedTuple):
    """A rising list of wavelets for each node or cell. A place in `wavelets` is an *entry*."""

    starts: Ints
    wavelets: Ints

    def keys(self, count: int) -> Ints:
        """A rising number per entry, if there are that many wavelets."""
        return np.arange(len(self.starts) - 1).repeat(np.diff(self.starts)) * count + self.wavelets


class Cells(NamedTuple):
    """What the kernels know of this rank's cells.

    Attributes:
        starts, wavelets: The `Lists` of the wavelets that any corner has.
        corners: Per entry, the nodal entry at each corner. One past the last stands for zero.
        hats: The hat functions' gradients over the cell's weight (C, 3, 2), at unit size.
        conductances: Ω per cell.
    """

    starts: Ints
    wavelets: Ints
    corners: Ints
    hats: Floats
    conductances: Floats


def node_lists(points: Floats, basis: Wavelets, reach: float) -> Lists:
    """The columns at points in unit coordinates. A wavelet's parent is there whenever it is."""
    # The wavelets within a cluster of m terminals follow it directly, and are m − 2.
    skips = basis.ranges[:, 2] - basis.ranges[:, 0] - 1
    discs, starts = (
        (basis.centres, basis.patches(reach), skips),
        np.zeros(len(points) + 1, np.int64),
    )
    _list_nodes(points, *discs, starts, np.empty(0, np.int32))
    wavelets = np.empty(starts[-1], np.int32)
    _list_nodes(points, *discs, starts, wavelets)
    return Lists(starts, wavelets)


def cells_of(
    mesh: Triangulation, unit: UnitProblem, nodes: Lists, weights: Floats, conductances: Floats
) -> Cells:
    """The cells' columns, given those of the local nodes."""
    triangles, starts = mesh.cells.astype(np.int64), np.zeros(len(mesh.cells) + 1, np.int64)
    _list_cells(triangles, nodes, starts, np.empty(0, np.int32), np.empty((0, 3), np.uint32))
    wavelets, corners = np.empty(starts[-1], np.int32), np.empty((starts[-1], 3), np.uint32)
    _list_cells(triangles, nodes, starts, wavelets, corners)
    hats = np.ascontiguousarray(mesh.gradients * (unit.length / weights)[:, None, None])
    return Cells(starts, wavelets, corners, hats, conductances)


def pull_ragged(
    comm: MPI.Intracomm, starts: Ints, wanted: Ints, *arrays: NDArray[Any]
) -> tuple[NDArray[Any], ...]:
    """Some rows of ragged arrays that the ranks own in blocks: their starts, then their items."""
    offset = comm.exscan(int(starts[-1])) or 0
    ends = np.column_stack([starts[:-1], starts[1:]]) + offset
    firsts, lasts = Halo(comm, len(ends), wanted).pull(ends).T
    new = np.append(0, np.cumsum(lasts - firsts))
    items = Halo(comm, starts[-1], np.arange(new[-1]) + (firsts - new[:-1]).repeat(lasts - firsts))
    return new, *(items.pull(array[: starts[-1]]) for array in arrays)


def places_in(old: Lists, new: Lists, count: int) -> Ints:
    """For each new entry, the old one of the same row and wavelet, or −1."""
    keys, wanted = np.append(old.keys(count), -1), new.keys(count)
    places = np.searchsorted(keys[:-1], wanted)
    return np.where(keys[places] == wanted, places, -1)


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


@kernel
def _list_cells(triangles: Ints, nodes: Lists, starts: Ints, wavelets: Ints, corners: Ints) -> None:
    """Count the union of each cell's three lists, and list it if there is room."""
    entry, zero, none = 0, len(nodes.wavelets), 2**31 - 1
    at, heads = np.empty(3, np.int64), np.zeros(3, np.int64)
    for cell in range(len(triangles)):
        for i in range(3):
            at[i], heads[i] = nodes.starts[triangles[cell, i]], 0
        k = 0
        while k < none:
            for i in range(3):
                if len(wavelets):
                    wavelets[entry], corners[entry, i] = k, at[i] if heads[i] == k else zero
                at[i] += heads[i] == k
                more = at[i] < nodes.starts[triangles[cell, i] + 1]
                heads[i] = nodes.wavelets[at[i]] if more else none
            entry += 1
            k = min(heads[0], heads[1], heads[2])
        starts[cell + 1] = entry
