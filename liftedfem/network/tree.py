"""Networks as full binary trees, the form in which topology and geometry are optimised."""

import cmath
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.problem import MASS_TOLERANCE
from liftedfem.network import cycles, geometry
from liftedfem.network.graph import Network
from liftedfem.network.spanning import shortest_links
from liftedfem.network.tidying import tidied
from liftedfem.runtime.prices import price

_ACCURACY = 1e-13
"""The relative accuracy of the cost of a tree whose branch points have been optimised."""


class Terminals(Protocol):
    """Point masses and their cost, at about unit size, mass and price."""

    @property
    def points(self) -> Floats:
        """The positions (n, 2)."""

    @property
    def masses(self) -> Floats:
        """The masses, positive at sources."""

    def tau(self, mass: ArrayLike) -> Floats:
        """τ(|mass|), which is zero for a mass that is zero up to rounding."""


@dataclass(frozen=True)
class Tree:
    """The n terminals as leaves, joined by n − 2 branch points with three edges each.

    Every forest is such a tree, once edges may have no length or no mass.

    Attributes:
        points: Positions (2n − 2, 2), the terminals first.
        links: Each node's neighbours (2n − 2, 3). A terminal has one, then −1 twice.
    """

    points: Floats
    links: Ints

    @classmethod
    def from_edges(cls, points: Floats, edges: Ints) -> "Tree":
        """The tree with the given pairs of nodes."""
        tails, heads = _both_ways(edges)
        links = np.full((len(points), 3), -1)
        links[tails, np.arange(len(tails)) - np.searchsorted(tails, tails)] = heads
        return cls(points, links)

    def flows(self, masses: Floats) -> Floats:
        """The signed mass that leaves each node along each of its links."""
        order, parents, sums = _hang(self.links.tolist(), masses)
        above, upward = np.empty_like(order), np.empty_like(sums)
        above[order], upward[order] = order[parents], sums
        flows = np.where(self.links == above[:, None], upward[:, None], -upward[self.links])
        return np.where(self.links < 0, 0.0, flows)

    def as_flow(self, masses: Floats) -> Network:
        """All edges as they stand, with signed masses."""
        order, parents, sums = _hang(self.links.tolist(), masses)
        return Network(self.points, np.column_stack([order, order[parents]])[1:], sums[1:])

    def relax(self, unit: Terminals) -> float:
        """Move the branch points to their best places, and return the cost."""
        order, parents, sums = _hang(self.links.tolist(), unit.masses)
        points, free = self.points[order], order >= len(unit.points)
        work = np.empty((len(order), geometry.WORK_COLUMNS))
        cost = geometry.relax(points, parents, unit.tau(sums), free, len(order), _ACCURACY, work)
        self.points[order] = points
        return cost

    def network(self, unit: Terminals) -> Network:
        """The best network of this topology, without its empty and collapsed edges."""
        cost, flow = self.relax(unit), self.as_flow(unit.masses)
        return tidied(flow, len(unit.points), unit.tau(flow.masses), 4 * _ACCURACY * cost)


def tree_of_flow(unit: Terminals, flow: Network, table: Floats) -> Tree:
    """A tree that costs no more than a flow, which may have cycles and signed masses.

    Parts that the flow leaves apart are joined by the shortest links between terminals, so a flow
    without edges gives the minimum spanning tree.
    """
    terminals, count = len(unit.points), len(flow.points)
    tails, heads = flow.edges.T.astype(np.int64)
    pairs, where = np.unique(
        np.minimum(tails, heads) * count + np.maximum(tails, heads), return_inverse=True
    )
    signed = np.sign(heads - tails) * flow.masses
    # Adding in sorted order makes the sums independent of the order of the edges.
    ascending = np.argsort(signed)
    masses = np.bincount(where[ascending], signed[ascending], len(pairs)).astype(float)
    used = np.abs(masses) > MASS_TOLERANCE
    edges = np.column_stack(np.divmod(pairs[used], count))

    tails, heads = _both_ways(edges)
    parents = cycles.spanning_forest(np.searchsorted(tails, np.arange(count + 1)), heads)
    points = np.array(flow.points, dtype=float, order="C")
    cycles.cancel_cycles(points, edges, masses[used], parents, table)
    parents = cycles.contract_chains(parents, terminals)

    children = np.flatnonzero(parents >= 0)
    nodes = np.union1d(np.arange(terminals), np.append(children, parents[children]))
    around: list[list[int]] = [[] for _ in nodes]
    for a, b in np.searchsorted(nodes, np.column_stack([children, parents[children]])).tolist():
        around[a].append(b)
        around[b].append(a)
    _join(unit.points, around)
    return _split(unit, points[nodes], around, table)


