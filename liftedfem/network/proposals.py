"""The random choices of a trial move: which two edges to join, and which edge to cut."""

from liftedfem.model.arrays import Ints
from liftedfem.network.metrics import Metric
from liftedfem.network.nodes import Nodes, sibling, span
from liftedfem.runtime.jit import helper

FIRST_TURNING_DEPTH = 2
"""Turning a subtree over by only one edge leaves its topology as it was."""

_FIRST_STEP_UP = 0.65
"""The chance that a walk along the tree begins upwards, and not with the sibling."""

_FURTHER, _FURTHER_IF_PARKED = 0.35, 0.9
"""The chance that a walk takes one more step, and that it does from a sink that is left out."""

_ANCESTOR = 0.4
"""The chance that a walk which has climbed does not descend again."""

_MULTIPLIER, _INCREMENT = 6364136223846793005, 1442695040888963407
"""Knuth's constants for a generator modulo 2⁶⁴, of which the upper 40 bits are used."""


@helper
def uniform(state: Ints) -> float:
    """A number in [0, 1) from a linear congruential generator, whose state is `state[0]`."""
    state[0] = state[0] * _MULTIPLIER + _INCREMENT
    return ((state[0] >> 24) & (2**40 - 1)) * 2.0**-40


@helper
def along_tree(nodes: Nodes, node: int, state: Ints) -> int:
    """An edge a few steps away in the tree: above the node, or on a branch that leaves there."""
    moved = False
    while nodes[nodes[node].parent].right >= 0 and uniform(state) < (
        _FURTHER if moved else _FIRST_STEP_UP
    ):
        node, moved = nodes[node].parent, True
    if nodes[nodes[node].parent].right < 0:
        return node
    if moved and uniform(state) < _ANCESTOR:
        return nodes[node].parent
    node = sibling(nodes, node)
    while nodes[node].right >= 0 and (not moved or uniform(state) < _FURTHER):
        node, moved = nodes[node].left if uniform(state) < 0.5 else nodes[node].right, True
    return node


@helper
def across_gap(
    nodes: Nodes, metric: Metric, starts: Ints, neighbours: Ints, node: int, state: Ints
) -> int:
    """A terminal's edge near a node in the plane: down to a leaf, then on to its neighbours."""
    while nodes[node].right >= 0:
        left, right = nodes[node].left, nodes[node].right
        a, b = span(nodes, metric, node, left), span(nodes, metric, node, right)
        node = left if uniform(state) * (a + b) <= b else right
    while True:
        node = neighbours[starts[node] + int(uniform(state) * (starts[node + 1] - starts[node]))]
        if uniform(state) > (_FURTHER_IF_PARKED if nodes[node].parked else _FURTHER):
            return nodes[node].left if nodes[node].left >= 0 else node


@helper
def paths(nodes: Nodes, a: int, b: int, near: Ints, far: Ints) -> tuple[int, int]:
    """List the edges from two nodes up to where they meet, and return how many each side has.

    If b lies above a, the second list is empty.
    """
    ups = downs = 0
    while True:
        if a >= 0:
            place = nodes[a].mark
            if place < downs and far[place] == a:
                return ups, place
            near[ups], nodes[a].mark = a, ups
            ups, a = ups + 1, nodes[a].parent
        if b >= 0:
            place = nodes[b].mark
            if place < ups and near[place] == b:
                return place, downs
            far[downs], nodes[b].mark = b, downs
            downs, b = downs + 1, nodes[b].parent


@helper
def cut_depth(nodes: Nodes, metric: Metric, near: Ints, depths: int, state: Ints) -> int:
    """How far above the handle to cut, among the first few edges. Long edges are likelier."""
    best, longest = 0, -1.0
    for depth in range(FIRST_TURNING_DEPTH, depths):
        length = span(nodes, metric, near[depth], nodes[near[depth]].parent) * (
            0.5 + uniform(state)
        )
        if length > longest:
            best, longest = depth, length
    return best
