"""The wavelets' coefficients at the terminals, which need not be nodes."""

import numpy as np

from liftedfem.bounds.commodities.columns import EMPTY, Columns
from liftedfem.bounds.ragged import Lists
from liftedfem.mesh.location import locate
from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import leaf_kernel

_AT_NODE = 1 - 1e-6
"""A terminal with this share of one corner counts as a node, for the indicators."""


class Samples:
    """P1 interpolation at the terminals in this rank's cells. Making it is collective.

    Args:
        space: The columns.
        places: All terminals in the wavelets' order, in the user's coordinates.

    Attributes:
        hosts: The global cell of each terminal.
        terminals: The places in the order of this rank's terminals.
        lists: The wavelets of their cells. A *sample* is an entry of these lists.
        tips: Per local node, whether a terminal lies on it.
    """

    def __init__(self, space: Columns, places: Floats) -> None:
        mesh, comm = space.mesh, space.mesh.comm
        found = locate(mesh, np.array_split(places, comm.size)[comm.rank])
        self.hosts = np.concatenate(comm.allgather(found.cells))
        cells = self.hosts - (comm.exscan(len(mesh.cells)) or 0)
        self.terminals = np.flatnonzero((cells >= 0) & (cells < len(mesh.cells)))
        cells, shares = cells[self.terminals], np.vstack(comm.allgather(found.shares))
        corners, shares = space.cells.corners[cells], shares[self.terminals]
        wavelets = space.cells.of_cells(cells)
        used = wavelets != EMPTY
        self.lists = Lists(np.append(0, np.cumsum(used.sum(axis=1))), wavelets[used])
        layers = space.layers[self.lists.wavelets]
        self._map = self.lists.starts, layers, corners, shares
        at_nodes = np.bincount(corners[shares > _AT_NODE], minlength=len(mesh.nodes))
        self.tips = mesh.summed(at_nodes) > 0

    def of(self, field: Floats) -> Floats:
        """The samples of a field, and a zero."""
        samples = np.zeros(len(self.lists.wavelets) + 1)
        _interpolate(*self._map, field, samples)
        return samples

    def spread(self, samples: Floats, factor: float, right: Floats) -> None:
        """Add a multiple of the transposed interpolation of some samples to the local nodes."""
        _spread(*self._map, samples, factor, right)


@leaf_kernel
def _interpolate(
    starts: Ints, layers: Ints, corners: Ints, shares: Floats, field: Floats, samples: Floats
) -> None:
    for terminal in range(len(corners)):
        for i in range(3):
            node, share = corners[terminal, i], shares[terminal, i]
            if share != 0:
                for at in range(starts[terminal], starts[terminal + 1]):
                    samples[at] += share * field[node, layers[at]]


@leaf_kernel
def _spread(
    starts: Ints,
    layers: Ints,
    corners: Ints,
    shares: Floats,
    samples: Floats,
    factor: float,
    right: Floats,
) -> None:
    for terminal in range(len(corners)):
        for i in range(3):
            node, share = corners[terminal, i], factor * shares[terminal, i]
            if share != 0:
                for at in range(starts[terminal], starts[terminal + 1]):
                    right[node, layers[at]] += share * samples[at]
