"""A forest laid out on the ground, with a path for each edge."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.network.nodes import Nodes
from liftedfem.network.sweeps import places, top_down
from liftedfem.network.terrain.cells import Terrain
from liftedfem.network.terrain.chains import FIELDS, FREE, HOME, LABEL, LENGTH, PARENT, PRICE

STRAIGHT = np.empty((0, 2))

_FIRST_STEP = 0.25
"""The length of the first trial steps of a polish, over the mean length of an edge."""
_SHRINK = 0.45
_MOST_STEPS = 100
_PROGRESS = 0.3
"""The least gain that keeps the step as it is, over the cost of an edge as long as the step."""
_HOPE = 4
"""What a polish may still gain, over the gain of its last two steps."""


class Layout:
    """A forest whose edges follow paths. An edge goes by the name of its lower end.

    Attributes:
        nodes: The forest.
        prices: The exact τ of each edge's mass. An edge without mass has no path.
        forgone: The revenue of the sinks that are left out.
        lengths: The weighted length of each edge that has mass.
        bends: The bends (k, 2) of each edge, from its upper end down.
        met: Rows (x, y, excess) for the branch points of good forests that were met on the way to
            this one, and by how many edges' costs those missed the best.
        changed: The terminals round which it is worth looking again.
    """

    def __init__(self, nodes: Nodes, prices: Floats, forgone: float) -> None:
        self.nodes, self.prices, self.lengths = nodes, prices, np.zeros(len(nodes))
        self.forgone = forgone
        self.bends: NDArray[Any] = np.empty(len(nodes), object)
        self.bends.fill(STRAIGHT)
        self.met: Floats = np.empty((0, 3))
        self.changed: Ints = np.empty(0, np.int64)

    def copy(self) -> "Layout":
        """The same forest and paths, which can be changed on their own."""
        other = Layout(self.nodes.copy(), self.prices, self.forgone)
        other.lengths, other.bends = self.lengths.copy(), self.bends.copy()
        return other

    @property
    def cost(self) -> float:
        """Σ τ(mass) · weighted length, and the forgone revenue."""
        return float(self.prices @ self.lengths) + self.forgone

    def polish(
        self,
        terrain: Terrain,
        finest: float,
        stop: Callable[[], bool],
        edges: Bools | bool = True,
        ceiling: float = math.inf,
        first_turn: int = 0,
    ) -> None:
        """Move the bends of some edges, and the branch points that have no others, in place.

        Args:
            terrain: The ground.
            finest: The last step, over the mean length of an edge.
            stop: Whether to leave the tree as it stands.
            edges: The edges that may change.
            ceiling: Give up once the cost is unlikely to fall below this.
            first_turn: Decides the directions of the trial steps.
        """
        edges = (self.prices > 0) & edges
        self.lengths[self.prices == 0] = 0
        if not edges.any():
            return
        tree = self.table(terrain, edges)
        cost = float(tree[:, PRICE] @ tree[:, LENGTH])
        if cost == math.inf:
            self.lengths[edges] = math.inf
            return
        ceiling -= self.forgone + float(self.prices[~edges] @ self.lengths[~edges])
        spans = np.hypot(*(tree[:, :2] - tree[tree[:, PARENT].astype(int), :2]).T)
        size = spans[tree[:, PARENT] >= 0].sum() / edges.sum()
        price = cost / (size * edges.sum() or 1)
        size = min(size, terrain.grain / _FIRST_STEP)
        step, gains = _FIRST_STEP * size, [math.inf, math.inf]
        for turn in range(first_turn, first_turn + _MOST_STEPS):
            if step <= finest * size or stop() or cost - _HOPE * sum(gains[-2:]) > ceiling:
                break
            tree = terrain.rebent(tree, step, turn)
            gains.append(cost - (cost := terrain.improve(tree, step, turn)))
            # A gain of first order in the step shows that some node still has a way to go.
            if gains[-1] < _PROGRESS * step * price:
                step *= _SHRINK
        self._read(terrain.rebent(tree, 0.0, 0))

    def table(self, terrain: Terrain, edges: Bools) -> Floats:
        """Some of the edges as a tree with bends. Branch points with other edges are not free."""
        parents, order, ends = self.nodes["parent"], top_down(self.nodes), edges.copy()
        ends[parents[edges]] = True
        others = (self.prices > 0) & ~edges
        free = (self.nodes["right"] >= 0) & ~others
        free[parents[others]] = False
        nodes = order[ends[order]]
        bends = [self.bends[node] if edges[node] else STRAIGHT for node in nodes.tolist()]
        counts = np.array([len(path) + 1 for path in bends])
        rows = np.full(len(edges), -1)
        rows[nodes] = last = np.cumsum(counts) - 1

        tree = np.zeros((counts.sum(), FIELDS))
        tree[:, FREE], tree[:, LABEL], tree[:, PARENT] = 1, -1, np.arange(len(tree)) - 1
        tree[last, :2] = places(self.nodes)[nodes]
        tree[last, FREE], tree[last, LABEL] = free[nodes], nodes
        tree[tree[:, LABEL] < 0, :2] = np.concatenate(bends)
        tree[last - counts + 1, PARENT] = np.where(edges[nodes], rows[parents[nodes]], -1)
        tree[:, PRICE] = np.repeat(self.prices[nodes] * edges[nodes], counts)
        tree[:, HOME] = homes = terrain.locate(tree[:, :2])
        lower = np.flatnonzero(tree[:, PARENT] >= 0)
        pairs = np.column_stack([tree[lower, PARENT], lower])
        tree[lower, LENGTH] = terrain.lengths(tree[:, :2], homes, pairs)
        return tree

    def _read(self, tree: Floats) -> None:
        """Take over the places and lengths of a tree with bends."""
        last = np.flatnonzero(tree[:, LABEL] >= 0)
        first, nodes = np.append(0, last[:-1] + 1), tree[last, LABEL].astype(int)
        self.nodes["x"][nodes], self.nodes["y"][nodes] = tree[last, :2].T
        edges = tree[last, PARENT] >= 0
        self.lengths[nodes[edges]] = np.add.reduceat(tree[:, LENGTH], first)[edges]
        for node, a, b in np.column_stack([nodes, first, last])[edges].tolist():
            self.bends[node] = tree[a:b, :2].copy() if b > a else STRAIGHT
