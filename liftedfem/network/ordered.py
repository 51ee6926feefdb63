"""The best tree whose terminals come in a given order round it, on given candidate points.

An optimal network does not cross itself, so it meets terminals on the hull in the hull's order.
With all terminals there, or all but one, this search therefore covers every topology that matters.
Otherwise it covers those that share their order with a tree in hand, which are still very many.
"""

from collections.abc import Callable

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.hull import convex_hull, locate
from liftedfem.network.runs import extend_runs
from liftedfem.network.tree import Terminals, Tree

_NEAR_HULL = 0.01
_TABLE_ENTRIES = 40_000_000


def most_candidates(terminals: int) -> int:
    """How many candidate points fit into 160 MB. Past about 340 terminals, none do."""
    return _TABLE_ENTRIES // terminals**2 - terminals


def hull_order(points: Floats) -> tuple[Ints, int]:
    """The terminals round the hull from the deepest one on, and how many lie well inside."""
    arcs, depths = locate(points[convex_hull(points)], points)
    order = np.argsort(arcs, kind="stable")
    return np.roll(order, -int(depths[order].argmax())), int((depths > _NEAR_HULL).sum())


def tree_order(tree: Tree, root: int) -> Ints:
    """The terminals as they are met on a walk round a tree, from one of them."""
    links = tree.links.tolist()
    places = (tree.points @ [1, 1j]).tolist()
    order, pending = [root], [(root, links[root][0])]
    while pending:
        above, node = pending.pop()
        if links[node][1] < 0:
            order.append(node)
            continue
        back = (places[above] - places[node]).conjugate()
        below = [other for other in links[node] if other != above]
        below.sort(key=lambda other: np.angle(-(places[other] - places[node]) * back))
        pending += [(node, other) for other in below]
    return np.array(order)


def best_ordered(
    unit: Terminals, order: Ints, cyclic: bool, candidates: Floats, stop: Callable[[], bool]
) -> Tree | None:
    """The cheapest tree in which every subtree below the root holds a run of the other terminals.

    Args:
        unit: The problem.
        order: The root, then the other terminals.
        cyclic: Whether runs may wrap round the end, as they must for a root inside the hull.
        candidates: Where branch points may lie, besides on the terminals.
        stop: Whether to give up, in which case there is no tree.
    """
    root, leaves = int(order[0]), order[1:]
    count = len(leaves)
    places = np.vstack([unit.points, candidates])
    x, y = places.T.astype(np.float32)
    distances = np.sqrt((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2)
    sums = np.cumsum(np.append(0, np.tile(unit.masses[leaves], 2)))
    firsts = np.arange(count)
    weights = unit.tau(sums[firsts + firsts[:, None] + 1] - sums[firsts]).astype(np.float32)
    best = np.empty((count, count, len(places)), dtype=np.float32)
    best[0] = weights[0, :, None] * distances[leaves]
    for extent in range(1, count):
        if stop():
            return None
        extend_runs(distances, weights[extent, : count if cyclic else count - extent], extent, best)

    origins, edges = list(range(len(order))), []
    pending = [(root, count - 1, int(best[-1, :, root].argmin()) if cyclic else 0)]
    while pending:
        above, extent, first = pending.pop()
        if extent == 0:
            edges.append((above, leaves[first]))
            continue
        splits = np.arange(extent)
        joined = best[splits, first] + best[extent - 1 - splits, (first + splits + 1) % count]
        totals = joined + weights[extent, first] * distances[origins[above]]
        split, place = divmod(int(totals.argmin()), len(places))
        node = len(origins)
        origins.append(place)
        edges.append((above, node))
        pending += [(node, split, first), (node, extent - 1 - split, (first + split + 1) % count)]
    return Tree.from_edges(places[origins], np.array(edges))
