"""The nodes of a rooted binary forest, and the changes to them that can be undone.

Each node owns the edge to its parent. A leaf has no children, a root has one and a branch point
two. The last node is the hub: the parent of all roots, to which they are joined free of charge.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import helper
from liftedfem.runtime.prices import price

NODE = np.dtype(
    [
        ("x", "f8"),
        ("y", "f8"),
        ("mass", "f8"),  # The net supply of the leaves below, which flows up the node's edge.
        ("weight", "f8"),  # τ(mass), the price per length of that edge.
        ("capacity", "f8"),  # The most that a root may absorb, where there are several.
        ("parent", "i8"),
        ("left", "i8"),
        ("right", "i8"),
        ("logged", "i8"),  # Whether the present move has changed the node.
        ("queued", "i8"),  # Whether it waits to be moved to its best place.
        ("mark", "i8"),  # Its place on the last path that passed it.
    ],
    align=True,
)

type Nodes = NDArray[Any]


@helper
def span(nodes: Nodes, a: int, b: int) -> float:
    """The distance between two nodes."""
    return math.sqrt((nodes[a].x - nodes[b].x) ** 2 + (nodes[a].y - nodes[b].y) ** 2)


@helper
def sibling(nodes: Nodes, node: int) -> int:
    """The other child of a node's parent, or −1 below a root."""
    above = nodes[nodes[node].parent]
    return above.left + above.right - node


@helper
def fermat(
    ax: float, ay: float, bx: float, by: float, cx: float, cy: float,
    wa: float, wb: float, wc: float,
) -> tuple[float, float, float]:  # fmt: skip
    """Minimise wa |x − a| + wb |x − b| + wc |x − c|. Returns the minimum and its place."""
    ux, uy, vx, vy = bx - ax, by - ay, cx - ax, cy - ay
    ab, ac, bc = ux * ux + uy * uy, vx * vx + vy * vy, (ux - vx) ** 2 + (uy - vy) ** 2
    # The weights form a triangle too. The minimum is at a corner if the two triangles' angles
    # there add up to π or more. Each area is four times the true one.
    pa, pb, pc = wb**2 + wc**2 - wa**2, wa**2 + wc**2 - wb**2, wa**2 + wb**2 - wc**2
    area, weight_area = 2 * abs(ux * vy - uy * vx), math.sqrt(max(pa * pb + pb * pc + pc * pa, 0.0))
    at_a = (ab + ac - bc) * weight_area + pa * area
    at_b = (ab + bc - ac) * weight_area + pb * area
    at_c = (ac + bc - ab) * weight_area + pc * area
    total = at_a * at_b + at_b * at_c + at_c * at_a
    if min(at_a, at_b, at_c, total) > 0:
        # The barycentric coordinates are inversely proportional to those three numbers.
        to_b, to_c = at_a * at_c / total, at_a * at_b / total
        least = math.sqrt(max(0.5 * (bc * pa + ac * pb + ab * pc + area * weight_area), 0.0))
        return least, ax + to_b * ux + to_c * vx, ay + to_b * uy + to_c * vy
    ab, ac, bc = math.sqrt(ab), math.sqrt(ac), math.sqrt(bc)
    at_a, at_b, at_c = wb * ab + wc * ac, wa * ab + wc * bc, wa * ac + wb * bc
    if at_a <= min(at_b, at_c):
        return at_a, ax, ay
    return (at_b, bx, by) if at_b <= at_c else (at_c, cx, cy)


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
    """Set a node's mass and weight from its children. Returns the change in weight."""
    note(nodes, log, node)
    here = nodes[node]
    if here.right < 0:
        here.mass = nodes[here.left].mass
        return 0.0
    old = here.weight
    here.mass = nodes[here.left].mass + nodes[here.right].mass
    here.weight = price(table, here.mass)
    return here.weight - old


@helper
def settle(nodes: Nodes, log: Ints, queue: Ints, excess: float, tolerance: float) -> float:
    """Move the queued branch points to their best places one at a time, and return the saving.

    This is the Gauss-Seidel method. A point that saves more than the tolerance queues its
    neighbours. The sweeps end early if one more like the last would not make up the `excess`.
    """
    saved = swept = 0.0
    done, sweep_end = 0, queue[0]
    while done < queue[0]:
        done += 1
        node = queue[done]
        here = nodes[node]
        here.queued = 0
        a, b, c = nodes[here.parent], nodes[here.left], nodes[here.right]
        least, x, y = fermat(a.x, a.y, b.x, b.y, c.x, c.y, here.weight, b.weight, c.weight)
        gain = (
            here.weight * span(nodes, node, here.parent)
            + b.weight * span(nodes, node, here.left)
            + c.weight * span(nodes, node, here.right)
            - least
        )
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
