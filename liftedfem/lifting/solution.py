"""A lifted solution as users see it, in their own units."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from liftedfem.lifting import derived, storage
from liftedfem.lifting.fields import Fields
from liftedfem.lifting.handle import Handle
from liftedfem.mesh.functions import cell_function, moved, node_function
from liftedfem.mesh.triangulation import linear_element
from liftedfem.model.arrays import Bools, Floats, Ints, State
from liftedfem.model.errors import InputError
from liftedfem.model.problem import Problem
from liftedfem.model.units import UnitProblem
from liftedfem.runtime.wedges import for_installed_vtk

_FIGURES = ("energy", "discrete_gap", "cell_size", "binary_fraction", "rounded_cost", "iterations")


@dataclass(frozen=True, eq=False)
class LiftedSolution:
    """The fields v and φ on a distributed prism grid. All methods are collective.

    The figures are NaN on a grid that has not been solved yet.

    Attributes:
        energy: The discrete dual value. It approximates the optimal cost, and is no bound.
        discrete_gap: The relative distance between the discrete primal and dual values.
        cell_size: The largest √(2·area) along the network, over the terminals' extent.
        binary_fraction: The share of the domain's area where v is within 0.1 of 0 or 1 in every
            layer, or crosses over within a cell. The rest holds a mixture of networks.
        rounded_cost: The cost of the network read from v, once `liftedfem.solve` has read it.
        iterations: On this grid and all grids before it.
    """

    _handle: Handle = field(repr=False)
    energy: float = math.nan
    discrete_gap: float = math.nan
    cell_size: float = math.nan
    binary_fraction: float = math.nan
    rounded_cost: float = math.nan
    iterations: int = 0

    @property
    def _unit(self) -> UnitProblem:
        return self._handle.unit

    @property
    def _fields(self) -> Fields:
        return self._handle.fields

    @property
    def unknowns(self) -> int:
        """The dimension of the space for v."""
        return self._handle.unknowns

    @property
    def levels(self) -> Floats:
        """The masses between which the layers lie."""
        return self._handle.levels * self._unit.mass

    @property
    def notes(self) -> list[str]:
        """Says so if the grid cannot represent the masses, and so stands for another problem."""
        if not (missing := self._handle.missing_levels):
            return []
        return [
            f"The lifted grid cannot represent the masses: {missing} of their sums lie between its "
            "levels, so they are smeared over a layer and the energy is too low. lifting.refine "
            "and lifting.adapt add those levels."
        ]

    @cached_property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The base triangulation. Collective on first use."""
        self._handle.pinned = True
        return moved(self._fields.space.base.triangulation, self._unit.to_user)

    def image(self) -> dolfinx.fem.Function:
        """The P1 image u = ∫ v ds, which jumps across each edge of the network by its mass."""
        return self._on_nodes(derived.image(self._fields) * self._unit.mass, "u")

    def flux(self) -> dolfinx.fem.Function:
        """The mass flux, constant on each cell: the gradient of u, turned by a right angle."""
        flux = derived.flux(self._fields) * (self._unit.mass / self._unit.length)
        return cell_function(self.mesh, flux, "flux")

    def boundary_flux(self) -> tuple[Floats, Floats]:
        """The rest of the flux, which runs along the boundary, where u jumps to its data.

        Returns:
            This rank's pieces (k, 2, 2) of the boundary, and the mass that runs counter-clockwise
            along each.
        """
        ends, masses = derived.boundary_flux(self._fields)
        return self._unit.to_user(ends), masses * self._unit.mass

    def v(self, layer: int) -> dolfinx.fem.Function:
        """The P1 function v between ``levels[layer]`` and ``levels[layer + 1]``."""
        intervals = self._fields.space.columns.holding(self._layer(layer))
        return self._on_nodes(self._fields.v[intervals], f"v_{layer}")

    def phi(self, layer: int) -> dolfinx.fem.Function:
        """The P1 field φ in that layer, with the components x, y and s."""
        unit = self._unit
        scales = unit.price * np.array([1 / unit.mass, 1 / unit.mass, 1 / unit.length])
        phi = derived.phi(self._fields, self._layer(layer))
        return self._on_nodes(phi * scales, f"phi_{layer}")

    def wedges(self) -> tuple[Floats, Ints, dict[str, Floats]]:
        """This rank's prisms, for pyvista and ParaView.

        Returns:
            The points (x, y, s), six of them for each prism in the installed VTK's order, and at
            the points the means ``v`` and ``phi`` (x and y) of the layers above and below.
        """
        points, prisms, values = derived.wedges(self._fields)
        unit = self._unit
        points = np.column_stack([unit.to_user(points[:, :2]), points[:, 2] * unit.mass])
        data = {"v": values[:, 0], "phi": values[:, 1:] * (unit.price / unit.mass)}
        return points, for_installed_vtk(prisms), data

    def breakpoints(self) -> tuple[Bools, Bools]:
        """For v and for φ: whether each level is a breakpoint at each owned dof of ``v(0)``."""
        space = self._fields.space
        return space.columns.breaks.copy(), space.dual_columns.breaks.copy()

    def grid_size(self) -> tuple[int, int]:
        """The numbers of prisms and of nodes on all ranks, hanging and top nodes included."""
        return derived.grid_size(self._fields.space)

    def summary(self) -> dict[str, Any]:
        """The figures, as in result.json."""
        return {"unknowns": self.unknowns} | {name: getattr(self, name) for name in _FIGURES}

    def state(self) -> State:
        """This rank's share of what `from_state` needs."""
        figures = [self._handle.local, *(getattr(self, name) for name in _FIGURES)]
        return storage.pack(self._fields, np.array(figures, dtype=float))

    @classmethod
    def from_state(
        cls, problem: Problem, state: State, comm: MPI.Intracomm | None
    ) -> "LiftedSolution":
        """Restore a solution from shares that any number of ranks may have made."""
        fields, figures = storage.unpack(UnitProblem(problem), state, comm or MPI.COMM_SELF)
        local, *numbers = figures.tolist()
        handle, named = Handle(fields, bool(local)), dict(zip(_FIGURES, numbers, strict=True))
        handle.retire()
        return cls(handle, **named | {"iterations": int(named["iterations"])})

    @cached_property
    def _spaces(self) -> dict[tuple[int, ...], dolfinx.fem.FunctionSpace]:
        """The P1 spaces on `mesh` that all Functions share, by the shape of their values."""
        shapes = (), (3,)
        return {
            each: dolfinx.fem.functionspace(self.mesh, linear_element(*each)) for each in shapes
        }

    def _on_nodes(self, values: Floats, name: str) -> dolfinx.fem.Function:
        space = self._spaces[values.shape[1:]]
        return node_function(self._fields.space.base.triangulation, space, values, name)

    def _layer(self, layer: int) -> int:
        count = len(self.levels) - 1
        if not isinstance(layer, int | np.integer) or not 0 <= layer < count:
            raise InputError(f"the layer must be an integer from 0 to {count - 1}, not {layer!r}")
        return int(layer)


def handle_of(solution: object) -> Handle:
    """What a solution holds, or an `InputError` for anything else."""
    if not isinstance(solution, LiftedSolution):
        raise InputError(f"expected a lifted solution, as from lifting.start, not {solution!r:.60}")
    return solution._handle
