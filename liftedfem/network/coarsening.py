"""Forests that are found from coarse to fine.

A move of the annealing shifts a trunk by about the terminals' spacing, so among thousands of them
the trunks stay where they began. They settle first on a few clusters of terminals, which are then
taken apart level by level.
"""

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.network.annealing import Annealer
from liftedfem.network.forest import Forests
from liftedfem.network.graph import Network
from liftedfem.network.nodes import Nodes
from liftedfem.network.sweeps import straighten
from liftedfem.runtime.jit import leaf_kernel

_COARSEST = 150
"""So few terminals are not clustered any further."""

_PAIRINGS, _CHEAP_LINKS = 2, 0.5
"""From one level to the next neighbours are paired so often, along that share of their links."""

_LEAST_REDUCTION = 0.8
"""A level must have at most this share of the terminals of the last."""

_FIRST_HEAT, _HEAT = 0.9, 0.4
"""The heat on the coarsest level, and that on the others, which keeps the trunks."""

_EMPHASIS, _MOST_MOVES = 0.4, 2000
"""A level's share of the moves goes by this power of its size, up to so many for each terminal."""

_ROUGH = 1e-4
"""The relative accuracy of the cost of a forest that is going to be annealed."""


class Clusters:
    """The terminals of some forests, gathered in threes or so at their centres of mass: a `Form`.

    Sources and sinks cancel in a cluster, unless there are masses to choose. Then only terminals of
    one kind are gathered, and a cluster of optional sinks is served or left out as a whole.

    Args:
        fine: The forests.
        weights: The mass that each of their terminals stands for, without any cancelling.

    Attributes:
        labels: The cluster of each of those terminals. The clusters keep their order.
        points, masses, weights, revenues: Those of the clusters.
    """

    def __init__(self, fine: Forests, weights: Floats) -> None:
        count = len(fine.points)
        self.tau, self.steps = fine.tau, fine.steps
        self.points, self.weights, self.labels = fine.points, weights, np.arange(count)
        links, revenues = fine.homes[fine.neighbours], fine.revenues[:count]
        if len(fine.capacities):
            kinds = (fine.masses > 0) + 2 * np.isfinite(revenues)
            links = links[kinds[links[:, 0]] == kinds[links[:, 1]]]
        for _ in range(_PAIRINGS):
            links = self._pair(links[links[:, 0] < links[:, 1]])
        self.masses = np.bincount(self.labels, fine.masses).astype(float)
        self.revenues = np.bincount(self.labels, revenues).astype(float)

    def _pair(self, links: Ints) -> Ints:
        """Join neighbours, first those that a road joins most cheaply. Returns the links left."""
        points, weights = self.points, self.weights
        lengths = np.hypot(*(points[links[:, 0]] - points[links[:, 1]]).T)
        cheapest = np.argsort(lengths * self.tau(weights)[links].min(axis=1), kind="stable")
        partners = np.arange(len(points))
        _match(links[cheapest[: int(_CHEAP_LINKS * len(links))]], partners)
        leaders = np.minimum(partners, np.arange(len(points)))
        labels = (np.cumsum(leaders == np.arange(len(points))) - 1)[leaders]
        self.weights, self.labels = np.bincount(labels, weights), labels[self.labels]
        moments = np.column_stack([np.bincount(labels, weights * axis) for axis in points.T])
        self.points = moments / self.weights[:, None]
        keys = np.unique(np.sort(labels[links]) @ [len(points), 1])
        return np.column_stack(np.divmod(keys, len(points)))


@leaf_kernel
def _match(links: Ints, partners: Ints) -> None:
    """Take each link in turn whose ends are still their own partners."""
    for k in range(len(links)):
        a, b = links[k, 0], links[k, 1]
        if partners[a] == a and partners[b] == b:
            partners[a], partners[b] = b, a


class Levels:
    """A problem's terminals, their clusters, the clusters of those, and so on."""

    def __init__(self, finest: Annealer) -> None:
        self._annealers, self._labels = [finest], list[Ints]()
        forests, weights = finest.forests, np.abs(finest.forests.masses)
        while len(forests.points) > _COARSEST:
            clusters = Clusters(forests, weights)
            if len(clusters.points) > _LEAST_REDUCTION * len(forests.points):
                break
            forests, weights = Forests(clusters, clusters.revenues), clusters.weights
            self._annealers.append(Annealer(forests, finest.stop))
            self._labels.append(clusters.labels)

    def forest(self, moves: float, seed: int) -> Nodes:
        """Anneal each level from the last, with so many trial moves in all."""
        coarsest = len(self._labels)
        sizes = np.array([len(annealer.forests.points) for annealer in self._annealers])
        shares = sizes**_EMPHASIS / (sizes**_EMPHASIS).sum()
        work = np.minimum(moves * shares, _MOST_MOVES * sizes).astype(int).tolist()
        nodes = self._annealers[coarsest].forests.spanning()
        for level in range(coarsest, -1, -1):
            if level < coarsest:
                nodes = self._refined(nodes, level)
            straighten(nodes, _ROUGH)
            heat = _HEAT if level < coarsest else _FIRST_HEAT
            nodes = self._annealers[level].anneal(nodes, heat, work[level], seed)
        return nodes

    def _refined(self, nodes: Nodes, level: int) -> Nodes:
        """The forest on a level in which each terminal is linked to its place in a coarser one."""
        fine, coarse = (annealer.forests for annealer in self._annealers[level : level + 2])
        flow, labels, masses = coarse.flow(nodes), self._labels[level], fine.masses
        if len(fine.capacities):
            masses = masses * flow.outflow[labels] / np.bincount(labels, masses)[labels]
        count = len(labels)
        edges = np.vstack([count + flow.edges, np.column_stack([np.arange(count), count + labels])])
        points = np.vstack([fine.points, flow.points])
        return fine.of_flow(Network(points, edges, np.append(flow.masses, masses)))
