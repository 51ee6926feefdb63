"""The search on ground, as rounds that each try to improve one window of the best tree."""

from collections.abc import Callable

import numpy as np

from liftedfem.model.arrays import Bools, Floats
from liftedfem.network.terrain.layout import Layout
from liftedfem.network.terrain.windows import Window

WINDOW = 24
"""The usual number of branch points that move in one round."""

_WINDOW_RANGE = (0.7, 1.5)
"""The sizes of the windows of a sweep, over the usual one."""

_SITES_PER_JOINT, _FEWEST_SITES, _MOST_SITES = 14, 150, 1200
_PORTALS_PER_JOINT, _FEWEST_PORTALS, _MOST_PORTALS = 4, 120, 400
_MOVES_PER_JOINT = 150

CORNERS = 600
"""So many corners of obstacles can all be portals. Windows shrink to hold about half as many."""

_SMALLEST_WINDOW = 4

_CHAINS = 5
"""How often a window is annealed on the same sites."""

_HEAT = (0.05, 0.6)
"""The range of the temperatures at which a chain begins, in mean costs of an edge."""

_EXACT = 0.5
"""The share of the rounds in which present and known branch points are among the sites."""

_NEAR_MISS = 0.05
"""A tree is polished to the end if it may come within this many edges' costs of the best."""

_GAIN = 1e-4
"""The share of a window's cost that counts as a change, after which its place is visited again."""

_MOST_VISITS = 4
"""A sweep ends after this many times the windows that would cover the tree."""

_MEMORY = 40_000
"""The number of known places that are kept."""

_RESOLUTION = 0.02
"""Differences that do not matter among known places, in lengths and in costs of an edge."""


class Rounds:
    """The best layout so far, and the branch points of the other good trees that were met.

    Those points become sites of later rounds, which can thereby combine the trees' best parts
    without any error from rounding to sites.
    """

    def __init__(
        self, layout: Layout, random: np.random.Generator, stop: Callable[[], bool]
    ) -> None:
        self.best, self.random, self.stop = layout, random, stop
        self.count = len(layout.terrain.points)
        self._known = np.empty((0, 3))
        self._corners = layout.terrain.plane.corners[layout.terrain.plane.solid]

    def remember(self, points: Floats, excess: float) -> None:
        """Offer places as sites, given by how many edges' costs their tree missed the best."""
        rows = np.column_stack([points, np.full(len(points), excess)])
        self._known = np.vstack([rows, self._known[:_MEMORY]])

    def whole(self) -> None:
        """One round in which all branch points may move."""
        self._round(np.arange(len(self.best.points)) >= self.count, _CHAINS)

    def near(self, centre: Floats, size: int, chains: int = _CHAINS) -> bool:
        """One round for the branch points nearest to a place. Returns whether the tree changed."""
        gaps = np.hypot(*(self.best.points[self.count :] - centre).T)
        movable = np.zeros(len(self.best.points), bool)
        movable[self.count + np.argsort(gaps)[:size]] = True
        return self._round(movable, chains)

    def sweep(self, chains: int = _CHAINS) -> None:
        """Try windows until each terminal has been inside one that did not change."""
        terminals = self.best.terrain.points[: len(self.best.terrain.parts)]
        seen = np.zeros(len(terminals), bool)
        visits = 0
        while visits < _MOST_VISITS * self.count and not seen.all() and not self.stop():
            centre = terminals[self.random.choice(np.flatnonzero(~seen))]
            size = int(WINDOW * self.random.uniform(*_WINDOW_RANGE))
            gaps = np.hypot(*(terminals - centre).T)
            if len(self._corners) > CORNERS:
                radius = np.sort(np.hypot(*(self._corners - centre).T))[CORNERS // 2]
                size = min(size, max(int((gaps < radius).sum()), _SMALLEST_WINDOW))
            inside = np.argsort(gaps)[: 3 * size // 4]
            visits += size
            seen[inside] = not self.near(centre, size, chains)

    def _round(self, movable: Bools, chains: int) -> bool:
        window, before = Window(self.best, movable, self.random), self.best.cost
        if window.cost == 0:
            return False
        sites = int(np.clip(_SITES_PER_JOINT * window.size, _FEWEST_SITES, _MOST_SITES))
        portals = int(np.clip(_PORTALS_PER_JOINT * window.size, _FEWEST_PORTALS, _MOST_PORTALS))
        nodes = self.best.points[window.core]
        boxed = (self._corners == self._corners.clip(nodes.min(axis=0), nodes.max(axis=0))).all(1)
        portals = max(portals, min(3 * int(boxed.sum()) // 2, CORNERS))
        exact = self.random.random() < _EXACT
        edge = window.cost / window.size
        known = self._likely(nodes) if exact else np.empty((0, 2))
        if not window.prepare(known, sites, portals, exact, self.stop):
            return False
        for heat in np.exp(self.random.uniform(np.log(_HEAT[0]), np.log(_HEAT[1]), chains)):
            ceiling = self.best.cost + _NEAR_MISS * edge
            if found := window.anneal(heat, _MOVES_PER_JOINT * window.size, ceiling, self.stop):
                excess = max(found.cost - self.best.cost, 0) / edge
                self.remember(found.points[movable & ~found.spilled], excess)
                if found.cost < self.best.cost:
                    self.best = found
        return self.best.cost < before - _GAIN * window.cost

    def _likely(self, nodes: Floats) -> Floats:
        """The known places in the box round some nodes, the likeliest first, and no close pairs."""
        low, high = nodes.min(axis=0), nodes.max(axis=0)
        known = self._known[
            ((self._known[:, :2] >= low) & (self._known[:, :2] <= high)).all(axis=1)
        ]
        chance = (known[:, 2] + _RESOLUTION) * self.random.standard_exponential(len(known))
        points = known[np.argsort(chance), :2]
        side = _RESOLUTION * (high - low).max() / len(nodes) ** 0.5
        squares = np.round((points - low) / (side or 1)) @ [1, 1j]
        return points[np.sort(np.unique(squares, return_index=True)[1])]
