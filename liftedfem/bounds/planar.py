"""What the kinds of bound on triangulations share: they refine where their indicators are large."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import override

from mpi4py import MPI

import numpy as np
from scipy import sparse

from liftedfem.bounds.admm import Iterate
from liftedfem.bounds.kind import Kind, memory_limit
from liftedfem.mesh import Refinement, Triangulation, refine
from liftedfem.model.arrays import Bools, Floats

_GROWTH = 1.6
"""The factor by which a refinement multiplies the cells, roughly."""
_BISECTED, _LEAST_BISECTED, QUARTERED = 0.8, 0.15, 0.3
"""The indicators' share whose cells are bisected, their least share of cells, and quartered."""
_LOWEST_CELL, _DIGITS_PER_CELL = 2e-9, 256
"""The least height of a cell that is bisected: at unit size, plus so many last digits."""
_UNEXPLAINED = 1.5
"""A gap this many times the indicators' sum hints at a better network."""
_GROWTH_PER_SEARCH = 8
"""The factor by which the mesh grows before its flow is searched again."""


class PlanarKind[I: Iterate](Kind[I]):
    """A kind of bound whose space grows by bisecting triangles.

    Attributes:
        mesh: The present mesh, from `begin` on.
        scores: Its indicators, once a round on it has ended.
        quartered: The indicators' share whose cells the next refinement quarters.
    """

    mesh: Triangulation
    scores: Floats | None = None
    quartered = QUARTERED
    _estimate, _searched = np.inf, 0

    @abstractmethod
    def indicators(self) -> Floats:
        """Per cell, how much of the bound a finer mesh may gain."""

    @abstractmethod
    def transfer(self, refinement: Refinement) -> None:
        """Take the refined mesh, and carry the start over to it."""

    @abstractmethod
    def bytes_per_cell(self) -> float:
        """The memory of all ranks together."""

    @property
    @override
    def cell_count(self) -> int:
        return self.mesh.cell_count

    @override
    def estimate(self) -> float:
        self.scores = self.indicators()
        self._estimate = self.comm.allreduce(float(self.scores.sum()))
        return self._estimate

    @override
    def refine(self) -> str | None:
        mesh, comm, unit = self.mesh, self.comm, self.unit
        if self.scores is None:
            return "its iteration did not converge"
        growth = _GROWTH + self.quartered - QUARTERED
        if growth * mesh.cell_count * self.bytes_per_cell() > memory_limit(comm):
            return "a finer mesh would pass the limit on memory"
        # Cells must stay large enough for their midpoints to be told from their corners.
        heights = 1 / np.linalg.norm(mesh.gradients, axis=2).max(axis=1, initial=0)
        digit = np.spacing(np.abs(unit.to_user(unit.support)).max())
        divisible = heights > unit.length * _LOWEST_CELL + _DIGITS_PER_CELL * digit
        scores, self.scores = self.scores * divisible, None
        marked = _largest(comm, scores, _BISECTED, _LEAST_BISECTED) & divisible
        # If few cells have any score, the others tie, and would all be bisected.
        marked &= (scores > 0) | (self._estimate == 0)
        if not comm.allreduce(bool(marked.any()), MPI.LOR):
            return "the coordinates have too few digits for a finer mesh"
        self.transfer(refine(mesh, marked, _largest(comm, scores, self.quartered) & divisible))
        return None

    @override
    def wants_search(self, bound: float, stalled: bool) -> bool:
        # What refining cannot explain is a cheaper flux: a mixture, or a better network.
        unexplained = stalled or self.proof.upper - bound > _UNEXPLAINED * self._estimate
        if wanted := unexplained and self.cell_count > _GROWTH_PER_SEARCH * self._searched:
            self._searched = self.cell_count
        return wanted


def gap_density(
    mesh: Triangulation, areas: Floats, tips: Bools, components: Iterable[tuple[Floats, Floats]]
) -> Floats:
    """Per cell and area, the duality gap of P1 potentials that is due to the mesh. Collective.

    The flux is free of divergence only against the mesh's own hat functions. What it lacks shows
    in its difference from its local mean, and what a potential lacks in that of its gradient.
    Their product estimates the gap, up to its sign.

    Args:
        mesh, areas: The mesh, and its cells' areas in any unit.
        tips: Where no mean is taken, per local node and potential. At a terminal, gradient and flux
            differ from cell to cell on any mesh.
        components: Pairs of a component of the gradients and of their fluxes (C, potentials).
    """
    corners, single = mesh.cells, np.float32
    rows = np.ones(corners.size, single), corners.ravel(), np.arange(0, corners.size + 1, 3)
    incidence = sparse.csr_array(rows, (len(corners), len(tips)))
    weighted = incidence.T.multiply(areas).tocsr()
    averaging = weighted.multiply(1 / mesh.summed(weighted.sum(axis=1))[:, None]).tocsr()
    averaging, taken = averaging.astype(single), (~tips).astype(single)
    counted = incidence @ taken

    def roughness(values: Floats) -> Floats:
        return counted * values - incidence @ (taken * mesh.summed(averaging @ values))

    products = (np.einsum("cp,cp->c", roughness(q), roughness(flux)) for q, flux in components)
    return np.asarray(sum(products)) / 9


def dense_indicators(mesh: Triangulation, terminals: Floats, q: Floats, flux: Floats) -> Floats:
    """The size of `gap_density` if all cells have the same potentials (C, ·, ·). Collective."""
    tips = np.isin(mesh.nodes, mesh.nodes_at(terminals))[:, None]
    components = ((q[:, i], flux[:, i]) for i in range(q.shape[1]))
    return np.abs(gap_density(mesh, mesh.areas, tips, components))


def _largest(comm: MPI.Intracomm, scores: Floats, share: float, least: float = 0.0) -> Bools:
    """The cells with that share of all scores, and at least a share of the cells. Collective."""
    per_octave, octaves = 16, 64
    top = max(comm.allreduce(scores.max(initial=0), MPI.MAX), np.finfo(float).tiny)
    bins = (-per_octave * np.log2(np.maximum(scores / top, 2.0**-octaves))).astype(np.int64)
    size = per_octave * octaves + 1
    totals = np.array([np.bincount(bins, scores, size), np.bincount(bins, None, size)], float)
    comm.Allreduce(MPI.IN_PLACE, totals)
    mass, cells = np.cumsum(totals, axis=1)
    return bins <= np.argmax((mass >= share * mass[-1]) & (cells >= least * cells[-1]))
