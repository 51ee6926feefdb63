"""Each owned node with all its neighbours, and the plane matrices that couple them."""

from functools import cache
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from liftedfem.lifting.columns import ancestors, shifted
from liftedfem.lifting.datum import Datum
from liftedfem.mesh import Halo, Triangulation
from liftedfem.mesh.triangulation import linear_element
from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.runtime.forms import jit_options

_ROUNDING = 1e-9
"""An entry below this share of its row's sum is a zero with rounding error."""


@cache
def _forms() -> list[Any]:
    """∫ hat_i ∂_d hat_j for both directions d with j as the row, and then with i. For any mesh."""
    space = ufl.FunctionSpace(ufl.Mesh(linear_element(2)), linear_element())
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    options = {"scalar_type": np.float64}
    with jit_options() as jit:
        return [
            dolfinx.fem.compile_form(MPI.COMM_SELF, plain * derived.dx(d) * ufl.dx, options, jit)
            for plain, derived in ((trial, test), (test, trial))
            for d in range(2)
        ]


class Patches:
    """The rows of the plane matrices that this rank owns. Collective.

    Attributes:
        halo: From the owned nodes to these, followed by their other neighbours.
        offsets: Node j has the entries ``offsets[j]`` to ``offsets[j + 1]``.
        nodes, neighbours: Per entry, the node j, and the node i as numbered by the halo.
        couplings, transposed: Per entry, the vectors w_j ∫ hat_i ∇hat_j and w_i ∫ hat_j ∇hat_i,
            where w are the given weights of the owned nodes.
        shifts: Per entry, the shift with which j sees the column of i.
    """

    def __init__(self, triangulation: Triangulation, datum: Datum, weights: Floats) -> None:
        space, owned = triangulation.space, triangulation.owned
        forms = [
            dolfinx.fem.create_form(compiled, [space, space], triangulation.mesh, {}, {}, {})
            for compiled in _forms()
        ]
        parts, matrix = [], dolfinx.fem.create_matrix(forms[0])
        for form in forms:
            matrix.data[:] = 0
            dolfinx.fem.assemble_matrix(matrix, form)
            matrix.scatter_reverse()
            parts.append(matrix.data[: matrix.indptr[owned]].copy())
        nodes = np.concatenate([triangulation.nodes[:owned], matrix.index_map(1).ghosts])
        self.comm = triangulation.comm
        self.halo = Halo(self.comm, owned, nodes)
        rows = np.repeat(np.arange(owned), np.diff(matrix.indptr[: owned + 1]))
        neighbours = matrix.indices[: len(rows)]
        couplings = np.column_stack(parts)
        # The diagonal vanishes but for rounding, except on the boundary.
        norms = np.hypot(*parts[:2])
        keep = (rows != neighbours) | (norms > _ROUNDING * np.bincount(rows, norms, owned)[rows])
        self.nodes, self.neighbours = rows[keep], neighbours[keep].astype(np.int64)
        self.offsets: Ints = np.searchsorted(self.nodes, np.arange(owned + 1))
        self.couplings: Floats = couplings[keep, :2] * weights[self.nodes, None]
        neighbours_weights = self.halo.pull(weights)[self.neighbours, None]
        self.transposed: Floats = couplings[keep, 2:] * neighbours_weights
        points = self.halo.pull(triangulation.points[:owned])
        self.shifts = datum.shifts(points[self.nodes], points[self.neighbours])

    def reduce(self, values: Floats, combine: np.ufunc = np.add) -> Floats:
        """Combine one value per entry over each node's patch."""
        return combine.reduceat(values, self.offsets[:-1], axis=0)

    @property
    def entries(self) -> tuple[Ints, Ints, Floats]:
        """The patches as plain arrays, for the kernels of `overlaps`."""
        return self.offsets, self.neighbours, self.shifts

    def spread(self, levels: Floats, breaks: Bools, across_cuts: bool = True) -> Bools:
        """The breakpoints that a node or any of its neighbours has. Collective."""

        def unpacked(bits: np.ndarray) -> Bools:
            return np.unpackbits(bits, axis=1, count=len(levels)).view(bool)

        seen = self.halo.pull(np.packbits(breaks, axis=1))[self.neighbours]
        cut = np.flatnonzero(self.shifts)
        beyond = shifted(levels, unpacked(seen[cut]), self.shifts[cut])
        seen[cut] = np.packbits(beyond & across_cuts, axis=1)
        return breaks | unpacked(self.reduce(seen, np.bitwise_or).astype(np.uint8))

    def semi_regular(self, levels: Floats, breaks: Bools) -> Bools:
        """The fewest bisections that give ``breaks``, with neighbours at most one apart.

        Collective.
        """
        breaks = breaks | ancestors(breaks)
        while True:
            missing = self.spread(levels, ancestors(breaks), across_cuts=False) & ~breaks
            if not self.comm.allreduce(bool(missing.any()), MPI.LOR):
                return breaks
            breaks |= missing
