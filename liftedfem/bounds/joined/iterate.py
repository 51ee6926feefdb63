"""The ADMM's field and multipliers for the joined bound, on one mesh."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from liftedfem.bounds import marking
from liftedfem.bounds.joined import loads, screening
from liftedfem.bounds.joined.potentials import Potentials
from liftedfem.bounds.kind import Iterate
from liftedfem.bounds.sheets.circle import Singles
from liftedfem.bounds.sheets.covering import Covering
from liftedfem.bounds.sheets.space import Space
from liftedfem.model.arrays import Floats, State
from liftedfem.runtime.lanes import WIDTH, zeros

ROOM = 32
"""The most rows that a cell lists."""

_SWEEPS = 3
"""Of Dykstra's method in each step."""
_STEPS_PER_SCREENING = 5
"""Loads go stale faster than other constraints, so they are also screened within a batch."""
_NEARLY_TIGHT = 0.975
"""The ratio to its limit, as seen from one of few directions, from which a row is listed."""
_GOLDEN = np.pi * (3 - 5**0.5)
"""The directions turn by this angle between screenings, so that they never repeat."""
_BALANCE = 1.5
"""The weight of ∇V_k over its mass, in the best network's heaviest flow."""
_CALIBRATION = 0.1
"""The measured ratio of what refining gains to the potentials' indicators."""
_ENTRY_SECONDS, _PAIR_SECONDS = 3e-8, 1.2e-10
"""What a step takes per cell, for each entry of its field and for each pair of samples."""


class Start(NamedTuple):
    """What a round starts from.

    Attributes:
        field: q per cell (C, 2, M).
        listed: The rows, with their multipliers per area: lengths of network along each axis.
        plan: As in `Potentials`.
    """

    field: Singles
    listed: loads.Listed
    plan: Floats


