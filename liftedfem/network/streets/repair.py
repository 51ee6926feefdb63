"""From any flow, however wrong, to one that meets the demands within the capacities."""

import numpy as np

from liftedfem.model.arrays import Bools, Floats, Ints, components
from liftedfem.model.terminals import MASS_TOLERANCE
from liftedfem.network.streets.graph import FORGO, STREET, Graph, arrivals
from liftedfem.network.streets.layout import Layout
from liftedfem.network.streets.trees import augment, settle, spanning_tree


def feasible(layout: Layout, wish: Floats, lengths: Floats) -> Floats:
    """A flow of finite price that keeps to the edges of a wished one where it can.

    Args:
        layout: The problem.
        wish: A flow on each edge of its graph. It says which optional sinks are left out, and
            more are if the capacities call for that.
        lengths: New routes are shortest under these.

    Raises:
        InputError: If there is no such flow. The message names the bottleneck.
    """
    graph, flows = layout.graph, wish.copy()
    edges, scratch = graph.edges, np.empty(len(graph.demands))
    while True:
        settle(graph, *spanning_tree(graph, flows, lengths), flows, scratch)
        flows = flows.clip(np.where(edges["role"] == STREET, -edges["most"], 0), edges["most"])
        starved, lacking = _rerouted(graph, flows, lengths)
        if not starved.any():
            settle(graph, *spanning_tree(graph, flows, lengths), flows, scratch)
            return flows
        served = np.flatnonzero((edges["role"] == FORGO) & (flows == 0) & starved[edges["head"]])
        if not len(served):
            # From nothing, the cut that a maximum flow finds has the root on its near side.
            bare = np.where(edges["role"] == FORGO, edges["most"], 0)
            if (starved := _rerouted(graph, bare, lengths)[0]).any():
                layout.refuse_cut(starved)
            return bare
        served = served[np.argsort(edges["length"][served] / edges["most"][served])]
        dropped = served[: np.searchsorted(np.cumsum(edges["most"][served]), lacking) + 1]
        flows[dropped] = edges["most"][dropped]


def pieces(edges: np.ndarray, count: int) -> Ints:
    """For each of so many nodes, the number of the piece that these edges join it to."""
    return components(count, np.column_stack([edges["tail"], edges["head"]]))


def _rerouted(graph: Graph, flows: Floats, lengths: Floats) -> tuple[Bools, float]:
    """Mend the flows in place. Returns connected nodes that still lack mass, and how much."""
    edges, count = graph.edges, len(graph.demands)
    surplus = arrivals(edges, flows, count) - graph.demands
    surplus[-1] -= surplus.sum()
    reached = augment(graph, flows, surplus, lengths)
    worst = np.where(reached, 0, surplus).argmin()
    if reached[worst] or surplus[worst] > -MASS_TOLERANCE / 4:
        return np.zeros(count, bool), 0.0
    piece = pieces(edges[~reached[edges["tail"]] & ~reached[edges["head"]]], count)
    starved = piece == piece[worst]
    return starved, -float(surplus[starved].sum())
