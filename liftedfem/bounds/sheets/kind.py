"""The sheets bound as a kind: its mesh, its circle, and how both grow from round to round."""

from dataclasses import replace

import numpy as np

from liftedfem.bounds.certificate import Certificate, SheetsCertificate, WholeSheetsCertificate
from liftedfem.bounds.kind import Kind, Schedule
from liftedfem.bounds.proof import Proof
from liftedfem.bounds.rounding import rounded
from liftedfem.bounds.sheets.cuts import inherited_shifts, nodes_at, tree_shifts
from liftedfem.bounds.sheets.iterate import SheetsIterate, Start
from liftedfem.bounds.sheets.pairs import Active, no_pairs
from liftedfem.bounds.sheets.resolution import MOST_MODES, first_circle, unresolved
from liftedfem.mesh import Halo, Refinement, distribute
from liftedfem.mesh.ground import ground_mesh
from liftedfem.model.arrays import Floats, State
from liftedfem.model.flows import RelaxedFlow

_RAYS = 12
_STEP = 0.8
"""The distance between the first mesh's nodes, over that of evenly spread terminals."""
_PENALTY, _AREA_POWER = 0.47, 0.4
"""Ω on a cell as large as the network's edges, in their length over price, and how it falls."""
_CALIBRATION = 0.02
"""The measured ratio of what refining gains to the product of the jumps."""
_UNEXPLAINED = 3.0
"""A gap this many times the indicators' sum hints at a flow that is too thin for the modes."""
_WORTH_DOUBLING = 0.05
"""The share of what is missing that twice the modes have to promise."""
_BYTES_PER_MODE, _BYTES_PER_RANK = 450, 3000


class Sheets(Kind[SheetsIterate]):
    """A vector per cell and per Fourier mode of the lifted variable.

    Attributes:
        circle: The present modes and samples.
    """

    name = "sheets"
    schedule = Schedule(
        cold=((0.3, 4),),
        warm=((0.5, 4), (1.0, 5), (3.0, 3)),
        stiff=((15.0, 2), (100.0, 2), (1e3, 2), (1e4, 2)),
    )

    def __init__(self, proof: Proof) -> None:
        self._proof, self._unit, self._comm = proof, proof.unit, proof.control.comm
        self.circle = first_circle(proof.unit, proof.incumbent.network, proof.gap * proof.upper)
        self._before_doubling: float | None = None
        self._last_gain = np.inf

    def begin(self, state: State | None) -> None:
        """See `Kind`."""
        unit, comm = self._unit, self._comm
        if state is None:
            points, cells, _ = ground_mesh(unit, _RAYS, _STEP / np.sqrt(len(unit.points)))
            once = slice(None if comm.rank == 0 else 0)
            self.mesh = mesh = distribute(comm, points[once], cells[once])[0]
            self._shifts = tree_shifts(mesh, nodes_at(mesh, unit.problem.points), unit.masses)
            spectrum = np.zeros((len(mesh.cells), 2, 1), complex)
        else:
            self.mesh, _, stored = distribute(comm, state["points"], state["cells"])
            period, samples = (comm.bcast(state[key])[0] for key in ("period", "samples"))
            sizes = {"samples": int(samples), "modes": state["fields"].shape[1] - 1}
            self.circle = replace(self.circle, period=period / unit.mass, **sizes)
            corners = Halo(comm, len(state["points"]), state["cells"]).pull(state["points"])
            shifts = stored.pull(state["shifts"]) / unit.mass
            self._shifts = inherited_shifts(self.mesh, stored.pull(corners), shifts)
            spectrum = stored.pull(state["fields"]).transpose(0, 2, 1) / unit.price
        self._start = Start(self.circle.coefficients(spectrum), no_pairs(len(spectrum)))

    def iterate(self) -> SheetsIterate:
        """See `Kind`."""
        lengths = self._proof.incumbent.network.lengths
        length, price = lengths.mean(), self._proof.upper / lengths.sum()
        sizes = self.mesh.areas / (length * self._unit.length) ** 2
        weights = _PENALTY * length / price * sizes**_AREA_POWER
        return SheetsIterate(self.mesh, self._unit, self.circle, self._shifts, weights, self._start)

    def remember(self, iterate: SheetsIterate) -> None:
        """See `Kind`."""
        self._start, self._scores = iterate.start(), _CALIBRATION * iterate.indicators()
        self._value, self._damping_loss = iterate.value(), iterate.damping_loss()

    def indicators(self) -> Floats:
        """See `Kind`."""
        return self._scores

    def enrich(self, missing: float) -> bool:
        """Double the modes, if that promises more than a finer mesh or further steps do."""
        old, bound = self.circle, self._proof.goal - missing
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
        self.circle = old.doubled()
        field, active = self._start
        field = self.circle.coefficients(old.spectrum(field))
        self._start = Start(field, active._replace(ends=2 * active.ends))
        return True

    def transfer(self, refinement: Refinement) -> None:
        """See `Kind`."""
        old, (field, active) = self.mesh, self._start
        inherit = Halo(self._comm, len(old.cells), refinement.cell_parents).pull
        self.mesh = refinement.triangulation
        corners = inherit(old.points[old.cells])
        self._shifts = inherited_shifts(self.mesh, corners, inherit(self._shifts))
        self._start = Start(inherit(field), Active(*map(inherit, active)))

    def bytes_per_cell(self) -> float:
        """See `Kind`."""
        return _BYTES_PER_MODE * self.circle.modes + _BYTES_PER_RANK * self._comm.size

    def flow(self) -> RelaxedFlow:
        """See `Kind`. A multiplier is a piece of network that carries its pair's distance."""
        unit, circle, (_, ends, multipliers) = self._unit, self.circle, self._start.active
        half = circle.samples // 2
        masses = ((ends[..., 1] - ends[..., 0] + half) % circle.samples - half) * circle.spacing
        flux = np.einsum("cp,cpd->cd", masses, multipliers)
        return rounded(self.mesh, unit, flux, nodes_at(self.mesh, unit.problem.points), unit.masses)

    def certificate(self, share: State) -> Certificate:
        """See `Kind`."""
        whole = {key: np.concatenate(self._comm.allgather(rows)) for key, rows in share.items()}
        form = WholeSheetsCertificate if self.circle.whole else SheetsCertificate
        (period,), (samples,) = whole.pop("period"), whole.pop("samples")
        return form(period=float(period), samples=int(samples), **whole)
