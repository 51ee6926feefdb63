"""The commodity bound as a kind: its mesh, its columns, and its start from round to round."""

from typing import Self, override

import numpy as np

from liftedfem.bounds.certificate import Certificate, CommodityCertificate
from liftedfem.bounds.commodities.columns import Lists, cells_of, node_lists, places_in, pull_ragged
from liftedfem.bounds.commodities.groups import ACCURACY
from liftedfem.bounds.commodities.iterate import CommodityIterate, Discretisation
from liftedfem.bounds.commodities.loads import inherited, no_loads, repriced
from liftedfem.bounds.commodities.meshing import first_mesh, fits
from liftedfem.bounds.commodities.wavelets import wavelets
from liftedfem.bounds.kind import Schedule, gathered, memory_limit
from liftedfem.bounds.plan import Plan
from liftedfem.bounds.planar import PlanarKind
from liftedfem.bounds.proof import Proof
from liftedfem.bounds.rounding import rounded
from liftedfem.mesh import Halo, Refinement, Triangulation, distribute, on_first
from liftedfem.model.arrays import Floats, State
from liftedfem.model.flows import RelaxedFlow
from liftedfem.model.problem import Problem
from liftedfem.model.statement import format_of
from liftedfem.model.streets import Streets

_FEW_TERMINALS = 250
"""With more, the potentials take longer to grow from zero."""
_REACHES = (0.8, 1.3, 2.1)
"""How far the patches reach at first, and when refining cannot close the gap."""
_WIDENING, _FULL = 1.7, 0.8
"""The factor by which each lengthens the columns, and their share of all that counts as full."""
_GAIN = 0.4
"""The share of the indicators' sum that refining is measured to gain."""
_CONDUCTANCE, _FINE_CELLS = 3.0, 0.1
"""Ω over a cell's size, and the power of its share of a terminal's area by which that falls."""
_LARGEST = 1e11
"""The limit on Ω over the square of a cell's height, which a Cholesky factorisation can carry."""
_PLAN_STEP = 3.0
"""The plan's penalty, times the cost of the best network."""
_WORTH_REPAIRING = 1 / 50
"""Cells are repaired until they cost no more than this share of the gap."""
_BYTES_PER_CELL, _BYTES_PER_ENTRY = 1500, 330
"""The peak of memory, per cell and per wavelet on it."""


