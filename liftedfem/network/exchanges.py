"""Simulated annealing on a rooted forest, by exchanging one edge for another.

A move joins two edges that lie near each other, which closes a cycle, and cuts an edge of that
cycle. Seen from the root, the subtree below the cut is hung from the *target* edge by its *handle*
edge. Most often the handle is the cut edge itself, and the subtree is simply regrafted.
"""

import math

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.terminals import MASS_TOLERANCE
from liftedfem.network.metrics import Metric, best_place, distance, junction
from liftedfem.network.nodes import (
    Nodes,
    add_up,
    conclude,
    enqueue,
    note,
    replace_child,
    sibling,
    span,
)
from liftedfem.network.pricing import price
from liftedfem.network.proposals import (
    FIRST_TURNING_DEPTH,
    across_gap,
    along_tree,
    cut_depth,
    paths,
    uniform,
)
from liftedfem.runtime.jit import helper, leaf_kernel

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

_LONG_CYCLE = 200
"""A move counts once more for so many edges of its cycle, which limits the time of a call."""

_ROUNDING = 1e-15
"""A change in cost that counts as none, so that edges without mass are free to wander."""


@leaf_kernel
def exchange(
    nodes: Nodes,
    kept: Nodes,
    metric: Metric,
    table: Floats,
    starts: Ints,
    neighbours: Ints,
    handles: Ints,
    temperature: float,
    moves: int,
    reach: int,
    state: Ints,
    work: Ints,
) -> None:
    """Lower Σ τ(mass) · length by Metropolis moves, in place.

    A move is first priced with all other points held still. If that looks promising it is made, the
    branch points nearby settle, and it is undone unless it has added less than its allowance.

    Args:
        nodes: The forest.
        kept: A copy of it, from which moves are undone.
        metric: What the places of its nodes mean.
        table: The cost, as a `price_table`.
        starts, neighbours: Each terminal's neighbours in the plane, in compressed rows.
        handles: The nodes at which moves may begin.
        temperature: A length. The mean allowance is that length of the edge which is cut, so that
            trunks and twigs freeze together.
        moves: How many moves to try.
        reach: How many edges above its handle a move may cut.
        state: That of the random generator.
        work: Four rows, each longer than the nodes are many: the log of changed nodes and the queue
            of branch points, which begin with zero, and the paths up from handle and target.
    """
    log, queue, near, far = work[0], work[1], work[2], work[3]
    hub = len(nodes) - 1
    if metric is not None:
        # Nothing else brings a branch point that no move disturbs to its best row.
        for handle in handles:
            enqueue(nodes, queue, handle)
        conclude(nodes, kept, metric, log, queue, -_ROUNDING, _ROUNDING)
    while moves > 0:
        moves -= 1
        handle = handles[int(uniform(state) * len(handles))]
        choices, depth = 1, 0
        if nodes[handle].parked:
            continue
        if uniform(state) < _ALONG_TREE:
            goal = along_tree(nodes, handle, state)
        else:
            goal = across_gap(nodes, metric, starts, neighbours, handle, state)
            choices += int(uniform(state) * _MOST_TARGETS)
        aim = nodes[goal]
        if aim.parent == hub or aim.parked or (metric is not None and aim.x < 0):
            continue
        ups, downs = paths(nodes, handle, goal, near, far)
        moves -= (ups + downs) // _LONG_CYCLE
        if uniform(state) < _TURNED:
            depths = FIRST_TURNING_DEPTH + 1 + int(reach * uniform(state))
            depth = cut_depth(nodes, metric, near, min(ups, depths), state)
        if ups == 0 or nodes[nodes[near[depth]].parent].right < 0:
            continue

        turn, x, y = _turning(nodes, metric, table, near, depth, goal)
        target, graft, star = _best_target(
            nodes, metric, table, near, depth, ups, far, downs, choices, x, y
        )
        scale = temperature * nodes[near[depth]].price
        change, allowance = turn + graft, -scale * math.log(1 - uniform(state))
        if target < 0 or change > allowance + _RECOVERABLE * star:
            continue
        top, tolerance = nodes[near[ups - 1]].parent, _PRECISION * scale + _ROUNDING
        placed = _apply(nodes, metric, table, log, queue, near, depth, target, top, x, y, tolerance)
        if metric is not None:
            change += placed - star
        conclude(nodes, kept, metric, log, queue, change - allowance - _ROUNDING, tolerance)


