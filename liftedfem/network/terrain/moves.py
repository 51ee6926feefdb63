"""Annealing a full binary tree whose nodes stand on sites, with a table of their distances.

The last site is the spill, which takes the capacity that the sources do not use. Mass goes there
from a source for nothing and cannot come back, so its distances alone are not symmetric.
"""

import math

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.network.terrain.metric import Singles
from liftedfem.runtime.jit import helper, inlined, kernel
from liftedfem.runtime.prices import price

type Three = tuple[int, int, int]
type Masses = tuple[float, float, float]

BLOCK = 16
"""Sites come in blocks of this many that lie close together."""

_HOPE = 0.2
"""The share of a new junction's cost that moving its neighbours is hoped to win back."""
_MOST_PLACINGS = 14
_WEIGHTLESS = 1e-6
"""The price at which an empty edge is kept short. It is only of use to later moves if it is."""

# The columns of `nodes`: three neighbours, the site, and whether the node may move.
SITE, MOVABLE = 3, 4
# The columns of `edges`, three each: the mass that leaves along a link, and the link's length if
# it is closed to changes. An open link has −1 there, and the length between its two sites.
FLOW, CLOSED = 0, 3
# The rows of the scratch array: a breadth-first walk, the nodes that a move has changed, and
# those that wait to be placed. The first entry of the last two is their count.
_NODE, _ABOVE, _STAMP, _CHANGED, _WAITING = range(5)


@kernel
def regraft(
    distances: Singles,
    floors: Singles,
    nodes: Ints,
    edges: Floats,
    table: Floats,
    moves: Ints,
    allowances: Floats,
) -> float:
    """Lower Σ τ(flow) · distance by a sequence of trial moves, in place. Returns the change.

    A move cuts an edge and joins the two parts elsewhere, so that the mass on the path between the
    old and the new place changes. The branch points nearby then go to their best sites.

    Args:
        distances: Between the sites.
        floors: From each site to the nearest of each block.
        nodes, edges: The tree. See the columns above.
        table: The cost, as a `price_table`.
        moves: Rows (branch point, link to cut, aim, reach, first, last). If the aim is a site,
            the link's far end first goes to the best edge towards it, among the `reach` nearest in
            the tree. The branch point then chooses from the first to the last nearest edge.
        allowances: By how much each move may raise the cost.
    """
    old_nodes, old_edges = nodes.copy(), edges.copy()
    work = np.zeros((5, len(nodes) + 8 * _MOST_PLACINGS), np.int64)
    detours, total = np.zeros(len(nodes)), 0.0
    for move in range(len(moves)):
        joint, cut, aim = moves[move, 0], moves[move, 1], moves[move, 2]
        stem, estimate = nodes[joint, cut], 0.0
        work[_CHANGED, 0] = work[_WAITING, 0] = 0
        if aim >= 0 and nodes[stem, MOVABLE]:
            back, reach = _slot(nodes, stem, joint), moves[move, 3]
            best = _scan(
                distances, nodes, edges, table, stem, back, aim, reach // 4, reach, work, detours
            )[0]
            if best >= 0:
                _carry(nodes, edges, stem, back, best, work)
                _place(distances, floors, nodes, edges, table, stem, aim, back)
                estimate = _change(distances, nodes, edges, old_nodes, old_edges, table, work)
        best, change, scale = _scan(
            distances, nodes, edges, table, joint, cut, nodes[stem, SITE],
            moves[move, 4], moves[move, 5], work, detours,
        )  # fmt: skip
        if best < 0 or (work[_CHANGED, 0] and change > 0):
            best, change = -1, 0.0
        accepted = False
        if estimate + change < allowances[move] + _HOPE * scale:
            if best >= 0:
                _carry(nodes, edges, joint, cut, best, work)
            _settle(distances, floors, nodes, edges, table, joint, work)
            change = _change(distances, nodes, edges, old_nodes, old_edges, table, work)
            accepted = change < allowances[move]
            total += change if accepted else 0.0
        for k in range(1, work[_CHANGED, 0] + 1):
            node = work[_CHANGED, k]
            work[_STAMP, node] = 0
            for column in range(SITE + 1):
                kept = nodes[node, column] if accepted else old_nodes[node, column]
                nodes[node, column] = old_nodes[node, column] = kept
            for column in range(6):
                value = edges[node, column] if accepted else old_edges[node, column]
                edges[node, column] = old_edges[node, column] = value
    return total


@inlined
def _slot(nodes: Ints, node: int, other: int) -> int:
    """Which of a node's links leads to the other node."""
    return (nodes[node, 1] == other) + 2 * (nodes[node, 2] == other)


@inlined
def _length(distances: Singles, nodes: Ints, edges: Floats, node: int, slot: int) -> float:
    if edges[node, CLOSED + slot] >= 0:
        return edges[node, CLOSED + slot]
    return _way(distances, nodes[node, SITE], nodes[nodes[node, slot], SITE], edges[node, slot])


