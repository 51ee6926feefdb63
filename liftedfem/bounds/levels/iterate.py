"""The potentials of the levels bound on one mesh, with their multipliers."""

from typing import Any, override

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from liftedfem.bounds.admm import Iterate
from liftedfem.bounds.laplacian import Laplacian
from liftedfem.bounds.levels import projection
from liftedfem.bounds.levels.meshing import objective
from liftedfem.bounds.levels.splits import Splits
from liftedfem.mesh import Triangulation, on_first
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
        length = splits.outline.unit.length
        self.areas = mesh.areas / length**2
        hats = mesh.gradients * length
        # The first term is measured to converge best. The second keeps the entries of tiny and of
        # flat cells within what a Cholesky factorisation can carry.
        self._omega = np.minimum(2 * self.areas**0.3, 1e8 / (hats**2).sum(axis=(1, 2)))
        self._laplacian = Laplacian("levels", mesh, hats, self._omega, splits.count)
        self._nodes, self._objective = objective(mesh, splits)
        self._blocks = _in_blocks(mesh.cells.astype(np.uint32)), _in_blocks(hats)
        self._conductances = _in_blocks(self._omega)
        self._rows, self._limits = splits.rows(splits.slack), splits.rows(0)
        self._relaxation, self._sweeps = (1.0, 4) if careful else (1.25, 1)

        blocks, width = len(self._conductances), -(-splits.count // WIDTH) * WIDTH
        self._psi, self._right = (zeros(len(mesh.nodes), width) for _ in range(2))
        self._scratch = zeros(3, max(width, 2 * WIDTH), WIDTH)
        self._active = np.zeros(blocks + 1, np.int64), np.zeros(0, np.uint32), zeros(0, 2, WIDTH)
        self._q, self._u = (zeros(blocks, splits.count, 2, WIDTH) for _ in range(2))
        # The projection has to find its multipliers before z = q + u moves.
        np.moveaxis(self._q, -1, 1)[:] = _in_blocks(start[:, 0])
        np.moveaxis(self._u, -1, 1)[:] = _in_blocks(start[:, 1])
        self._q += self._u * _in_blocks(self.areas / self._omega)[:, None, None]
        self._u.fill(0)
        for _ in range(4):
            self.screen()
            self._step(0.0, 4)

    @override
    def scaled_multipliers(self) -> list[np.ndarray]:
        return [self._u, self._active[2]]

    @override
    def step(self) -> None:
        self._step(self._relaxation, self._sweeps)

    @override
    def value(self) -> float:
        share = np.vdot(self._objective, self._psi[self._nodes, : self.splits.count])
        return float(self.mesh.comm.allreduce(share))

    def ratio(self) -> float:
        """The largest ratio of a split's gradient to its limit."""
        squares = np.zeros_like(self._conductances)
        projection.ratios(self._blocks, self._limits, self._psi, self._scratch, squares)
        largest = np.nan_to_num(squares.max(initial=0), nan=np.inf, posinf=np.inf)
        return float(self.mesh.comm.allreduce(float(largest), MPI.MAX) ** 0.5)

    @override
    def proven(self) -> tuple[float, State]:
        mesh, splits, ratio = self.mesh, self.splits, self.ratio()
        if not 0 < ratio < np.inf:
            return 0.0, {}
        stored = splits.stored.T * (splits.outline.unit.cost_scale / ratio)
        share = mesh.state() | {"potentials": self._psi[: mesh.owned, : splits.count] @ stored}
        if (anchors := splits.outline.anchors) is not None:
            share["anchors"] = on_first(mesh.comm, anchors)
        return self.value() / ratio, share

    def fields(self) -> Floats:
        """Per cell, q and its multiplier per area, which is a flux of mass (C, 2, P, 2)."""
        fields = np.empty((len(self._q), WIDTH, 2, self.splits.count, 2))
        fields[:, :, 0] = np.moveaxis(self._q, -1, 1)
        fields[:, :, 1] = np.moveaxis(self._u, -1, 1)
        fields = fields.reshape(-1, *fields.shape[2:])[: len(self.areas)]
        fields[:, 1] *= (self.penalty * self._omega / self.areas)[:, None, None]
        return fields

    def _step(self, relaxation: float, sweeps: int) -> None:
        right = self._right
        right.fill(0)
        right[self._nodes, : self.splits.count] = self._objective / self.penalty
        constraints = self._blocks, self._conductances, self._rows, self._active
        fields = self._psi, self._u, self._q
        projection.step(*constraints, *fields, relaxation, sweeps, self._scratch, right)
        self._laplacian.solve(right)
        self._psi, self._right = right, self._psi

    @override
    def screen(self) -> None:
        room = len(self._active[1]) * 5 // 4 + len(self._conductances)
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
