"""Passes over all nodes of a rooted forest."""

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.network.geometry import WORK_COLUMNS, relax
from liftedfem.network.nodes import Nodes
from liftedfem.network.pricing import price
from liftedfem.network.rooting import breadth_first
from liftedfem.runtime.jit import leaf_kernel

_GEOMETRY = "x", "y", "price", "parent", "right"


def places(nodes: Nodes) -> Floats:
    """The nodes' positions, as rows (x, y)."""
    return np.column_stack([nodes["x"], nodes["y"]])


def spans(nodes: Nodes) -> Floats:
    """The straight distance from each node to its parent."""
    x, y, parents = nodes["x"], nodes["y"], nodes["parent"]
    return np.hypot(x - x[parents], y - y[parents])


def links(nodes: Nodes) -> Ints:
    """The edges as rows (child, parent), without those to the hub."""
    children = np.flatnonzero(nodes["parent"][:-1] != len(nodes) - 1)
    return np.column_stack([children, nodes["parent"][children]])


def top_down(nodes: Nodes) -> Ints:
    """The hub, then the nodes that hang from it, each after its parent."""
    hub, children = len(nodes) - 1, np.column_stack([nodes["left"], nodes["right"]])
    roots = np.append(hub, np.flatnonzero(nodes["parent"] == hub))
    return breadth_first(2 * np.arange(hub + 2), children.ravel(), roots)[0]


@leaf_kernel
def add_masses(nodes: Nodes, order: Ints, table: Floats) -> None:
    """Work out all masses and prices from those of the leaves, given the order `top_down`."""
    for k in range(len(order) - 1, 0, -1):
        here = nodes[order[k]]
        if here.left >= 0:
            here.mass = nodes[here.left].mass + (nodes[here.right].mass if here.right >= 0 else 0)
        if here.parent != order[0]:
            here.price = price(table, here.mass)


def straighten(nodes: Nodes, accuracy: float) -> None:
    """Move all branch points to their best places at once."""
    order = top_down(nodes)
    count, ranks = len(order), np.zeros(len(nodes), np.int64)
    ranks[order] = np.arange(count)
    x, y, prices, parents, right = (nodes[key][order] for key in _GEOMETRY)
    points, work = np.column_stack([x, y]), np.zeros((count, WORK_COLUMNS))
    relax(points, ranks[parents], prices, right >= 0, count, accuracy, work)
    nodes["x"][order], nodes["y"][order] = points.T
