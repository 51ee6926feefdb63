"""The moves on a raster: those on real ground, with routes from a lattice on the pixels."""

import math
from functools import partial
from typing import override

from liftedfem.model.arrays import Floats
from liftedfem.model.errors import InputError
from liftedfem.model.problem import Problem
from liftedfem.model.raster import Raster
from liftedfem.network.graph import Network
from liftedfem.network.moves import Plan
from liftedfem.network.raster.routes import first_layout
from liftedfem.network.raster.terrain import PixelTerrain
from liftedfem.network.raster.ties import retried
from liftedfem.network.raster.windows import PixelOpening
from liftedfem.network.terrain.layout import Layout
from liftedfem.network.terrain.moves import GroundMoves

_REUSE = 2.5
"""A table of distances takes longer than among polygons, so it is annealed on this much more."""

_PIXELS = 200_000
"""If more pixels fit the terminals' extent squared, there are fewer windows and trials."""

_TRIALS = 12
"""How often a fine polish looks for other routes of the same edges."""


class RasterMoves(GroundMoves):
    """See `GroundMoves` for the windows, and `Moves` for the methods."""

    terrain: PixelTerrain
    terrain_type, opening_type = PixelTerrain, PixelOpening
    _polishes = 0

    @staticmethod
    @override
    def covers(problem: Problem) -> bool:
        return isinstance(problem.ground, Raster)

    @override
    def first_solutions(self, effort: float, seed: int) -> list[Layout]:
        first, *others = super().first_solutions(effort, seed)
        return [self.polished(first, fine=self._lone_route), *others]

    @override
    def polished(self, solution: Layout, fine: bool) -> Layout:
        if not fine:
            return solution
        self._polishes += 1
        trials = math.ceil(_TRIALS * self._ease)
        task = partial(retried, self.terrain, solution, trials, self._polishes, self.team.stop)
        return self.team.shared([task])[0]

    @override
    def plan(self, effort: float, thorough: bool, hints: Floats) -> Plan:
        if self._lone_route:
            return Plan()
        plan = super().plan(effort * (self._ease / _REUSE) ** 0.5, thorough, hints)
        return plan._replace(
            chain_work=_REUSE * plan.chain_work, window_work=_REUSE * plan.window_work
        )

    @property
    def _lone_route(self) -> bool:
        """Whether there is no topology to choose."""
        return len(self.forests.homes) == 2

    @property
    def _ease(self) -> float:
        """1 if few pixels lie between the terminals, and less in proportion to their number."""
        return min(1, _PIXELS * self.terrain.pixels.width * self.terrain.pixels.height)

    @override
    def _routed(self, flow: Network | None) -> Layout | None:
        parts = self.unit.problem.ground.parts
        layout = first_layout(self.terrain, self.forests, parts, flow, self.team.stop)
        if layout is None and flow is None:
            raise InputError(
                "no network joins the terminals: obstacles and pixels without data together "
                "cut some of them off"
            )
        return layout
