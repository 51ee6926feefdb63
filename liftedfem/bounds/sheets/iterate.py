"""The ADMM's field and multipliers for the sheets bound, on one mesh and one circle."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from liftedfem.bounds.kind import Iterate
from liftedfem.bounds.sheets import pairs
from liftedfem.bounds.sheets.circle import Singles
from liftedfem.bounds.sheets.covering import Covering
from liftedfem.bounds.sheets.space import Space
from liftedfem.model.arrays import Floats, State
from liftedfem.runtime.lanes import zeros

_SWEEPS = 4
"""Of Dykstra's method in each step."""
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
        field: The coefficients of q.
        active: The pairs, with their multipliers per area: lengths of network along each axis.
    """

    field: Singles
    active: pairs.Active


class SheetsIterate(Iterate):
    """Maximises the circulation over the matching fields whose samples meet their limits.

    Args:
        covering: The mesh, the cuts and the circle.
        weights: The penalty Ω per cell.
        start: The first field and multipliers.
    """

    def __init__(self, covering: Covering, weights: Floats, start: Start) -> None:
        unit, mesh, circle = covering.unit, covering.mesh, covering.circle
        self._covering, self._mesh, self._circle = covering, mesh, circle
        self._space = space = Space(mesh, unit.length, circle, covering.shifts, weights)
        self._penalty = weights / covering.areas
        self._pull = (space.load.T / weights[space.rim]).T.astype(np.float32)
        self._waves = zeros(circle.samples, *start.field.shape[2:], dtype=np.float32)
        self._waves[:] = circle.waves(np.arange(circle.samples) * circle.spacing)
        self._norms = np.square(self._waves - self._waves[0]).sum(axis=(1, 2, 3))
        # No edge carries more than the whole mass, and a user's cost may be unknown beyond it.
        self._limits = pairs.arranged(unit.tau(circle.distances.clip(max=1)))
        per_cell = _MODE_SECONDS * circle.modes + _SAMPLE_SECONDS * circle.samples
        self.step_seconds = per_cell * mesh.cell_count

        counts, ends, multipliers = start.active
        scaled = (multipliers / self._penalty[:, None, None]).astype(np.float32)
        self._active = pairs.Active(counts.copy(), ends.copy(), scaled)
        self._fields = zeros(3, *start.field.shape, dtype=np.float32)
        self._phi, self._q, self._z = self._fields
        self._fields[:] = start.field
        pairs.add_rows(self._active, self._waves, self._z)

    def screen(self) -> None:
        """See `Iterate`."""
        room = self._active.ends.shape[1]
        if self._active.counts.max(initial=0) + _NEW_PAIRS > room:
            self._active = self._active.widened(room + 2 * _NEW_PAIRS)
        counts, ends, multipliers = self._active
        for cells in self._chunks():
            active = pairs.Active(counts[cells], ends[cells], multipliers[cells])
            samples = self._circle.sampled(self._phi[cells])
            pairs.screen(active, samples, self._limits, _NEARLY_TIGHT, _NEW_PAIRS)

    def project(self, stiffness: float) -> None:
        """See `Iterate`."""
        limits = self._limits.plain
        pairs.project(self._active, self._waves, limits, self._norms, self._fields, _SWEEPS)
        self._phi[self._space.rim] += self._pull / np.float32(stiffness)

    def solve(self) -> None:
        """See `Iterate`."""
        self._space.project(self._phi)

    def rescale(self, factor: float) -> None:
        """See `Iterate`."""
        self._z -= self._q
        self._z *= factor
        self._z += self._q
        self._active.multipliers[:] *= factor
        self._penalty = self._penalty / factor

    def value(self) -> float:
        """See `Iterate`."""
        return float(self._by_mode(self._phi).sum())

    def proven(self) -> tuple[float, State]:
        """See `Iterate`."""
        circle, comm = self._circle, self._mesh.comm
        field, ratio = self._space.matched(self._phi), 0.0
        for cells in self._chunks():
            samples = circle.sampled(field[cells].astype(np.float32))
            ratio = pairs.largest_ratio(samples, self._limits, ratio)
        ratio = comm.allreduce(ratio if np.isfinite(field).all() else np.inf, MPI.MAX)
        value = float(self._by_mode(field).sum())
        if not 0 < ratio < np.inf:
            return 0.0, {}
        return value / ratio, self._covering.share(field / ratio)

    def close(self) -> None:
        """See `Iterate`."""
        self._space.close()

    def start(self) -> Start:
        """The present field and multipliers."""
        counts, ends, multipliers = self._active
        room = self._mesh.comm.allreduce(ends.shape[1], MPI.MAX)
        per_area = (multipliers * self._penalty[:, None, None]).astype(np.float32)
        active = pairs.Active(counts.copy(), ends, per_area)
        return Start(self._q.copy(), active.widened(room))

    def indicators(self) -> Floats:
        """Per cell, how much of the bound a finer mesh may gain."""
        flux = self._z - self._q
        flux *= self._penalty[:, None, None, None, None]
        return self._covering.areas * self._space.gap_density(self._q, flux)

    def damping_loss(self) -> float:
        """What the damping takes off the value. More modes would gain about as much."""
        return float(self._by_mode(self._phi) @ (1 / self._circle.damping - 1))

    def _by_mode(self, field: Floats | Singles) -> Floats:
        """Each mode's part of the value."""
        space = self._space
        parts = np.einsum("cdgik,cdgik->gk", space.load, field[space.rim]).ravel()
        self._mesh.comm.Allreduce(MPI.IN_PLACE, parts)
        return parts

    def _chunks(self) -> list[slice]:
        size = max(_CHUNK // self._circle.samples, 1)
        return [slice(first, first + size) for first in range(0, len(self._phi), size)]
