"""The ADMM for the joined bound on one mesh: that of the sheets, with the potentials beside it."""

from typing import override

import numpy as np

from liftedfem.bounds.joined import screening
from liftedfem.bounds.joined.potentials import Potentials
from liftedfem.bounds.planar import dense_indicators
from liftedfem.bounds.sheets.covering import Covering
from liftedfem.bounds.sheets.iterate import SheetsIterate, Start
from liftedfem.model.arrays import Floats, State
from liftedfem.runtime.lanes import WIDTH

_STEPS_PER_SCREENING = 5
"""Loads go stale faster than other constraints, so they are also screened within a batch."""
_NEARLY_TIGHT = 0.975
"""The ratio to its limit, as seen from one of few directions, from which a constraint is listed."""
_GOLDEN = np.pi * (3 - 5**0.5)
"""The directions turn by this angle between screenings, so that they never repeat."""
_CALIBRATION = 0.1
"""The measured ratio of what refining gains to the potentials' indicators."""
_ENTRY_SECONDS, _PAIR_SECONDS = 3e-8, 1.2e-10
"""What a step takes per cell, for each entry of its field and for each pair of samples."""


class JoinedIterate(SheetsIterate):
    """Maximises the sum of the sheets' and the commodities' values under their joint limits.

    Args:
        covering, conductances, start: As for the sheets.
        potentials: The commodities' part on the same mesh.
    """

    sweeps = 3

    def __init__(
        self, covering: Covering, conductances: Floats, start: Start, potentials: Potentials
    ) -> None:
        super().__init__(covering, conductances, start)
        unit, circle = covering.unit, covering.circle
        self._active = self._active.resized(screening.ROOM)
        self.potentials, self._turn, self._steps = potentials, 0.0, 0
        steps, sources = np.abs(unit.masses) / circle.spacing, int(sum(unit.masses > 0))
        sizes = (np.rint(steps) if circle.whole else np.ceil(steps * (1 + 1e-12))).astype(int)
        masses = circle.spacing * np.arange(min(sizes[:sources].sum(), sizes[sources:].sum()) + 1)
        self._prices = unit.tau(masses.clip(max=1)).astype(np.float32)
        scales = (circle.spacing / potentials.norms).astype(np.float32)
        self._tables = screening.Tables(sizes, sources, scales, self._prices)
        self._view = screening.blank_view(self._tables, circle.samples)
        entries = 2 * circle.modes + start.gradients.shape[2]
        per_cell = _ENTRY_SECONDS * entries + _PAIR_SECONDS * circle.samples**2
        self.step_seconds = per_cell * covering.mesh.cell_count

    @override
    def screen(self) -> None:
        self._turn, self._steps = self._turn + _GOLDEN, 0
        axes = screening.axes_at(self._turn + np.arange(WIDTH) * np.pi / WIDTH)
        fields = self._circle.sampled(self._sheets[0]), self._gradients[0]
        screening.screen(self._active, *fields, self._tables, axes, _NEARLY_TIGHT, self._view)

    @override
    def step(self) -> None:
        if self._steps == _STEPS_PER_SCREENING:
            self.screen()
        self._steps += 1
        super().step()
        self.potentials.step(self._gradients[0, ..., : len(self.potentials.norms)], self.penalty)

    @override
    def value(self) -> float:
        return super().value() + self.potentials.value()

    @override
    def indicators(self) -> Floats:
        mesh, terminals = self._covering.mesh, self._covering.unit.problem.points
        density = dense_indicators(mesh, terminals, *self._gradients[1:]) * self._per_area()
        return super().indicators() + _CALIBRATION * self._covering.areas * density

    @override
    def _ratio(self, field: Floats) -> float:
        samples = self._circle.sampled(field.astype(np.float32))
        return screening.largest_ratio(samples, self._gradients[0], self._tables, self._view)

    @override
    def _scaled(self, field: Floats, ratio: float) -> tuple[float, State]:
        unit, owned = self._covering.unit, self._covering.mesh.owned
        circulation, share = super()._scaled(field, ratio)
        cost, values = self.potentials.stored()
        potentials = values[:owned] * (unit.cost_scale / unit.mass / ratio)
        return circulation + cost / ratio, share | {"potentials": potentials}
