"""The prism grid over the owned cells, with the fields at each prism's corners."""

import numpy as np

from liftedfem.lifting.columns import Columns, shifted
from liftedfem.lifting.space import Space
from liftedfem.model.arrays import Bools, Floats


class Prisms:
    """Each cell, cut wherever one of its nodes has a breakpoint. Collective.

    A cell that a cut crosses lies on the sheet of its centre.

    Args:
        space: The space.
        rows: Per interval, v alone or (v, φˣ).

    Attributes:
        columns: One partition per cell, whose intervals are the prisms.
        hanging: Per prism, whether one of its top nodes hangs.
        corners: The values (3, prisms, fields) on the three vertical edges.
    """

    def __init__(self, space: Space, rows: Floats) -> None:
        self._mesh = mesh = space.base.triangulation
        nodes, rows = space.columns.fetch(space.comm, mesh.halo, rows)
        places = mesh.points[mesh.cells.T]
        shifts = space.base.datum.shifts(places.mean(axis=0), places)
        a, b, c = (
            shifted(space.levels, nodes.breaks[mesh.cells[:, k]], shifts[k]) for k in range(3)
        )
        self.columns = Columns(space.levels, a | b | c)
        self.hanging: Bools = ~(a & b & c)[:, 1:][self.columns.breaks[:, 1:]]
        self.corners: Floats = np.empty((3, self.columns.size, rows.shape[1]))
        for k in range(3):
            self.corners[k] = nodes.sample(rows, self.columns, mesh.cells[:, k], shifts[k])

    def gradient(self, field: int) -> Floats:
        """Per prism, the gradient in x of one field."""
        gradient = np.zeros((self.columns.size, 2))
        for k in range(3):
            hat = self.columns.spread(self._mesh.gradients[:, k])
            gradient += hat * self.corners[k, :, field, None]
        return gradient
