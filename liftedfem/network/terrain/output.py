"""From a layout to a network of straight edges."""

import numpy as np

from liftedfem.network.graph import Network, tidied
from liftedfem.network.terrain.chains import LABEL, PARENT
from liftedfem.network.terrain.layout import Layout
from liftedfem.network.terrain.plane import Plane

_TIE = 1e-13
"""The share of its length by which a straight edge may be dearer than the bent one it replaces."""


def network_of(layout: Layout) -> Network:
    """The edges that have mass, with their bends as points, and without the spill."""
    terrain, terminals = layout.terrain, len(layout.terrain.parts)
    tree = layout.table(layout.prices > 0, np.zeros(len(layout.points), bool))
    labels, rows = tree[:, LABEL].astype(int), np.arange(len(tree))
    numbers = np.where((labels >= 0) & (labels < terminals), labels, terminals + rows)
    lower, nodes = rows[tree[:, PARENT] >= 0], rows[labels >= 0]
    # A bend has the mass of the next node below it.
    masses = layout.upward[labels[nodes[np.searchsorted(nodes, lower)]]]
    edges = numbers[np.column_stack([lower, tree[lower, PARENT].astype(int)])]
    network = Network(np.vstack([terrain.points[:terminals], tree[:, :2]]), edges, masses)
    return _straightened(terrain.plane, tidied(network, terminals, bends=True), terminals)


def _straightened(plane: Plane, network: Network, terminals: int) -> Network:
    """The network without needless bends. Branch points with an empty edge leave such bends."""
    while True:
        points, edges = network.points, network.edges
        homes, every = plane.locate(points), np.arange(len(edges))
        degrees, onward = np.bincount(edges.ravel(), None, len(points)), np.zeros(len(points), int)
        onward[edges[:, 0]] = every
        into = every[(edges[:, 1] >= terminals) & (degrees[edges[:, 1]] == 2)]
        out = onward[edges[into, 1]]
        lengths = plane.lengths(points, homes, edges)
        direct = plane.lengths(points, homes, np.column_stack([edges[into, 0], edges[out, 1]]))
        needless = direct <= (lengths[into] + lengths[out]) * (1 + _TIE)
        # Of neighbouring bends, only one goes at a time.
        into = into[needless & ~np.isin(into, out[needless])]
        if not len(into):
            return network
        points = points.copy()
        points[edges[into, 1]] = points[edges[into, 0]]
        network = tidied(Network(points, edges, network.masses), terminals, bends=True)
