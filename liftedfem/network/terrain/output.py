"""From a layout to a network of straight edges."""

import numpy as np

from liftedfem.model.arrays import Bools, Floats
from liftedfem.network.forest import Forests
from liftedfem.network.graph import Network
from liftedfem.network.terrain.cells import Terrain
from liftedfem.network.terrain.chains import LABEL, PARENT, TIE
from liftedfem.network.terrain.layout import Layout
from liftedfem.network.tidying import tidied

_SHORT = 1e-7
"""An edge below this length is likely to be one of length zero that a polish has not quite met."""

_NEGLIGIBLE = 1e-10
"""The share of the cost that closing such an edge may add."""


def network_of(terrain: Terrain, forests: Forests, layout: Layout) -> Network:
    """The edges that have mass, with their bends as points."""
    terminals, tree = len(forests.points), layout.table(terrain, layout.prices > 0)
    labels, rows = tree[:, LABEL].astype(int), np.arange(len(tree))
    numbers, fixed = terminals + rows, (labels >= 0) & (labels < len(forests.homes))
    numbers[fixed] = forests.homes[labels[fixed]]
    lower, nodes = rows[tree[:, PARENT] >= 0], rows[labels >= 0]
    # A bend has the mass of the next node below it.
    masses = layout.nodes["mass"][labels[nodes[np.searchsorted(nodes, lower)]]]
    edges = numbers[np.column_stack([lower, tree[lower, PARENT].astype(int)])]
    network = Network(np.vstack([forests.points, tree[:, :2]]), edges, masses)
    network = _closed(terrain, forests, tidied(network, terminals, bends=True))
    return _straightened(terrain, network, terminals)


def _closed(terrain: Terrain, forests: Forests, network: Network) -> Network:
    """The network without the very short edges whose ends can meet at next to no cost."""
    points, edges = network.points.copy(), network.edges
    prices, terminals = forests.tau(network.masses), len(forests.points)

    def cost(points: Floats, some: Bools) -> float:
        ends = points[edges[some].ravel()]
        pairs = np.arange(len(ends)).reshape(-1, 2)
        return float(prices[some] @ terrain.lengths(ends, terrain.locate(ends), pairs))

    allowance = _NEGLIGIBLE * cost(points, prices > 0)
    for pair in edges[network.lengths < _SHORT]:
        for stays, goes in (pair, pair[::-1]):
            moving = (points == points[goes]).all(axis=1)
            trial, touched = np.where(moving[:, None], points[stays], points), moving[edges].any(1)
            cheap = cost(trial, touched) <= cost(points, touched) + allowance
            if cheap and not moving[:terminals].any():
                points = trial
                break
    return tidied(Network(points, edges, network.masses), terminals, bends=True)


def _straightened(terrain: Terrain, network: Network, terminals: int) -> Network:
    """The network without needless bends. Branch points with an empty edge leave such bends."""
    while True:
        points, edges = network.points, network.edges
        homes, every = terrain.locate(points), np.arange(len(edges))
        degrees, onward = np.bincount(edges.ravel(), None, len(points)), np.zeros(len(points), int)
        onward[edges[:, 0]] = every
        into = every[(edges[:, 1] >= terminals) & (degrees[edges[:, 1]] == 2)]
        out = onward[edges[into, 1]]
        lengths = terrain.lengths(points, homes, edges)
        direct = terrain.lengths(points, homes, np.column_stack([edges[into, 0], edges[out, 1]]))
        needless = direct <= (lengths[into] + lengths[out]) * (1 + TIE)
        # Of neighbouring bends, only one goes at a time.
        into = into[needless & ~np.isin(into, out[needless])]
        if not len(into):
            return network
        points = points.copy()
        points[edges[into, 1]] = points[edges[into, 0]]
        network = tidied(Network(points, edges, network.masses), terminals, bends=True)
