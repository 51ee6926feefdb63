"""Local search over full binary trees: move one subtree at a time."""

import math

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.network.cycles import distance
from liftedfem.network.geometry import WORK_COLUMNS, relax
from liftedfem.runtime.jit import kernel
from liftedfem.runtime.prices import price

_HOPE = 0.4
"""The share of a new junction's cost that optimising its surroundings is hoped to win back."""

_MARGIN = 2
"""How many edges away from a change the nodes are held still."""


@kernel
def regraft(
    points: Floats,
    links: Ints,
    flows: Floats,
    table: Floats,
    moves: Ints,
    allowances: Floats,
    accuracy: float,
) -> None:
    """Lower Σ τ(flow) · length over trees by a sequence of trial moves, in place.

    A move cuts an edge and joins the two parts elsewhere. One end wanders a few edges at random.
    The other goes to the edge where it looks cheapest with all else held still. Then the branch
    points nearby are optimised, and the move stands if it adds less than its allowance.

    Args:
        points: The positions of a `Tree`.
        links: Its neighbours.
        flows: The mass that leaves along each link.
        table: The cost, as a `price_table`.
        moves: Rows (branch point, link to cut, steps to wander, random bits, first, last). The
            branch point chooses among the edges from the first to the last nearest in the tree.
        allowances: By how much each move may raise the cost.
        accuracy: The relative error allowed in the cost of the part that is optimised.
    """
    count = len(points)
    # Moves are made on the arguments, and undone from these copies.
    old_points, old_links, old_flows = points.copy(), links.copy(), flows.copy()
    nodes, parents = np.zeros(count, np.int64), np.zeros(count, np.int64)
    slack, changed = np.zeros(count, np.int64), np.zeros(count, np.int64)
    path = np.zeros(count, np.int64)
    places, weights, free = np.zeros((count, 2)), np.zeros(count), np.zeros(count, np.bool_)
    detours, work = np.zeros(count), np.zeros((count, WORK_COLUMNS))
    for move in range(len(moves)):
        joint, cut, steps, bits = moves[move, 0], moves[move, 1], moves[move, 2], moves[move, 3]
        stamp, stem = move + 1, links[joint, cut]
        changed[joint] = stamp

        wandered = 0.0
        if steps > 0 and links[stem, 1] >= 0:
            back = _slot(links, stem, joint)
            ahead = (back + 1 + (bits & 1)) % 3
            while steps > 0 and links[links[stem, ahead], 1] >= 0:
                steps, bits = steps - 1, bits >> 1
                past = links[stem, ahead]
                onto = links[past, (_slot(links, past, stem) + 1 + (bits & 1)) % 3]
                wandered += _slide(points, links, flows, table, stem, back, past, onto)
                changed[stem] = changed[past] = stamp
                ahead = _slot(links, stem, onto)

        best, estimate, scale = _scan(
            points, links, flows, table, joint, cut, moves[move, 4], moves[move, 5],
            nodes, parents, detours,
        )  # fmt: skip
        promising = best >= 0 and wandered + estimate < allowances[move] + _HOPE * scale
        if not promising and changed[stem] != stamp:
            continue
        if promising:
            length = 0
            while best >= 0:
                path[length], best = nodes[best], parents[best]
                length += 1
            for k in range(length - 1, 0, -1):
                _slide(points, links, flows, table, joint, cut, path[k], path[k - 1])
                changed[path[k]] = stamp

        # Gather the changed nodes and a margin round them, whose outermost nodes are held.
        nodes[0], parents[0], slack[0] = joint, 0, _MARGIN
        size = int(np.int64(1))  # A literal would compile `relax` twice.
        k = 0
        while k < size:
            node = nodes[k]
            places[k, 0], places[k, 1] = points[node, 0], points[node, 1]
            free[k] = slack[k] > 0 and links[node, 1] >= 0
            for slot in range(3 if free[k] else 0):
                other = links[node, slot]
                if other != nodes[parents[k]]:
                    nodes[size], parents[size] = other, k
                    slack[size] = _MARGIN if changed[other] == stamp else slack[k] - 1
                    weights[size] = price(table, flows[node, slot])
                    size += 1
            k += 1

        accepted = False
        if promising:
            before = 0.0
            for k in range(size):
                changed[nodes[k]] = -stamp
            for k in range(size):
                node = nodes[k]
                for slot in range(3):
                    other = old_links[node, slot]
                    if other > node and changed[other] == -stamp:
                        before += price(table, old_flows[node, slot]) * distance(
                            old_points, node, other
                        )
            ceiling = before + allowances[move]
            accepted = (
                relax(places, parents, weights, free, size, accuracy, ceiling, work) < ceiling
            )
        for k in range(size):
            node = nodes[k]
            for d in range(2):
                points[node, d] = places[k, d] if accepted else old_points[node, d]
                old_points[node, d] = points[node, d]
            for slot in range(3):
                if accepted:
                    old_links[node, slot] = links[node, slot]
                    old_flows[node, slot] = flows[node, slot]
                else:
                    links[node, slot] = old_links[node, slot]
                    flows[node, slot] = old_flows[node, slot]