@inlined
def _way(distances: Singles, a: int, b: int, mass: float) -> float:
    """The distance between two sites, for a signed mass that goes from the first to the second."""
    return distances[b, a] if mass < 0 and max(a, b) == len(distances) - 1 else distances[a, b]


@helper
def _star(distances: Singles, table: Floats, centre: int, sites: Three, masses: Masses) -> float:
    """The cost of sending signed masses from one site to three others."""
    cost = 0.0
    for k in range(3):
        cost += price(table, masses[k]) * _way(distances, centre, sites[k], masses[k])
    return cost


@inlined
def _note(work: Ints, node: int) -> None:
    """Record that a node or one of its links has changed."""
    if not work[_STAMP, node]:
        work[_STAMP, node] = 1
        work[_CHANGED, 0] += 1
        work[_CHANGED, work[_CHANGED, 0]] = node


@inlined
def _wake(work: Ints, node: int) -> None:
    work[_WAITING, 0] += 1
    work[_WAITING, work[_WAITING, 0]] = node


@helper
def _change(
    distances: Singles,
    nodes: Ints,
    edges: Floats,
    old_nodes: Ints,
    old_edges: Floats,
    table: Floats,
    work: Ints,
) -> float:
    """The change in the cost of the links at the changed nodes."""
    change = 0.0
    for k in range(1, work[_CHANGED, 0] + 1):
        node = work[_CHANGED, k]
        for slot in range(3):
            other = nodes[node, slot]
            if other >= 0 and (other > node or not work[_STAMP, other]):
                length = _length(distances, nodes, edges, node, slot)
                change += price(table, edges[node, slot]) * length
            other = old_nodes[node, slot]
            if other >= 0 and (other > node or not work[_STAMP, other]):
                length = _length(distances, old_nodes, old_edges, node, slot)
                change -= price(table, old_edges[node, slot]) * length
    return change


@helper
def _scan(
    distances: Singles,
    nodes: Ints,
    edges: Floats,
    table: Floats,
    joint: int,
    cut: int,
    aim: int,
    first: int,
    last: int,
    work: Ints,
    detours: Floats,
) -> tuple[int, float, float]:
    """Walk outwards from a branch point, pricing its move to each open edge with all else held.

    Returns:
        The best edge, as the place of its far end in the walk, or −1. Then the change in cost, and
        the cost of the three edges at the new place, where the link that is cut leads to `aim`.
    """
    mass = edges[joint, cut]
    weight, present = max(price(table, mass), _WEIGHTLESS), 0.0
    for slot in range(3):
        present += price(table, edges[joint, slot]) * _length(distances, nodes, edges, joint, slot)
    for k in range(2):
        ahead, behind = (cut + 1 + k) % 3, (cut + 2 - k) % 3
        work[_NODE, k], work[_ABOVE, k] = nodes[joint, ahead], -1
        a, b = nodes[nodes[joint, ahead], SITE], nodes[nodes[joint, behind], SITE]
        span = _way(distances, a, b, edges[joint, behind])
        detours[k] = price(table, edges[joint, behind]) * span - present

    best, least, scale = -1, math.inf, 0.0
    k, size, seen = 0, 2, 0
    while k < size and seen < last:
        node = work[_NODE, k]
        came = joint if k < 2 else work[_NODE, work[_ABOVE, k]]
        for slot in range(3):
            other = nodes[node, slot]
            if other < 0 or other == came:
                continue
            flow, b, c = edges[node, slot], nodes[node, SITE], nodes[other, SITE]
            far, near = price(table, flow), price(table, flow + mass)
            length = later = edges[node, CLOSED + slot]
            if length < 0:
                length, later = _way(distances, b, c, flow), _way(distances, b, c, flow + mass)
            work[_NODE, size], work[_ABOVE, size] = other, k
            detours[size] = detours[k] + (near * later - far * length)
            if edges[node, CLOSED + slot] < 0:
                seen += 1
                if seen > first:
                    if max(aim, b, c) < len(distances) - 1:
                        ab, ac = float(distances[aim, b]), float(distances[aim, c])
                        junction = _junction(ab, ac, length, weight, near, far)
                    else:
                        junction, masses = math.inf, (mass, -flow - mass, flow)
                        for site in (aim, b, c):
                            junction = min(
                                junction, _star(distances, table, site, (aim, b, c), masses)
                            )
                    change = detours[k] - far * length + junction
                    if change < least:
                        best, least, scale = size, change, junction
            size += 1
        k += 1
    return best, least, scale


@inlined
def _junction(ab: float, ac: float, bc: float, wa: float, wb: float, wc: float) -> float:
    """The cost of the weighted Fermat point of a plane triangle with the given sides."""
    pa, pb, pc = wb**2 + wc**2 - wa**2, wa**2 + wc**2 - wb**2, wa**2 + wb**2 - wc**2
    qa, qb, qc = ab**2 + ac**2 - bc**2, ab**2 + bc**2 - ac**2, ac**2 + bc**2 - ab**2
    # The weights form a triangle too. Each area is four times the true one.
    area = math.sqrt(max(qa * qb + qb * qc + qc * qa, 0.0))
    dual = math.sqrt(max(pa * pb + pb * pc + pc * pa, 0.0))
    if min(qa * dual + pa * area, qb * dual + pb * area, qc * dual + pc * area) > 0:
        return math.sqrt(max(0.5 * (bc**2 * pa + ac**2 * pb + ab**2 * pc + area * dual), 0.0))
    return min(wb * ab + wc * ac, wa * ab + wc * bc, wa * ac + wb * bc)


