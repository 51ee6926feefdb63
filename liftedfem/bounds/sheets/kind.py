"""The sheets bound as a kind: its mesh, its circle, and how both grow from round to round."""

from dataclasses import replace
from functools import partial
from typing import override

import numpy as np

from liftedfem.bounds.certificate import Certificate, SheetsCertificate, WholeSheetsCertificate
from liftedfem.bounds.kind import Schedule, gathered
from liftedfem.bounds.planar import QUARTERED, PlanarKind
from liftedfem.bounds.rounding import rounded
from liftedfem.bounds.sheets.circle import Circle
from liftedfem.bounds.sheets.constraints import Active
from liftedfem.bounds.sheets.covering import first_covering
from liftedfem.bounds.sheets.iterate import SheetsIterate, Start, first_start
from liftedfem.bounds.sheets.resolution import MOST_MODES, first_circle, unresolved
from liftedfem.mesh import Refinement
from liftedfem.model.arrays import Floats, State
from liftedfem.model.flows import RelaxedFlow
from liftedfem.model.ground import Plane
from liftedfem.model.problem import Problem

_UNEXPLAINED = 3.0
"""A gap this many times the indicators' sum hints at a flow that is too thin for the modes."""
_WORTH_DOUBLING = 0.05
"""The share of what is missing that twice the modes have to promise."""
_QUARTERING, _MOST_QUARTERED = 2.0, 0.8
"""The indicators' share that is quartered: over their share that the bound lacks, and at most."""
_BYTES_PER_MODE, _BYTES_PER_RANK = 450, 3000


class Sheets(PlanarKind[SheetsIterate]):
    """A vector per cell and per Fourier mode of the lifted variable.

    Attributes:
        covering: The present mesh, cuts and circle, from `begin` on.
        forms: The certificate's form, and that for one sheet per unit.
    """

    name = "sheets"
    schedule = Schedule(
        cold=((0.3, 4),),
        warm=((0.5, 4), (1.0, 5), (3.0, 3)),
        closing=((15.0, 2), (100.0, 2), (1e3, 2), (1e4, 2)),
    )
    forms: tuple[type[Certificate], ...] = SheetsCertificate, WholeSheetsCertificate
    _before_doubling: float | None = None
    _last_gain = np.inf

    @staticmethod
    @override
    def covers(problem: Problem) -> bool:
        """Exact point masses under a concave cost in the open plane."""
        points = problem.terminals.fixed and not len(problem.lines)
        return points and problem.cost.concave and isinstance(problem.ground, Plane)

    @override
    def begin(self, state: State | None) -> None:
        self.covering, field = first_covering(self.proof, self._first_circle(), state)
        self.mesh, self._start = self.covering.mesh, first_start(field)

    @override
    def iterate(self) -> SheetsIterate:
        return SheetsIterate(self.covering, self.covering.conductances(self.proof), self._start)

    @override
    def remember(self, iterate: SheetsIterate) -> None:
        self._start, self._gaps = iterate.start(), iterate.indicators()
        self._value, self._damping_loss = iterate.value(), iterate.damping_loss()

    @override
    def indicators(self) -> Floats:
        return self._gaps

    def enrich(self, missing: float) -> bool:
        """Double the modes, if that promises more than a finer mesh or further steps do."""
        old, bound = self.covering.circle, self.proof.goal - missing
        if self._before_doubling is not None:
            self._last_gain, self._before_doubling = bound - self._before_doubling, None
        coarseness = self.comm.allreduce(self._gaps.sum())
        # A thin flow gains nothing until the modes resolve it, so the last gain says little then.
        unexplained = self.proof.upper - self._value > _UNEXPLAINED * coarseness
        promise = 2 * self._damping_loss
        if not unexplained:
            promise = min(self._damping_loss, 2 * self._last_gain)
        thin = partial(unresolved, self.unit, self.proof.incumbent.network)
        promise += thin(old)
        rivals = coarseness, self._value - bound, _WORTH_DOUBLING * missing
        if old.modes >= MOST_MODES or not promise > max(rivals):
            # Rounds are dear, so one refinement should gain all that is missing, if any can.
            wanted = _QUARTERING * missing / coarseness if missing < coarseness else 0.0
            self.quartered = float(np.clip(wanted, QUARTERED, _MOST_QUARTERED))
            return False
        new = old.doubled()
        # A round is spared if it would fall short even with what a finer mesh gains.
        reachable = thin(old) - thin(new) + (self._damping_loss + coarseness) / 2
        if new.modes < MOST_MODES and reachable < missing < reachable + thin(new):
            new = new.doubled()
        self._before_doubling = bound
        self.covering = replace(self.covering, circle=new)
        field, gradients, active = self._start
        field = self.covering.circle.coefficients(old.spectrum(field))
        self._start = Start(
            field, gradients, active._replace(pairs=new.modes // old.modes * active.pairs)
        )
        return True

    @override
    def transfer(self, refinement: Refinement) -> None:
        self.covering, inherit = self.covering.refined(refinement)
        self.mesh, (field, gradients, active) = self.covering.mesh, self._start
        self._start = Start(inherit(field), inherit(gradients), Active(*map(inherit, active)))

    @override
    def bytes_per_cell(self) -> float:
        return _BYTES_PER_MODE * self.covering.circle.modes + _BYTES_PER_RANK * self.comm.size

    @override
    def flow(self) -> RelaxedFlow:
        """A multiplier is a piece of network that carries its constraint's mass f."""
        active, spacing = self._start.active, self.covering.circle.spacing
        flux = spacing * np.einsum("cp,cpd->cd", active.pairs[..., 1], active.multipliers)
        return rounded(self.mesh, self.unit, flux, self.unit.masses)

    @override
    def certificate(self, share: State) -> Certificate:
        whole = gathered(self.comm, share)
        numbers = {key: whole[key].item() for key in ("period", "samples")}
        return self.forms[self.covering.circle.whole](**whole | numbers)

    def _first_circle(self) -> Circle:
        proof = self.proof
        return first_circle(proof.unit, proof.incumbent.network, proof.gap * proof.upper)
