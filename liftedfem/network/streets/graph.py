"""A graph in which each edge has its own price of a flow, as compiled code reads it.

The last node is a root that feeds all others. An edge from it to a source is free up to that
source's mass. An edge from it to an optional sink stands for leaving that sink out: it carries
nothing, or the sink's whole mass at the price of its revenue. So every choice that the search
makes, of routes, sizes, supplies or customers, is a change of flow round a cycle.
"""

from typing import NamedTuple

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.catalogue import FIT
from liftedfem.model.terminals import MASS_TOLERANCE
from liftedfem.runtime.jit import inlined, leaf_kernel
from liftedfem.runtime.prices import price

STREET, SUPPLY, FORGO = 0, 1, 2

EDGE = np.dtype(
    [
        ("tail", "i8"),
        ("head", "i8"),
        ("role", "i8"),  # STREET, SUPPLY or FORGO.
        ("length", "f8"),  # For FORGO, the revenue.
        ("existing", "f8"),  # What the edge carries for nothing.
        ("most", "f8"),  # What it can carry at any price.
    ]
)

_ROOM = 1 + FIT / 2
"""A pipe holds so many times its capacity. The other half of `FIT` is left to later rounding."""
_SPILL = MASS_TOLERANCE / 4
"""What a source may give beyond its mass."""
_FRICTION = 1e-11
"""The price of moving unit mass along any edge, which keeps it from circling where that is free."""


class Graph(NamedTuple):
    """Edges, demands and prices, at unit scale. A flow is positive from tail to head.

    Attributes:
        edges: Of the type `EDGE`.
        demands: What each node takes.
        first, around: The edges at node v are ``around[first[v]:first[v + 1]]``.
        table: A concave cost, as a `price_table`.
        capacities, prices: A catalogue's steps, which replace the table if there are any.
    """

    edges: np.ndarray
    demands: Floats
    first: Ints
    around: Ints
    table: Floats
    capacities: Floats
    prices: Floats

    def part(self, edges: np.ndarray, demands: Floats) -> "Graph":
        """Another graph under the same cost."""
        return graph_of(edges, demands, *self[4:])


def graph_of(
    edges: np.ndarray, demands: Floats, table: Floats, capacities: Floats, prices: Floats
) -> Graph:
    """The graph with its lists of edges at each node."""
    ends = np.append(edges["tail"], edges["head"])
    first = np.append(0, np.cumsum(np.bincount(ends, minlength=len(demands))))
    around = np.argsort(ends, kind="stable") % max(len(edges), 1)
    return Graph(edges, demands, first, around, table, capacities, prices)


def arrivals(edges: np.ndarray, flows: Floats, count: int) -> Floats:
    """The net mass that the flows bring to each of so many nodes."""
    return np.bincount(edges["head"], flows, count) - np.bincount(edges["tail"], flows, count)


@inlined
def _step(capacities: Floats, size: float) -> int:
    """The first of a catalogue's steps that holds a flow, or their number."""
    step = 0
    for capacity in capacities:
        step += capacity * _ROOM < size
    return step


@inlined
def edge_price(graph: Graph, index: int, flow: float) -> float:
    """What an edge charges for a flow, which is infinite if it cannot carry it."""
    edge, size = graph.edges[index], abs(flow)
    if size <= MASS_TOLERANCE:
        return 0.0
    if edge.role != STREET:
        least = edge.most - _SPILL if edge.role == FORGO else 0.0
        return edge.length if least <= flow <= edge.most + _SPILL else np.inf
    if size <= edge.existing * _ROOM:
        return _FRICTION * size
    if not len(graph.capacities):
        return _FRICTION * size + edge.length * price(graph.table, size)
    step = _step(graph.capacities, size)
    if step == len(graph.capacities):
        return np.inf
    return _FRICTION * size + edge.length * graph.prices[step]


@inlined
def breakpoints(graph: Graph, index: int, flow: float) -> tuple[float, float]:
    """The amounts below and above |flow| at which an edge's price jumps."""
    edge, size = graph.edges[index], abs(flow)
    if edge.role != STREET:
        return 0.0, edge.most
    if size <= edge.existing * _ROOM:
        return 0.0, edge.existing
    step = _step(graph.capacities, size)
    below = graph.capacities[step - 1] if step else 0.0
    above = graph.capacities[step] if step < len(graph.capacities) else np.inf
    return max(below, edge.existing), above


@leaf_kernel
def charge(graph: Graph, flows: Floats, paid: Floats) -> float:
    """Fill in what each edge charges for its flow, and return the sum."""
    total = 0.0
    for index in range(len(flows)):
        paid[index] = edge_price(graph, index, flows[index])
        total += paid[index]
    return total