@kernel
def _slot(links: Ints, node: int, other: int) -> int:
    """Which of a node's links leads to the other node."""
    return (links[node, 1] == other) + 2 * (links[node, 2] == other)


@kernel
def _slide(
    points: Floats,
    links: Ints,
    flows: Floats,
    table: Floats,
    joint: int,
    kept: int,
    past: int,
    onto: int,
) -> float:
    """Move a branch point and its `kept` link past a neighbour, to the middle of an edge beyond.

    Returns:
        The change in cost.
    """
    ahead = _slot(links, joint, past)
    behind = 3 - kept - ahead
    left = links[joint, behind]
    entry, exit_ = _slot(links, past, joint), _slot(links, past, onto)
    change = -price(table, flows[past, exit_]) * distance(points, past, onto)
    for slot in range(3):
        change -= price(table, flows[joint, slot]) * distance(points, joint, links[joint, slot])

    links[left, _slot(links, left, joint)] = past
    links[onto, _slot(links, onto, past)] = joint
    links[past, entry], flows[past, entry] = left, flows[joint, behind]
    links[joint, behind], flows[joint, behind] = onto, flows[past, exit_]
    through = flows[joint, behind] + flows[joint, kept]
    links[past, exit_], flows[past, exit_], flows[joint, ahead] = joint, through, -through
    for d in range(2):
        points[joint, d] = 0.5 * (points[past, d] + points[onto, d])

    change += price(table, flows[past, entry]) * distance(points, past, left)
    for slot in range(3):
        change += price(table, flows[joint, slot]) * distance(points, joint, links[joint, slot])
    return change


@kernel
def _scan(
    points: Floats,
    links: Ints,
    flows: Floats,
    table: Floats,
    joint: int,
    cut: int,
    first: int,
    last: int,
    nodes: Ints,
    parents: Ints,
    detours: Floats,
) -> tuple[int, float, float]:
    """Walk outwards from a branch point, pricing its move to each edge with all else held still.

    Returns:
        The best edge, as the place of its far end in `nodes`, or −1. Then the change in cost, and
        the cost of the three edges at the new place. `parents` leads back from there.
    """
    stem, mass = links[joint, cut], flows[joint, cut]
    # A link without mass costs nothing anywhere, but is only of use to later moves if it is short.
    weight = max(price(table, mass), 1e-6)
    present = 0.0
    for slot in range(3):
        present += price(table, flows[joint, slot]) * distance(points, joint, links[joint, slot])
    for k in range(2):
        ahead, behind = (cut + 1 + k) % 3, (cut + 2 - k) % 3
        nodes[k], parents[k] = links[joint, ahead], -1
        span = distance(points, nodes[k], links[joint, behind])
        detours[k] = price(table, flows[joint, behind]) * span - present

    best, least, scale = -1, math.inf, 0.0
    k, size = 0, 2
    while k < size < last + 2:
        node = nodes[k]
        if links[node, 1] >= 0:
            came = _slot(links, node, joint if k < 2 else nodes[parents[k]])
            for turn in range(1, 3):
                slot = (came + turn) % 3
                other, flow = links[node, slot], flows[node, slot]
                far, near = price(table, flow), price(table, flow + mass)
                length = distance(points, node, other)
                nodes[size], parents[size] = other, k
                detours[size] = detours[k] + (near - far) * length
                if size >= first + 2:
                    junction = _junction(points, stem, node, other, weight, near, far)
                    change = detours[k] - far * length + junction
                    if change < least:
                        best, least, scale = size, change, junction
                size += 1
        k += 1
    return best, least, scale


@kernel
def _junction(points: Floats, a: int, b: int, c: int, wa: float, wb: float, wc: float) -> float:
    """min over x of wa |x − a| + wb |x − b| + wc |x − c|, the weighted Fermat problem."""
    ux, uy = points[b, 0] - points[a, 0], points[b, 1] - points[a, 1]
    vx, vy = points[c, 0] - points[a, 0], points[c, 1] - points[a, 1]
    ab, ac, bc = ux * ux + uy * uy, vx * vx + vy * vy, (ux - vx) ** 2 + (uy - vy) ** 2
    # The weights form a triangle too. The minimum is at a corner if the two triangles' angles
    # there add up to π or more. Each area is four times the true one.
    pa, pb, pc = wb**2 + wc**2 - wa**2, wa**2 + wc**2 - wb**2, wa**2 + wb**2 - wc**2
    area, weight_area = 2 * abs(ux * vy - uy * vx), math.sqrt(max(pa * pb + pb * pc + pc * pa, 0.0))
    if (
        (ab + ac - bc) * weight_area + pa * area > 0
        and (ab + bc - ac) * weight_area + pb * area > 0
        and (ac + bc - ab) * weight_area + pc * area > 0
    ):
        return math.sqrt(max(0.5 * (bc * pa + ac * pb + ab * pc + area * weight_area), 0.0))
    ab, ac, bc = math.sqrt(ab), math.sqrt(ac), math.sqrt(bc)
    return min(wb * ab + wc * ac, wa * ab + wc * bc, wa * ac + wb * bc)
