"""The commodity part of the joined bound: one P1 potential V_k per terminal, on the whole mesh."""

from mpi4py import MPI

import numpy as np
from scipy import sparse

from liftedfem.bounds.gain_table import GainTable
from liftedfem.bounds.laplacian import Laplacian
from liftedfem.bounds.plan import Plan
from liftedfem.bounds.sheets.covering import Covering
from liftedfem.model.arrays import Floats


class Potentials:
    """The potentials' Laplacians, and their gains under the plan. All is collective.

    The plan's penalty puts a spring on each source's potential at the sinks' nodes, and the other
    way round. So all sources' potentials share one Laplacian, and all sinks' another.

    Args:
        covering: The mesh and the problem.
        conductances: Ω per cell.
        plan: Who serves whom, which is changed in place.
        balance: The ADMM measures ∇V_k times the root of this times m_k.
        values: V at the local nodes (N, n), to start from.

    Attributes:
        norms: Those roots.
        values: The present V.
    """

    def __init__(
        self, covering: Covering, conductances: Floats, plan: Plan, balance: float, values: Floats
    ) -> None:
        mesh, masses = covering.mesh, covering.unit.masses
        self._comm, self._plan, self._sources = mesh.comm, plan, len(plan.sources)
        self.norms, self.values = np.sqrt(balance * np.abs(masses)), values
        hats = mesh.gradients * covering.unit.length
        entries = hats.transpose(0, 2, 1).ravel(), mesh.cells.repeat(2, axis=0).ravel()
        starts, shape = np.arange(0, 6 * len(hats) + 1, 3), (2 * len(hats), len(mesh.nodes))
        self._gradient = sparse.csr_array((*entries, starts), shape)
        self._divergence = (self._gradient.T @ sparse.diags_array(conductances.repeat(2))).tocsr()
        # From values at the local nodes to those at the terminals whose nodes this rank owns.
        hosted = mesh.hosted(covering.unit.problem.points)
        self._hosts = sparse.csr_array((np.ones(len(hosted[0])), hosted), (len(masses), shape[1]))

        springs = 2 * plan.step / balance * np.abs(masses)
        self._springs = springs[:, None] * (np.outer(masses, masses) < 0)
        sides = plan.sources, plan.sinks
        self._laplacians = [
            Laplacian("joined", mesh, hats, conductances, len(side), nodal[: mesh.owned])
            for side, nodal in zip(sides, self._springs.T[[0, -1]] @ self._hosts, strict=True)
        ]

    def step(self, field: Floats, penalty: float) -> None:
        """Move the plan, and replace the scaled gradients (C, 2, n) by the next ones."""
        at, sources = self._at_terminals(), self._sources
        carried = np.zeros((sources, len(at) - sources))
        givers, takers, masses = self._plan.advance(self._gains(at), penalty)
        carried[givers, takers] = masses
        # Row t and column k hold the derivative of the plan's cost by V_k(x_t).
        forces = np.block(
            [[-np.diag(carried.sum(axis=1)), -carried], [carried.T, np.diag(carried.sum(axis=0))]]
        )
        values = self._divergence @ field.reshape(-1, len(at)) / self.norms
        values += self._hosts.T @ (forces / (penalty * self.norms**2) + self._springs * at)
        for laplacian, columns in zip(self._laplacians, np.hsplit(values, [sources]), strict=True):
            laplacian.solve(columns)
        self.values = values
        field[:] = (self._gradient @ (values * self.norms)).reshape(field.shape)

    def value(self) -> float:
        """At most the cheapest plan's cost."""
        return self._plan.value(self._gains(self._at_terminals()))[0]

    def stored(self) -> tuple[float, Floats]:
        """The cheapest plan's cost, and V at the local nodes, with the rents as the owned V_i(x_i).

        Adding one function to all sources' potentials and taking it from all sinks' changes no
        load's sum and no gain.
        """
        at, sources = self._at_terminals(), self._sources
        value, rents = self._plan.value(self._gains(at), ratio=1.0)
        shifts = (rents - at.diagonal()[:sources]) @ self._hosts[:sources]
        return value, self.values + np.outer(shifts, np.where(np.arange(len(at)) < sources, 1, -1))

    def _at_terminals(self) -> Floats:
        """V_k(x_t) in row t and column k."""
        at = self._hosts @ self.values
        self._comm.Allreduce(MPI.IN_PLACE, at)
        return at

    def _gains(self, at: Floats) -> GainTable:
        i, j, own = slice(self._sources), slice(self._sources, None), at.diagonal()
        return GainTable.full(at[j, i].T - own[i, None] + own[j] - at[i, j])
