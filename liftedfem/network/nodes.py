"""The nodes of a rooted binary forest, and the changes to them that can be undone.

Each node owns the edge to its parent. A leaf has no children, a root has one and a branch point
two. The last node is the hub: the parent of all roots, to which they are joined free of charge.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.terminals import MASS_TOLERANCE
from liftedfem.network.metrics import Metric, best_place, distance
from liftedfem.network.pricing import price
from liftedfem.runtime.jit import helper

NODE = np.dtype(
    [
        ("x", "f8"),
        ("y", "f8"),
        ("mass", "f8"),  # The net supply of the leaves below, which flows up the node's edge.
        ("price", "f8"),  # τ(mass), the price per length of that edge.
        ("capacity", "f8"),  # The most that a root may absorb, where there are several.
        ("parent", "i8"),
        ("left", "i8"),
        ("right", "i8"),
        ("logged", "i4"),  # Whether the present move has changed the node.
        ("queued", "i4"),  # Whether it waits to be moved to its best place.
        ("parked", "i4"),  # Whether it belongs to the tree of the sinks that are left out.
        ("mark", "i4"),  # Its place on the last path that passed it.
    ],
    align=True,
)

type Nodes = NDArray[Any]


@helper
def span(nodes: Nodes, metric: Metric, a: int, b: int) -> float:
    """The distance between two nodes."""
    return distance(metric, nodes[a].x, nodes[a].y, nodes[b].x, nodes[b].y)


@helper
def sibling(nodes: Nodes, node: int) -> int:
    """The other child of a node's parent, or −1 below a root."""
    above = nodes[nodes[node].parent]
    return above.left + above.right - node


@helper
def note(nodes: Nodes, log: Ints, node: int) -> None:
    """Enter a node in the log of those that a move changes. `log[0]` counts them."""
    if not nodes[node].logged:
        nodes[node].logged = 1
        log[0] += 1
        log[log[0]] = node


@helper
def enqueue(nodes: Nodes, queue: Ints, node: int) -> None:
    """Put a branch point in line to be moved, if there is room. `queue[0]` counts the entries."""
    if nodes[node].right >= 0 and not nodes[node].queued and queue[0] + 1 < len(queue):
        nodes[node].queued = 1
        queue[0] += 1
        queue[queue[0]] = node


@helper
def replace_child(nodes: Nodes, log: Ints, above: int, old: int, new: int) -> None:
    """Hang a node in the place of another."""
    note(nodes, log, above)
    note(nodes, log, new)
    if nodes[above].left == old:
        nodes[above].left = new
    else:
        nodes[above].right = new
    nodes[new].parent = above


@helper
def add_up(nodes: Nodes, log: Ints, table: Floats, node: int) -> float:
    """Set a node's mass and price from its children. Returns the change in price."""
    note(nodes, log, node)
    here = nodes[node]
    if here.right < 0:
        here.mass = nodes[here.left].mass
        return 0.0
    old = here.price
    here.mass = nodes[here.left].mass + nodes[here.right].mass
    here.price = price(table, here.mass)
    return here.price - old


@helper
def reprice(nodes: Nodes, metric: Metric, table: Floats, log: Ints, node: int) -> float:
    """Add up the masses from a node to its root. Returns the change in cost."""
    change = 0.0
    while node != len(nodes) - 1:
        shift = add_up(nodes, log, table, node)
        change += shift * span(nodes, metric, node, nodes[node].parent)
        node = nodes[node].parent
    return change


@helper
def within_capacity(nodes: Nodes, node: int) -> bool:
    """Whether the root above a node takes back no more than its source has, and gives nothing."""
    while nodes[node].parent != len(nodes) - 1:
        node = nodes[node].parent
    return bool(-MASS_TOLERANCE <= nodes[node].mass <= nodes[node].capacity + MASS_TOLERANCE)


@helper
def settle(
    nodes: Nodes, metric: Metric, log: Ints, queue: Ints, excess: float, tolerance: float
) -> float:
    """Move the queued branch points to their best places one at a time, and return the saving.

    This is the Gauss-Seidel method. A point that saves more than the tolerance queues its
    neighbours. The sweeps end early if one more like the last would not make up the `excess`.
    """
    saved = swept = 0.0
    done, sweep_end = 0, queue[0]
    while done < queue[0] and excess < math.inf:
        done += 1
        node = queue[done]
        here = nodes[node]
        here.queued = 0
        a, b, c = nodes[here.parent], nodes[here.left], nodes[here.right]
        present = (
            here.price * span(nodes, metric, node, here.parent)
            + b.price * span(nodes, metric, node, here.left)
            + c.price * span(nodes, metric, node, here.right)
        )
        least, x, y = best_place(
            metric, a.x, a.y, b.x, b.y, c.x, c.y, here.price, b.price, c.price, present
        )
        gain = present - least
        if gain > 0:
            note(nodes, log, node)
            here.x, here.y = x, y
            saved += gain
            if gain > tolerance:
                enqueue(nodes, queue, here.parent)
                enqueue(nodes, queue, here.left)
                enqueue(nodes, queue, here.right)
        if done == sweep_end:
            if excess - saved > saved - swept:
                break
            swept, sweep_end = saved, queue[0]
    for k in range(done + 1, queue[0] + 1):
        nodes[queue[k]].queued = 0
    queue[0] = 0
    return saved


@helper
def copy_logged(source: Nodes, target: Nodes, log: Ints) -> None:
    """Keep a move, or undo it, by copying the nodes that it changed. The log is emptied."""
    for k in range(1, log[0] + 1):
        source[log[k]].logged = 0
        target[log[k]] = source[log[k]]
    log[0] = 0


@helper
def conclude(
    nodes: Nodes,
    kept: Nodes,
    metric: Metric,
    log: Ints,
    queue: Ints,
    excess: float,
    tolerance: float,
) -> None:
    """Keep a move if `settle` wins back what it costs beyond its allowance, or else undo it."""
    if excess < settle(nodes, metric, log, queue, excess, tolerance):
        copy_logged(nodes, kept, log)
    else:
        copy_logged(kept, nodes, log)
