"""One P1 potential V_k per terminal, under the constraints V_j(x_i) ≤ V_i(x_j) of the plan.

Here i is a source and j a sink. The ADMM keeps copies of both sides of these inequalities, which
puts springs on the terminals' nodes. All sources' potentials share one Laplacian, and all sinks'.
"""

from mpi4py import MPI

import numpy as np
from scipy import sparse

from liftedfem.bounds.levels.laplacian import Laplacian
from liftedfem.bounds.sheets.covering import Covering
from liftedfem.model.arrays import Floats

_SPRINGS = 12.0
"""All springs together, over the mean diagonal entry of the Laplacian."""


class Potentials:
    """The potentials' part of the ADMM on one mesh. All is collective.

    Args:
        covering: The mesh and the problem.
        weights: The penalty Ω per cell.
        norms: Per terminal, the factor from ∇V to the field that the ADMM measures.
        plan: The first values and multipliers of the inequalities' sides (2, 2, sources, sinks).

    Attributes:
        values: V at the local nodes (N, n).
    """

    def __init__(self, covering: Covering, weights: Floats, norms: Floats, plan: Floats) -> None:
        mesh, self._masses, self._norms = covering.mesh, covering.unit.masses, norms
        self._comm, self._split = mesh.comm, int(np.count_nonzero(self._masses > 0))
        hats, count, split = mesh.gradients * covering.unit.length, len(norms), self._split
        entries = hats.transpose(0, 2, 1).ravel(), mesh.cells.repeat(2, axis=0).ravel()
        starts, shape = np.arange(0, 6 * len(hats) + 1, 3), (2 * len(hats), len(mesh.nodes))
        self._gradient = sparse.csr_array((*entries, starts), shape)
        self._divergence = (self._gradient.T @ sparse.diags_array(weights.repeat(2))).tocsr()
        # From values at the local nodes to those at the terminals whose nodes this rank owns.
        hosted = np.nonzero(covering.hosts()[:, None] == mesh.nodes[: mesh.owned])
        self._hosts = sparse.csr_array((np.ones(len(hosted[0])), hosted), (count, shape[1]))

        diagonal = (
            mesh.comm.allreduce(np.einsum("c,cid,cid", weights, hats, hats)) / mesh.node_count
        )
        springs = _SPRINGS * diagonal * np.abs(self._masses) / 2
        self._laplacians = [
            Laplacian(mesh, hats, weights, size, (springs * others @ self._hosts)[: mesh.owned])
            for size, others in ((split, self._masses < 0), (count - split, self._masses > 0))
        ]
        squares = norms**2
        self._penalties = np.array(
            [np.outer(springs[:split], squares[split:]), np.outer(squares[:split], springs[split:])]
        )
        self._sides, self._q, self._z = plan[0], plan[0], plan[0] + plan[1] / self._penalties
        self._stiffness, self._own = 1.0, np.zeros(count)
        self.values = np.zeros((shape[1], count))

    def step(self, field: Floats, stiffness: float) -> None:
        """Project the plan's copies, and replace the field (C, 2, n) by the next one."""
        self._z += self._sides - self._q
        # Both sides of an inequality have the same penalty, so they meet half way.
        excess = (self._z[0] - self._z[1]).clip(0) / 2
        self._q = self._z - [excess, -excess]
        pulls, split = self._penalties * (2 * self._q - self._z), self._split
        forces = np.diag(-self._masses / stiffness)
        forces[:split, split:], forces[split:, :split] = pulls[0], pulls[1].T

        values = self._divergence @ field.reshape(-1, len(forces)) / self._norms
        values += self._hosts.T @ (forces / self._norms**2)
        for laplacian, columns in zip(self._laplacians, np.hsplit(values, [split]), strict=True):
            laplacian.solve(columns)
        field[:] = (self._gradient @ (values * self._norms)).reshape(field.shape)
        at = self._hosts @ values
        self._comm.Allreduce(MPI.IN_PLACE, at)
        self.values, self._own = values, at.diagonal()
        self._sides = np.array([at[:split, split:], at[split:, :split].T])

    def rescale(self, factor: float) -> None:
        """Multiply the scaled multipliers."""
        self._z, self._stiffness = self._q + factor * (self._z - self._q), self._stiffness / factor

    def value(self) -> float:
        """Σ_j m_j [V_j(x_j) − max_i (V_j(x_i) − V_i(x_j))] − Σ_i m_i V_i(x_i)."""
        excesses = (self._sides[0] - self._sides[1]).max(axis=0)
        return float(self._masses[self._split :] @ excesses - self._masses @ self._own)

    def plan(self) -> Floats:
        """The present values and multipliers of the inequalities' sides."""
        return np.array([self._q, (self._z - self._q) * self._penalties * self._stiffness])
