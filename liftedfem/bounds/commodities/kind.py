"""The commodity bound as a kind: its mesh, its columns, and its start from round to round."""

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from liftedfem.bounds.certificate import Certificate, CommodityCertificate
from liftedfem.bounds.commodities.columns import Lists, cells_of, node_lists, places_in, pull_ragged
from liftedfem.bounds.commodities.iterate import CommodityIterate, Discretisation
from liftedfem.bounds.commodities.loads import inherited, no_loads
from liftedfem.bounds.commodities.plan import Plan
from liftedfem.bounds.commodities.wavelets import wavelets
from liftedfem.bounds.kind import Kind, Schedule
from liftedfem.bounds.proof import Proof
from liftedfem.bounds.rounding import rounded
from liftedfem.mesh import Halo, Refinement, Triangulation, distribute
from liftedfem.mesh.ground import ground_mesh
from liftedfem.model.arrays import Floats, Ints, State
from liftedfem.model.flows import RelaxedFlow
from liftedfem.model.units import UnitProblem

MOST_PAIRS = 1_000_000
"""The largest plan: sources times sinks."""

_RAYS = 12
_STEP = 0.4
"""The distance between the first mesh's nodes, over that of evenly spread terminals."""
_REACH, _REACH_GROWTH = 1.0, 1.6
"""How far patches reach at first, and the factor by which that is raised."""
_PENALTY, _FINE_CELLS = 3.0, 0.1
"""Ω over a cell's size, and the power of its share of a terminal's area by which that falls."""
_WORTH_REPAIRING = 1 / 50
"""Cells are repaired until they cost no more than this share of the gap."""
_BYTES_PER_ENTRY = 330


def covers(unit: UnitProblem) -> bool:
    """Whether the bound can be used on a problem."""
    sources = np.count_nonzero(unit.masses > 0)
    return not len(unit.lines) and sources * (len(unit.masses) - sources) <= MOST_PAIRS


class Commodities(Kind[CommodityIterate]):
    """One P1 potential per terminal, which clusters of terminals share far from themselves."""

    name = "commodities"
    schedule = Schedule(
        cold=((0.3, 4),),
        warm=((1.0, 8), (3.0, 4), (10.0, 3)),
        stiff=((100.0, 3), (1000.0, 3)),
    )

    def __init__(self, proof: Proof) -> None:
        self._unit, self._comm, self._basis = proof.unit, proof.control.comm, wavelets(proof.unit)
        self._plan = Plan(proof.unit, self._basis, proof.upper)
        self._floor, self._reach = 1 + max(proof.gap * _WORTH_REPAIRING, 1e-5), _REACH

    def begin(self, state: State | None) -> None:
        """See `Kind`. From a checkpoint the mesh is taken, and the potentials start afresh."""
        if state is None:
            step = _STEP / np.sqrt(len(self._unit.points))
            whole = ground_mesh(self._unit, _RAYS, step)
            share = slice(None if self._comm.rank == 0 else 0)
            points, cells, weights = (part[share] for part in whole)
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
        return self._scores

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
        return 1500 + _BYTES_PER_ENTRY * entries / self.mesh.cell_count

    def flow(self) -> RelaxedFlow:
        """See `Kind`."""
        plan, order = self._plan, self._basis.order
        masses, hosts = np.zeros(len(order)), np.zeros(len(order), np.int64)
        masses[order] = np.append(plan.masses(plan.density).sum(axis=1), -plan.sinks)
        hosts[order[self._grid.terminals]] = self.mesh.nodes[self._grid.hosts]
        self._comm.Allreduce(MPI.IN_PLACE, hosts)
        return rounded(
            self.mesh, self._unit, self._flux, hosts, masses if plan.capacity else self._unit.masses
        )

    def certificate(self, share: State) -> Certificate:
        """See `Kind`."""
        keys = ("points", "cells", "order", "sizes", "breaks", "values", "flux")
        whole = {key: np.concatenate(self._comm.allgather(share[key])) for key in keys}
        return CommodityCertificate(starts=np.append(0, np.cumsum(whole.pop("sizes"))), **whole)

    def _discretise(self, mesh: Triangulation, weights: Floats) -> None:
        unit = self._unit
        nodes = node_lists(unit.to_unit(mesh.points), self._basis, self._reach)
        areas, steepness = mesh.areas / unit.length**2, (mesh.gradients**2).sum(axis=(1, 2))
        # The first term is measured to converge best. The second keeps the stiffness of tiny and
        # of flat cells within what a Cholesky factorisation can carry.
        penalties = _PENALTY * np.sqrt(areas) * (areas * len(unit.points)) ** -_FINE_CELLS
        penalties = np.minimum(penalties, 1e8 / (steepness * unit.length**2)) * weights
        cells = cells_of(mesh, unit, nodes, weights, penalties)
        self.mesh = mesh
        self._grid = Discretisation(mesh, weights, nodes, cells, *self._hosts(mesh))

    def _hosts(self, mesh: Triangulation) -> tuple[Ints, Ints]:
        """The terminals whose nearest node this rank owns, and those nodes."""
        places = self._unit.problem.points[self._basis.order]
        distances, nodes = KDTree(mesh.points[: mesh.owned]).query(places, p=np.inf)
        mine = np.flatnonzero(np.argmin(self._comm.allgather(distances), axis=0) == self._comm.rank)
        return mine, nodes[mine]
