"""The sheets bound as a kind: its mesh, its circle, and how both grow from round to round."""

from dataclasses import replace

import numpy as np

from liftedfem.bounds.certificate import Certificate, SheetsCertificate, WholeSheetsCertificate
from liftedfem.bounds.kind import Kind, Schedule
from liftedfem.bounds.proof import Proof
from liftedfem.bounds.sheets.covering import begun
from liftedfem.bounds.sheets.iterate import SheetsIterate, Start
from liftedfem.bounds.sheets.pairs import Active, no_pairs
from liftedfem.bounds.sheets.resolution import MOST_MODES, first_circle, unresolved
from liftedfem.mesh import Refinement
from liftedfem.model.arrays import Floats, State
from liftedfem.model.flows import RelaxedFlow

_UNEXPLAINED = 3.0
"""A gap this many times the indicators' sum hints at a flow that is too thin for the modes."""
_WORTH_DOUBLING = 0.05
"""The share of what is missing that twice the modes have to promise."""
_BYTES_PER_MODE, _BYTES_PER_RANK = 450, 3000


class Sheets(Kind[SheetsIterate]):
    """A vector per cell and per Fourier mode of the lifted variable.

    Attributes:
        covering: The present mesh, cuts and circle, from `begin` on.
    """

    name = "sheets"
    schedule = Schedule(
        cold=((0.3, 4),),
        warm=((0.5, 4), (1.0, 5), (3.0, 3)),
        stiff=((15.0, 2), (100.0, 2), (1e3, 2), (1e4, 2)),
    )

    def __init__(self, proof: Proof) -> None:
        self._proof, self._unit, self._comm = proof, proof.unit, proof.control.comm
        self._before_doubling: float | None = None
        self._last_gain = np.inf

    def begin(self, state: State | None) -> None:
        """See `Kind`."""
        proof = self._proof
        circle = first_circle(proof.unit, proof.incumbent.network, proof.gap * proof.upper)
        self.covering, field = begun(proof, circle, state)
        self.mesh, self._start = self.covering.mesh, Start(field, no_pairs(len(field)))

    def iterate(self) -> SheetsIterate:
        """See `Kind`."""
        return SheetsIterate(self.covering, self.covering.penalties(self._proof), self._start)

    def remember(self, iterate: SheetsIterate) -> None:
        """See `Kind`."""
        self._start, self._scores = iterate.start(), iterate.indicators()
        self._value, self._damping_loss = iterate.value(), iterate.damping_loss()

    def indicators(self) -> Floats:
        """See `Kind`."""
        return self._scores

    def enrich(self, missing: float) -> bool:
        """Double the modes, if that promises more than a finer mesh or further steps do."""
        old, bound = self.covering.circle, self._proof.goal - missing
        if self._before_doubling is not None:
            self._last_gain, self._before_doubling = bound - self._before_doubling, None
        coarseness = self._comm.allreduce(self._scores.sum())
        # A thin flow gains nothing until the modes resolve it, so the last gain says little then.
        unexplained = self._proof.upper - self._value > _UNEXPLAINED * coarseness
        promise = 2 * self._damping_loss
        if not unexplained:
            promise = min(self._damping_loss, 2 * self._last_gain)
        promise += unresolved(self._unit, self._proof.incumbent.network, old)
        rivals = coarseness, self._value - bound, _WORTH_DOUBLING * missing
        if old.modes >= MOST_MODES or not promise > max(rivals):
            return False
        self._before_doubling = bound
        self.covering = replace(self.covering, circle=old.doubled())
        field, active = self._start
        field = self.covering.circle.coefficients(old.spectrum(field))
        self._start = Start(field, active._replace(ends=2 * active.ends))
        return True

    def transfer(self, refinement: Refinement) -> None:
        """See `Kind`."""
        self.covering, inherit = self.covering.refined(refinement)
        self.mesh, (field, active) = self.covering.mesh, self._start
        self._start = Start(inherit(field), Active(*map(inherit, active)))

    def bytes_per_cell(self) -> float:
        """See `Kind`."""
        return _BYTES_PER_MODE * self.covering.circle.modes + _BYTES_PER_RANK * self._comm.size

    def flow(self) -> RelaxedFlow:
        """See `Kind`. A multiplier is a piece of network that carries its pair's distance."""
        circle, (_, ends, multipliers) = self.covering.circle, self._start.active
        half = circle.samples // 2
        masses = ((ends[..., 1] - ends[..., 0] + half) % circle.samples - half) * circle.spacing
        return self.covering.rounded(np.einsum("cp,cpd->cd", masses, multipliers))

    def certificate(self, share: State) -> Certificate:
        """See `Kind`."""
        form = WholeSheetsCertificate if self.covering.circle.whole else SheetsCertificate
        return form(**self.covering.whole(share))