class Commodities(PlanarKind[CommodityIterate]):
    """One P1 potential per terminal, which clusters of terminals share far from themselves."""

    name = "commodities"
    schedule = Schedule(
        cold=((0.04, 2), (0.12, 5)),
        warm=((0.3, 5), (1.0, 4), (3.0, 3), (10.0, 2)),
        closing=((50.0, 2), (500.0, 2), (5000.0, 2)),
    )

    def __init__(self, proof: Proof) -> None:
        super().__init__(proof)
        self._basis = wavelets(proof.unit, proof.incumbent.network)
        self._plan = Plan(proof.unit, self._basis.order, _PLAN_STEP / proof.upper)
        longer = max(len(proof.unit.points) / _FEW_TERMINALS, 1) ** 0.4
        cold = tuple((penalty, round(longer * count)) for penalty, count in self.schedule.cold)
        self.schedule = self.schedule._replace(cold=cold)
        self._reaches = list(_REACHES)
        self._floor = 1 + max(proof.gap * _WORTH_REPAIRING, ACCURACY)

    @staticmethod
    @override
    def covers(problem: Problem) -> bool:
        """Point masses in the plane, with or without polygons, under any cost."""
        return not isinstance(problem.ground, Streets) and not len(problem.lines)

    @classmethod
    @override
    def made(cls, proof: Proof, state: State | None = None) -> Self | None:
        return cls(proof) if state or fits(proof) else None

    @override
    def begin(self, state: State | None) -> None:
        """From a checkpoint the mesh is taken, and the potentials start afresh."""
        if state is None:
            whole = first_mesh(self.unit, self.proof.gap, self.comm)
            points, cells, weights = (on_first(self.comm, rows) for rows in whole)
        else:
            points, cells, weights = state["points"], state["cells"], state["weights"]
        mesh, _, halo = distribute(self.comm, points, cells)
        self._discretise(mesh, halo.pull(weights))
        self._field: Floats = np.zeros(self._grid.nodes.starts[mesh.owned])
        self._loads = no_loads(len(mesh.cells))

    @override
    def continued(self, proof: Proof) -> Self | None:
        """A catalogue's loads fill its own pipes, and so suit no other cost."""
        if not (self.unit.problem.cost.concave and proof.unit.problem.cost.concave):
            return None
        kind = type(self)(proof)
        kind._basis, kind._reaches = self._basis, list(self._reaches)
        kind._plan = Plan(proof.unit, self._basis.order, _PLAN_STEP / proof.upper)
        kind._plan.density[:] = self._plan.density
        kind.mesh, kind._grid, kind._field = self.mesh, self._grid, self._field
        kind._loads = repriced(self._loads, self.unit.tau, proof.unit.tau)
        kind.schedule = kind.schedule.continued()
        return kind

    @override
    def iterate(self) -> CommodityIterate:
        start = self._field, self._loads
        return CommodityIterate(self.unit, self._basis, self._plan, self._grid, start, self._floor)

    @override
    def remember(self, iterate: CommodityIterate) -> None:
        self._field = iterate.space.field[: len(self._field)].copy()
        self._loads, self._flux, self._gaps = iterate.measure()

    @override
    def indicators(self) -> Floats:
        return _GAIN * self._gaps

    def enrich(self, missing: float) -> bool:
        """Widen the patches, if they leave out anything and a finer mesh promises too little."""
        mesh, comm, count = self.mesh, self.comm, len(self._basis.parents)
        full = comm.allreduce(len(self._grid.cells.wavelets)) > _FULL * count * mesh.cell_count
        promise = comm.allreduce(float(self.indicators().sum()))
        too_large = _WIDENING * mesh.cell_count * self.bytes_per_cell() > memory_limit(comm)
        if len(self._reaches) == 1 or full or promise > missing or too_large:
            return False
        del self._reaches[0]
        cells = np.arange(len(mesh.cells)) + (comm.exscan(len(mesh.cells)) or 0)
        self.transfer(Refinement(mesh, mesh.nodes[: mesh.owned, None].repeat(2, axis=1), cells))
        return True

    @override
    def transfer(self, refinement: Refinement) -> None:
        old, comm, count = self._grid, self.comm, len(self._basis.parents)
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
        factors = (
            halo.pull(old.cells.conductances / old.mesh.areas) * mesh.areas / new.cells.conductances
        )
        self._loads.rows[:, 1:] *= factors.repeat(np.diff(self._loads.starts))[:, None]

    @override
    def bytes_per_cell(self) -> float:
        entries = self.comm.allreduce(len(self._grid.cells.wavelets))
        return _BYTES_PER_CELL + _BYTES_PER_ENTRY * entries / self.mesh.cell_count

    @override
    def flow(self) -> RelaxedFlow:
        plan, unit = self._plan, self.unit
        if unit.terminals.fixed:
            return rounded(self.mesh, unit, self._flux, unit.masses)
        carried, places = plan.masses(plan.density), np.argsort(self._basis.order)
        served = np.where(plan.optional, carried.sum(axis=0) / plan.sinks, 1).clip(0, 1)
        # The flow serves those sinks wholly that the relaxation serves more than half.
        carried *= (served > 0.5) / served.clip(0.5)
        masses = np.append(carried.sum(axis=1), -plan.sinks * (served > 0.5))[places]
        served = np.append(np.ones(len(plan.sources)), served)[places]
        flow = rounded(self.mesh, unit, self._flux, masses)
        return flow._replace(served=served) if plan.optional.any() else flow

    @override
    def certificate(self, share: State) -> Certificate:
        keys = ("points", "cells", "order", "sizes", "breaks", "values", "flux")
        whole = gathered(self.comm, {key: share[key] for key in keys})
        starts, problem = np.append(0, np.cumsum(whole.pop("sizes"))), self.unit.problem
        return CommodityCertificate(starts=starts, format=max(format_of(problem), 2), **whole)

    def _discretise(self, mesh: Triangulation, weights: Floats) -> None:
        unit = self.unit
        nodes = node_lists(unit.to_unit(mesh.points), self._basis, self._reaches[0])
        areas, steepness = mesh.areas / unit.length**2, (mesh.gradients**2).sum(axis=(1, 2))
        conductances = _CONDUCTANCE * np.sqrt(areas) * (areas * len(unit.points)) ** -_FINE_CELLS
        conductances = np.minimum(conductances, _LARGEST / (steepness * unit.length**2)) * weights
        cells = cells_of(mesh, unit, nodes, weights, conductances)
        self.mesh = mesh
        hosted = mesh.hosted(unit.problem.points[self._basis.order])
        self._grid = Discretisation(mesh, weights, nodes, cells, *hosted)
