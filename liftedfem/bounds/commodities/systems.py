"""The ADMM's linear system: one Dirichlet problem per wavelet, on the nodes of its disc."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from liftedfem.bounds.commodities.columns import EMPTY, Columns
from liftedfem.bounds.laplacian import assembled
from liftedfem.bounds.multigrid import Multigrid
from liftedfem.bounds.patch_laplacians import Laplacians
from liftedfem.bounds.ragged import Lists
from liftedfem.model.arrays import Floats
from liftedfem.runtime.lanes import zeros
from liftedfem.runtime.petsc import has_options

_MOST_FACTORISED = 30_000
"""Up to so many unknowns, exact solves cost little more than a cycle of multigrid."""


class System(Protocol):
    """What `Multigrid` and `Factorised` share."""

    right: Floats

    def solve(self, field: Floats) -> None:
        """Add the solution for `right` to the field, and clear `right`. Collective."""

    def destroy(self) -> None:
        """Free the operators."""


def system(space: Columns, springs: Floats, check: Callable[[], None]) -> System:
    """Multigrid, unless the system is small or the user has set options for its KSP. Collective.

    Args:
        space: The columns.
        springs: This rank's addition to the diagonal, per local node and layer. It is overwritten.
        check: As in `Multigrid`.
    """
    mesh, cells = space.mesh, space.cells
    held = cells.wavelets[: mesh.owned] == EMPTY
    unknowns = mesh.comm.allreduce(held.size - np.count_nonzero(held))
    if unknowns <= _MOST_FACTORISED or has_options("commodities"):
        return Factorised(space, springs)
    mesh.ghosts.collect(springs)
    springs = springs[: mesh.owned]
    springs[held] = np.inf
    matrix = assembled(mesh, cells.hats, cells.conductances)
    return Multigrid(mesh, matrix, springs, space.widths, check)


class Factorised:
    """The `Laplacians` of a PETSc KSP, seen in layers."""

    def __init__(self, space: Columns, springs: Floats) -> None:
        cells = space.cells
        self._free = np.flatnonzero(cells.wavelets != EMPTY)
        starts = np.searchsorted(self._free, np.arange(len(springs) + 1) * springs.shape[1])
        patches = Lists(starts, cells.wavelets.take(self._free)), len(space.layers)
        operator = space.mesh, cells.hats, cells.conductances
        self._laplacians = Laplacians("commodities", *operator, *patches, springs.take(self._free))
        self.right = zeros(*springs.shape, dtype=np.float32)

    def solve(self, field: Floats) -> None:
        """See `System`."""
        self._laplacians.right[:-1] = self.right.take(self._free)
        self.right.fill(0)
        field.reshape(-1)[self._free] += self._laplacians.solution()

    def destroy(self) -> None:
        """See `System`."""
        self._laplacians.destroy()
