"""The pair (v, q) on a space, and how it moves to another space."""

from dataclasses import dataclass

import numpy as np

from liftedfem.lifting.columns import shifted
from liftedfem.lifting.space import Base, Space
from liftedfem.mesh import Halo
from liftedfem.model.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Fields:
    """This rank's part of a lifted iterate, in unit coordinates. All methods are collective.

    Attributes:
        space: The space.
        v: Per interval of its columns, the lifted image.
        q: Per interval of its dual columns, φˣ times the width.
    """

    space: Space
    v: Floats
    q: Floats

    @classmethod
    def flat(cls, base: Base, levels: Floats) -> "Fields":
        """A first guess on full columns: u lies halfway up, and φ is zero."""
        space = Space(base, levels, np.ones((base.triangulation.owned, len(levels)), bool))
        v = 1.0 * (levels[space.columns.lower] < (levels[0] + levels[-1]) / 2)
        return cls.admissible(space, v, np.zeros((len(v), 2)))

    @classmethod
    def admissible(cls, space: Space, v: Floats, phi: Floats) -> "Fields":
        """From v and φˣ, with v put right where it is fixed beside a cut."""
        first, last = space.columns.spread(space.free).T
        intervals = np.arange(len(v))
        v = np.where(intervals < first, 1.0, np.where(intervals < last, v.ravel(), 0.0))
        return cls(space, v, phi * space.dual_columns.widths[:, None])

    @property
    def phi(self) -> Floats:
        """Per interval of the dual columns, φˣ."""
        return self.q / self.space.dual_columns.widths[:, None]

    @property
    def rows(self) -> Floats:
        """Per interval of v, its value and the mean of φˣ."""
        space = self.space
        return np.column_stack([self.v, space.dual_columns.sample(self.phi, space.columns)])

    def summed(self) -> tuple[Floats, Floats]:
        """Per breakpoint μ, the drop of v, and Q, the sum of q over the node's weight."""
        duals = self.space.dual_columns
        weights = duals.spread(self.space.base.node_weights)[:, None]
        return self.space.columns.drops(self.v, 1.0), duals.integrated(self.q / weights)

    def repartitioned(self, breaks: Bools, levels: Floats | None = None) -> "Fields":
        """The fields' means over other s-partitions of the same nodes, maybe on more levels."""
        old = self.space
        space = Space(old.base, old.levels if levels is None else levels, breaks)
        v = old.columns.on_levels(space.levels).sample(self.v[:, None], space.columns)
        phi = old.dual_columns.on_levels(space.levels).sample(self.phi, space.dual_columns)
        return self.admissible(space, v, phi)

    def prolonged(self, base: Base, parents: Ints, breaks: Bools) -> "Fields":
        """The fields on a refined mesh.

        Args:
            base: The new mesh.
            parents: For each of its owned nodes, the two old nodes whose midpoint it is.
            breaks: Per old node, the breakpoints that it passes on.
        """
        old, points = self.space, base.triangulation.points[: base.triangulation.owned]
        distinct, picks = np.unique(parents.T, return_inverse=True)
        halo = Halo(old.comm, len(breaks), distinct)
        places = halo.pull(old.base.triangulation.points[: len(breaks)])[picks]
        shifts, breaks = base.datum.shifts(points, places), halo.pull(breaks)
        first, second = (shifted(old.levels, breaks[picks[k]], shifts[k]) for k in range(2))
        space = Space(base, old.levels, first | second)

        means = []
        for source, rows, target, below in (
            (old.columns, self.v[:, None], space.columns, 1.0),
            (old.dual_columns, self.phi, space.dual_columns, 0.0),
        ):
            source, rows = source.fetch(old.comm, halo, rows)
            ends = [source.sample(rows, target, picks[k], shifts[k], below) for k in range(2)]
            means.append((ends[0] + ends[1]) / 2)
        return self.admissible(space, *means)
