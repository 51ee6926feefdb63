"""The commodities' potentials on one mesh, with their loads and their plan."""

from typing import override

import numpy as np

from liftedfem.bounds.admm import Iterate
from liftedfem.bounds.commodities.columns import EMPTY, Columns
from liftedfem.bounds.commodities.gains import Gains
from liftedfem.bounds.commodities.groups import workspace
from liftedfem.bounds.commodities.indicators import first_flux
from liftedfem.bounds.commodities.loads import Loads, project
from liftedfem.bounds.commodities.repair import repaired
from liftedfem.bounds.commodities.samples import Samples
from liftedfem.bounds.commodities.screening import screened
from liftedfem.bounds.commodities.stored import stored_columns
from liftedfem.bounds.commodities.systems import system
from liftedfem.bounds.commodities.wavelets import Wavelets
from liftedfem.bounds.gain_table import GainTable
from liftedfem.bounds.plan import Carried, Plan
from liftedfem.bounds.proof import Proof
from liftedfem.mesh import on_first
from liftedfem.model.arrays import Floats, State
from liftedfem.runtime.lanes import zeros

_FIRST_STEPS = 10
"""So many steps from a cold start are each screened, since the field is far from feasible."""
_SECONDS_PER_ENTRY = 3e-8
_LONG_STEP = 0.1
"""From so many nominal seconds on, each step looks at the clock."""


class CommodityIterate(Iterate):
    """Maximises the cheapest plan's cost, subject to every load on every cell.

    Args:
        proof, basis, plan: The problem, its wavelets, and its plan, which is changed in place.
        space: The columns.
        start: The field, and the loads with multipliers for penalty 1. Both are changed in place.
        cold: Whether some wavelets start from zero.
        floor: The ratio down to which cells are repaired.
        notes: What a checkpoint needs beside the certificate.

    Attributes:
        field: The coefficients per local node and layer.
        loads: With the multipliers for the present penalty.
        samples: The terminals in the mesh.
        most_load_bytes: The most memory that this rank's loads have taken.
    """

    def __init__(
        self,
        proof: Proof,
        basis: Wavelets,
        plan: Plan,
        space: Columns,
        start: tuple[Floats, Loads],
        cold: bool,
        floor: float,
        notes: State,
    ) -> None:
        self._unit, self._control = unit, control = proof.unit, proof.control
        self._basis, self._plan, self._space, self._floor = basis, plan, space, floor
        self._notes, self.most_load_bytes = notes, 0
        (self.field, self.loads), self._screenings, comm = start, 0, control.comm
        self.samples = samples = Samples(space, unit.problem.points[basis.order])
        control.check()
        self._gains = Gains(comm, basis, samples.lists, samples.terminals, plan)
        springs = zeros(*self.field.shape, dtype=np.float32)
        samples.spread(self._gains.springs(), 1.0, springs)
        self._system = system(space, springs, control.check)
        self._work = workspace(basis, unit, self.field.shape[1])
        self._scratch = zeros(2, self.field.shape[1], dtype=np.float32)
        self._derivative = self._derivative_for(plan.carried())
        self._eager = _FIRST_STEPS * cold
        entries = comm.allreduce(2 * np.count_nonzero(space.cells.wavelets != EMPTY))
        self.step_seconds = _SECONDS_PER_ENTRY * (entries + comm.allreduce(len(plan.pairs.sinks)))
        self._flux: Floats = np.zeros((len(space.weights), 2))

    @override
    def screen(self) -> None:
        self._screenings += 1
        given = self._space.cells, self.loads, self.field, self._work, self._scratch
        self.loads = screened(*given, self._screenings, self._control)
        self.most_load_bytes = max(self.most_load_bytes, self.loads.used().nbytes)
        self._pulls = np.empty((np.diff(self.loads.starts).max(initial=0), 3), np.float32)

    @override
    def step(self) -> None:
        if self.step_seconds > _LONG_STEP:
            self._control.check_ending()
        if self._eager:
            self._eager -= 1
            self.screen()
        if not self._plan.fixed:
            masses = self._plan.advance(self._gains_of(self.field), self.penalty)
            self._derivative = self._derivative_for(masses)
        right = self._system.right
        self.samples.spread(self._derivative, 1 / self.penalty, right)
        project(self._space.cells, self.loads, self.field, self._scratch, self._pulls, right)
        self._system.solve(self.field)

    @override
    def scaled_multipliers(self) -> list[np.ndarray]:
        return [self.loads.rows[: self.loads.starts[-1], 1:]]

    @override
    def value(self) -> float:
        return self._plan.value(self._gains_of(self.field))[0]

    @override
    def proven(self) -> tuple[float, State]:
        unit, basis, space, mesh = self._unit, self._basis, self._space, self._space.mesh
        field, ratio = repaired(space, self.field, self._work, self._floor, self._control)
        if not 0 < ratio < np.inf:
            return 0.0, {}
        value, rents = self._plan.value(self._gains_of(field), ratio)
        if not value > 0:
            return 0.0, {}
        owned = space.cells.wavelets[: mesh.owned], field[: mesh.owned]
        sizes, breaks, values = stored_columns(basis, self._work, *owned)
        scale, hosts = unit.cost_scale / unit.mass / ratio, self.samples.hosts
        values *= scale
        return value / ratio, mesh.state() | self._notes | {
            "order": on_first(mesh.comm, basis.order),
            "hosts": on_first(mesh.comm, hosts[np.argsort(basis.order)]),
            "rents": on_first(mesh.comm, rents * scale),
            "sizes": sizes,
            "breaks": breaks,
            "values": values,
            "flux": self._flux * (unit.mass / unit.length),
            "weights": space.weights,
        }

    def measure(self) -> tuple[Loads, Floats]:
        """The loads with the multipliers for penalty 1, and the relaxed flux of mass on each cell.

        The certificate gets that flux, since the closing phases blur the multipliers.
        """
        rows = self.loads.rows[: self.loads.starts[-1]].copy()
        rows[:, 1:] *= self.penalty
        loads = self.loads._replace(rows=rows, coefficients=self.loads.used().copy())
        self._flux = first_flux(self._unit, self._space, loads) / self._basis.heights[:2].sum()
        return loads, self._flux

    @override
    def close(self) -> None:
        self._system.destroy()

    def _gains_of(self, field: Floats) -> GainTable:
        return self._gains.of(self.samples.of(field))

    def _derivative_for(self, masses: Carried) -> Floats:
        """The derivative of the plan's cost by the samples."""
        derivative = np.zeros(len(self.samples.lists.wavelets) + 1)
        self._gains.add_derivative(masses, derivative)
        return derivative
