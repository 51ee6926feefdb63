"""From a flow on a mesh to a network of straight edges."""

from collections.abc import Sequence

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.model.units import UnitProblem
from liftedfem.network.forest import fixed_points, forest_of, tree_of
from liftedfem.network.fusion import fused
from liftedfem.network.graph import Network
from liftedfem.network.shares import supplied_by
from liftedfem.network.tree import tree_of_flow
from liftedfem.runtime.prices import price_table


def round_flow(unit: UnitProblem, segments: Floats, masses: Floats) -> Network:
    """The best network with the topology of a flow, once its cycles are cancelled.

    Other topologies are not searched, but crowded nodes may come apart in their planar order. The
    result does not depend on the order or the orientation of the segments.

    Args:
        unit: The problem.
        segments: Tails and heads (k, 2, 2). Ends that meet, or lie on a terminal, are equal.
        masses: The signed mass from each tail to its head.
    """
    flow = as_graph(unit, segments, masses)
    terminals = supplied_by(unit, flow)
    return tree_of_flow(terminals, flow, price_table(unit.tau)).network(terminals)


def combined(unit: UnitProblem, networks: Sequence[Network]) -> Network:
    """The cheapest network that the subtrees of several make up. It costs no more than any.

    Where v mixes networks, each threshold may find the best branches in another part of the domain.
    """
    table, forests = price_table(unit.tau), []
    for network in networks:
        terminals = supplied_by(unit, network)
        forests.append(forest_of(unit, tree_of_flow(terminals, network, table), terminals, table))
    tree, terminals = tree_of(unit, fused(forests, len(fixed_points(unit))), table)
    return tree.network(terminals)


def as_graph(unit: UnitProblem, segments: Floats, masses: Floats) -> Network:
    """The flow of `round_flow` as it stands, with its cycles and signed masses."""
    terminals = len(unit.points)
    ends = np.vstack([unit.points, np.reshape(segments, (-1, 2))])
    order = np.lexsort(ends.T)
    fresh = np.append(True, np.diff(ends[order], axis=0).any(axis=1))
    # The sort is stable, so a terminal comes first among its copies and lends them its number.
    firsts = order[fresh]
    others = firsts >= terminals
    numbers = np.where(others, terminals + np.cumsum(others) - 1, firsts)
    nodes = np.empty(len(ends), dtype=np.int64)
    nodes[order] = numbers[np.cumsum(fresh) - 1]
    points = np.vstack([unit.points, ends[firsts[others]]])
    return Network(points, nodes[terminals:].reshape(-1, 2), np.asarray(masses, dtype=float))
