"""The ground as the search sees it: a table of cells, and the corners and borders in it."""

import math

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.ground import Ground
from liftedfem.model.units import UnitProblem
from liftedfem.network.terrain import chains, polishing, walking

_SLACK = 0.25
"""The search's tolerance at borders over the ground's own, so that what it allows is valid."""


class Terrain:
    """A triangulated box with a weight on each cell, infinite where a network may not go.

    All is in unit coordinates. Only the borders are triangulated, so that walks are short.

    Args:
        unit: The problem.
        ground: Other polygons than the problem's.

    Attributes:
        grain: No trial step of a polish is longer than this.
        unit_weight: The weight that counts as 1 here: the greatest at a terminal.
        terminals: Their places. One that rounding has put on forbidden ground is on the border.
        cells: The table that the kernels walk through.
        points: The cells' corners (N, 2).
        triangles: Each cell's corners (C, 3), counter-clockwise.
        corners: The corners of borders that a network can reach, as rows (x, y).
        solid: Which of those touch forbidden ground.
        borders: The segments (B, 2, 2) between two different finite weights.
        least: The least weight.
    """

    grain = math.inf

    def __init__(self, unit: UnitProblem, ground: Ground | None = None) -> None:
        ground = ground or unit.problem.ground
        self.unit_weight = float(ground.weight_at(unit.problem.points).max())
        points, triangles, weights = ground.triangulated(with_terminals=False)
        points, weights = unit.to_unit(points), weights / self.unit_weight
        slack = _SLACK * ground.rounding / unit.length
        tails, heads = triangles[:, [1, 2, 0]].ravel(), triangles[:, [2, 0, 1]].ravel()
        keys, twins = tails * len(points) + heads, heads * len(points) + tails
        order = np.argsort(keys)
        across = order[np.searchsorted(keys[order], twins) % len(keys)]
        across[keys[across] != twins] = -1
        own = np.repeat(weights, 3)
        beyond = np.where(across < 0, own, own[across])

        kinds = np.full(len(points), walking.FRAME)
        soft = (own < beyond) & np.isfinite(beyond)
        for kind, sides in ((walking.BORDER, soft), (walking.SOLID, (own < beyond) & ~soft)):
            kinds[tails[sides]] = kinds[heads[sides]] = kind
        threes = points[triangles, 0], points[triangles, 1], across, beyond, kinds[triangles]
        self.cells: Floats = np.column_stack(
            [*(part.reshape(-1, 3) for part in threes), weights, np.full(len(weights), slack)]
        )
        self.points, self.triangles = points, triangles
        self.corners: Floats = points[kinds != walking.FRAME]
        self.solid = kinds[kinds != walking.FRAME] == walking.SOLID
        self.borders: Floats = points[np.column_stack([tails[soft], heads[soft]])]
        self.least = float(weights.min())
        self.terminals = unit.points.copy()
        strays = self.homes(unit.points) < 0
        self.terminals[strays] = unit.to_unit(
            ground.borders.snapped(unit.problem.points[strays]).points
        )

    def locate(self, points: Floats) -> Ints:
        """The cell of each point, or −1 outside the box."""
        homes = np.empty(len(points), np.int64)
        walking.locate_all(self.cells, np.ascontiguousarray(points), homes)
        return homes

    def homes(self, points: Floats) -> Ints:
        """The cell of each point, or −1 if a network may not go there."""
        homes = self.locate(points)
        walking.mark_free(self.cells, np.ascontiguousarray(points), homes)
        return homes

    def lengths(self, points: Floats, homes: Ints, pairs: Ints) -> Floats:
        """The weighted lengths of the straight segments between pairs of points."""
        lengths = np.empty(len(pairs))
        pairs = np.ascontiguousarray(pairs, np.int64)
        walking.measure(self.cells, np.ascontiguousarray(points), homes, pairs, lengths)
        return lengths

    def rebent(self, tree: Floats, reach: float, turn: int) -> Floats:
        """A tree without the bends that do not help, and with those that may. See `chains`."""
        return chains.rebent(self.cells, tree, reach, turn)

    def improve(self, tree: Floats, step: float, turn: int) -> float:
        """Move a tree's free nodes in place, and return its cost. See `polishing`."""
        return polishing.improve(self.cells, tree, step, turn)
