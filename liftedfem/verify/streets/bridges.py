"""The most that a bridge can carry: an edge that is the only way between its two sides."""

import numpy as np

from ..reading import Array
from .reduction import Forest, least_nodes, spanning_forest


def most_flows(edges: Array, supplies: Array, demands: Array) -> Array:
    """Per edge, the most that a flow without cycles carries, up to the rounding of sums.

    Across a bridge that is no more than one side has, and no more than the other takes.
    """
    count, most = len(supplies), np.full(len(edges), demands.sum())
    forest = spanning_forest(count, edges, np.unique(least_nodes(count, edges)))
    far = np.flatnonzero(_behind_bridges(forest, edges))
    has, takes = forest.beyond(supplies)[far], forest.beyond(demands)[far]
    outwards, inwards = (
        np.minimum(has, demands.sum() - takes),
        np.minimum(supplies.sum() - has, takes),
    )
    most[forest.links[far]] = np.maximum(outwards, inwards)
    return most


def _behind_bridges(forest: Forest, edges: Array) -> Array:
    """The nodes whose branch of the forest has no edge to the outside but their own link."""
    count = len(forest.parents)
    sizes, siblings = forest.beyond(np.ones(count)), np.argsort(forest.parents, kind="stable")
    before, parents = sizes[siblings].cumsum() - sizes[siblings], forest.parents[siblings]
    offsets = np.empty(count)
    offsets[siblings] = before - before[np.searchsorted(parents, parents)]
    # Numbered depth first, a branch holds just the numbers from its node's on, as many as its size.
    numbers = forest.along(offsets + 1)

    closing = np.delete(edges, forest.links[forest.links >= 0], axis=0)
    extremes = np.vstack([np.column_stack([numbers, -numbers]), [0, 0]])
    np.maximum.at(extremes, closing.ravel(), extremes[closing[:, ::-1].ravel()])
    ancestors = np.append(forest.parents, count)
    while (ancestors < count).any():
        np.maximum.at(extremes, ancestors, extremes.copy())
        ancestors = ancestors[ancestors]
    highest, lowest = extremes[:count, 0], -extremes[:count, 1]
    return (forest.links >= 0) & (lowest >= numbers) & (highest < numbers + sizes)
