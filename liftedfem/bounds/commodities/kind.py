"""The commodity bound as a kind: its mesh, its columns, and its start from round to round."""

from typing import Self, override

import numpy as np

from liftedfem.bounds.certificate import Certificate
from liftedfem.bounds.commodities.columns import EMPTY, columns
from liftedfem.bounds.commodities.groups import ACCURACY
from liftedfem.bounds.commodities.indicators import mesh_gaps, spending
from liftedfem.bounds.commodities.iterate import CommodityIterate
from liftedfem.bounds.commodities.loads import no_loads, repriced
from liftedfem.bounds.commodities.meshing import (
    MANY_TERMINALS,
    Rung,
    ladder,
    next_rung,
    rung_mesh,
)
from liftedfem.bounds.commodities.transfer import inherited, interpolated
from liftedfem.bounds.commodities.tuning import fitted, reaches_for, schedule_for
from liftedfem.bounds.commodities.wavelets import wavelets
from liftedfem.bounds.kind import Schedule, memory_limit
from liftedfem.bounds.plan import Plan
from liftedfem.bounds.planar import PlanarKind
from liftedfem.bounds.proof import Proof
from liftedfem.bounds.rounding import rounded
from liftedfem.bounds.shared_certificate import SharedCertificate
from liftedfem.mesh import Halo, Refinement, Triangulation, distribute, on_first
from liftedfem.mesh.location import locate
from liftedfem.model.arrays import Floats, Ints, State
from liftedfem.model.flows import RelaxedFlow
from liftedfem.model.problem import Problem
from liftedfem.model.raster import Raster
from liftedfem.model.statement import format_of
from liftedfem.model.streets import Streets
from liftedfem.runtime.lanes import zeros
from liftedfem.runtime.ranks import on_root

_WIDENING, _FULL = 1.7, 0.8
"""How much a wider reach lengthens the columns, and their share of all that counts as full."""
_PATCHED_REACH = 0.6
"""While terminals share patches, more patches gain more than wider discs."""
_GAIN = 0.4
"""The share of the indicators' sum that refining is measured to gain."""
_CONDUCTANCE, _FINE_CELLS = 3.0, 0.1
"""Ω over a cell's size, and the power of its share of a terminal's area by which that falls."""
_LARGEST = 1e11
"""The limit on Ω over the square of a cell's height, which a Cholesky factorisation can carry."""
_PLAN_STEP = 3.0
"""The plan's penalty, times the cost of the best network, per terminal of the smaller side. The
more there are, the higher the densities to which the plan has to rise."""
_WORTH_REPAIRING = 1 / 50
"""Cells are repaired until they cost no more than this share of the gap."""
_COARSE_GAP = 0.3
"""The gap that counts for that on a coarse rung."""
_BYTES_PER_CELL, _BYTES_PER_LAYER = 1500, 28
"""The peak of memory, per cell and per layer on it, without the loads."""
_STAYED_COARSE = "The bound stayed on a coarse mesh, as the next would not fit the time or memory."