def _both_ways(edges: Ints) -> tuple[Ints, Ints]:
    """The tails and heads of the edges and their reverses, sorted by tail."""
    tails, heads = edges.T.ravel(), edges[:, ::-1].T.ravel()
    order = np.argsort(tails, kind="stable")
    return tails[order], heads[order]


def _walk(around: list[list[int]], root: int) -> tuple[list[int], list[int]]:
    """A tree's nodes from the root down, and each one's parent as a place in that list."""
    order, parents = [root], [0]
    for place, node in enumerate(order):
        above = order[parents[place]]
        for other in around[node]:
            if other != above and other >= 0:
                order.append(other)
                parents.append(place)
    return order, parents


def _hang(around: list[list[int]], masses: Floats) -> tuple[Ints, Ints, Floats]:
    """`_walk` from the heaviest terminal, with the mass that each node sends to its parent."""
    order, parents = _walk(around, int(np.abs(masses).argmax()))
    supply = masses.tolist()
    sums = [supply[node] if node < len(supply) else 0.0 for node in order]
    for place in range(len(order) - 1, 0, -1):
        sums[parents[place]] += sums[place]
    upward = np.array(sums)
    upward[np.abs(upward) <= MASS_TOLERANCE] = upward[0] = 0
    return np.array(order), np.array(parents), upward


def _join(terminals: Floats, around: list[list[int]]) -> None:
    """Make one tree of a forest, with the shortest links between terminals."""
    parts = np.full(len(around), -1)
    for terminal in range(len(terminals)):
        if parts[terminal] < 0:
            parts[_walk(around, terminal)[0]] = terminal
    for a, b in shortest_links(terminals, parts[: len(terminals)]).tolist():
        around[a].append(b)
        around[b].append(a)


class _Arm(NamedTuple):
    """An edge as one of its nodes sees it: its direction times its price, and the mass sent out."""

    pull: complex
    mass: float
    edge: int


def _split(unit: Terminals, points: Floats, around: list[list[int]], table: Floats) -> Tree:
    """Let crowded nodes come apart into branch points with three edges, joined by empty lengths.

    Of the edges that are next to each other round a node, the pair that pulls hardest against a
    shared stem goes first.
    """
    terminals = len(unit.points)
    order, parents, sums = _hang(around, unit.masses)
    places = [complex(x, y) for x, y in points.tolist()]
    # Each edge is a pair of ends, which are filled in as the nodes come apart.
    ends: list[list[int]] = [[] for _ in order[1:]]
    arms: list[list[_Arm]] = [[] for _ in places]
    for edge, (a, b, mass) in enumerate(
        zip(order[1:].tolist(), order[parents[1:]].tolist(), sums[1:].tolist(), strict=True)
    ):
        offset = places[b] - places[a]
        pull = price(table, mass) * offset / (abs(offset) or 1)
        arms[a].append(_Arm(pull, mass, edge))
        arms[b].append(_Arm(-pull, -mass, edge))

    def gain(a: _Arm, b: _Arm) -> float:
        return abs(a.pull + b.pull) - price(table, a.mass + b.mass)

    origins = list(range(terminals))
    for node, ring in enumerate(arms):
        ring.sort(key=lambda arm: (arm.pull == 0, cmath.phase(arm.pull)))
        gains = [gain(ring[k - 1], ring[k]) for k in range(len(ring))]
        while len(ring) > (1 if node < terminals else 3):
            second = gains.index(max(gains))
            a, b = ring[second - 1], ring[second]
            ends[a.edge].append(len(origins))
            ends[b.edge].append(len(origins))
            pull, mass = a.pull + b.pull, a.mass + b.mass
            ring[second - 1] = _Arm(price(table, mass) * pull / (abs(pull) or 1), mass, len(ends))
            ends.append([len(origins)])
            origins.append(node)
            del ring[second], gains[second]
            for k in (second - 1, second % len(ring)):
                gains[k] = gain(ring[k - 1], ring[k]) if len(ring) > 1 else 0.0
        for arm in ring:
            ends[arm.edge].append(node if node < terminals else len(origins))
        if node >= terminals:
            origins.append(node)
    return Tree.from_edges(points[origins], np.array(ends))
