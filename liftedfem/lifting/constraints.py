"""The set of feasible Q, and the state of the projection onto it."""

from typing import NamedTuple

import numpy as np

from liftedfem.lifting import dykstra, values
from liftedfem.lifting.blocks import Blocks
from liftedfem.lifting.columns import Columns
from liftedfem.lifting.stencils import Stencil
from liftedfem.model.arrays import Floats
from liftedfem.runtime.lanes import WIDTH, zeros
from liftedfem.verify.ground.boxes import ranges

_PAIRS_PER_ROW = 12
"""The room in a block's list of active pairs."""


class Accuracy(NamedTuple):
    """When Dykstra's sweeps over a block end.

    Attributes:
        share: Once a sweep moves no node by more than this share of its whole step. With zero, the
            search for violated pairs is also repeated until it finds none.
        tolerance: Or once it moves none by more than this.
        sweeps: After this many in any case.
        pause: The most steps, per row of a block, that the search for violated pairs may skip.
    """

    share: float
    tolerance: float
    sweeps: int
    pause: float = 0.0


class Constraints:
    """|Q_b − Q_a| ≤ τ(s_b − s_a) for each pair of breakpoints in each column.

    Args:
        prices: τ between each two levels.
        blocks: The layout of Q.
        steps: Per column, the step of the ascent, in the precision of Q.
    """

    def __init__(self, prices: Floats, blocks: Blocks, steps: Floats) -> None:
        dtype, counts = steps.dtype, np.diff(blocks.starts)
        room = np.minimum(counts * (counts - 1) // 2, _PAIRS_PER_ROW * counts)
        begins = np.append(0, np.cumsum(room))
        # Pages that no list reaches are never touched, and so take no memory.
        self._active = (
            begins,
            np.zeros(len(counts), np.int64),
            np.empty((begins[-1], 2), np.uint32),
            np.empty(begins[-1], dtype),
            zeros(begins[-1], 2, WIDTH, dtype=dtype),
        )
        self._blocks, self._prices, self._steps = blocks, prices, steps[blocks.nodes]
        pauses = np.zeros((len(counts), 2), np.int64)
        # A smaller violation is the rounding error of Q.
        scales = 1 / (prices + 4 * np.finfo(dtype).eps) ** 2
        self._state = blocks.levels, prices, scales.astype(dtype), self._active, pauses
        self._scratch = zeros(len(prices), 2, WIDTH, dtype=dtype)
        self._column = zeros(len(prices), 2, WIDTH)

    def ascend(
        self,
        q: Floats,
        extra: Floats,
        accuracy: Accuracy,
        relaxation: float = 1.0,
        product: tuple[Stencil, Floats] | None = None,
    ) -> None:
        """Move Q towards the projection of Q + step·(Kμ + extra), where ``product`` is (K, μ)."""
        stencil, mu = product or self._no_product(q.dtype)
        state, plain = self._state, accuracy[:]
        dykstra.ascend(stencil, extra, self._steps, mu, state, relaxation, plain, self._scratch, q)

    def scale_steps(self, factor: float) -> None:
        """Multiply the steps, and the multipliers that are proportional to them."""
        begins, lengths, *_, multipliers = self._active
        self._steps *= factor
        multipliers[ranges(begins[:-1], begins[:-1] + lengths)[1]] *= factor

    def feasible(self, q: Floats) -> Floats:
        """A feasible point near Q, in double precision and with zero in the unused slots."""
        blocks, feasible = self._blocks, q.astype(float)
        values.make_feasible(blocks.starts, blocks.levels, self._prices, self._column, feasible)
        return feasible

    def support(self, gradient: Floats) -> Floats:
        """Per column, an upper bound on max Q·gradient, which is tight once Q stands still."""
        blocks, active = self._blocks, self._active
        flows, bounds = np.empty((active[1].max(initial=0), 2, WIDTH)), np.empty(blocks.nodes.shape)
        grid = blocks.starts, blocks.levels, self._prices
        values.support(*grid, active, self._steps, gradient, flows, self._column, bounds)
        return bounds.ravel()[blocks.places]

    def _no_product(self, dtype: np.dtype) -> tuple[Stencil, Floats]:
        starts, terms = self._blocks.starts, np.zeros((1, 2, WIDTH), dtype)
        none = np.zeros_like(starts)
        return (starts, none, none, np.empty((0, WIDTH), np.int32), terms), np.zeros(1, dtype)


def nearest_feasible(prices: Floats, columns: Columns, q: Floats, accuracy: Accuracy) -> Floats:
    """The projection of a field q, with one row per interval, in the metric of its sums Q."""
    count = len(columns)
    blocks = Blocks(columns, np.zeros(count, bool), np.zeros(count, np.int64))
    slots = blocks.slots_of(columns)
    sums = blocks.filled(slots, columns.integrated(q), np.float32)
    constraints = Constraints(prices, blocks, np.ones(count, np.float32))
    constraints.ascend(sums, sums[:0], accuracy)
    return columns.differences(constraints.feasible(sums)[slots])
