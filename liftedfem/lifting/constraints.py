"""The set of feasible q on a set of columns, and the state of the projection onto it."""

import numpy as np

from liftedfem.lifting import dykstra
from liftedfem.lifting.boundary import ranges
from liftedfem.lifting.columns import Columns
from liftedfem.model.arrays import Floats
from liftedfem.runtime.lanes import WIDTH

_SLOTS = 6
"""The room in a block's list of runs, per interval."""


class Constraints:
    """|Σ_{b∈I} q_b| ≤ τ(|I|) for every run I of intervals in every column.

    Args:
        prices: τ between each two levels.
        columns: The partitions.
        steps: Per column, the step of the ascent, which an interval b multiplies by τ(|b|).
    """

    def __init__(self, prices: Floats, columns: Columns, steps: Floats) -> None:
        bits = np.packbits(columns.breaks, axis=1)
        order = np.lexsort(bits.T)
        heads = np.flatnonzero(np.diff(bits[order], axis=0, prepend=~bits[order[:1]]).any(axis=1))
        members = np.diff(heads, append=len(order))
        kinds, place = ranges(np.zeros_like(heads), -(-members // WIDTH))
        lanes = np.minimum(WIDTH * place[:, None] + np.arange(WIDTH), members[kinds, None] - 1)
        self._nodes = order[heads[kinds, None] + lanes]
        counts = columns.counts[order[heads]]
        marks = np.nonzero(columns.breaks[order[heads]])[1].copy()
        blocks = columns.starts[self._nodes], kinds, np.append(0, np.cumsum(counts + 1)), marks

        # Pages that no list reaches are never touched, and so take no memory.
        begins = np.append(
            0, np.cumsum(np.minimum(counts * (counts + 1) // 2, _SLOTS * counts)[kinds])
        )
        slots = begins[-1]
        runs = np.empty((slots, 2), np.int32), np.empty((slots, 2)), np.empty((slots, 2, WIDTH))
        self._state = blocks, prices, (begins, np.zeros(len(kinds), np.int64), *runs)
        self._scales = steps[self._nodes]
        self._count = len(columns)

    def ascend(
        self,
        q: Floats,
        force: Floats,
        relaxation: float = 1.0,
        inexactness: float = 0.0,
        tolerance: float = 1e-9,
        most_sweeps: int = 100,
    ) -> None:
        """Move q towards the projection of q + step·force, in place. See `dykstra.ascend`."""
        dykstra.ascend(
            *self._state, self._scales, force, relaxation, inexactness, tolerance, most_sweeps, q
        )

    def settle(self, q: Floats, force: Floats) -> Floats:
        """Make q feasible, in place. Returns an upper bound on max q·force per column.

        The bound is tight once the ascent stands still.
        """
        supports = np.empty(self._count)
        supports[self._nodes] = dykstra.settle(*self._state, self._scales, force, q)
        return supports
