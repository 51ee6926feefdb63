"""Simulated annealing on a rooted forest, by exchanging one edge for another.

A move joins two edges that lie near each other, which closes a cycle, and cuts an edge of that
cycle. Seen from the root, the subtree below the cut is hung from the *target* edge by its *handle*
edge. Most often the handle is the cut edge itself, and the subtree is simply regrafted.
"""

import math

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.problem import MASS_TOLERANCE
from liftedfem.network.nodes import (
    Nodes,
    add_up,
    copy_logged,
    enqueue,
    fermat,
    note,
    replace_child,
    settle,
    sibling,
    span,
)
from liftedfem.network.proposals import (
    FIRST_TURNING_LEVEL,
    across_gap,
    along_tree,
    cut_level,
    paths,
    uniform,
)
from liftedfem.runtime.jit import helper, leaf_kernel
from liftedfem.runtime.prices import price

_ALONG_TREE = 0.3
"""The share of the moves whose target is near in the tree. The others look across a gap."""

_MOST_TARGETS = 5
"""How many edges above a terminal a move across a gap may choose from."""

_TURNED = 0.35
"""The share of the moves that cut above the handle."""

_RECOVERABLE = 0.12
"""The share of a new junction's cost that moving its surroundings can be expected to win back."""

_PRECISION = 0.03
"""Savings below this share of the temperature are not passed on to the neighbours."""

_ROUNDING = 1e-15
"""A change in cost that counts as none, so that edges without mass are free to wander."""


@leaf_kernel
def exchange(
    nodes: Nodes,
    kept: Nodes,
    table: Floats,
    starts: Ints,
    neighbours: Ints,
    handles: Ints,
    temperatures: Floats,
    moves: int,
    reach: int,
    state: Ints,
    work: Ints,
) -> float:
    """Lower Σ τ(mass) · length by Metropolis moves, in place, and return the change in cost.

    A move is first priced with all other points held still. If that looks promising it is made, the
    branch points nearby settle, and it is undone unless it has added less than its allowance.

    Args:
        nodes: The forest.
        kept: A copy of it, from which moves are undone.
        table: The cost, as a `price_table`.
        starts, neighbours: Each terminal's neighbours in the plane, in compressed rows.
        handles: The nodes at which moves may begin.
        temperatures: Lengths. The mean allowance is that length of the edge which is cut, so that
            trunks and twigs freeze together.
        moves: How many moves to try at each temperature.
        reach: How many levels above its handle a move may cut.
        state: That of the random generator.
        work: Four rows, each longer than the nodes are many: the log of changed nodes and the queue
            of branch points, which begin with zero, and the paths up from handle and target.
    """
    log, queue, near, far = work[0], work[1], work[2], work[3]
    hub, total = len(nodes) - 1, 0.0
    for temperature in temperatures:
        for _ in range(moves):
            handle = handles[int(uniform(state) * len(handles))]
            choices, level = 1, 0
            if uniform(state) < _ALONG_TREE:
                goal = along_tree(nodes, handle, state)
            else:
                goal = across_gap(nodes, starts, neighbours, handle, state)
                choices += int(uniform(state) * _MOST_TARGETS)
            if nodes[goal].parent == hub:
                continue
            ups, downs = paths(nodes, handle, goal, near, far)
            if uniform(state) < _TURNED:
                levels = FIRST_TURNING_LEVEL + 1 + int(reach * uniform(state))
                level = cut_level(nodes, near, min(ups, levels), state)
            if ups == 0 or nodes[nodes[near[level]].parent].right < 0:
                continue

            turn, x, y = _turning(nodes, table, near, level, goal)
            target, graft, junction = _best_target(
                nodes, table, near, level, ups, far, downs, choices, x, y
            )
            scale = temperature * nodes[near[level]].weight
            change, allowance = turn + graft, -scale * math.log(1 - uniform(state))
            if target < 0 or change > allowance + _RECOVERABLE * junction:
                continue
            top, tolerance = nodes[near[ups - 1]].parent, _PRECISION * scale + _ROUNDING
            _apply(nodes, table, log, queue, near, level, target, top, x, y, tolerance)
            change -= settle(nodes, log, queue, change - allowance, tolerance)
            if change < allowance + _ROUNDING:
                total += change
                copy_logged(nodes, kept, log)
            else:
                copy_logged(kept, nodes, log)
    return total


