"""The joined bound as a kind: its circle, and the potentials' start from round to round."""

from dataclasses import replace
from typing import override

from mpi4py import MPI

import numpy as np

from liftedfem.bounds.certificate import JoinedCertificate, WholeJoinedCertificate
from liftedfem.bounds.joined.iterate import JoinedIterate
from liftedfem.bounds.joined.potentials import Potentials
from liftedfem.bounds.joined.screening import ROOM
from liftedfem.bounds.kind import Schedule
from liftedfem.bounds.plan import Plan
from liftedfem.bounds.sheets.circle import Circle
from liftedfem.bounds.sheets.iterate import SheetsIterate, first_start
from liftedfem.bounds.sheets.kind import Sheets
from liftedfem.bounds.sheets.resolution import first_circle
from liftedfem.mesh import Halo, Refinement
from liftedfem.model.arrays import Floats, State

_MODES, _SAMPLES = 32, 256
"""Unless the masses are whole and need no more sheets. A screening takes the samples' square."""
_PERIOD_PER_FLOW = 2.0
"""The period over the best network's heaviest flow. The potentials tell apart the flows that the
circle confuses, so it can be short, and its samples close."""
_LEEWAY = np.linspace(1, 1.2, 1000)
"""Of these multiples of that period, the one is taken for which masses are rounded up least."""
_BALANCE = 1.5
"""The ADMM measures |∇V_k|² times m_k, times so many of the best network's heaviest flow."""
_PLAN_STEP = 3.0
"""The plan's penalty, times the cost of the best network."""
_BYTES_PER_TERMINAL = 6 * ROOM + 200


class Joined(Sheets):
    """Sheets, and a P1 potential per terminal. The modes stay as they are, and the mesh grows."""

    name = "joined"
    schedule = Schedule(
        cold=((0.3, 5),),
        warm=((0.5, 4), (1.0, 8), (3.0, 5)),
        closing=((15.0, 4), (100.0, 3), (1e3, 3)),
    )
    forms = JoinedCertificate, WholeJoinedCertificate

    @override
    def begin(self, state: State | None) -> None:
        """From a checkpoint the sheets are taken, and the potentials start afresh."""
        self._heaviest = float(self.proof.incumbent.network.masses.max())
        super().begin(state)
        count = len(self.unit.masses)
        # So few terminals are all on every rank.
        self._plan = Plan(MPI.COMM_SELF, self.unit, np.arange(count), _PLAN_STEP / self.proof.upper)
        self._start = first_start(self._start.field, count)
        self._values: Floats = np.zeros((self.mesh.owned, count))

    @override
    def iterate(self) -> JoinedIterate:
        covering, values = self.covering, self.mesh.halo.pull(self._values)
        conductances = covering.conductances(self.proof)
        balance = _BALANCE * self._heaviest
        self._potentials = Potentials(covering, conductances, self._plan, balance, values)
        return JoinedIterate(covering, conductances, self._start, self._potentials)

    @override
    def remember(self, iterate: SheetsIterate) -> None:
        super().remember(iterate)
        self._values = self._potentials.values[: self.mesh.owned]

    @override
    def enrich(self, missing: float) -> bool:
        return False

    @override
    def transfer(self, refinement: Refinement) -> None:
        ends = Halo(self.comm, self.mesh.owned, refinement.node_parents).pull(self._values)
        self._values = ends.mean(axis=1)
        super().transfer(refinement)

    @override
    def bytes_per_cell(self) -> float:
        return super().bytes_per_cell() + _BYTES_PER_TERMINAL * len(self.unit.masses)

    @override
    def _first_circle(self) -> Circle:
        circle = first_circle(self.unit, self.proof.incumbent.network, np.inf)
        if circle.whole and circle.samples <= _SAMPLES:
            return circle
        steps = _PERIOD_PER_FLOW * self._heaviest / _SAMPLES * _LEEWAY
        rounded_up = steps * np.ceil(np.abs(self.unit.masses) / steps[:, None]).sum(axis=1)
        period = _SAMPLES * float(steps[rounded_up.argmin()])
        return replace(circle, period=period, samples=_SAMPLES, modes=_MODES)
