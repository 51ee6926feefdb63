"""Annealing the choice of the sinks that are served.

A sink that is left out is a leaf without mass in the *park*, one more tree that costs nothing. A
move parks a subtree of optional sinks, or fetches one sink from the park, or does both at once,
which is how sinks take each other's place when the sources are used up.
"""

import math

from liftedfem.model.arrays import Floats, Ints
from liftedfem.network.metrics import Metric, best_place, junction
from liftedfem.network.nodes import (
    Nodes,
    add_up,
    conclude,
    enqueue,
    note,
    replace_child,
    reprice,
    sibling,
    span,
    within_capacity,
)
from liftedfem.network.pricing import price
from liftedfem.network.proposals import across_gap, uniform
from liftedfem.runtime.jit import helper, leaf_kernel

_BOTH = 0.3
"""The share of the moves that fetch a sink and also park a subtree."""

_MOST_TARGETS = 6
"""How many edges above a terminal a sink that is fetched may choose from."""

_RECOVERABLE, _PRECISION = 0.2, 1e-3
"""The share of the revenues at stake that settling may win, and that is worth passing on."""


@leaf_kernel
def switch(
    nodes: Nodes, kept: Nodes, metric: Metric, table: Floats, starts: Ints, neighbours: Ints,
    handles: Ints, masses: Floats, revenues: Floats, park: int, temperature: float, moves: int,
    state: Ints, work: Ints,
) -> None:  # fmt: skip
    """Lower Σ τ(mass) · length + the revenues of the parked sinks by Metropolis moves, in place.

    Args:
        masses: What each leaf supplies if it is not parked.
        revenues: What parking each leaf costs, which is infinite unless it is an optional sink.
        park: The park's root.
        nodes, kept, metric, table, starts, neighbours, handles, state, work: As in `exchange`.
        temperature, moves: Likewise.
    """
    log, queue = work[0], work[1]
    for _ in range(moves):
        sink = cut = handles[int(uniform(state) * len(handles))]
        if not nodes[sink].parked:
            sink = -1
        elif nodes[sink].left >= 0:
            continue
        else:
            cut = handles[int(uniform(state) * len(handles))] if uniform(state) < _BOTH else -1
        change = stake = scale = 0.0
        first = second = nodes[park].left
        if cut >= 0:
            size, stake = _subtree(nodes, cut, revenues, work[2])
            if stake == math.inf or nodes[cut].parked:
                continue
            scale, first = nodes[cut].price, sibling(nodes, cut)
            change = stake + _park(nodes, metric, table, log, queue, work[2, :size], park)
        if sink >= 0:
            goal = across_gap(nodes, metric, starts, neighbours, sink, state)
            if nodes[goal].parked:
                goal = handles[int(uniform(state) * len(handles))]
            change += _fetch(nodes, metric, table, log, queue, sink, masses[sink], goal)
            change, stake = change - revenues[sink], stake + revenues[sink]
            scale, second = max(scale, nodes[sink].price), sink

        allowance = -temperature * scale * math.log(1 - uniform(state))
        hopeful = change < allowance + _RECOVERABLE * stake
        if not (hopeful and within_capacity(nodes, first) and within_capacity(nodes, second)):
            change = math.inf
        conclude(nodes, kept, metric, log, queue, change - allowance, _PRECISION * stake)


@helper
def _subtree(nodes: Nodes, top: int, revenues: Floats, members: Ints) -> tuple[int, float]:
    """List a subtree's nodes and add up their revenues, but give up once the sum is infinite."""
    members[0], done, size, revenue = top, 0, 1, 0.0
    while done < size and revenue < math.inf:
        here = nodes[members[done]]
        if here.right >= 0:
            members[size], members[size + 1] = here.left, here.right
            size += 2
        else:
            revenue += revenues[members[done]]
        done += 1
    return size, revenue


@helper
def _park(
    nodes: Nodes, metric: Metric, table: Floats, log: Ints, queue: Ints, members: Ints, park: int
) -> float:
    """Move a subtree to the park, given its nodes from the top. Returns the change in cost."""
    joint, stays = nodes[members[0]].parent, sibling(nodes, members[0])
    above = nodes[joint].parent
    change = span(nodes, metric, stays, above) - span(nodes, metric, stays, joint)
    change = nodes[stays].price * change - nodes[joint].price * span(nodes, metric, joint, above)
    for node in members:
        change -= nodes[node].price * span(nodes, metric, node, nodes[node].parent)
    _regraft(nodes, log, members[0], nodes[park].left)
    for k in range(-1, len(members)):
        node = joint if k < 0 else members[k]
        note(nodes, log, node)
        nodes[node].mass, nodes[node].price, nodes[node].parked = 0.0, 0.0, 1
    enqueue(nodes, queue, stays)
    enqueue(nodes, queue, above)
    return change + reprice(nodes, metric, table, log, above)


@helper
def _fetch(
    nodes: Nodes, metric: Metric, table: Floats, log: Ints, queue: Ints, sink: int, mass: float,
    goal: int,
) -> float:  # fmt: skip
    """Hang a parked sink from the best of the edges above a goal. Returns the change in cost."""
    leaf, own, hub = nodes[sink], price(table, mass), len(nodes) - 1
    target, least, spared = -1, math.inf, 0.0
    for _ in range(0 if nodes[goal].parked else _MOST_TARGETS):
        low = nodes[goal]
        if low.parent == hub:
            break
        high, new = nodes[low.parent], price(table, low.mass + mass)
        length = span(nodes, metric, goal, low.parent)
        star = junction(metric, leaf.x, leaf.y, low.x, low.y, high.x, high.y, own, low.price, new)
        if star - new * length - spared < least:
            target, least = goal, star - new * length - spared
        goal, spared = low.parent, spared + (new - low.price) * length
    if target < 0:
        return math.inf

    joint, upper = leaf.parent, nodes[target].parent
    change = -nodes[target].price * span(nodes, metric, target, upper)
    _regraft(nodes, log, sink, target)
    note(nodes, log, sink)
    here, low, high = nodes[joint], nodes[target], nodes[upper]
    leaf.mass, leaf.price, leaf.parked, here.parked = mass, own, 0, 0
    add_up(nodes, log, table, joint)
    star, here.x, here.y = best_place(
        metric, leaf.x, leaf.y, low.x, low.y, high.x, high.y, own, low.price, here.price, math.inf
    )
    enqueue(nodes, queue, target)
    enqueue(nodes, queue, upper)
    return change + star + reprice(nodes, metric, table, log, upper)


@helper
def _regraft(nodes: Nodes, log: Ints, node: int, target: int) -> None:
    """Move the branch point above a node, with its subtree, onto the edge above a target."""
    joint, stays = nodes[node].parent, sibling(nodes, node)
    replace_child(nodes, log, nodes[joint].parent, joint, stays)
    replace_child(nodes, log, nodes[target].parent, target, joint)
    replace_child(nodes, log, joint, stays, target)