class Commodities(PlanarKind[CommodityIterate]):
    """One P1 potential per terminal, which clusters of terminals share far from themselves.

    Among many terminals it climbs from `Rung` to rung, each of which starts from the last.
    """

    name = "commodities"

    def __init__(self, proof: Proof) -> None:
        super().__init__(proof)
        self._basis = wavelets(proof.unit, proof.incumbent.network, proof.control.check)
        self._plan = self._first_plan()
        self._rung = ladder(proof)[0]
        self.schedule, self._reaches = schedule_for(proof.unit), reaches_for(proof.unit)

    @staticmethod
    @override
    def covers(problem: Problem) -> bool:
        """Point masses in the plane, with or without polygons, under any cost."""
        return not isinstance(problem.ground, Streets | Raster) and not len(problem.lines)

    def first_mesh(self) -> tuple[Floats, Ints, Floats]:
        """The nodes, cells and weights that the present rung begins with. Rank 0 alone asks."""
        kept = self._basis.leading(self._rung.patches)
        return rung_mesh(self.proof, self._rung, self._basis.middles(self.unit.points, kept))

    def refined_weights(self, mesh: Triangulation, inherited: Floats) -> Floats:
        """The ground's weights on a refined mesh, given those of the cells' parents."""
        return inherited

    @override
    def begin(self, state: State | None) -> None:
        """From a checkpoint the mesh is taken, and the potentials start afresh."""
        if state is None:
            self._discretise(*self._rung_mesh())
        else:
            # Earlier checkpoints have no rung, and a potential for each terminal.
            stored = state.get("rung", np.array([[len(self.unit.points), 0]]))
            self._rung = Rung(*map(int, np.vstack(self.comm.allgather(stored))[0]))
            self._discretise(*self._distributed(state["points"], state["cells"], state["weights"]))
        self._field = zeros(*self._space.cells.wavelets.shape)
        self._loads = no_loads(len(self.mesh.cells))

    @override
    def continued(self, proof: Proof) -> Self | None:
        """A catalogue's loads fill its own pipes, and so suit no other cost."""
        if not (self.unit.problem.cost.concave and proof.unit.problem.cost.concave):
            return None
        kind = type(self)(proof)
        kind._basis, kind._reaches, kind._rung = self._basis, list(self._reaches), self._rung
        kind._plan = kind._first_plan()
        kind._plan.start_from(self._plan)
        kind.mesh, kind._space, kind._field = self.mesh, self._space, self._field.copy()
        kind._loads = repriced(self._loads, self.unit.tau, proof.unit.tau)
        kind.schedule, kind.grown = kind.schedule.continued(), True
        return kind

    @override
    def next_schedule(self) -> Schedule:
        return fitted(super().next_schedule(), self._rung, len(self.unit.points))

    @override
    def iterate(self) -> CommodityIterate:
        self._began, start = self.proof.control.elapsed, (self._field, self._loads)
        rung = {"rung": on_first(self.comm, np.array([self._rung]))}
        given = self.proof, self._basis, self._plan, self._space
        gap = max(self.proof.gap, _COARSE_GAP * self._rung.coarse)
        floor = 1 + max(gap * _WORTH_REPAIRING, ACCURACY)
        # The iterate soon replaces the loads, and should be able to free them.
        del self._loads
        return CommodityIterate(*given, start, not self.grown, floor, rung)

    @override
    def remember(self, iterate: CommodityIterate) -> None:
        self._field, self._tips = iterate.field.copy(), iterate.samples.tips
        self._loads, self._flux = iterate.measure()
        self._load_bytes = self.comm.allreduce(iterate.most_load_bytes) / self.cell_count

    def spent(self) -> Floats:
        """Per cell, the cost of the remembered flow. The sum over all cells is about the bound."""
        return spending(self._space, self._loads)

    @override
    def indicators(self) -> Floats:
        given = self.unit, self._space, self._field, self._loads
        return _GAIN * mesh_gaps(*given, self._tips, self.proof.control.check)

    @override
    def wants_search(self, bound: float, stalled: bool) -> bool:
        """Among many terminals, a search along the flow gains less than refining does."""
        few = len(self.unit.points) <= MANY_TERMINALS or self.unit.terminals.optional.any()
        return (few or stalled) and not self._rung.coarse and super().wants_search(bound, stalled)

    @override
    def enrich(self, missing: float) -> bool:
        """Climb to the next rung. On the last, widen the discs if refining promises too little."""
        taken, size = self.proof.control.elapsed - self._began, self._bytes()
        if rung := next_rung(self.proof, self._rung, taken, size):
            self._climb(rung)
            return True
        if self._rung.coarse:
            if _STAYED_COARSE not in self.proof.notes:
                self.proof.notes.append(_STAYED_COARSE)
            return False
        mesh, comm, count = self.mesh, self.comm, len(self._basis.parents)
        entries = np.count_nonzero(self._space.cells.wavelets[: mesh.owned] != EMPTY)
        full = comm.allreduce(entries) > _FULL * count * mesh.node_count
        too_large = _WIDENING * size > memory_limit(comm)
        if len(self._reaches) == 1 or full or self._estimate > missing or too_large:
            return False
        del self._reaches[0]
        cells = np.arange(len(mesh.cells)) + (comm.exscan(len(mesh.cells)) or 0)
        self.transfer(Refinement(mesh, mesh.nodes[: mesh.owned, None].repeat(2, axis=1), cells))
        return True

    @override
    def transfer(self, refinement: Refinement) -> None:
        mesh, nodes = refinement.triangulation, refinement.node_parents
        cells, halves = refinement.cell_parents, np.full(nodes.shape, 0.5)
        weights = Halo(self.comm, len(self.mesh.cells), cells).pull(self._space.weights)
        self._move(mesh, self.refined_weights(mesh, weights), nodes, halves, cells)

    @override
    def bytes_per_cell(self) -> float:
        return _BYTES_PER_CELL + _BYTES_PER_LAYER * self._field.shape[1] + self._load_bytes

    @override
    def flow(self) -> RelaxedFlow:
        plan, unit = self._plan, self.unit
        if unit.terminals.fixed:
            return rounded(self.mesh, unit, self._flux, unit.masses)
        masses, served = np.array(plan.rounded())[:, np.argsort(self._basis.order)]
        flow = rounded(self.mesh, unit, self._flux, masses)
        return flow._replace(served=served) if plan.optional.any() else flow

    @override
    def certificate(self, share: State) -> Certificate:
        return self.held(share).whole()

    @override
    def held(self, share: State) -> SharedCertificate:
        return SharedCertificate(self.comm, share, max(format_of(self.unit.problem), 2))

    def _first_plan(self) -> Plan:
        fewer = min(np.count_nonzero(self.unit.masses > 0), np.count_nonzero(self.unit.masses < 0))
        return Plan(self.comm, self.unit, self._basis.order, _PLAN_STEP * fewer / self.proof.upper)

    def _bytes(self) -> float:
        return self.cell_count * self.bytes_per_cell()

    def _climb(self, rung: Rung) -> None:
        """Take a new mesh, which need not be a refinement of the last."""
        self.grown = rung.patches == self._rung.patches
        self._rung, check = rung, self.proof.control.check
        mesh, weights = self._rung_mesh()
        nodes = locate(self.mesh, mesh.points[: mesh.owned])
        check()
        cells = locate(self.mesh, mesh.points[mesh.cells].mean(axis=1)).cells
        self._move(mesh, weights, nodes.nodes, nodes.shares, cells)

    def _rung_mesh(self) -> tuple[Triangulation, Floats]:
        blocks: list[np.ndarray] = [np.zeros((0, 2)), np.zeros((0, 3), np.int64), np.zeros(0)]

        def make() -> None:
            blocks[:] = self.first_mesh()

        with self.proof.control.job("fans", self._rung.meshing_seconds(self.unit.problem.ground)):
            on_root(self.comm, make)
        return self._distributed(*blocks)

    def _distributed(
        self, points: Floats, cells: Ints, weights: Floats
    ) -> tuple[Triangulation, Floats]:
        self.proof.control.check()
        mesh, _, halo = distribute(self.comm, points, cells)
        return mesh, halo.pull(weights)

    def _move(
        self, mesh: Triangulation, weights: Floats, nodes: Ints, shares: Floats, cells: Ints
    ) -> None:
        """Carry the start over, given the old nodes and cells that the new ones come from."""
        old = self._space
        self._discretise(mesh, weights)
        self._field = interpolated(self._field, old, self._space, nodes, shares)
        self.proof.control.check()
        self._loads = inherited(self._loads, old, self._space, cells)

    def _discretise(self, mesh: Triangulation, weights: Floats) -> None:
        unit, patches, check = self.unit, self._rung.patches, self.proof.control.check
        check()
        areas, steepness = mesh.areas / unit.length**2, (mesh.gradients**2).sum(axis=(1, 2))
        conductances = _CONDUCTANCE * np.sqrt(areas) * (areas * patches) ** -_FINE_CELLS
        conductances = np.minimum(conductances, _LARGEST / (steepness * unit.length**2)) * weights
        reach = min(self._reaches[0], _PATCHED_REACH if patches < len(unit.points) else np.inf)
        radii = self._basis.discs(reach, self._basis.leading(patches))
        self._space = columns(mesh, unit, self._basis, radii, weights, conductances)
        self.mesh = mesh
        check()