@helper
def _carry(nodes: Ints, edges: Floats, joint: int, cut: int, place: int, work: Ints) -> None:
    """Move a branch point with one of its links to the edge at a place in the last walk."""
    mass, far = edges[joint, cut], work[_NODE, place]
    place = work[_ABOVE, place]
    near = work[_NODE, place]
    while work[_ABOVE, place] >= 0:
        below, place = work[_NODE, place], work[_ABOVE, place]
        above = work[_NODE, place]
        edges[above, _slot(nodes, above, below)] += mass
        edges[below, _slot(nodes, below, above)] -= mass
        _note(work, below)
    past = work[_NODE, place]
    ahead = _slot(nodes, joint, past)
    behind = 3 - cut - ahead
    left, entry = nodes[joint, behind], _slot(nodes, past, joint)
    nodes[left, _slot(nodes, left, joint)] = past
    nodes[past, entry], edges[past, entry] = left, edges[joint, behind]

    out = _slot(nodes, near, far)
    flow = edges[near, out]
    nodes[far, _slot(nodes, far, near)] = joint
    nodes[near, out], edges[near, out] = joint, flow + mass
    nodes[joint, ahead], edges[joint, ahead] = near, -(flow + mass)
    nodes[joint, behind], edges[joint, behind] = far, flow
    nodes[joint, SITE] = nodes[near, SITE]
    for node in (near, far, past, left, joint):
        _note(work, node)
        _wake(work, node)


@helper
def _settle(
    distances: Singles,
    floors: Singles,
    nodes: Ints,
    edges: Floats,
    table: Floats,
    joint: int,
    work: Ints,
) -> None:
    """Place a branch point, then those that wait, and in turn the neighbours of any that move."""
    node, done, placed = joint, 0, 0
    _wake(work, nodes[joint, 0])
    _wake(work, nodes[joint, 1])
    _wake(work, nodes[joint, 2])
    while placed < _MOST_PLACINGS:
        repeated = False
        for k in range(done + 1, work[_WAITING, 0] + 1):
            repeated |= done > 0 and work[_WAITING, k] == node
        if nodes[node, MOVABLE] and not repeated:
            placed += 1
            aim = nodes[nodes[node, 0], SITE]
            if _place(distances, floors, nodes, edges, table, node, aim, int(np.int64(0))):
                _note(work, node)
                for slot in range(3):
                    _wake(work, nodes[node, slot])
        if done == work[_WAITING, 0]:
            break
        done += 1
        node = work[_WAITING, done]


@helper
def _place(
    distances: Singles,
    floors: Singles,
    nodes: Ints,
    edges: Floats,
    table: Floats,
    node: int,
    a: int,
    slot: int,
) -> bool:
    """Put a branch point on the best site, with one link led to site a. Returns if it moved."""
    second, third = (slot + 1) % 3, (slot + 2) % 3
    b, c = nodes[nodes[node, second], SITE], nodes[nodes[node, third], SITE]
    best = here = nodes[node, SITE]
    if max(a, b, c, here) == len(distances) - 1:
        masses = edges[node, slot], edges[node, second], edges[node, third]
        lowest = math.inf
        for site in (here, a, b, c):
            total = _star(distances, table, site, (a, b, c), masses)
            if total < lowest:
                best, lowest = site, total
        if max(a, b, c) == len(distances) - 1 or best == len(distances) - 1:
            nodes[node, SITE] = best
            return best != here
    wa = np.float32(price(table, edges[node, slot]))
    wb = np.float32(price(table, edges[node, second]))
    wc = np.float32(price(table, edges[node, third]))
    least = wa * distances[a, best] + wb * distances[b, best] + wc * distances[c, best]
    least *= np.float32(1 - 1e-6)
    for site in (a, b, c):
        cost = wa * distances[a, site] + wb * distances[b, site] + wc * distances[c, site]
        if cost < least:
            best, least = site, cost
    # A link that is as dear as the other two together draws the point to its far end.
    if 2 * max(wa, wb, wc) < wa + wb + wc:
        for block in range(floors.shape[1]):
            if wa * floors[a, block] + wb * floors[b, block] + wc * floors[c, block] < least:
                for site in range(BLOCK * block, min(BLOCK * (block + 1), len(distances) - 1)):
                    cost = wa * distances[a, site] + wb * distances[b, site]
                    cost += wc * distances[c, site]
                    if cost < least:
                        best, least = site, cost
    nodes[node, SITE] = best
    return best != here
