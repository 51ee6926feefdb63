"""The commodity bound as a kind: its mesh, its columns, and its start from round to round."""

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from liftedfem.bounds.adaptive import memory_limit
from liftedfem.bounds.certificate import Certificate, CommodityCertificate
from liftedfem.bounds.commodities.columns import Lists, cells_of, node_lists, places_in, pull_ragged
from liftedfem.bounds.commodities.groups import ACCURACY
from liftedfem.bounds.commodities.iterate import CommodityIterate, Discretisation
from liftedfem.bounds.commodities.loads import inherited, no_loads
from liftedfem.bounds.commodities.meshing import first_mesh
from liftedfem.bounds.commodities.plan import Plan
from liftedfem.bounds.commodities.wavelets import wavelets
from liftedfem.bounds.kind import Kind, Schedule, gathered
from liftedfem.bounds.proof import Proof
from liftedfem.bounds.rounding import rounded
from liftedfem.mesh import Halo, Refinement, Triangulation, distribute
from liftedfem.model.arrays import Floats, Ints, State
from liftedfem.model.flows import RelaxedFlow

_FEW_TERMINALS = 250
"""With more, the potentials take longer to grow from zero."""
_REACHES = (0.8, 1.3, 2.1)
"""How far the patches reach at first, and when refining cannot close the gap."""
_WIDENING, _FULL = 1.7, 0.8
"""The factor by which each lengthens the columns, and their share of all that counts as full."""
_GAIN = 0.4
"""The share of the indicators' sum that refining is measured to gain."""
_PENALTY, _FINE_CELLS = 3.0, 0.1
"""Ω over a cell's size, and the power of its share of a terminal's area by which that falls."""
_STIFFEST = 1e11
"""The limit on Ω over the square of a cell's height, which a Cholesky factorisation can carry."""
_WORTH_REPAIRING = 1 / 50
"""Cells are repaired until they cost no more than this share of the gap."""
_BYTES_PER_CELL, _BYTES_PER_ENTRY = 1500, 330
"""The peak of memory, per cell and per wavelet on it."""


