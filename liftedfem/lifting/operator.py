"""The weak gradient of the lifted field, as a distributed operator without a full matrix.

The iteration works on μ, the drop of v at each breakpoint, and on Q, the integral of φˣ up to each
breakpoint. Summation by parts in s turns the pairing ∫ φˣ·dD_x v into Q·(Kμ + f), where K applies
the plane matrix −∫ hat_i ∇hat_j to each level by itself. Q is measured in units of its node's
ground weight, so that the weights enter K and f, and the constraints are the same everywhere.
"""

from collections.abc import Callable

from mpi4py import MPI  # noqa: F401  (loads the MPI library that PETSc needs)

import numpy as np
from petsc4py import PETSc

from liftedfem.lifting import stencils
from liftedfem.lifting.blocks import Blocks
from liftedfem.lifting.columns import SAME_LEVEL
from liftedfem.lifting.fields import Fields
from liftedfem.lifting.limits import check_size
from liftedfem.lifting.space import Space
from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.runtime.lanes import WIDTH
from liftedfem.verify.ground.boxes import ranges


class Operator:
    """K and f on a space, for arrays that are laid out in `Blocks`. Collective.

    Entries within one rank and one sheet are applied from the plane matrix, by `stencils`. Those
    between ranks or across a cut are assembled. Their nodes fill the leading blocks, together with
    the boundary nodes, which carry f. The owner has to call `destroy`.

    Attributes:
        blocks: The layout.
        mu_slots, q_slots: The slots of the breakpoints of the columns for v and for φ.
        free: Which of ``mu_slots`` may hold mass.
        forward, backward: The stencils of K and of Kᵀ.
        interface: The assembled entries of K, between the slots of the leading blocks.
        boundary_term: f, with one row for each of those slots.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        patches, duals, owned = space.base.patches, space.dual_columns, len(space.columns)
        assembled = (patches.neighbours >= owned) | (patches.shifts != 0)
        leading = np.zeros(owned, bool)
        leading[patches.nodes[assembled]] = leading[space.base.boundary.nodes] = True
        degrees = np.bincount(patches.nodes[~assembled], minlength=owned)
        check_size(space.unknowns, "the lifted grid", space.comm, space.dual_unknowns)
        self.blocks = blocks = Blocks(duals, leading, degrees)
        self.q_slots = blocks.slots_of(duals)
        self.mu_slots = self.q_slots[space.columns.breaks[duals.breaks]]
        limits = space.free + np.arange(owned)[:, None]
        first, last = limits.repeat(space.columns.counts + 1, axis=0).T
        breakpoints = np.arange(len(self.mu_slots))
        self.free: Bools = (breakpoints >= first) & (breakpoints <= last)

        self.forward, self.backward = self._stencils(np.flatnonzero(~assembled), degrees)
        self.interface = self.assembled(np.flatnonzero(assembled), WIDTH * blocks.leading_rows)
        weights = space.base.node_weights.repeat(duals.counts + 1)[:, None]
        term = blocks.filled(self.q_slots, weights * space.base.boundary.term(duals), np.float64, 0)
        self.boundary_term = term[: WIDTH * blocks.leading_rows].copy()

    def laid_out(
        self, fields: Fields, dtype: type, others: float = np.nan
    ) -> tuple[Floats, Floats]:
        """μ and Q, with ``others`` in the slots that they do not use."""
        mu, q = fields.summed()
        return (
            self.blocks.filled(self.mu_slots[self.free], mu[self.free], dtype, others),
            self.blocks.filled(self.q_slots, q, dtype, others),
        )

    def fields(self, mu: Floats, q: Floats) -> Fields:
        """The inverse of `laid_out`."""
        columns, duals = self.space.columns, self.space.dual_columns
        drops = np.where(self.free, mu[self.mu_slots], 0).astype(float)
        v = (1 - columns.running_sums(drops[columns.bottoms])).clip(0, 1)
        weights = duals.spread(self.space.base.node_weights)[:, None]
        return Fields(self.space, v, weights * duals.differences(q[self.q_slots]))

    def gradient(self, mu: Floats) -> Floats:
        """Kμ, in double precision. Unused slots must hold zero."""
        gradient = np.zeros((self.blocks.size, 2))
        stencils.multiply(self.forward, mu, gradient.ravel())
        self._add_assembled(self.interface.multAdd, mu, gradient)
        return gradient

    def adjoint(self, q: Floats) -> Floats:
        """KᵀQ, in double precision. Unused slots must hold zero."""
        adjoint = np.zeros(self.blocks.size)
        stencils.multiply_transposed(self.backward, q.ravel(), adjoint)
        self._add_assembled(self.interface.multTransposeAdd, q, adjoint)
        return adjoint

    def destroy(self) -> None:
        """Free the PETSc matrix now, since the garbage collector cannot do so collectively."""
        self.interface.destroy()

    def _add_assembled(self, product: Callable[..., None], given: Floats, sums: Floats) -> None:
        """Add a product with `interface`, which reads and writes only the leading slots."""
        count, comm = len(self.boundary_term), self.space.comm
        x, y = (PETSc.Vec().createWithArray(a[:count].ravel(), comm=comm) for a in (given, sums))
        product(x, y, y)
        x.destroy()
        y.destroy()

    def _stencils(self, chosen: Ints, degrees: Ints) -> tuple[stencils.Stencil, stencils.Stencil]:
        """The stencils of K and Kᵀ, for the chosen entries of the plane matrix."""
        blocks, patches, duals = self.blocks, self.space.base.patches, self.space.dual_columns
        widest = degrees[blocks.nodes].max(axis=1, initial=0)
        entries = np.append(0, np.cumsum(widest))
        tables = np.append(0, np.cumsum(widest * np.diff(blocks.starts)))
        nodes, ranks = ranges(np.zeros_like(degrees), degrees)
        block, lane = np.divmod(blocks.places[nodes], WIDTH)
        entry = entries[block] + ranks
        neighbours = np.full((entries[-1], WIDTH), -1)
        neighbours[entry, lane] = patches.neighbours[chosen]
        table = np.full((tables[-1], WIDTH), blocks.size - 1, np.int32)
        firsts = duals.starts + np.arange(len(duals) + 1)
        stencils.tabulate(
            blocks.starts, entries, blocks.levels, neighbours, firsts, self.q_slots, table
        )

        def stencil(couplings: Floats) -> stencils.Stencil:
            terms = np.zeros((entries[-1] + 1, 2, WIDTH))
            terms[entry, :, lane] = -couplings[chosen]
            return blocks.starts, entries, tables, table, terms

        return stencil(patches.couplings), stencil(patches.transposed)

    def assembled(self, chosen: Ints, size: int) -> PETSc.Mat:
        """K for the chosen entries of the plane matrix, between the first ``size`` slots.

        Mass that a shift puts between two levels is shared by both.
        """
        space, patches, levels = self.space, self.space.base.patches, self.space.levels
        numbers = np.where(self.free, self.mu_slots + (space.comm.exscan(size) or 0), -1)
        around, intervals = space.around
        bottoms = space.columns.bottoms
        ends = intervals.pull(np.column_stack([numbers[bottoms], numbers[bottoms + 1]]))
        # A column's breakpoints are the lower ends of its intervals, and the upper end of the last.
        seen = patches.neighbours[chosen]
        which, place = ranges(np.zeros_like(seen), around.counts[seen] + 1)
        top = place == around.counts[seen][which]
        interval = around.starts[seen][which] + place - top
        columns, entry = ends[interval, 1 * top], chosen[which]
        level = np.where(top, around.upper[interval], around.lower[interval])
        heights = (levels[level] + patches.shifts[entry]).clip(levels[0], levels[-1])

        low = np.searchsorted(levels, heights + SAME_LEVEL) - 1
        high = np.searchsorted(levels, heights - SAME_LEVEL)
        share = (heights - levels[low]) / np.where(high > low, levels[high] - levels[low], np.inf)
        shares, targets = np.append(1 - share, share), np.append(low, high)
        used = (np.tile(columns, 2) >= 0) & (shares > 0)
        entry, columns = np.tile(entry, 2)[used], np.tile(columns, 2)[used]
        rows = 2 * self.blocks.slot(patches.nodes[entry], targets[used])[:, None] + [0, 1]
        matrix = PETSc.Mat().create(space.comm)
        matrix.setSizes(((2 * size, None), (size, None)))
        matrix.setType(PETSc.Mat.Type.AIJ)
        rows = rows.ravel() + (space.comm.exscan(2 * size) or 0)
        matrix.setPreallocationCOO(
            rows.astype(PETSc.IntType), columns.repeat(2).astype(PETSc.IntType)
        )
        matrix.setValuesCOO((-shares[used, None] * patches.couplings[entry]).ravel())
        return matrix
