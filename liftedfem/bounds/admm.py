"""The best potentials on one mesh, by ADMM on q = ∇Ψ."""

from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from liftedfem.bounds import potentials
from liftedfem.bounds.laplacian import Laplacian
from liftedfem.bounds.meshing import objective
from liftedfem.bounds.splits import Splits
from liftedfem.mesh import Triangulation
from liftedfem.model.arrays import Floats
from liftedfem.runtime.lanes import WIDTH, zeros

BATCH = 10
"""Iterations between two looks at all splits. In between, only the active ones are projected on."""

_MARGIN = 0.002


class Solver:
    """Maximises the bound over Ψ, subject to every split on every cell. All is collective.

    An iteration is q = Π(z), then (∇ᵀΩ∇) Ψ = c + ∇ᵀΩ(2q − z), then z += ∇Ψ − q.

    Args:
        mesh: The mesh.
        splits: The constraints.
        start: The `fields` to start from.
        careful: Whether to take shorter steps and better projections.

    Attributes:
        areas: The cells' areas, at unit size.
    """

    def __init__(self, mesh: Triangulation, splits: Splits, start: Floats, careful: bool) -> None:
        self.mesh, self.splits = mesh, splits
        length = splits.terminals.unit.length
        self.areas = mesh.areas / length**2
        hats = mesh.gradients * length
        # The first term is measured to converge best. The second keeps the stiffness of tiny and
        # of flat cells within what a Cholesky factorisation can carry.
        self._omega = np.minimum(2 * self.areas**0.3, 1e8 / (hats**2).sum(axis=(1, 2)))
        self._laplacian = Laplacian(mesh, hats, self._omega, splits.count)
        self._loaded, self._load = objective(mesh, splits)
        self._blocks = _in_blocks(mesh.cells.astype(np.uint32)), _in_blocks(hats)
        self._weights = _in_blocks(self._omega)
        self._rows, self._limits = splits.rows(splits.slack), splits.rows(0)
        self._relaxation, self._sweeps = (1.0, 4) if careful else (1.25, 1)

        blocks, width = len(self._weights), -(-splits.count // WIDTH) * WIDTH
        self._psi, self._right = (zeros(len(mesh.nodes), width) for _ in range(2))
        self._scratch = zeros(3, max(width, 2 * WIDTH), WIDTH)
        self._active = np.zeros(blocks + 1, np.int64), np.zeros(0, np.uint32), zeros(0, 2, WIDTH)
        self._stiffness = 1.0
        self._q, self._z = (zeros(blocks, splits.count, 2, WIDTH) for _ in range(2))
        np.moveaxis(self._q, -1, 1)[:] = _in_blocks(start[:, 0])
        np.moveaxis(self._z, -1, 1)[:] = _in_blocks(start[:, 1])
        self._z *= _in_blocks(self.areas / self._omega)[:, None, None]
        self._z += self._q
        # The projection has to find its multipliers before z moves.
        self._q[:] = self._z
        for _ in range(4):
            self._screen()
            self._step(0.0, 4)

    def iterate(self, stiffness: float) -> None:
        """Do one batch, with Ω times that factor. A stiff Ω trades progress for feasibility."""
        if stiffness != self._stiffness:
            factor, self._stiffness = self._stiffness / stiffness, stiffness
            self._z -= self._q
            self._z *= factor
            self._z += self._q
            self._active[2][:] *= factor
        self._screen()
        for _ in range(BATCH):
            self._step(self._relaxation, self._sweeps)

    def value(self) -> float:
        """What Ψ would prove if it met all constraints."""
        share = np.vdot(self._load, self._psi[self._loaded, : self.splits.count])
        return float(self.mesh.comm.allreduce(share))

    def ratio(self) -> float:
        """The largest ratio of a split's gradient to its limit."""
        squares = potentials.ratios(self._blocks, self._limits, self._psi, self._scratch)
        largest = np.nan_to_num(squares.max(initial=0), nan=np.inf, posinf=np.inf)
        return float(self.mesh.comm.allreduce(float(largest), MPI.MAX) ** 0.5)

    def psi(self) -> Floats:
        """Ψ at the owned nodes."""
        return self._psi[: self.mesh.owned, : self.splits.count]

    def fields(self) -> Floats:
        """Per cell, q and its multiplier per area, which is a flux of mass (C, 2, P, 2)."""
        fields = np.empty((len(self._q), WIDTH, 2, self.splits.count, 2))
        fields[:, :, 0] = np.moveaxis(self._q, -1, 1)
        fields[:, :, 1] = np.moveaxis(self._z, -1, 1)
        fields = fields.reshape(-1, *fields.shape[2:])[: len(self.areas)]
        fields[:, 1] -= fields[:, 0]
        fields[:, 1] *= (self._stiffness * self._omega / self.areas)[:, None, None]
        return fields

    def _step(self, relaxation: float, sweeps: int) -> None:
        right = self._right
        right.fill(0)
        right[self._loaded, : self.splits.count] = self._load / self._stiffness
        potentials.step(
            self._blocks,
            self._weights,
            self._rows,
            self._active,
            self._psi,
            self._z,
            self._q,
            relaxation,
            sweeps,
            self._scratch,
            right,
        )
        self._laplacian.solve(right)
        self._psi, self._right = right, self._psi

    def _screen(self) -> None:
        room = len(self._active[1]) * 5 // 4 + len(self._weights)
        while True:
            lists = np.zeros_like(self._active[0]), np.empty(room, np.uint32), zeros(room, 2, WIDTH)
            total = potentials.screen(
                self._rows, self._active, self._q, _MARGIN, self._scratch, lists
            )
            if total <= room:
                self._active = lists[0], lists[1][:total], lists[2][:total]
                return
            room = total


def _in_blocks(values: NDArray[Any]) -> NDArray[Any]:
    """Values per cell as (B, 8, …). Cells of zeros fill the last block."""
    blocks = np.zeros((-(-len(values) // WIDTH), WIDTH, *values.shape[1:]), values.dtype)
    blocks.reshape(-1, *values.shape[1:])[: len(values)] = values
    return blocks