class Commodities(Kind[CommodityIterate]):
    """One P1 potential per terminal, which clusters of terminals share far from themselves."""

    name = "commodities"
    schedule = Schedule(
        cold=((0.04, 2), (0.12, 5)),
        warm=((0.3, 5), (1.0, 4), (3.0, 3), (10.0, 2)),
        stiff=((50.0, 2), (500.0, 2), (5000.0, 2)),
    )

    def __init__(self, proof: Proof) -> None:
        self._unit, self._comm = proof.unit, proof.control.comm
        self._basis = wavelets(proof.unit, proof.incumbent.network)
        self._plan = Plan(proof.unit, self._basis, proof.upper)
        longer = max(len(proof.unit.points) / _FEW_TERMINALS, 1) ** 0.4
        cold = tuple((stiffness, round(longer * count)) for stiffness, count in self.schedule.cold)
        self.schedule = self.schedule._replace(cold=cold)
        self._gap, self._reaches = proof.gap, list(_REACHES)
        self._floor = 1 + max(proof.gap * _WORTH_REPAIRING, ACCURACY)

    def begin(self, state: State | None) -> None:
        """See `Kind`. From a checkpoint the mesh is taken, and the potentials start afresh."""
        if state is None:
            points, cells, weights = first_mesh(self._unit, self._gap, self._comm)
            share = slice(None if self._comm.rank == 0 else 0)
            points, cells, weights = points[share], cells[share], weights[share]
        else:
            points, cells, weights = state["points"], state["cells"], state["weights"]
        mesh, _, halo = distribute(self._comm, points, cells)
        self._discretise(mesh, halo.pull(weights))
        self._field: Floats = np.zeros(self._grid.nodes.starts[mesh.owned])
        self._loads = no_loads(len(mesh.cells))

    def iterate(self) -> CommodityIterate:
        """See `Kind`."""
        start = self._field, self._loads
        return CommodityIterate(
            self._unit, self._basis, self._plan, self._grid, *start, self._floor
        )

    def remember(self, iterate: CommodityIterate) -> None:
        """See `Kind`."""
        self._field = iterate.space.field[: len(self._field)].copy()
        self._loads, self._flux, self._scores = iterate.measure()

    def indicators(self) -> Floats:
        """See `Kind`."""
        return _GAIN * self._scores

    def enrich(self, missing: float) -> bool:
        """Widen the patches, if they leave out anything and a finer mesh promises too little."""
        mesh, comm, count = self.mesh, self._comm, len(self._basis.parents)
        full = comm.allreduce(len(self._grid.cells.wavelets)) > _FULL * count * mesh.cell_count
        promise = comm.allreduce(float(self.indicators().sum()))
        too_large = _WIDENING * mesh.cell_count * self.bytes_per_cell() > memory_limit(comm)
        if len(self._reaches) == 1 or full or promise > missing or too_large:
            return False
        del self._reaches[0]
        cells = np.arange(len(mesh.cells)) + (comm.exscan(len(mesh.cells)) or 0)
        self.transfer(Refinement(mesh, mesh.nodes[: mesh.owned, None].repeat(2, axis=1), cells))
        return True

    def transfer(self, refinement: Refinement) -> None:
        """See `Kind`."""
        old, comm, count = self._grid, self._comm, len(self._basis.parents)
        mesh, parents = refinement.triangulation, refinement.cell_parents
        halo = Halo(comm, len(old.weights), parents)
        self._discretise(mesh, halo.pull(old.weights))
        new = self._grid
        owned = Lists(
            new.nodes.starts[: mesh.owned + 1], new.nodes.wavelets[: new.nodes.starts[mesh.owned]]
        )
        starts, field = old.nodes.starts[: old.mesh.owned + 1], np.zeros(len(owned.wavelets))
        for ends in refinement.node_parents.T:
            *lists, values = pull_ragged(comm, starts, ends, old.nodes.wavelets, self._field)
            field += np.append(values, 0)[places_in(Lists(*lists), owned, count)] / 2
        self._field = field
        self._loads = inherited(
            comm, self._loads, Lists(*old.cells[:2]), parents, Lists(*new.cells[:2]), count
        )
        factors = halo.pull(old.cells.penalties / old.mesh.areas) * mesh.areas / new.cells.penalties
        self._loads.rows[:, 1:] *= factors.repeat(np.diff(self._loads.starts))[:, None]

    def bytes_per_cell(self) -> float:
        """See `Kind`."""
        entries = self._comm.allreduce(len(self._grid.cells.wavelets))
        return _BYTES_PER_CELL + _BYTES_PER_ENTRY * entries / self.mesh.cell_count

    def flow(self) -> RelaxedFlow:
        """See `Kind`."""
        plan, order = self._plan, self._basis.order
        masses, hosts = np.zeros(len(order)), np.zeros(len(order), np.int64)
        masses[order] = np.append(plan.masses(plan.density).sum(axis=1), -plan.sinks)
        hosts[order[self._grid.terminals]] = self.mesh.nodes[self._grid.hosts]
        self._comm.Allreduce(MPI.IN_PLACE, hosts)
        unit = self._unit
        exact = unit.problem.supply == "exact"
        return rounded(self.mesh, unit, self._flux, hosts, unit.masses if exact else masses)

    def certificate(self, share: State) -> Certificate:
        """See `Kind`."""
        keys = ("points", "cells", "order", "sizes", "breaks", "values", "flux")
        whole = gathered(self._comm, {key: share[key] for key in keys})
        return CommodityCertificate(starts=np.append(0, np.cumsum(whole.pop("sizes"))), **whole)

    def _discretise(self, mesh: Triangulation, weights: Floats) -> None:
        unit = self._unit
        nodes = node_lists(unit.to_unit(mesh.points), self._basis, self._reaches[0])
        areas, steepness = mesh.areas / unit.length**2, (mesh.gradients**2).sum(axis=(1, 2))
        penalties = _PENALTY * np.sqrt(areas) * (areas * len(unit.points)) ** -_FINE_CELLS
        penalties = np.minimum(penalties, _STIFFEST / (steepness * unit.length**2)) * weights
        cells = cells_of(mesh, unit, nodes, weights, penalties)
        self.mesh = mesh
        self._grid = Discretisation(mesh, weights, nodes, cells, *self._hosts(mesh))

    def _hosts(self, mesh: Triangulation) -> tuple[Ints, Ints]:
        """The terminals whose nearest node this rank owns, and those nodes."""
        places = self._unit.problem.points[self._basis.order]
        distances, nodes = KDTree(mesh.points[: mesh.owned]).query(places, p=np.inf)
        mine = np.flatnonzero(np.argmin(self._comm.allgather(distances), axis=0) == self._comm.rank)
        return mine, nodes[mine]
