"""The joined bound as a kind: its circle, and its start from round to round."""

from dataclasses import replace

import numpy as np

from liftedfem.bounds.certificate import Certificate, JoinedCertificate, WholeJoinedCertificate
from liftedfem.bounds.joined.iterate import ROOM, JoinedIterate, Start, first_start
from liftedfem.bounds.joined.loads import Listed
from liftedfem.bounds.kind import Kind, Schedule
from liftedfem.bounds.proof import Proof
from liftedfem.bounds.sheets.covering import begun
from liftedfem.bounds.sheets.resolution import first_circle
from liftedfem.mesh import Refinement
from liftedfem.model.arrays import Floats, State
from liftedfem.model.flows import RelaxedFlow

_MODES, _SAMPLES = 32, 256
"""Unless the masses are whole and need no more sheets. A screening takes the samples' square."""
_PERIOD_PER_FLOW = 2.0
"""The period over the best network's heaviest flow. The potentials tell apart the flows that the
circle confuses, so it can be short, and its samples close."""
_LEEWAY = np.linspace(1, 1.2, 1000)
"""Of these multiples of that period, the one is taken for which masses are rounded up least."""
_BYTES_PER_ENTRY, _BYTES_PER_RANK = 6 * ROOM + 200, 3000


class Joined(Kind[JoinedIterate]):
    """Sheets, and a P1 potential per terminal. The modes stay as they are, and the mesh grows.

    Attributes:
        covering: The present mesh, cuts and circle, from `begin` on.
    """

    name = "joined"
    schedule = Schedule(
        cold=((0.3, 5),),
        warm=((0.5, 4), (1.0, 8), (3.0, 5)),
        stiff=((15.0, 4), (100.0, 3), (1e3, 3)),
    )

    def __init__(self, proof: Proof) -> None:
        self._proof, self._heaviest = proof, float(proof.incumbent.network.masses.max())

    def begin(self, state: State | None) -> None:
        """See `Kind`. From a checkpoint the sheets are taken, and the potentials start afresh."""
        circle = first_circle(self._proof.unit, self._proof.incumbent.network, np.inf)
        if not circle.whole or circle.samples > _SAMPLES:
            steps = _PERIOD_PER_FLOW * self._heaviest / _SAMPLES * _LEEWAY
            loaded = steps * np.ceil(np.abs(self._proof.unit.masses) / steps[:, None]).sum(axis=1)
            period = _SAMPLES * float(steps[loaded.argmin()])
            circle = replace(circle, period=period, samples=_SAMPLES, modes=_MODES)
        self.covering, sheets = begun(self._proof, circle, state)
        self.mesh, self._start = self.covering.mesh, first_start(self.covering, sheets)

    def iterate(self) -> JoinedIterate:
        """See `Kind`."""
        weights = self.covering.penalties(self._proof)
        return JoinedIterate(self.covering, weights, self._heaviest, self._start)

    def remember(self, iterate: JoinedIterate) -> None:
        """See `Kind`."""
        self._start, self._scores = iterate.start(), iterate.indicators()

    def indicators(self) -> Floats:
        """See `Kind`."""
        return self._scores

    def transfer(self, refinement: Refinement) -> None:
        """See `Kind`."""
        self.covering, inherit = self.covering.refined(refinement)
        field, listed, plan = self._start
        self.mesh = self.covering.mesh
        self._start = Start(inherit(field), Listed(*map(inherit, listed)), plan)

    def bytes_per_cell(self) -> float:
        """See `Kind`."""
        return _BYTES_PER_ENTRY * self._start.field.shape[2] + _BYTES_PER_RANK * self.mesh.comm.size

    def flow(self) -> RelaxedFlow:
        """See `Kind`. A multiplier is a piece of network that carries its load's mass."""
        listed, spacing = self._start.listed, self.covering.circle.spacing
        return self.covering.rounded(
            spacing * np.einsum("cp,cpd->cd", listed.masses, listed.multipliers)
        )

    def certificate(self, share: State) -> Certificate:
        """See `Kind`."""
        form = WholeJoinedCertificate if self.covering.circle.whole else JoinedCertificate
        return form(**self.covering.whole(share))
