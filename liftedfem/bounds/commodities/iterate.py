"""The commodities' potentials on one mesh, with their loads and their plan."""

from typing import NamedTuple, override

import numpy as np

from liftedfem.bounds.admm import Iterate
from liftedfem.bounds.commodities.columns import Cells, Lists
from liftedfem.bounds.commodities.gains import Gains
from liftedfem.bounds.commodities.groups import workspace
from liftedfem.bounds.commodities.laplacians import Laplacians
from liftedfem.bounds.commodities.loads import Loads, cell_fields, project
from liftedfem.bounds.commodities.repair import repaired
from liftedfem.bounds.commodities.screening import screened
from liftedfem.bounds.commodities.stored import stored_columns
from liftedfem.bounds.commodities.wavelets import Wavelets
from liftedfem.bounds.plan import Plan
from liftedfem.bounds.planar import gap_density
from liftedfem.mesh import Triangulation, on_first
from liftedfem.model.arrays import Floats, Ints, State
from liftedfem.model.units import UnitProblem
from liftedfem.runtime.lanes import WIDTH, zeros

_FIRST_STEPS = 10
"""So many steps from a cold start are each screened, since the field is far from feasible."""
_SECONDS_PER_ENTRY = 3e-8


class Discretisation(NamedTuple):
    """The columns on one mesh.

    Attributes:
        mesh, weights: The mesh, and the ground's weight per cell.
        nodes, cells: The columns.
        terminals, hosts: The places in the order of the terminals at owned nodes, and those nodes.
    """

    mesh: Triangulation
    weights: Floats
    nodes: Lists
    cells: Cells
    terminals: Ints
    hosts: Ints


class CommodityIterate(Iterate):
    """Maximises the cheapest plan's cost, subject to every load on every cell.

    Args:
        unit, basis, plan: The problem, its wavelets, and its plan, which is changed in place.
        grid: The columns.
        start: The coefficients at the owned nodes, and the loads with multipliers for penalty 1.
        floor: The ratio down to which cells are repaired.
    """

    def __init__(
        self,
        unit: UnitProblem,
        basis: Wavelets,
        plan: Plan,
        grid: Discretisation,
        start: tuple[Floats, Loads],
        floor: float,
    ) -> None:
        self._unit, self._basis, self._plan, (field, loads) = unit, basis, plan, start
        self._grid, self._floor = grid, floor
        comm, count = grid.mesh.comm, len(basis.parents)
        self.loads, self._screenings = loads, 0
        self._gains = Gains(comm, basis, grid.nodes, grid.terminals, grid.hosts)
        operator = grid.mesh, grid.cells.hats, grid.cells.conductances
        self.space = Laplacians(
            "commodities", *operator, grid.nodes, count, self._gains.springs(plan)
        )
        self.space.add(np.pad(field, (0, len(self.space.field) - len(field))))
        self._work = workspace(basis, unit)
        self._scratch = zeros(4, -(-count // WIDTH) * WIDTH, dtype=np.float32)
        self._masses = plan.masses(plan.density)
        self._eager = 0 if comm.allreduce(int(loads.starts[-1])) else _FIRST_STEPS
        entries = comm.allreduce(len(grid.cells.wavelets)) + plan.density.size
        self.step_seconds = _SECONDS_PER_ENTRY * entries
        self._flux: Floats = np.zeros((len(grid.weights), 2))

    @override
    def screen(self) -> None:
        self._screenings += 1
        cells, field = self._grid.cells, self.space.field
        self.loads = screened(cells, self.loads, field, self._work, self._scratch, self._screenings)

    @override
    def step(self) -> None:
        if self._eager:
            self._eager -= 1
            self.screen()
        field, right = self.space.field, self.space.right
        if not self._plan.fixed:
            self._masses = self._plan.advance(self._gains.of(field), self.penalty)
        right.fill(0)
        self._gains.add_derivative(self._masses / self.penalty, right)
        project(self._grid.cells, self.loads, field, self._scratch, right)
        self.space.solve()

    @override
    def scaled_multipliers(self) -> list[np.ndarray]:
        return [self.loads.rows[: self.loads.starts[-1], 1:]]

    @override
    def value(self) -> float:
        return self._plan.value(self._gains.of(self.space.field))[0]

    @override
    def proven(self) -> tuple[float, State]:
        unit, basis = self._unit, self._basis
        mesh, weights, nodes, cells, terminals, hosts = self._grid
        field, ratio = repaired(mesh, cells, self.space, self._work, self._floor)
        if not 0 < ratio < np.inf:
            return 0.0, {}
        value, rents = self._plan.value(self._gains.of(field), ratio)
        if not value > 0:
            return 0.0, {}
        owned = Lists(nodes.starts[: mesh.owned + 1], nodes.wavelets)
        is_source = terminals < len(rents)
        sources = terminals[is_source], hosts[is_source]
        sizes, breaks, values = stored_columns(basis, self._work, owned, field, sources, rents)
        return value / ratio, mesh.state() | {
            "order": on_first(mesh.comm, basis.order),
            "sizes": sizes,
            "breaks": breaks,
            "values": values * (unit.cost_scale / unit.mass / ratio),
            "flux": self._flux * (unit.mass / unit.length),
            "weights": weights,
        }

    def measure(self) -> tuple[Loads, Floats, Floats]:
        """The loads with multipliers for penalty 1, the flux of mass, and the indicators."""
        mesh, weights, nodes, cells, _, hosts = self._grid
        areas = mesh.areas / self._unit.length**2
        rows = self.loads.rows[: self.loads.starts[-1]].copy()
        rows[:, 1:] *= self.penalty
        loads = self.loads._replace(rows=rows)
        fields = cell_fields(cells, loads, self.space.field)
        cell = np.arange(len(areas)).repeat(np.diff(cells.starts))
        # A jump of the weight is no error: a gradient's part along a border does not jump with it.
        fields[:2] *= weights[cell]
        fields[2:] *= (cells.conductances / (areas * weights))[cell]
        self._flux = fields[2:, cells.starts[:-1]].T / self._basis.heights[:2].sum()
        tips = mesh.halo.pull(np.isin(np.arange(mesh.owned), hosts))
        tips = np.append(tips.repeat(np.diff(nodes.starts)), True)
        components = zip(fields[:2], fields[2:], strict=True)
        density = gap_density(cells.corners, areas[cell], tips, self.space.summed, components)
        return loads, self._flux, areas * np.abs(np.bincount(cell, density, len(areas)))

    @override
    def close(self) -> None:
        self.space.destroy()