def first_start(covering: Covering, sheets: Singles) -> Start:
    """Those coefficients of φ, and zeros for all else."""
    masses, cells, length = covering.unit.masses, len(sheets), 2 * covering.circle.modes
    field = np.zeros((cells, 2, length - -len(masses) // WIDTH * WIDTH), np.float32)
    field[..., :length] = sheets.reshape(cells, 2, length)
    rows, multipliers = (np.zeros((cells, 0, size), np.float32) for size in (field.shape[2], 2))
    listed = loads.Listed(np.zeros(cells, int), rows, np.zeros((cells, 0), int), multipliers)
    return Start(field, listed, np.zeros((2, 2, sum(masses > 0), sum(masses < 0))))


class JoinedIterate(Iterate):
    """Maximises the sum of the sheets' and the commodities' values under their joint limits.

    Args:
        covering: The mesh, the cuts and the circle.
        weights: The penalty Ω per cell.
        heaviest: The mass that sets the balance between the two parts, the same in all rounds.
        start: The first field and multipliers.
    """

    def __init__(self, covering: Covering, weights: Floats, heaviest: float, start: Start) -> None:
        unit, mesh, circle = covering.unit, covering.mesh, covering.circle
        self._covering, self._penalty, self._turn = covering, weights / covering.areas, 0.0
        self._space = space = Space(mesh, unit.length, circle, covering.shifts, weights)
        self._pull = (space.load.T / weights[space.rim]).T.astype(np.float32)
        norms = np.sqrt(_BALANCE * heaviest * np.abs(unit.masses))
        self._potentials = Potentials(covering, weights, norms, start.plan)
        self._columns = slice(2 * circle.modes, 2 * circle.modes + len(norms))

        steps, sources = np.abs(unit.masses) / circle.spacing, int(sum(unit.masses > 0))
        sizes = (np.rint(steps) if circle.whole else np.ceil(steps * (1 + 1e-12))).astype(int)
        masses = circle.spacing * np.arange(min(sizes[:sources].sum(), sizes[sources:].sum()) + 1)
        waves = circle.waves(np.arange(circle.samples) * circle.spacing).reshape(circle.samples, -1)
        waves, scales, limits = (
            part.astype(np.float32)
            for part in (waves, circle.spacing / norms, unit.tau(masses.clip(max=1)))
        )
        self._tables = screening.Tables(waves, sizes, sources, scales, limits)
        self._view = screening.blank_view(self._tables)
        per_cell = _ENTRY_SECONDS * start.field.shape[2] + _PAIR_SECONDS * circle.samples**2
        self.step_seconds = per_cell * mesh.cell_count

        self._listed = start.listed.resized(ROOM)
        self._listed.multipliers[:] /= self._penalty[:, None, None]
        self._fields = zeros(3, *start.field.shape, dtype=np.float32)
        self._field, self._q, self._z = self._fields
        self._fields[:] = start.field
        self._z += (start.listed.multipliers.mT @ start.listed.rows) / self._penalty[:, None, None]

    def screen(self) -> None:
        """See `Iterate`."""
        self._turn, self._steps = self._turn + _GOLDEN, 0
        axes = screening.axes_at(self._turn + np.arange(WIDTH) * np.pi / WIDTH)
        samples = self._covering.circle.sampled(self._sheets(self._field))
        screening.screen(
            self._listed, samples, self._field, self._tables, axes, _NEARLY_TIGHT, self._view
        )

    def project(self, stiffness: float) -> None:
        """See `Iterate`."""
        if self._steps == _STEPS_PER_SCREENING:
            self.screen()
        self._steps += 1
        loads.project(self._listed, self._tables.limits, self._fields, _SWEEPS)
        self._stiffness = stiffness

    def solve(self) -> None:
        """See `Iterate`."""
        sheets, length = self._sheets(self._field), self._columns.start
        sheets[self._space.rim] += self._pull / np.float32(self._stiffness)
        self._space.project(sheets)
        self._field[..., :length] = sheets.reshape(-1, 2, length)
        self._potentials.step(self._field[..., self._columns], self._stiffness)

    def rescale(self, factor: float) -> None:
        """See `Iterate`."""
        self._z -= self._q
        self._z *= factor
        self._z += self._q
        self._listed.multipliers[:] *= factor
        self._penalty = self._penalty / factor
        self._potentials.rescale(factor)

    def value(self) -> float:
        """See `Iterate`."""
        return self._value(self._sheets(self._field))

    def proven(self) -> tuple[float, State]:
        """See `Iterate`."""
        covering, unit, mesh = self._covering, self._covering.unit, self._covering.mesh
        sheets = self._space.matched(self._sheets(self._field))
        samples = covering.circle.sampled(sheets.astype(np.float32))
        ratio = screening.largest_ratio(samples, self._field, self._tables, self._view)
        ratio, value = mesh.comm.allreduce(ratio, MPI.MAX), self._value(sheets)
        if not (0 < ratio < np.inf and np.isfinite(value)):
            return 0.0, {}
        potentials = self._potentials.values[: mesh.owned] * (unit.cost_scale / unit.mass / ratio)
        return value / ratio, covering.share(sheets / ratio) | {"potentials": potentials}

    def close(self) -> None:
        """See `Iterate`."""
        self._space.close()

    def start(self) -> Start:
        """The present field and multipliers."""
        room = self._covering.mesh.comm.allreduce(self._listed.counts.max(initial=0), MPI.MAX)
        listed = self._listed.resized(room)
        listed.multipliers[:] *= self._penalty[:, None, None]
        return Start(self._q.copy(), listed, self._potentials.plan())

    def indicators(self) -> Floats:
        """Per cell, how much of the bound a finer mesh may gain: the sum for both parts."""
        mesh, areas = self._covering.mesh, self._covering.areas
        flux = self._z - self._q
        flux *= self._penalty[:, None, None]
        sheets = areas * self._space.gap_density(self._sheets(self._q), self._sheets(flux))
        fields = np.stack([self._q[..., self._columns].mT, flux[..., self._columns].mT], axis=1)
        tips = np.flatnonzero(np.isin(mesh.nodes, self._covering.hosts()))
        return sheets + _CALIBRATION * marking.indicate(mesh, areas, fields, tips)

    def _sheets(self, field: Singles) -> Singles:
        """A copy of the coefficients of φ."""
        length = self._columns.start
        return field[..., :length].copy().reshape(-1, 2, length // (2 * WIDTH), 2, WIDTH)

    def _value(self, sheets: Floats | Singles) -> float:
        circulation = np.vdot(self._space.load, sheets[self._space.rim])
        return float(self._covering.mesh.comm.allreduce(circulation)) + self._potentials.value()
