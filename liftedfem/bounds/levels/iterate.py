"""The potentials of the levels bound on one mesh, with their multipliers."""

from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from liftedfem.bounds.kind import Iterate
from liftedfem.bounds.levels import projection
from liftedfem.bounds.levels.laplacian import Laplacian
from liftedfem.bounds.levels.meshing import objective
from liftedfem.bounds.levels.splits import Splits
from liftedfem.mesh import Triangulation
from liftedfem.model.arrays import Floats, State
from liftedfem.runtime.lanes import WIDTH, zeros

_MARGIN = 0.002
"""A split is listed once it comes within this share of its limit."""


class LevelsIterate(Iterate):
    """Maximises the bound over Ψ, subject to every split on every cell. All is collective.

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
        self.step_seconds = (
            1e-9 * mesh.cell_count * (20 + 8 * splits.count + len(splits.prices) / 6)
        )
        length = splits.sites.unit.length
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
            self.screen()
            self._project(0.0, 4)
            self.solve()

    def rescale(self, factor: float) -> None:
        """See `Iterate`."""
        self._stiffness /= factor
        self._z -= self._q
        self._z *= factor
        self._z += self._q
        self._active[2][:] *= factor

    def project(self, stiffness: float) -> None:
        """See `Iterate`."""
        self._project(self._relaxation, self._sweeps)

    def solve(self) -> None:
        """See `Iterate`."""
        self._laplacian.solve(self._right)
        self._psi, self._right = self._right, self._psi

    def value(self) -> float:
        """What Ψ would prove if it met all constraints."""
        share = np.vdot(self._load, self._psi[self._loaded, : self.splits.count])
        return float(self.mesh.comm.allreduce(share))

    def ratio(self) -> float:
        """The largest ratio of a split's gradient to its limit."""
        squares = np.zeros_like(self._weights)
        projection.ratios(self._blocks, self._limits, self._psi, self._scratch, squares)
        largest = np.nan_to_num(squares.max(initial=0), nan=np.inf, posinf=np.inf)
        return float(self.mesh.comm.allreduce(float(largest), MPI.MAX) ** 0.5)

    def proven(self) -> tuple[float, State]:
        """See `Iterate`."""
        mesh, splits, ratio = self.mesh, self.splits, self.ratio()
        if not 0 < ratio < np.inf:
            return 0.0, {}
        stored = splits.stored.T * (splits.sites.unit.cost_scale / ratio)
        share = mesh.state() | {"potentials": self._psi[: mesh.owned, : splits.count] @ stored}
        if (anchors := splits.sites.anchors) is not None:
            share["anchors"] = anchors[: None if mesh.comm.rank == 0 else 0]
        return self.value() / ratio, share

    def fields(self) -> Floats:
        """Per cell, q and its multiplier per area, which is a flux of mass (C, 2, P, 2)."""
        fields = np.empty((len(self._q), WIDTH, 2, self.splits.count, 2))
        fields[:, :, 0] = np.moveaxis(self._q, -1, 1)
        fields[:, :, 1] = np.moveaxis(self._z, -1, 1)
        fields = fields.reshape(-1, *fields.shape[2:])[: len(self.areas)]
        fields[:, 1] -= fields[:, 0]
        fields[:, 1] *= (self._stiffness * self._omega / self.areas)[:, None, None]
        return fields

    def _project(self, relaxation: float, sweeps: int) -> None:
        right = self._right
        right.fill(0)
        right[self._loaded, : self.splits.count] = self._load / self._stiffness
        projection.step(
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

    def screen(self) -> None:
        """See `Iterate`."""
        room = len(self._active[1]) * 5 // 4 + len(self._weights)
        while True:
            lists = np.zeros_like(self._active[0]), np.empty(room, np.uint32), zeros(room, 2, WIDTH)
            total = projection.screen(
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
