"""Which rank owns which cell."""

from mpi4py import MPI

import numpy as np

from liftedfem.model.arrays import Floats, Ints

_BITS = 16
"""Per coordinate, of a position along the space-filling curve."""


def imbalance(comm: MPI.Intracomm, work: Floats) -> float:
    """The busiest rank's work over the mean. Collective."""
    totals = np.array(comm.allgather(float(work.sum())))
    return float(totals.max() / totals.mean())


def owners(comm: MPI.Intracomm, centres: Floats, work: Floats) -> Ints:
    """Ranks for this rank's cells: equally heavy pieces of the Z-order curve. Collective.

    Graph partitioners in dolfinx count all cells alike, and their work varies tenfold.
    """
    extremes = np.hstack([centres, -centres]).max(axis=0, initial=-np.inf)
    comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
    extent = max((extremes[:2] + extremes[2:]).max(), np.finfo(float).tiny)
    keys = _z_order((centres + extremes[2:]) / extent)
    order = np.argsort(keys)
    sorted_keys = keys[order]
    before = np.concatenate([[0], np.cumsum(work[order])])
    shares = comm.allreduce(before[-1]) * np.arange(1, comm.size) / comm.size
    cuts = np.zeros(comm.size - 1, np.int64)
    for bit in reversed(range(2 * _BITS)):
        trial = cuts | 1 << bit
        below = before[np.searchsorted(sorted_keys, trial)]
        comm.Allreduce(MPI.IN_PLACE, below)
        cuts = np.where(below <= shares, trial, cuts)
    return np.searchsorted(cuts, keys, side="right").astype(np.int32)


def _z_order(positions: Floats) -> Ints:
    """Interleave the bits of coordinates in [0, 1]."""
    bits = (positions * (2**_BITS - 1)).astype(np.int64)
    for shift, mask in ((8, 0x00FF00FF), (4, 0x0F0F0F0F), (2, 0x33333333), (1, 0x55555555)):
        bits = (bits | bits << shift) & mask
    return bits[:, 0] << 1 | bits[:, 1]
