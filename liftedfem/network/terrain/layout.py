"""A full binary tree laid out on the ground, with a path for each edge."""

import math
from collections.abc import Callable

import numpy as np

from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.model.problem import MASS_TOLERANCE
from liftedfem.network.terrain.chains import (
    FIELDS,
    FREE,
    HOME,
    LABEL,
    LENGTH,
    PARENT,
    PRICE,
    rebent,
)
from liftedfem.network.terrain.polishing import improve
from liftedfem.network.terrain.setting import Terrain
from liftedfem.runtime.jit import kernel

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
    """The n terminals as leaves, joined by n − 2 branch points, hung from the heaviest terminal.

    An edge goes by the name of its lower end. An edge without mass has no path and no cost, and
    nor has an edge to the spill.

    Attributes:
        points, links: As in a `Tree`.
        order: The nodes from the root down.
        parents: The node above each, or −1.
        upward: The signed mass that each node sends to its parent.
        prices: τ of that mass.
        spilled: Which nodes stand at the spill.
        spilling: Which other nodes send mass there. They stand on sources.
        lengths: The weighted length of each edge that has mass.
        bends: The bends (k, 2) of each edge, from its upper end down.
    """

    def __init__(self, terrain: Terrain, points: Floats, links: Ints) -> None:
        self.terrain, self.points, self.links = terrain, points, links
        root = int(np.abs(terrain.masses).argmax())
        self.order, self.parents, self.upward = _hang(links, terrain.masses, root)
        self.spilled = terrain.at_spill(points)
        spills = self.spilled | self.spilled[self.parents]
        self.prices = terrain.tau(np.where(spills, 0, self.upward))
        self.spilling = spills & (self.upward != 0)
        self.spilling[self.parents[self.spilling]] = True
        self.spilling &= ~self.spilled
        self.lengths = np.zeros(len(points))
        self.bends: list[Floats] = [STRAIGHT] * len(points)

    @property
    def cost(self) -> float:
        """Σ τ(mass) · weighted length."""
        return float(self.prices @ self.lengths)

    def spills_soundly(self) -> bool:
        """Whether mass only goes to the spill, and only from sources that have it."""
        if not self.terrain.spills:
            return True
        inward = self.spilled[self.parents].astype(int) - self.spilled
        edges = np.flatnonzero(inward * self.upward)
        outer = np.where(inward[edges] > 0, edges, self.parents[edges])
        sources, amounts = self.terrain.masses > 0, inward[edges] * self.upward[edges]
        at = (self.terrain.points[sources, None] == self.points[outer]).all(axis=2)
        within = at @ amounts <= self.terrain.masses[sources] + MASS_TOLERANCE
        return bool((amounts > 0).all() and at.any(axis=0).all() and within.all())

    def per_link(self, values: Floats, sign: int) -> Floats:
        """Values of the edges, at each link (nodes, 3). Downward links have them times `sign`."""
        return np.where(
            self.links == self.parents[:, None], values[:, None], sign * values[self.links]
        )

    def polish(
        self,
        edges: Bools,
        free: Bools,
        finest: float,
        stop: Callable[[], bool],
        ceiling: float = math.inf,
        first_turn: int = 0,
    ) -> None:
        """Move the free branch points and the bends of some edges to their best places.

        Args:
            edges: The edges that may change, which include all those of free nodes.
            free: The branch points that may move.
            finest: The last step, over the mean length of an edge.
            stop: Whether to leave the tree as it stands.
            ceiling: Give up once the cost is unlikely to fall below this.
            first_turn: Decides the directions of the trial steps.
        """
        edges = edges & (self.prices > 0)
        self.lengths[self.prices == 0] = 0
        if not edges.any():
            return
        cells, tree = self.terrain.plane.cells, self.table(edges, free & ~self.spilling)
        cost = float(tree[:, PRICE] @ tree[:, LENGTH])
        if cost == math.inf:
            self.lengths[edges] = math.inf
            return
        ceiling -= float(self.prices[~edges] @ self.lengths[~edges])
        spans = np.hypot(*(tree[:, :2] - tree[tree[:, PARENT].astype(int), :2]).T)
        size = spans[tree[:, PARENT] >= 0].sum() / edges.sum()
        price = cost / (size * edges.sum() or 1)
        step, gains = _FIRST_STEP * size, [math.inf, math.inf]
        for turn in range(first_turn, first_turn + _MOST_STEPS):
            if step <= finest * size or stop() or cost - _HOPE * sum(gains[-2:]) > ceiling:
                break
            tree = rebent(cells, tree, step, turn)
            gains.append(cost - (cost := improve(cells, tree, step, turn)))
            # A gain of first order in the step shows that some node still has a way to go.
            if gains[-1] < _PROGRESS * step * price:
                step *= _SHRINK
        self._read(rebent(cells, tree, 0.0, 0))

    def table(self, edges: Bools, free: Bools) -> Floats:
        """Some of the edges as a tree with bends."""
        ends = edges.copy()
        ends[self.parents[edges]] = True
        nodes = self.order[ends[self.order]]
        bends = [self.bends[node] if edges[node] else STRAIGHT for node in nodes.tolist()]
        counts = np.array([len(path) + 1 for path in bends])
        rows = np.full(len(edges), -1)
        rows[nodes] = last = np.cumsum(counts) - 1

        tree = np.zeros((counts.sum(), FIELDS))
        tree[:, FREE], tree[:, LABEL], tree[:, PARENT] = 1, -1, np.arange(len(tree)) - 1
        tree[last, :2], tree[last, FREE], tree[last, LABEL] = self.points[nodes], free[nodes], nodes
        tree[tree[:, LABEL] < 0, :2] = np.concatenate(bends)
        tree[last - counts + 1, PARENT] = np.where(edges[nodes], rows[self.parents[nodes]], -1)
        tree[:, PRICE] = np.repeat(self.prices[nodes] * edges[nodes], counts)
        tree[:, HOME] = homes = self.terrain.plane.locate(tree[:, :2])
        lower = np.flatnonzero(tree[:, PARENT] >= 0)
        pairs = np.column_stack([tree[lower, PARENT], lower])
        tree[lower, LENGTH] = self.terrain.plane.lengths(tree[:, :2], homes, pairs)
        return tree

    def _read(self, tree: Floats) -> None:
        """Take over the places and lengths of a tree with bends."""
        last = np.flatnonzero(tree[:, LABEL] >= 0)
        first, nodes = np.append(0, last[:-1] + 1), tree[last, LABEL].astype(int)
        self.points[nodes] = tree[last, :2]
        edges = tree[last, PARENT] >= 0
        self.lengths[nodes[edges]] = np.add.reduceat(tree[:, LENGTH], first)[edges]
        for node, a, b in np.column_stack([nodes, first, last])[edges].tolist():
            self.bends[node] = tree[a:b, :2].copy() if b > a else STRAIGHT

    def polish_all(self, finest: float, stop: Callable[[], bool]) -> None:
        """Polish the whole tree."""
        branches = np.arange(len(self.points)) >= len(self.terrain.points)
        self.polish(self.parents >= 0, branches, finest, stop)


