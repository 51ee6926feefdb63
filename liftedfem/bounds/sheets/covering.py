"""The lifted domain of the sheets bound: the mesh times a circle, glued with shifts along cuts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftedfem.bounds.proof import Proof
from liftedfem.bounds.sheets.circle import Circle, Singles
from liftedfem.bounds.sheets.cuts import inherited_shifts, tree_shifts
from liftedfem.mesh import Halo, Refinement, Triangulation, distribute, on_first
from liftedfem.mesh.ground import ground_mesh
from liftedfem.model.arrays import Floats, State
from liftedfem.model.units import UnitProblem

_RAYS = 12
_STEP = 0.8
"""The distance between the first mesh's nodes, over that of evenly spread terminals."""
_CONDUCTANCE, _AREA_POWER = 0.47, 0.4
"""Ω is this factor times ℓ/p · (area/ℓ²) to this power, for the best network's mean length ℓ of an
edge and its mean price p per length."""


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
        """The cells' areas, at unit size."""
        return self.mesh.areas / self.unit.length**2

    def conductances(self, proof: Proof) -> Floats:
        """The ADMM's Ω per cell, at the scales of the best network."""
        lengths = proof.incumbent.network.lengths
        length, price = lengths.mean(), proof.upper / lengths.sum()
        return _CONDUCTANCE * length / price * (self.areas / length**2) ** _AREA_POWER

    def refined(
        self, refinement: Refinement
    ) -> tuple["Covering", Callable[[NDArray[Any]], NDArray[Any]]]:
        """The covering of a finer mesh, and the function that gives each cell its parent's row."""
        old, mesh = self.mesh, refinement.triangulation
        inherit = Halo(old.comm, len(old.cells), refinement.cell_parents).pull
        shifts = inherited_shifts(mesh, inherit(old.points[old.cells]), inherit(self.shifts))
        return replace(self, mesh=mesh, shifts=shifts), inherit

    def share(self, field: Floats) -> State:
        """This rank's share of the certificate with those coefficients, in the user's units."""
        unit, circle, comm = self.unit, self.circle, self.mesh.comm
        return self.mesh.state() | {
            "fields": (circle.spectrum(field) * unit.price).transpose(0, 2, 1),
            "shifts": self.shifts * unit.mass,
            "period": on_first(comm, np.array([circle.period * unit.mass])),
            "samples": on_first(comm, np.array([circle.samples])),
        }


def first_covering(proof: Proof, circle: Circle, state: State | None) -> tuple[Covering, Singles]:
    """The first covering and a field of zeros, or those of a `Covering.share`. Collective."""
    unit, comm = proof.unit, proof.control.comm
    if state is None:
        points, cells, _ = ground_mesh(unit, _RAYS, _STEP / np.sqrt(len(unit.points)))
        mesh = distribute(comm, on_first(comm, points), on_first(comm, cells))[0]
        shifts = tree_shifts(mesh, mesh.nodes_at(unit.problem.points), unit.masses)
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
