"""The commodity bound on a raster, whose cells take the least weight of the pixels they overlap."""

from typing import override

from mpi4py import MPI

import numpy as np

from liftedfem.bounds.commodities.kind import Commodities
from liftedfem.bounds.commodities.meshing import ladder
from liftedfem.bounds.kind import memory_limit
from liftedfem.bounds.proof import Proof
from liftedfem.mesh import Triangulation
from liftedfem.mesh.raster import raster_mesh
from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.problem import Problem
from liftedfem.model.raster import Raster

_FORBIDDEN = 1e4
"""The weight of a forbidden cell, over the greatest of any pixel."""
_REGAINED = 0.3
"""The share of the loss to least weights that refining is measured to gain."""
_ROUGH = 0.25
"""The share of the usual indicators that counts. Among pixels, exact fields are rough too."""
_NOTICED = 1e-3
"""A cell's loss is looked at if this share of the mean cell's cost is spent there."""
_PENALTY = 20.0
"""The factor on the first penalties, over a pixel's side in spacings of the terminals."""
_MOST_CELLS, _FEW_CELLS = 1_500_000, 10_000
"""The limit on a first mesh, and a size that any time limit allows."""
_BYTES_PER_CELL, _SECONDS_PER_CELL = 3000, 5e-5
"""The memory of a first round, and its time on a nominal core."""
_FEW_TERMINALS = 64
"""With more, both grow as the columns do, with about the square of the logarithm."""
_TIME_SHARE = 0.4
"""The share of the remaining time that is planned for the first round."""


class Pixels(Commodities):
    """It begins with a mesh that reaches the pixels wherever a good network could run."""

    name = "pixels"
    # The flux keeps to few of the cells, so quartering them costs little.
    quartered = 0.85

    def __init__(self, proof: Proof) -> None:
        super().__init__(proof)
        ground, count = proof.unit.problem.ground, len(proof.unit.points)
        assert isinstance(ground, Raster)
        self._ground, weights = ground, ground.grid.weights
        self._heaviest = _FORBIDDEN * weights.max(where=weights < np.inf, initial=0)
        # The pixels decide the mesh, so coarse rungs would only repeat it.
        self._rung = ladder(proof)[-1]
        self._most_cells = _affordable_cells(proof)
        # Under the usual penalties, potentials grow too slowly on a mesh that is fine everywhere.
        factor = min(1, _PENALTY * ground.grid.size.min() / self.unit.length * count**0.5)
        cold, warm = (
            tuple((factor * penalty, batches) for penalty, batches in phases)
            for phases in (self.schedule.cold, self.schedule.warm)
        )
        self.schedule = self.schedule._replace(cold=cold, warm=warm)

    @staticmethod
    @override
    def covers(problem: Problem) -> bool:
        """Point masses on a raster, under any cost."""
        return isinstance(problem.ground, Raster)

    @override
    def first_mesh(self) -> tuple[Floats, Ints, Floats]:
        network = self.proof.incumbent.network
        segments = self.unit.to_user(network.points[network.edges])
        gap, check = self.proof.gap, self.proof.control.check_alone
        points, cells = raster_mesh(self._ground, segments, gap, self._most_cells, check)
        return points, cells, self._weights(points, cells)

    @override
    def refined_weights(self, mesh: Triangulation, inherited: Floats) -> Floats:
        return self._weights(mesh.points, mesh.cells)

    @override
    def indicators(self) -> Floats:
        """A cell also loses what the flow would pay more at the mean weight along its medians."""
        mesh, spent = self.mesh, self.spent()
        used = np.flatnonzero(spent > _NOTICED * self.proof.upper / self.cell_count)
        corners = mesh.points[mesh.cells[used]]
        centres = corners.mean(axis=1).repeat(3, axis=0)
        lengths = self._ground.lengths(centres, corners.reshape(-1, 2)).reshape(-1, 3).sum(axis=1)
        spans = np.linalg.norm(corners - centres.reshape(-1, 3, 2), axis=2).sum(axis=1)
        losses = (1 - self._space.weights[used] * spans / lengths).clip(0)
        scores = _ROUGH * super().indicators()
        scores[used] += _REGAINED * spent[used] * losses
        return scores

    def _weights(self, points: Floats, cells: Ints) -> Floats:
        return self._ground.cell_weights(points, cells).clip(max=self._heaviest)


def _affordable_cells(proof: Proof) -> float:
    """The size of the largest first mesh that memory and time allow. Collective."""
    control, comm = proof.control, proof.control.comm
    longer = max(np.log(len(proof.unit.points)) / np.log(_FEW_TERMINALS), 1.0) ** 2
    seconds = _TIME_SHARE * (control.time_limit - control.elapsed) * comm.size / longer
    in_time = max(seconds / control.expected("pixels", _SECONDS_PER_CELL), _FEW_CELLS)
    in_memory = memory_limit(comm) / _BYTES_PER_CELL / longer
    return comm.allreduce(min(_MOST_CELLS, in_memory, in_time), MPI.MIN)
