"""The mesh with its cuts and the circle above it, on which sheets live."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftedfem.bounds.kind import gathered
from liftedfem.bounds.proof import Proof
from liftedfem.bounds.rounding import rounded
from liftedfem.bounds.sheets.circle import Circle, Singles
from liftedfem.bounds.sheets.cuts import inherited_shifts, nodes_at, tree_shifts
from liftedfem.mesh import Halo, Refinement, Triangulation, distribute
from liftedfem.mesh.ground import ground_mesh
from liftedfem.model.arrays import Floats, Ints, State
from liftedfem.model.flows import RelaxedFlow
from liftedfem.model.units import UnitProblem

_RAYS = 12
_STEP = 0.8
"""The distance between the first mesh's nodes, over that of evenly spread terminals."""
_PENALTY, _AREA_POWER = 0.47, 0.4
"""Ω on a cell as large as the network's edges, in their length over price, and how it falls."""


@dataclass(frozen=True, eq=False)
class Covering:
    """This rank's part of the lifted domain. All is collective.

    Attributes:
        unit, mesh, circle: The problem, the mesh below, and the values of s above each cell.
        shifts: The flow along each side (C, 3), at unit mass.
    """

    unit: UnitProblem
    mesh: Triangulation
    circle: Circle
    shifts: Floats

    @property
    def areas(self) -> Floats:
        """Per cell, at unit size."""
        return self.mesh.areas / self.unit.length**2

    def hosts(self) -> Ints:
        """Each terminal's global node."""
        return nodes_at(self.mesh, self.unit.problem.points)

    def penalties(self, proof: Proof) -> Floats:
        """The ADMM's Ω per cell, at the scales of the best network."""
        lengths = proof.incumbent.network.lengths
        length, price = lengths.mean(), proof.upper / lengths.sum()
        return _PENALTY * length / price * (self.areas / length**2) ** _AREA_POWER

    def refined(
        self, refinement: Refinement
    ) -> tuple["Covering", Callable[[NDArray[Any]], NDArray[Any]]]:
        """The same on a finer mesh, and the function that gives each cell its parent's row."""
        old, mesh = self.mesh, refinement.triangulation
        inherit = Halo(old.comm, len(old.cells), refinement.cell_parents).pull
        shifts = inherited_shifts(mesh, inherit(old.points[old.cells]), inherit(self.shifts))
        return replace(self, mesh=mesh, shifts=shifts), inherit

    def rounded(self, flux: Floats) -> RelaxedFlow:
        """A flux of mass on the cells (C, 2), as a start for the search."""
        return rounded(self.mesh, self.unit, flux, self.hosts(), self.unit.masses)

    def share(self, field: Floats) -> State:
        """This rank's share of the certificate with those coefficients, in the user's units."""
        unit, circle, once = self.unit, self.circle, slice(None if self.mesh.comm.rank == 0 else 0)
        return self.mesh.state() | {
            "fields": (circle.spectrum(field) * unit.price).transpose(0, 2, 1),
            "shifts": self.shifts * unit.mass,
            "period": np.array([circle.period * unit.mass])[once],
            "samples": np.array([circle.samples])[once],
        }

    def whole(self, share: State) -> dict[str, Any]:
        """The certificate's attributes, from the ranks' shares."""
        whole = gathered(self.mesh.comm, share)
        return whole | {key: whole[key].item() for key in ("period", "samples")}


def begun(proof: Proof, circle: Circle, state: State | None) -> tuple[Covering, Singles]:
    """The first covering and a field of zeros, or those of a `Covering.share`. Collective."""
    unit, comm = proof.unit, proof.control.comm
    if state is None:
        points, cells, _ = ground_mesh(unit, _RAYS, _STEP / np.sqrt(len(unit.points)))
        once = slice(None if comm.rank == 0 else 0)
        mesh = distribute(comm, points[once], cells[once])[0]
        shifts = tree_shifts(mesh, nodes_at(mesh, unit.problem.points), unit.masses)
        spectrum = np.zeros((len(mesh.cells), 2, 1), complex)
    else:
        mesh, _, stored = distribute(comm, state["points"], state["cells"])
        period, samples = (comm.bcast(state[key]).item() for key in ("period", "samples"))
        modes = state["fields"].shape[1] - 1
        circle = replace(circle, period=period / unit.mass, samples=samples, modes=modes)
        corners = Halo(comm, len(state["points"]), state["cells"]).pull(state["points"])
        shifts = stored.pull(state["shifts"]) / unit.mass
        shifts = inherited_shifts(mesh, stored.pull(corners), shifts)
        spectrum = stored.pull(state["fields"]).transpose(0, 2, 1) / unit.price
    return Covering(unit, mesh, circle, shifts), circle.coefficients(spectrum)
