"""What the solver's flux says: where to refine, and where a better network may run."""

from mpi4py import MPI

import numpy as np

from liftedfem.mesh import Triangulation
from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.runtime.jit import leaf_kernel

_HINTS = 400


def indicate(mesh: Triangulation, areas: Floats, fields: Floats, tips: Ints) -> Floats:
    """Per cell, how much of the bound a finer mesh may gain. Collective.

    The flux is free of divergence only against the mesh's own hat functions. What it lacks shows
    in its difference from its local mean, and what Ψ lacks in that of its gradient. Their product
    estimates the duality gap. No mean is taken at the tips, the local nodes with a terminal,
    where both differ from cell to cell on any mesh.
    """
    count, cells = len(areas), mesh.cells.astype(np.int64)

    def patch_sums(values: Floats) -> Floats:
        local, sums = (np.zeros((size, values.shape[1])) for size in (len(mesh.nodes), mesh.owned))
        _add_to_corners(cells, areas, values, local)
        mesh.halo.push(local, sums, np.add)
        return mesh.halo.pull(sums)

    shares = 1 / (3 * patch_sums(np.ones((count, 1))))
    shares[tips] = 0
    counted = (shares > 0)[cells].sum(axis=1) / 3
    products = np.zeros(count)
    # A few potentials at a time, since these copies would otherwise set the peak of memory.
    for first in range(0, fields.shape[2], 8):
        part = np.ascontiguousarray(fields[:, :, first : first + 8])
        values = part.reshape(count, 4 * part.shape[2])
        means = shares * patch_sums(values)
        q, flux = np.hsplit(counted * values - sum(means[corner] for corner in cells.T), 2)
        products += np.einsum("ck,ck->c", q, flux)
    return areas * np.abs(products)


@leaf_kernel
def _add_to_corners(cells: Ints, areas: Floats, values: Floats, sums: Floats) -> None:
    for cell in range(len(cells)):
        for node in cells[cell]:
            for k in range(values.shape[1]):
                sums[node, k] += areas[cell] * values[cell, k]


def largest(comm: MPI.Intracomm, scores: Floats, share: float, least: float = 0.0) -> Bools:
    """The cells with that share of all scores, and at least a share of the cells. Collective."""
    per_octave, octaves = 16, 64
    top = max(comm.allreduce(scores.max(initial=0), MPI.MAX), np.finfo(float).tiny)
    bins = (-per_octave * np.log2(np.maximum(scores / top, 2.0**-octaves))).astype(np.int64)
    size = per_octave * octaves + 1
    totals = np.array([np.bincount(bins, scores, size), np.bincount(bins, None, size)], float)
    comm.Allreduce(MPI.IN_PLACE, totals)
    mass, cells = np.cumsum(totals, axis=1)
    return bins <= np.argmax((mass >= share * mass[-1]) & (cells >= least * cells[-1]))


def along_flux(mesh: Triangulation, strengths: Floats) -> Floats:
    """Centres of cells, drawn in proportion to the flux's integral over them. Collective."""
    draws = np.cumsum(strengths) * _HINTS / max(mesh.comm.allreduce(strengths.sum()), 1e-300)
    drawn = np.diff(np.floor(draws), prepend=0) > 0
    return np.vstack(mesh.comm.allgather(mesh.points[mesh.cells[drawn]].mean(axis=1)))