@kernel
def _hang(links: Ints, masses: Floats, root: int) -> tuple[Ints, Ints, Floats]:
    """The nodes from a root down, their parents, and the mass that each sends upwards."""
    order, parents = np.empty(len(links), np.int64), np.empty(len(links), np.int64)
    upward = np.zeros(len(links))
    order[0], parents[root], size = root, -1, 1
    for k in range(len(links)):
        node = order[k]
        upward[node] = masses[node] if node < len(masses) else 0.0
        for slot in range(3):
            other = links[node, slot]
            if other >= 0 and other != parents[node]:
                order[size], parents[other] = other, node
                size += 1
    for k in range(len(links) - 1, 0, -1):
        upward[parents[order[k]]] += upward[order[k]]
    for node in range(len(links)):
        if node == root or abs(upward[node]) <= MASS_TOLERANCE:
            upward[node] = 0.0
    return order, parents, upward


@kernel
def connecting(order: Ints, parents: Ints, wanted: Bools) -> Bools:
    """The nodes of the least subtree that holds the wanted ones. Parents come first in `order`."""
    below = np.zeros(len(order), np.int64)
    kept = wanted.copy()
    everything = 0
    for node in order:
        everything += wanted[node]
    for k in range(len(order) - 1, 0, -1):
        node = order[k]
        below[node] += wanted[node]
        below[parents[node]] += below[node]
        if 0 < below[node] < everything:
            kept[node] = kept[parents[node]] = True
    return kept
