"""The moves on a raster: those on real ground, with routes from a lattice on the pixels."""

from typing import override

from liftedfem.model.arrays import Floats
from liftedfem.model.errors import InputError
from liftedfem.model.problem import Problem
from liftedfem.model.raster import Raster
from liftedfem.network.graph import Network
from liftedfem.network.moves import Plan
from liftedfem.network.raster.routes import first_layout
from liftedfem.network.raster.terrain import PixelTerrain
from liftedfem.network.raster.windows import PixelOpening
from liftedfem.network.terrain.layout import Layout
from liftedfem.network.terrain.moves import GroundMoves

_REUSE = 2.5
"""A table of distances takes longer than among polygons, so it is annealed on this much more."""

_PIXELS = 200_000
"""If more pixels fit the terminals' extent squared, there are fewer windows."""


class RasterMoves(GroundMoves):
    """See `GroundMoves` for the windows, and `Moves` for the methods."""

    terrain: PixelTerrain
    terrain_type, opening_type = PixelTerrain, PixelOpening

    @staticmethod
    @override
    def covers(problem: Problem) -> bool:
        return isinstance(problem.ground, Raster)

    @override
    def plan(self, effort: float, thorough: bool, hints: Floats) -> Plan:
        """With two terminals, the first route leaves nothing to choose."""
        if len(self.forests.homes) == 2:
            return Plan()
        pixels = self.terrain.pixels
        effort *= min(1, _PIXELS * pixels.width * pixels.height) ** 0.5
        plan = super().plan(effort / _REUSE**0.5, thorough, hints)
        return plan._replace(
            chain_work=_REUSE * plan.chain_work, window_work=_REUSE * plan.window_work
        )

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
