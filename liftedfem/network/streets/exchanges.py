"""Annealing by the pivots of the network simplex method, under any prices.

Each edge outside a spanning tree, a chord, closes one cycle with it. A move sends mass round that
cycle until one of its edges is empty or just fills a pipe, and that edge becomes the chord.
"""

import math
from typing import NamedTuple

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.terminals import MASS_TOLERANCE
from liftedfem.network.streets.graph import FORGO, Graph, breakpoints, charge, edge_price
from liftedfem.network.streets.trees import settle, spanning_tree
from liftedfem.runtime.jit import helper, kernel

_SWEEP, _TREE = 40, 15
"""The edges that moves visit between two trees, and a tree's cost in such visits, both per edge."""
_TRIALS = 3
"""The moves that are tried on a cycle before the next one is walked."""
_FILLING = 0.4
"""The share of moves that aim at a breakpoint other than 0, where there are such."""
_MELTING, _TYPICAL = 0.55, 0.4
"""At heat 1 the temperature is this share of what a move saves on the edges that it relieves. That
saving counts up to this share of the cost per chord."""
_BOLD = 0.05
"""The share of moves that get the full temperature, so that one may also just make room."""
_DETOUR = 0.5
"""At heat 1 the lengths by which unused nodes hang on the flow vary by this share."""


class _Basis(NamedTuple):
    """A flow with its spanning tree, and room for one cycle.

    Attributes:
        flows, paid: Per edge, the flow and its price.
        links, parents: Per node, the edge and the node above it.
        marks: Per node, the last cycle that met it and how far from the chord that was.
        cycle, signs: The chord, the edges up from one end, then those up from the other; and
            whether each points along the cycle.
        nodes: For each of those edges but the chord, the node below it.
    """

    flows: Floats
    paid: Floats
    links: Ints
    parents: Ints
    marks: Ints
    cycle: Ints
    signs: Floats
    nodes: Ints


@kernel
def anneal(
    graph: Graph, start: Floats, heats: tuple[float, float], work: float, filling: bool, seed: int
) -> Floats:
    """The cheapest flow that is met while cooling from one heat to another.

    Args:
        graph: The graph.
        start: A flow of finite price.
        heats: The first and the last.
        work: How many edges the moves may visit.
        filling: Whether prices have breakpoints other than 0 that a move may aim at.
        seed: For the moves.
    """
    np.random.seed(seed)  # noqa: NPY002
    count, flows = len(graph.demands), start.copy()
    best, least = start.copy(), np.inf
    paid, lengths, scratch = np.empty(len(flows)), np.empty(len(flows)), np.empty(count)
    parents, marks = np.full(count, -1), np.zeros((count, 2), np.int64)
    cycle, nodes = np.empty((2, 2 * count + 2), np.int64)
    signs, chords = np.empty(len(cycle)), np.empty(len(flows), np.int64)
    sweeps, stamp = max(2, int(work / ((_SWEEP + _TREE) * len(flows)))), 0
    for sweep in range(sweeps):
        heat = heats[1] + (heats[0] - heats[1]) * (1 - sweep / (sweeps - 1))
        for index in range(len(flows)):
            lengths[index] = graph.edges[index].length * (1 + _DETOUR * heat * _uniform())
        order, links = spanning_tree(graph, flows, lengths)
        settle(graph, order, links, flows, scratch)
        typical = _TYPICAL * charge(graph, flows, paid) / max(len(flows) - count, 1)
        basis = _Basis(flows, paid, links, parents, marks, cycle, signs, nodes)
        choice, visits = _chords(graph, basis, order, chords), 0
        while choice and visits < _SWEEP * min(len(flows), 20 * choice):
            stamp += 1
            slot = int(choice * _uniform())
            visits += _try_cycle(
                graph, basis, chords, slot, _MELTING * heat, typical, filling, stamp
            )
        if paid.sum() < least:
            best, least = flows.copy(), paid.sum()
    return best


@helper
def _uniform() -> float:
    return np.random.random()  # noqa: NPY002


@helper
def _chords(graph: Graph, basis: _Basis, order: Ints, chords: Ints) -> int:
    """Set the parents, and list the chords whose cycles carry mass. Returns how many there are."""
    # For the moment, `nodes` holds the place where each node's path to the root meets the flow.
    feet, count = basis.nodes, 0
    feet[order[0]] = order[0]
    for node in order[1:]:
        edge = graph.edges[basis.links[node]]
        basis.parents[node] = parent = edge.tail + edge.head - node
        feet[node] = node if abs(basis.flows[basis.links[node]]) > MASS_TOLERANCE else feet[parent]
    for index in range(len(basis.flows)):
        edge = graph.edges[index]
        if index != basis.links[edge.tail] and index != basis.links[edge.head]:
            chords[count] = index
            count += feet[edge.tail] != feet[edge.head] or basis.flows[index] != 0
    return count


