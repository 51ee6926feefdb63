"""The set of feasible q on a set of columns, and the state of the projection onto it."""

import numpy as np

from liftedfem.arrays import Floats
from liftedfem.kernels import dykstra
from liftedfem.lifting.columns import Columns


class Constraints:
    """|Σ_{b∈I} q_b| ≤ τ(|I|) for every run I of intervals in every column.

    Args:
        prices: τ between each two levels.
        columns: The partitions.
        steps: Per interval, the step of the ascent. Its inverse weights the projection.
    """

    def __init__(self, prices: Floats, columns: Columns, steps: Floats) -> None:
        self._set = columns.partitions, 1 / (prices + np.eye(len(prices))) ** 2
        self._steps = steps
        self._scale = 1.0
        # Pages that no list reaches are never touched, and so take no memory.
        slots = dykstra.SLOTS * columns.size
        self._listed = (
            np.zeros(len(columns), np.int64),
            np.full(len(columns), np.inf),
            np.empty((slots, 2), np.uint16),
            np.zeros((slots, 4)),
        )

    def ascend(
        self,
        q: Floats,
        force: Floats,
        scale: float,
        tolerance: float,
        relaxation: float = 1.0,
        inexactness: float = 0.0,
        most_sweeps: int = 20,
    ) -> None:
        """Move q towards the projection of q + scale·steps·force, in place."""
        if scale != self._scale:
            self._listed[3][:, :2] *= scale / self._scale
            self._scale = scale
        dykstra.ascend(
            *self._set,
            self._steps,
            self._listed,
            scale,
            force,
            relaxation,
            tolerance,
            inexactness,
            most_sweeps,
            q,
        )

    def settle(self, q: Floats, force: Floats) -> Floats:
        """Make q feasible, in place. Returns an upper bound on max q·force per column.

        The bound is tight once the ascent stands still.
        """
        return dykstra.settle(*self._set, self._listed, self._scale, force, q)

    @property
    def active(self) -> Floats:
        """Per column, the number of runs that the projection works on."""
        return self._listed[0].astype(float)