@helper
def _turning(
    nodes: Nodes, table: Floats, near: Ints, level: int, goal: int
) -> tuple[float, float, float]:
    """The change in cost from cutting a subtree off and turning it over, and its new top."""
    cut = nodes[near[level]]
    change = -cut.weight * span(nodes, near[level], cut.parent)
    if level == 0:
        return change, cut.x, cut.y
    low, high = nodes[near[0]], nodes[near[1]]
    dx, dy = high.x - low.x, high.y - low.y
    square = dx * dx + dy * dy
    along = (nodes[goal].x - low.x) * dx + (nodes[goal].y - low.y) * dy
    share = 0.0 if along <= 0 else 1.0 if along >= square else along / square
    change += (price(table, cut.mass - low.mass) - low.weight) * (1 - share) * math.sqrt(square)
    for k in range(1, level - 1):
        node = nodes[near[k]]
        length = span(nodes, near[k], near[k + 1])
        change += (price(table, cut.mass - node.mass) - node.weight) * length
    last, other = near[level - 1], sibling(nodes, near[level - 1])
    change += nodes[other].weight * (span(nodes, other, last) - span(nodes, other, near[level]))
    change -= nodes[last].weight * span(nodes, last, near[level])
    return change, low.x + share * dx, low.y + share * dy


@helper
def _best_target(
    nodes: Nodes, table: Floats, near: Ints, level: int, ups: int, far: Ints, downs: int,
    choices: int, x: float, y: float,
) -> tuple[int, float, float]:  # fmt: skip
    """Price the subtree's move to each of the last edges of the path, with all else held still."""
    cut, hub = nodes[near[level]], len(nodes) - 1
    joint, stays = cut.parent, sibling(nodes, near[level])
    above = nodes[joint].parent
    change = nodes[stays].weight * (span(nodes, stays, above) - span(nodes, stays, joint))
    change -= nodes[joint].weight * span(nodes, joint, above)
    best, least, scale = -1, math.inf, 0.0
    # The joint's own edge has merged with that of the child which stays.
    rising = max(ups - level - 2, 0)
    if downs == 0:
        rising = ups - level - 1
        if rising == 0:
            far[0], downs = stays, 1
    steps = rising + downs
    for step in range(steps):
        index = nodes[near[level + 1 + step]].parent if step < rising else far[steps - 1 - step]
        node = nodes[index]
        mass = node.mass - cut.mass if step < rising else node.mass + cut.mass
        if node.parent == hub:
            if not -MASS_TOLERANCE <= mass <= node.capacity + MASS_TOLERANCE:
                break
            continue
        weight = price(table, mass)
        upper = above if index == stays else node.parent
        length = span(nodes, index, upper)
        if step >= steps - choices and (level > 0 or index != stays):
            below, over = (weight, node.weight) if step < rising else (node.weight, weight)
            junction = fermat(
                x, y, node.x, node.y, nodes[upper].x, nodes[upper].y, cut.weight, below, over
            )[0]
            if change + junction - node.weight * length < least:
                best, least, scale = index, change + junction - node.weight * length, junction
        change += (weight - node.weight) * length
    return best, least, scale


@helper
def _apply(
    nodes: Nodes, table: Floats, log: Ints, queue: Ints, near: Ints, level: int, target: int,
    top: int, x: float, y: float, tolerance: float,
) -> None:  # fmt: skip
    """Make a move, and queue the branch points that it puts out of balance."""
    cut = near[level]
    joint, stays = nodes[cut].parent, sibling(nodes, cut)
    above = nodes[joint].parent
    enqueue(nodes, queue, cut)
    if level > 0:
        below = sibling(nodes, near[level - 1])
        enqueue(nodes, queue, below)
        note(nodes, log, cut)
        for k in range(level - 1, 0, -1):
            replace_child(nodes, log, near[k], near[k - 1], below)
            if add_up(nodes, log, table, near[k]) != 0 or k == 1 or k == level - 1:
                enqueue(nodes, queue, near[k])
            below = near[k]
        note(nodes, log, near[0])
        nodes[cut].left, nodes[cut].right, nodes[cut].x, nodes[cut].y = near[0], below, x, y
        nodes[near[0]].parent = nodes[below].parent = cut
        enqueue(nodes, queue, near[0])
    replace_child(nodes, log, above, joint, stays)
    upper = nodes[target].parent
    replace_child(nodes, log, upper, target, joint)
    replace_child(nodes, log, joint, stays, target)
    for node in (stays, above, target, upper):
        enqueue(nodes, queue, node)
    end = upper if top == target else above if top == joint else top
    for node in (above, joint):
        while node != end:
            shift = add_up(nodes, log, table, node)
            length = span(nodes, node, nodes[node].parent)
            if shift * shift * length > tolerance * nodes[node].weight:
                enqueue(nodes, queue, node)
            node = nodes[node].parent
    here, a, b, c = nodes[joint], nodes[upper], nodes[cut], nodes[target]
    _, here.x, here.y = fermat(a.x, a.y, b.x, b.y, c.x, c.y, here.weight, b.weight, c.weight)
