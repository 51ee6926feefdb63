"""The graph on a raster from which routes are taken, and the distance fields on it."""

from collections.abc import Callable
from copy import copy
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from liftedfem.model.arrays import Floats, Ints
from liftedfem.network.raster import dijkstra
from liftedfem.network.raster.dijkstra import Graph, Limits, Scratch
from liftedfem.network.raster.walking import PAD, Pixels
from liftedfem.network.terrain.walking import BEYOND, WEIGHT, X, Y
from liftedfem.verify.ground.boxes import ranges

_AROUND = np.mgrid[-1:3, -1:3].reshape(2, -1).T
"""The corners of the nine pixels round a place, from the south-western corner of its own."""
_NEIGHBOURS = 10
"""A place is also linked to so many of the nodes on the fences."""
_NO_CEILINGS = np.empty(0)


class Field(NamedTuple):
    """The nodes that a search has settled, the nearest first.

    Attributes:
        nodes, values: Their numbers and distances.
        before: The place of each one's predecessor in these arrays. It is negative at a seed.
        seeds: The seed at which each one's path begins.
    """

    nodes: Ints
    values: Floats
    before: Ints
    seeds: Ints

    def path(self, node: int) -> Ints:
        """The nodes from a settled one back to its seed."""
        ranks = np.empty(len(self.nodes), np.int64)
        return self.nodes[
            ranks[: dijkstra.trace(self.before, int(np.argmax(self.nodes == node)), ranks)]
        ]


class Lattice:
    """The corners of the pixels and of the fences, and the crossings of grid lines and fences.

    Within a pixel these are all the corners of the free ground, so they join what a network can.

    Args:
        pixels: The ground.
        spans: Gives the weighted lengths of segments.

    Attributes:
        size: The number of nodes.
    """

    def __init__(self, pixels: Pixels, spans: Callable[[Floats, Floats], Floats]) -> None:
        self._pixels, self._spans = pixels, spans
        self._origin = np.array([pixels.left, pixels.bottom])
        self._sides = np.array([pixels.width, pixels.height])
        self._last = np.array(pixels.weights.shape[::-1]) - PAD
        self._further, pairs = self._on_fences()
        self._nearest, first = KDTree(self._further), pixels.weights.size
        self.size = first + len(self._further)

        nodes, lengths = self.access(self._further)
        tails = np.arange(first, self.size).repeat(nodes.shape[1])
        lengths = np.append(lengths, spans(*self._further[pairs.T]))
        pairs = np.vstack([np.column_stack([tails, nodes.ravel()]), first + pairs])
        pairs, lengths = pairs[np.isfinite(lengths)], lengths[np.isfinite(lengths)]
        pairs, kept = np.unique(np.vstack([pairs, pairs[:, ::-1]]), axis=0, return_index=True)
        starts = np.searchsorted(pairs[:, 0], np.arange(self.size + 1 if len(pairs) else 0))
        further = self._further, starts, pairs[:, 1].copy(), np.tile(lengths, 2)[kept]
        offsets, steps = dijkstra.links(pixels)
        self._graph = Graph(offsets, steps, np.zeros(self.size, np.uint16), *further)
        if len(pixels.fences):
            dijkstra.block(pixels, self._graph)
        types = np.int32, np.int32, float, np.int32, np.int32, float, np.int32
        self._work = Scratch(*(np.zeros(self.size + 2, kind) for kind in types))

    def reweighted(self, weights: Floats) -> Self:
        """The same graph with other weights for the pixels, of which the same are forbidden."""
        other = copy(self)
        other._pixels = self._pixels._replace(weights=weights)
        return other

    def places(self, nodes: Ints) -> Floats:
        """Where some nodes lie (…, 2)."""
        rows, columns = np.divmod(nodes, self._pixels.weights.shape[1])
        places = self._origin + self._sides * np.stack([columns, rows], axis=-1)
        further = nodes - self._pixels.weights.size
        places[further >= 0] = self._further[further[further >= 0]]
        return places

    def access(self, points: Floats) -> tuple[Ints, Floats]:
        """For each point a row of nodes near it, and the weighted lengths straight to them."""
        corners = np.floor((points - self._origin) / self._sides)[:, None] + _AROUND
        nodes = corners.clip(PAD, self._last).astype(np.int64) @ [1, self._last[0] + PAD]
        if count := min(_NEIGHBOURS, len(self._further)):
            near = self._nearest.query(points, range(1, count + 1))[1]
            nodes = np.hstack([nodes, self._pixels.weights.size + near])
        starts = points.repeat(nodes.shape[1], axis=0)
        return nodes, self._spans(starts, self.places(nodes.ravel())).reshape(nodes.shape)

    def field(
        self, seeds: Ints, values: Floats, limits: Limits, ceilings: Floats = _NO_CEILINGS
    ) -> Field:
        """The least sums of a seed's value and the distance from it, as far as the limits allow."""
        work, seeds = self._work, seeds.astype(np.int64)
        count = dijkstra.spread(self._pixels, self._graph, seeds, values, limits, ceilings, work)
        nodes = work.order[:count].copy()
        return Field(
            nodes, work.values[:count].copy(), work.before[nodes], work.seeds[:count].copy()
        )

    def _on_fences(self) -> tuple[Floats, Ints]:
        """Points on the sides of the fences' free cells, and the pairs that follow one another."""
        cells = self._pixels.fences
        cells = cells[np.isfinite(cells[:, WEIGHT])]
        corners = np.stack([cells[:, X : X + 3], cells[:, Y : Y + 3]], axis=2)
        tails, heads = (corners[:, turn].reshape(-1, 2) for turn in ([1, 2, 0], [2, 0, 1]))
        every, walls = np.arange(len(tails)), np.isinf(cells[:, BEYOND : BEYOND + 3]).ravel()
        sides, shares = [every, every], [np.zeros(len(tails)), np.ones(len(tails))]
        starts, ends = ((end[walls] - self._origin) / self._sides for end in (tails, heads))
        for a, b, last in zip(starts.T, ends.T, self._last, strict=True):
            low = (np.floor(np.minimum(a, b)) + 1).clip(PAD, last + 1).astype(np.int64)
            side, line = ranges(low, np.ceil(np.maximum(a, b)).clip(low, last + 1).astype(np.int64))
            sides.append(every[walls][side])
            shares.append((line - a[side]) / (b - a)[side])
        side, share = np.concatenate(sides), np.concatenate(shares)
        order = np.lexsort((share, side))
        side, share = side[order], share[order, None]
        points = np.where(share == 1, heads[side], tails[side] + share * (heads - tails)[side])
        points, numbers = np.unique(points, axis=0, return_inverse=True)
        return points, np.column_stack([numbers[:-1], numbers[1:]])[side[:-1] == side[1:]]
