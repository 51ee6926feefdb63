"""The best tree whose terminals come in a given order round it, on given candidate points.

An optimal network does not cross itself, so it meets terminals on the hull in the hull's order.
With all terminals there, or all but one, this search therefore covers every topology that matters.
"""

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.hull import convex_hull, cross, locate
from liftedfem.network.forest import Forests
from liftedfem.network.graph import Network
from liftedfem.network.intervals import extend_intervals, rows_of_parts
from liftedfem.network.moves import Team
from liftedfem.runtime.lanes import WIDTH, zeros
from liftedfem.runtime.ranks import size_of

_NEAR_HULL = 0.01
"""A terminal counts as lying on the hull up to this depth."""

_TABLE_ENTRIES = 40_000_000
"""At most 160 MB. Past about 340 terminals, that leaves no room for candidates."""

_MOST_CANDIDATES, _CANDIDATES_PER_TERMINAL = 700, 20
"""The time grows like the square of their number."""

_DISTINCT = 1e-3
"""Known branch points in one square of this side are one candidate."""


def best_round_hull(
    forests: Forests,
    masses: Floats,
    known: Floats,
    hints: Floats,
    random: np.random.Generator,
    team: Team,
) -> Network | None:
    """The cheapest tree on some hundreds of candidate branch points, if the hull orders it.

    Args:
        forests, masses: The problem, and its terminals' masses, which balance.
        known: The branch points of good trees, the best first. They make up half the candidates.
        hints: Other likely places. They make up to three quarters of the rest.
        random: Chooses among the hints, and spreads the remaining candidates over the hull.
        team: The ranks that share the work, with the same arguments.

    Returns:
        None if stopped, if several terminals lie inside the hull, or if there are too many.
    """
    count = len(forests.points)
    size = min(
        _TABLE_ENTRIES // count**2 - count, _CANDIDATES_PER_TERMINAL * count, _MOST_CANDIDATES
    )
    if size <= 0:
        return None
    order, inside = hull_order(forests.points)
    if inside > 1:
        return None
    _, firsts = np.unique(np.round(known / _DISTINCT) @ [1, 1j], return_index=True)
    own = known[np.sort(firsts)[: size // 2]]
    hinted = hints[random.permutation(len(hints))[: (size - len(own)) * 3 // 4]]
    spread = _spread(
        forests.points[convex_hull(forests.points)], size - len(own) - len(hinted), random
    )
    return _best_ordered(
        forests, masses, order, inside == 1, np.vstack([own, hinted, spread]), team
    )


def _spread(polygon: Floats, count: int, random: np.random.Generator) -> Floats:
    """Points drawn evenly from a convex polygon, however thin."""
    centre = polygon.mean(axis=0)
    spokes = polygon - centre
    sides = np.roll(spokes, -1, axis=0) - spokes
    areas = np.cumsum(np.abs(cross(spokes, sides)))
    fans = np.searchsorted(areas, areas[-1] * random.random(count))
    outward, sideways = random.random((2, count, 1))
    return centre + np.sqrt(outward) * (spokes[fans] + sideways * sides[fans])


def hull_order(points: Floats) -> tuple[Ints, int]:
    """The terminals round the hull from the deepest one on, and how many lie well inside."""
    arcs, depths = locate(points[convex_hull(points)], points)
    order = np.argsort(arcs, kind="stable")
    return np.roll(order, -int(depths[order].argmax())), int((depths > _NEAR_HULL).sum())


def _best_ordered(
    forests: Forests,
    masses: Floats,
    order: Ints,
    cyclic: bool,
    candidates: Floats,
    team: Team,
) -> Network | None:
    """The cheapest tree in which every subtree below the root holds an interval of the order.

    Args:
        forests, masses: The problem, and its terminals' masses, which balance.
        order: The root, then the other terminals.
        cyclic: Whether intervals may wrap round the end, as they must for a root inside the hull.
        candidates: Where branch points may lie, besides on the terminals.
        team: The ranks. There is no tree if they stop.
    """
    root, leaves = int(order[0]), order[1:]
    count = len(leaves)
    places = np.vstack([forests.points, candidates])
    places = np.vstack([places, places[-1:].repeat(-len(places) % WIDTH, axis=0)])
    x, y = places.T.astype(np.float32)
    distances = zeros(len(places), len(places), dtype=np.float32)
    np.sqrt((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2, out=distances)
    sums = np.cumsum(np.append(0, np.tile(masses[leaves], 2)))
    firsts = np.arange(count)
    prices = forests.tau(sums[firsts + firsts[:, None] + 1] - sums[firsts]).astype(np.float32)
    intervals = np.full(count, count) if cyclic else count - firsts
    starts = np.append(0, np.cumsum(intervals))
    best = zeros(starts[-1], len(places), dtype=np.float32)
    best[:count] = prices[0, :, None] * distances[leaves]
    joined, ranks = zeros(count, len(places), dtype=np.float32), size_of(comm := team.comm)
    for extent in range(1, count):
        if team.stopped():
            return None
        ends = np.arange(ranks + 1) * intervals[extent] // ranks
        low, high = ends[0 if comm is None else comm.rank :][:2]
        extend_intervals(distances, prices[extent], extent, low, high, joined, starts, best)
        if comm is not None:
            rows = best[starts[extent] : starts[extent + 1]]
            comm.Allgatherv(rows[low:high].copy(), [rows, np.diff(ends) * len(places)])

    origins, edges, flows = list(range(len(order))), [], []
    pending = [(root, count - 1, int(best[starts[-2] :, root].argmin()))]
    while pending:
        above, extent, first = pending.pop()
        flows.append(sums[first] - sums[first + extent + 1])
        if extent == 0:
            edges.append((above, leaves[first]))
            continue
        lefts, rights = rows_of_parts(starts, extent, first, np.arange(extent))
        joined = best[lefts] + best[rights]
        totals = joined + prices[extent, first] * distances[origins[above]]
        split, place = divmod(int(totals.argmin()), len(places))
        node = len(origins)
        origins.append(place)
        edges.append((above, node))
        pending += [(node, split, first), (node, extent - 1 - split, (first + split + 1) % count)]
    return Network(places[origins], np.array(edges), np.array(flows))
