"""The ADMM's field and multipliers for the sheets bound, on one mesh and one circle."""

from typing import NamedTuple, override

from mpi4py import MPI

import numpy as np

from liftedfem.bounds.admm import Iterate
from liftedfem.bounds.sheets import pairs
from liftedfem.bounds.sheets.circle import Singles
from liftedfem.bounds.sheets.constraints import Active, add_rows, project
from liftedfem.bounds.sheets.covering import Covering
from liftedfem.bounds.sheets.space import Space
from liftedfem.model.arrays import Floats, State
from liftedfem.runtime.lanes import WIDTH, zeros

_NEARLY_TIGHT = 0.99
"""The ratio to its limit from which a pair is listed."""
_NEW_PAIRS = 16
"""The most pairs that one screening adds to a cell."""
_CHUNK = 2**18
"""The samples that are held at a time."""
_MODE_SECONDS, _SAMPLE_SECONDS = 3e-8, 1.5e-9
"""What a step takes per cell, for each mode and for each sample."""


class Start(NamedTuple):
    """What a round starts from. Each array has one row per cell.

    Attributes:
        field, gradients: The q of φ's coefficients, and of the joined bound's scaled ∇V.
        active: The constraints. Their multipliers are per area: lengths of network along each axis.
    """

    field: Singles
    gradients: Singles
    active: Active


def first_start(field: Singles, potentials: int = 0) -> Start:
    """A start from φ's coefficients, with so many zero potentials and no active constraints."""
    cells, width = len(field), -(-potentials // WIDTH) * WIDTH
    loads, multipliers = (np.zeros((cells, 0, size), np.float32) for size in (width, 2))
    active = Active(np.zeros(cells, int), np.zeros((cells, 0, 2), np.int32), loads, multipliers)
    return Start(field, np.zeros((cells, 2, width), np.float32), active)


class SheetsIterate(Iterate):
    """Maximises φ's circulation round the mesh, over the `Space`, subject to all pairs' limits.

    Args:
        covering: The mesh, the cuts and the circle.
        conductances: Ω per cell.
        start: The first field and multipliers.
    """

    sweeps = 4
    """Of Dykstra's method in each step."""

    def __init__(self, covering: Covering, conductances: Floats, start: Start) -> None:
        unit, mesh, circle = covering.unit, covering.mesh, covering.circle
        self._covering, self._circle, self._conductances = covering, circle, conductances
        self._space = space = Space(mesh, unit.length, circle, covering.shifts, conductances)
        self._pull = (space.objective.T / conductances[space.rim]).T.astype(np.float32)
        self._waves = zeros(circle.samples, *start.field.shape[2:], dtype=np.float32)
        self._waves[:] = circle.waves(np.arange(circle.samples) * circle.spacing)
        # No edge carries more than the whole mass, and a user's cost may be unknown beyond it.
        self._prices = unit.tau(circle.distances.clip(max=1)).astype(np.float32)
        self._limits = pairs.arranged(self._prices)
        per_cell = _MODE_SECONDS * circle.modes + _SAMPLE_SECONDS * circle.samples
        self.step_seconds = per_cell * mesh.cell_count

        self._active = start.active.resized(start.active.pairs.shape[1])
        self._active.multipliers[:] /= self._per_area()[:, None, None]
        # Each of these holds the field, q and u.
        self._sheets, self._gradients = (zeros(3, *q.shape, dtype=np.float32) for q in start[:2])
        self._sheets[:2], self._gradients[:2] = start[:2]
        add_rows(self._active, self._waves, self._sheets[2], self._gradients[2])

    @override
    def scaled_multipliers(self) -> list[np.ndarray]:
        return [self._sheets[2], self._gradients[2], self._active.multipliers]

    @override
    def screen(self) -> None:
        needed = self._active.counts.max(initial=0) + _NEW_PAIRS
        if needed > self._active.pairs.shape[1]:
            self._active = self._active.resized(needed + _NEW_PAIRS)
        for cells in self._chunks():
            active = Active._make(part[cells] for part in self._active)
            samples = self._circle.sampled(self._sheets[0, cells])
            pairs.screen(active, samples, self._limits, _NEARLY_TIGHT, _NEW_PAIRS)

    @override
    def step(self) -> None:
        fields = self._sheets, self._gradients
        project(self._active, self._waves, self._prices, *fields, self.sweeps)
        self._sheets[0, self._space.rim] += self._pull / np.float32(self.penalty)
        self._space.project(self._sheets[0])

    @override
    def value(self) -> float:
        return float(self._by_mode(self._sheets[0]).sum())

    @override
    def proven(self) -> tuple[float, State]:
        field = self._space.matched(self._sheets[0])
        finite = np.isfinite(field).all() and np.isfinite(self._gradients[0]).all()
        ratio = self._covering.mesh.comm.allreduce(
            self._ratio(field) if finite else np.inf, MPI.MAX
        )
        return self._scaled(field, ratio) if 0 < ratio < np.inf else (0.0, {})

    @override
    def close(self) -> None:
        self._space.close()

    def start(self) -> Start:
        """The present field and multipliers."""
        room = self._covering.mesh.comm.allreduce(self._active.counts.max(initial=0), MPI.MAX)
        active = self._active.resized(room)
        active.multipliers[:] *= self._per_area()[:, None, None]
        return Start(self._sheets[1].copy(), self._gradients[1].copy(), active)

    def indicators(self) -> Floats:
        """Per cell, how much of the bound a finer mesh may gain."""
        flux = self._sheets[2] * self._per_area()[:, None, None, None, None]
        return self._covering.areas * self._space.gap_density(self._sheets[1], flux)

    def damping_loss(self) -> float:
        """What the damping takes off the value. More modes would gain about as much."""
        return float(self._by_mode(self._sheets[0]) @ (1 / self._circle.damping - 1))

    def _per_area(self) -> Singles:
        """Per cell, the factor from a scaled multiplier to a flux."""
        return (self.penalty * self._conductances / self._covering.areas).astype(np.float32)

    def _ratio(self, field: Floats) -> float:
        """The largest ratio of a constraint to its limit, on this rank's cells."""
        ratio = 0.0
        for cells in self._chunks():
            samples = self._circle.sampled(field[cells].astype(np.float32))
            ratio = pairs.largest_ratio(samples, self._limits, ratio)
        return ratio

    def _scaled(self, field: Floats, ratio: float) -> tuple[float, State]:
        """The value and the stored form of the fields, divided by that ratio."""
        return float(self._by_mode(field).sum()) / ratio, self._covering.share(field / ratio)

    def _by_mode(self, field: Floats | Singles) -> Floats:
        """Each mode's part of the circulation."""
        parts = np.einsum("cdgik,cdgik->gk", self._space.objective, field[self._space.rim]).ravel()
        return self._covering.mesh.comm.allreduce(parts)

    def _chunks(self) -> list[slice]:
        size = max(_CHUNK // self._circle.samples, 1)
        return [slice(first, first + size) for first in range(0, self._sheets.shape[1], size)]