@helper
def _turning(
    nodes: Nodes, metric: Metric, table: Floats, near: Ints, depth: int, goal: int
) -> tuple[float, float, float]:
    """The change in cost from cutting a subtree off and turning it over, and its new top."""
    cut = nodes[near[depth]]
    change = -cut.price * span(nodes, metric, near[depth], cut.parent)
    if depth == 0:
        return change, cut.x, cut.y
    low, high = nodes[near[0]], nodes[near[1]]
    reverse, aim = price(table, cut.mass - low.mass), nodes[goal]
    if metric is None:
        dx, dy = high.x - low.x, high.y - low.y
        square = dx * dx + dy * dy
        along = (aim.x - low.x) * dx + (aim.y - low.y) * dy
        share = 0.0 if along <= 0 else 1.0 if along >= square else along / square
        change += (reverse - low.price) * (1 - share) * math.sqrt(square)
        x, y = low.x + share * dx, low.y + share * dy
    else:
        least, x, y = best_place(
            metric, low.x, low.y, high.x, high.y, aim.x, aim.y,
            low.price, reverse, cut.price, math.inf,
        )  # fmt: skip
        change += least - cut.price * distance(metric, x, y, aim.x, aim.y)
        change -= low.price * span(nodes, metric, near[0], near[1])
    for k in range(1, depth - 1):
        node = nodes[near[k]]
        length = span(nodes, metric, near[k], near[k + 1])
        change += (price(table, cut.mass - node.mass) - node.price) * length
    last, other = near[depth - 1], sibling(nodes, near[depth - 1])
    change += nodes[other].price * (
        span(nodes, metric, other, last) - span(nodes, metric, other, near[depth])
    )
    change -= nodes[last].price * span(nodes, metric, last, near[depth])
    return change, x, y


@helper
def _best_target(
    nodes: Nodes, metric: Metric, table: Floats, near: Ints, depth: int, ups: int, far: Ints,
    downs: int, choices: int, x: float, y: float,
) -> tuple[int, float, float]:  # fmt: skip
    """Price the subtree's move to each of the last edges of the path, with all else held still."""
    cut, hub = nodes[near[depth]], len(nodes) - 1
    joint, stays = cut.parent, sibling(nodes, near[depth])
    above = nodes[joint].parent
    change = nodes[stays].price * (
        span(nodes, metric, stays, above) - span(nodes, metric, stays, joint)
    )
    change -= nodes[joint].price * span(nodes, metric, joint, above)
    best, least, scale = -1, math.inf, 0.0
    # The joint's own edge has merged with that of the child which stays.
    rising = max(ups - depth - 2, 0)
    if downs == 0:
        rising = ups - depth - 1
        if rising == 0:
            far[0], downs = stays, 1
    steps = rising + downs
    for step in range(steps):
        index = nodes[near[depth + 1 + step]].parent if step < rising else far[steps - 1 - step]
        node = nodes[index]
        mass = node.mass - cut.mass if step < rising else node.mass + cut.mass
        if node.parent == hub:
            if not -MASS_TOLERANCE <= mass <= node.capacity + MASS_TOLERANCE:
                break
            continue
        new = price(table, mass)
        upper = above if index == stays else node.parent
        length = span(nodes, metric, index, upper)
        if step >= steps - choices and (depth > 0 or index != stays):
            below, over = (new, node.price) if step < rising else (node.price, new)
            end = nodes[upper]
            star = junction(metric, x, y, node.x, node.y, end.x, end.y, cut.price, below, over)
            if change + star - node.price * length < least:
                best, least, scale = index, change + star - node.price * length, star
        change += (new - node.price) * length
    return best, least, scale


@helper
def _apply(
    nodes: Nodes, metric: Metric, table: Floats, log: Ints, queue: Ints, near: Ints, depth: int,
    target: int, top: int, x: float, y: float, tolerance: float,
) -> float:  # fmt: skip
    """Make a move and queue the branch points that it upsets. Returns the new junction's cost."""
    cut = near[depth]
    joint, stays = nodes[cut].parent, sibling(nodes, cut)
    above = nodes[joint].parent
    enqueue(nodes, queue, cut)
    if depth > 0:
        below = sibling(nodes, near[depth - 1])
        enqueue(nodes, queue, below)
        note(nodes, log, cut)
        for k in range(depth - 1, 0, -1):
            replace_child(nodes, log, near[k], near[k - 1], below)
            if add_up(nodes, log, table, near[k]) != 0 or k == 1 or k == depth - 1:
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
            length = span(nodes, metric, node, nodes[node].parent)
            if shift * shift * length > tolerance * nodes[node].price:
                enqueue(nodes, queue, node)
            node = nodes[node].parent
    here, a, b, c = nodes[joint], nodes[upper], nodes[cut], nodes[target]
    least, here.x, here.y = best_place(
        metric, a.x, a.y, b.x, b.y, c.x, c.y, here.price, b.price, c.price, math.inf
    )
    return least
