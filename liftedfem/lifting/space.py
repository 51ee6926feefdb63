"""The lifted finite element space: P1 in x and piecewise constant in s."""

from functools import cached_property

import numpy as np

from liftedfem.lifting.boundary import Boundary
from liftedfem.lifting.columns import SAME_LEVEL, Columns
from liftedfem.lifting.datum import Datum
from liftedfem.lifting.ground import ground_weights
from liftedfem.lifting.patches import Patches
from liftedfem.mesh import Halo, Triangulation
from liftedfem.model.arrays import Bools, Floats, Ints


class Base:
    """The base triangulation with all that does not depend on the s-partitions. Collective.

    Attributes:
        cell_weights: The ground's weight at each cell's centre.
        node_weights: Per owned node, the least weight that touches it. A φ that meets its
            constraints with these at the nodes meets them with the cell's weight in each cell.
    """

    def __init__(self, datum: Datum, triangulation: Triangulation) -> None:
        self.datum = datum
        self.triangulation = triangulation
        self.comm = triangulation.comm
        self.cell_weights, self.node_weights = ground_weights(datum.unit, triangulation)
        self.patches = Patches(triangulation, datum, self.node_weights)
        self.boundary = Boundary(triangulation, datum)


class Space:
    """For v, the span of hat_i(x)·1_a(s), where a runs over node i's own partition. Collective.

    On a semi-regular prism grid this is the paper's space, with no constraint for hanging nodes.

    For φ, a node also has its neighbours' and the boundary data's breakpoints. Otherwise a jump of
    v in a thin interval would be priced by a wide one, at the cheaper chord of τ, and the flux
    would flee to wherever partitions change. As it is, v costs the same as on full columns.

    Args:
        base: The mesh.
        levels: The s-values that may be breakpoints.
        breaks: The breakpoints that v needs at each owned node. More are added to make the grid
            semi-regular.
        within: For all owned nodes a least and a most u, outside of which v is held at 1 and at 0.

    Attributes:
        columns, dual_columns: The owned nodes' partitions for v and for φ.
        unknowns, dual_unknowns: The numbers of intervals in those, on all ranks together.
    """

    def __init__(
        self, base: Base, levels: Floats, breaks: Bools, within: Floats | None = None
    ) -> None:
        self._within = levels[[0, -1]] if within is None else within
        self.base = base
        self.comm = base.comm
        self.levels = levels
        patches, ends = base.patches, np.zeros_like(breaks)
        ends[:, [0, -1]] = True
        breaks = patches.semi_regular(levels, breaks | patches.spread(levels, ends))
        data = base.boundary.breaks(levels, len(breaks))
        self.columns = Columns(levels, breaks)
        self.dual_columns = Columns(levels, patches.spread(levels, breaks) | data)
        self.unknowns: int = self.comm.allreduce(self.columns.size)
        self.dual_unknowns: int = self.comm.allreduce(self.dual_columns.size)

    @property
    def prices(self) -> Floats:
        """τ between each two levels."""
        return self.base.datum.prices(self.levels)

    @cached_property
    def around(self) -> tuple[Columns, Halo]:
        """The patches' columns, and the halo of their intervals. Collective on first use."""
        columns, indices = self.columns.pull(self.comm, self.base.patches.halo)
        return columns, Halo(self.comm, self.columns.size, indices)

    @cached_property
    def free(self) -> Ints:
        """Per owned node, the range of the intervals on which v may move.

        Beside a cut, a neighbour's shifted column does not cover all of a node's. That neighbour
        could not price a change of v there, so v is fixed at 1 below and at 0 above.
        """
        columns, patches = self.columns, self.base.patches
        lowest = self.levels[0] + patches.reduce(patches.shifts, np.maximum)
        highest = self.levels[-1] + patches.reduce(patches.shifts, np.minimum)
        floor = np.maximum(lowest, np.minimum(self._within[0], highest)) - SAME_LEVEL
        ceiling = np.minimum(highest, self._within[1]) + SAME_LEVEL
        below = columns.reduce(1.0 * (self.levels[columns.lower] < columns.spread(floor)))
        above = columns.reduce(1.0 * (self.levels[columns.upper] > columns.spread(ceiling)))
        first = columns.starts[:-1] + below
        last = np.maximum(first, columns.starts[1:] - above)
        return np.column_stack([first, last]).astype(np.uint32)