@helper
def _walk(graph: Graph, basis: _Basis, chord: int, stamp: int) -> tuple[int, int]:
    """List a chord's cycle in a random direction. Returns its edges on the first side, and all."""
    edge, forward = graph.edges[chord], _uniform() < 0.5
    ends = (edge.head, edge.tail) if forward else (edge.tail, edge.head)
    marks, parents = basis.marks, basis.parents
    # Both ends climb in turn, so that the work is the cycle's length and not the tree's depth.
    node, other, steps, other_steps, first = ends[0], ends[1], 0, 0, True
    while node < 0 or marks[node, 0] != stamp:
        if node >= 0:
            marks[node, 0], marks[node, 1] = stamp, steps
            node, steps = parents[node], steps + 1
        node, other, steps, other_steps, first = other, node, other_steps, steps, not first
    rising = steps if first else marks[node, 1]
    count = 1 + steps + marks[node, 1]
    basis.cycle[0], basis.signs[0] = chord, 1.0 if forward else -1.0
    node = ends[0]
    for position in range(1, count):
        if position == rising + 1:
            node = ends[1]
        link = basis.links[node]
        along = (graph.edges[link].tail == node) == (position <= rising)
        basis.cycle[position], basis.nodes[position] = link, node
        basis.signs[position], node = 1.0 if along else -1.0, parents[node]
    return rising, count


@helper
def _proposal(graph: Graph, basis: _Basis, rising: int, filling: bool) -> tuple[int, float]:
    """The position in the cycle of the edge that is to leave the tree, and its new flow."""
    chord, flows = graph.edges[basis.cycle[0]], basis.flows
    if chord.role == FORGO:
        return 0, 0.0 if flows[basis.cycle[0]] else chord.most
    if filling and _uniform() < _FILLING:
        # The last edge on a side is a source's if the cycle passes the root.
        position = min(int(1.2 * (rising + 1) * _uniform()), rising)
        flow = flows[basis.cycle[position]]
        below, above = breakpoints(graph, basis.cycle[position], flow)
        return position, math.copysign(below if _uniform() < 0.6 or above > 1 else above, flow)
    if not rising or (flows[basis.cycle[0]] and _uniform() < 0.5):
        return 0, 0.0
    # Cuts near the chord move little mass, and are the likelier to pay.
    position = 1
    while position < rising and abs(flows[basis.cycle[position]]) <= MASS_TOLERANCE:
        position += 1
    return position - 1 + int((rising - position + 2) ** _uniform()), 0.0


@helper
def _try_cycle(
    graph: Graph,
    basis: _Basis,
    chords: Ints,
    slot: int,
    heat: float,
    typical: float,
    filling: bool,
    stamp: int,
) -> int:
    """Try some moves on a chord's cycle, and make the first that is accepted. Returns the work."""
    flows, paid, cycle, signs = basis.flows, basis.paid, basis.cycle, basis.signs
    rising, count = _walk(graph, basis, chords[slot], stamp)
    visits = count + _TRIALS
    for _ in range(min(_TRIALS, rising + 1)):
        leaving, target = _proposal(graph, basis, rising, filling)
        amount = signs[leaving] * (target - flows[cycle[leaving]])
        if abs(amount) <= MASS_TOLERANCE:
            continue
        dearer = cheaper = 0.0
        for k in range(count):
            index = cycle[k]
            change = edge_price(graph, index, flows[index] + signs[k] * amount) - paid[index]
            dearer, cheaper = dearer + max(change, 0.0), cheaper - min(change, 0.0)
        visits += count
        # Small moves have a temperature of their own size, which suits lengths of any scale. Large
        # ones share one, so that the trunks freeze before the twigs.
        scale = typical if _uniform() < _BOLD else min(cheaper, typical)
        if dearer - cheaper >= -heat * scale * math.log(1 - _uniform()):
            continue
        for k in range(count):
            index = cycle[k]
            flows[index] = target if k == leaving else flows[index] + signs[k] * amount
            paid[index] = edge_price(graph, index, flows[index])
        for k in range(leaving, 0, -1):
            node, edge = basis.nodes[k], graph.edges[cycle[k - 1]]
            basis.links[node], basis.parents[node] = cycle[k - 1], edge.tail + edge.head - node
        chords[slot] = cycle[leaving]
        return visits + count
    return visits
