"""The places at which a tree may branch or bend in one round of the search."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from liftedfem.model.arrays import Floats, Ints
from liftedfem.network.metrics import BLOCK, Singles
from liftedfem.network.terrain import metric
from liftedfem.network.terrain.cells import Terrain

_LONGEST_WALK, _WALK_PER_WIDTH = 48, 0.6
"""Links through more cells than this, and than this share of the root of the number of cells, are
made up of links between portals."""
_PAIRS_BETWEEN_POLLS = 200_000


class Sites:
    """Points on free ground, with the lengths of the shortest paths that bend only at portals.

    Attributes:
        points: The sites, in an order in which each block lies close together.
        index: The site of each point that was given, the portals last, or −1 if it is not free.
        portals: The sites at which a path may bend.
        distances: Between all pairs of sites, once `measure` has run.
    """

    def __init__(self, terrain: Terrain, held: Floats, others: Floats, portals: Floats) -> None:
        given = np.vstack([held, others, portals])
        distinct, where = np.unique(given @ [1, 1j], return_inverse=True)
        points = np.column_stack([distinct.real, distinct.imag])
        order = KDTree(points, leafsize=BLOCK // 2).indices
        homes = terrain.homes(points[order])
        rank = np.argsort(order)[where]
        homes[rank[: len(held)]] = terrain.locate(held)
        free = homes >= 0
        self.terrain, self.points, self.homes = terrain, points[order[free]], homes[free]
        self.index: Ints = np.where(free, np.cumsum(free) - 1, -1)[rank]
        self.portals: Ints = np.setdiff1d(self.index[len(given) - len(portals) :], [-1])
        self.distances = np.empty((len(self.points),) * 2, np.float32)
        self._straight = self.distances[:0]

    def measure(self, stop: Callable[[], bool]) -> bool:
        """Work out the distances. Returns False if stopped."""
        count = len(self.points)
        rows = max(_PAIRS_BETWEEN_POLLS // count, 1)
        most = max(_LONGEST_WALK, int(_WALK_PER_WIDTH * len(self.terrain.cells) ** 0.5))
        for first in range(0, count, rows):
            if stop():
                return False
            metric.straight_rows(
                self.terrain.cells, self.points, self.homes, first, min(first + rows, count),
                most, self.distances,
            )  # fmt: skip
        self._straight = self.distances[self.portals]
        metric.close_over(self.distances, self.portals)
        return True

    def floors(self) -> Singles:
        """The distance from each site to the nearest site of each block."""
        return metric.block_minima(self.distances, BLOCK)

    def bends(self, a: int, b: int) -> Floats:
        """The portals on the shortest path from one site to another, which is not straight."""
        path: list[int] = []
        onward = self.distances[b, self.portals].astype(float)
        while len(path) < len(self.portals):
            onward[self.portals == a] = np.inf
            portal = int((self._straight[:, a] + onward).argmin())
            a = int(self.portals[portal])
            if a == b:
                break
            path.append(a)
            if self._straight[portal, b] <= onward[portal] * (1 + 1e-6):
                break
        return self.points[path]


def along_borders(terrain: Terrain, box: Floats, count: int, phase: float) -> Floats:
    """Evenly spaced points on the parts of the weighted borders that lie in a box (2, 2)."""
    tails, spans = terrain.borders[:, 0], terrain.borders[:, 1] - terrain.borders[:, 0]
    with np.errstate(over="ignore"):
        shares = (box[:, None] - tails) / np.where(spans == 0, 1e-300, spans)
    enter = shares.min(axis=0).max(axis=1, initial=0).clip(max=1)
    leave = shares.max(axis=0).min(axis=1, initial=1).clip(min=enter)
    lengths = (leave - enter) * np.hypot(*spans.T)
    if not lengths.any():
        return np.empty((0, 2))
    ends = np.cumsum(lengths)
    arcs = (np.arange(count) + phase) * ends[-1] / (count + 1e-9)
    k = np.searchsorted(ends, arcs, side="right")
    share = leave[k] - (ends[k] - arcs) / lengths[k] * (leave - enter)[k]
    return tails[k] + share[:, None] * spans[k]


def choose_portals(
    terrain: Terrain, anchors: Floats, reach: float, count: int, random: np.random.Generator
) -> Floats:
    """At most `count` corners and points on borders, mostly near some anchors.

    Args:
        terrain: The ground.
        anchors: The nodes and bends of the part of the tree that may change.
        reach: No path is expected to stray further from the anchors' box.
        count: The limit.
        random: Picks among the corners if there are too many, and shifts the other points.
    """
    box = np.array([anchors.min(axis=0), anchors.max(axis=0)])
    size = np.ptp(box, axis=0).max() + 1e-300
    gaps = np.hypot(*(terrain.corners - terrain.corners.clip(*box)).T)
    # A corner's chance falls off with its distance, and is higher if it is an obstacle's.
    rank = random.standard_exponential(len(gaps)) * (1 + 8 * np.minimum(gaps / size, 1e6)) ** 3
    rank /= np.where(terrain.solid, 4, 1)
    near = np.flatnonzero(gaps <= reach)
    most = 2 * count // 3 if len(terrain.borders) else count
    corners = terrain.corners[near[np.argsort(rank[near])[:most]]]
    left, margin = count - len(corners), np.array([[-1], [1]])
    parts = [corners]
    # Most points on borders lie near the anchors. The others find cheap roads further off.
    for width, number in ((0.1 * size, left - left // 4), (reach, left // 4)):
        points = along_borders(terrain, box + width * margin, number, random.random())
        # A short stretch of border does not need all of them.
        spacing = np.median(np.hypot(*np.diff(points, axis=0).T)) if len(points) > 1 else size
        parts.append(points[:: int(min(max(size / (count * (spacing + 1e-300)), 1), count))])
    return np.vstack(parts)


def scatter(anchors: Floats, count: int, random: np.random.Generator) -> Floats:
    """Points in triangles of anchors that lie near one another, without close pairs."""
    anchors = np.unique(anchors, axis=0)
    if len(anchors) < 2 or count < 1:
        return np.empty((0, 2))
    near = KDTree(anchors).query(anchors, min(9, len(anchors)))[1]
    rows = random.integers(len(anchors), size=(3 * count, 1))
    triples = near[rows, random.integers(1, near.shape[1], size=(3 * count, 3)) * [0, 1, 1]]
    points = np.einsum("pk,pkd->pd", random.dirichlet(np.ones(3), 3 * count), anchors[triples])
    # The later points of a crowd go first.
    gaps, others = KDTree(points).query(points, 6)
    room = np.where(others < np.arange(len(points))[:, None], gaps, gaps[:, -1:]).min(axis=1)
    return points[np.argsort(-room)[:count]]
