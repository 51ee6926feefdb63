"""Passes over all nodes of a rooted forest."""

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.network.geometry import WORK_COLUMNS, relax
from liftedfem.network.nodes import Nodes, span
from liftedfem.runtime.jit import leaf_kernel
from liftedfem.runtime.prices import price

_GEOMETRY = "x", "y", "weight", "parent", "right"


def hang(nodes: Nodes, links: Ints, roots: Ints) -> None:
    """Set the parents and children from each node's neighbours, given a root in each tree."""
    _hang(nodes, links, roots, np.zeros(len(nodes), np.int64))


@leaf_kernel
def _hang(nodes: Nodes, links: Ints, roots: Ints, order: Ints) -> None:
    size = len(roots)
    for k in range(size):
        order[k], nodes[roots[k]].parent = roots[k], len(nodes) - 1
    for k in range(len(links)):
        here = nodes[order[k]]
        for slot in range(3):
            other = links[order[k], slot]
            if other >= 0 and other != here.parent:
                here.left, here.right = other, here.left
                order[size], nodes[other].parent = other, order[k]
                size += 1


def top_down(nodes: Nodes) -> Ints:
    """The nodes that hang from the hub, itself included, each after its parent."""
    order = np.zeros(len(nodes), np.int64)
    return order[: _list_top_down(nodes, order)]


@leaf_kernel
def _list_top_down(nodes: Nodes, order: Ints) -> int:
    hub = len(nodes) - 1
    order[0], size = hub, 1
    for node in range(hub):
        if nodes[node].parent == hub:
            order[size] = node
            size += 1
    k = 1
    while k < size:
        for child in (nodes[order[k]].left, nodes[order[k]].right):
            if child >= 0:
                order[size] = child
                size += 1
        k += 1
    return size


@leaf_kernel
def weigh(nodes: Nodes, order: Ints, table: Floats) -> float:
    """Work out all masses and weights from those of the leaves, and return the cost."""
    cost = 0.0
    for k in range(len(order) - 1, 0, -1):
        here = nodes[order[k]]
        if here.left >= 0:
            here.mass = nodes[here.left].mass + (nodes[here.right].mass if here.right >= 0 else 0)
        if here.parent != order[0]:
            here.weight = price(table, here.mass)
            cost += here.weight * span(nodes, order[k], here.parent)
    return cost


def straighten(nodes: Nodes, order: Ints, accuracy: float) -> float:
    """Move all branch points to their best places at once, and return the cost."""
    count, places = len(order), np.zeros(len(nodes), np.int64)
    places[order] = np.arange(count)
    x, y, weights, parents, right = (nodes[key][order] for key in _GEOMETRY)
    points, work = np.column_stack([x, y]), np.zeros((count, WORK_COLUMNS))
    cost = relax(points, places[parents], weights, right >= 0, count, accuracy, work)
    nodes["x"][order], nodes["y"][order] = points.T
    return cost
