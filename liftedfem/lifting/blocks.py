"""The layout of the iteration's arrays: eight nodes side by side, one in each vector lane.

A block of eight nodes has one **row** for each level that is a breakpoint of any of them, and a row
has one **slot** for each node. Nodes are sorted so that those of a block have similar partitions.
"""

import numpy as np

from liftedfem.lifting.columns import Columns
from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.runtime.lanes import WIDTH, zeros

_TILE = 2048
"""Nodes are sorted within stretches of this many, so that neighbours stay close in memory."""


class Blocks:
    """The slots for the breakpoints of a set of columns.

    Args:
        columns: The partitions.
        leading: The columns that are to fill the first blocks.
        degrees: Columns with the same partition are sorted by this number.

    Attributes:
        nodes: Per block and lane, the column. The last block repeats one in its spare lanes.
        places: Per column, eight times its block plus its lane.
        starts: Block k has the rows ``starts[k]`` to ``starts[k + 1]``.
        levels: Per row, the index of its level.
        leading_rows: The number of rows in the blocks that hold a leading column.
    """

    def __init__(self, columns: Columns, leading: Bools, degrees: Ints) -> None:
        count = len(columns)
        bits = np.packbits(columns.breaks, axis=1)
        tiles = np.where(leading, -1, np.arange(count) // _TILE)
        order = np.lexsort((degrees, *bits.T, tiles))
        self.nodes: Ints = np.append(order, order[-1:].repeat(-count % WIDTH)).reshape(-1, WIDTH)
        self.places: Ints = np.empty(count, np.int64)
        self.places[order] = np.arange(count)
        union = np.bitwise_or.reduce(bits[self.nodes], axis=1)
        union = np.unpackbits(union, axis=1, count=len(columns.levels)).view(bool)
        self.starts: Ints = np.append(0, np.cumsum(union.sum(axis=1)))
        self._rows = np.cumsum(union, dtype=np.int32).reshape(union.shape) - 1
        self.levels: Ints = np.nonzero(union)[1].astype(np.uint32)
        self.leading_rows = int(self.starts[-(-np.count_nonzero(leading) // WIDTH)])

    @property
    def size(self) -> int:
        """The number of slots, with those of a last row that belongs to no block and stays zero."""
        return WIDTH * (len(self.levels) + 1)

    def slot(self, columns: Ints, levels: Ints) -> Ints:
        """The slots that these columns have on these levels."""
        block, lane = np.divmod(self.places[columns], WIDTH)
        return self._rows[block, levels] * WIDTH + lane

    def slots_of(self, columns: Columns) -> Ints:
        """The slots of all breakpoints of a set of columns."""
        block, lane = np.divmod(self.places, WIDTH)
        return self._rows[block][columns.breaks] * np.int64(WIDTH) + lane.repeat(columns.counts + 1)

    def filled(self, slots: Ints, values: Floats, dtype: type, others: float = np.nan) -> Floats:
        """An array with the values in their slots. NaN tells the kernels that a slot is unused."""
        array = zeros(self.size, *values.shape[1:], dtype=dtype)
        array[:-WIDTH] = others
        array[slots] = values
        return array
