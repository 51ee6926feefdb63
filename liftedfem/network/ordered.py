"""The best tree whose terminals come in a given order round it, on given candidate points.

An optimal network does not cross itself, so it meets terminals on the hull in the hull's order.
With all terminals there, or all but one, this search therefore covers every topology that matters.

The candidates make a tree a few tenths of a per cent too dear, unless they hold its own branch
points, as they do for the trees known so far. So the table's cheapest tree need not be the cheapest
once its points have moved, and its close rivals are given too.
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

_MOST_RIVALS, _RIVALS_MARGIN = 16, 0.01
"""So many trees are given at most, which cost at most this share more than the table's best."""

_SAME_COST = 2e-6
"""Cuts whose trees differ in cost by a smaller share belong to the same network."""

_MOST_TERMINALS_WITH_RIVALS = 100
"""Rivals need a table of twice the size."""


def best_round_hull(
    forests: Forests,
    masses: Floats,
    known: Floats,
    hints: Floats,
    random: np.random.Generator,
    team: Team,
) -> list[Network]:
    """The cheapest trees on some hundreds of candidate branch points, if the hull orders them.

    Args:
        forests, masses: The problem, and its terminals' masses, which balance.
        known: The branch points of good trees, the best first. They make up half the candidates.
        hints: Other likely places. They make up to three quarters of the rest.
        random: Chooses among the hints, and spreads the remaining candidates over the hull.
        team: The ranks that share the work, with the same arguments.

    Returns:
        No tree if stopped, if several terminals lie inside the hull, or if there are too many.
    """
    count = len(forests.points)
    size = min(
        _TABLE_ENTRIES // count**2 - count, _CANDIDATES_PER_TERMINAL * count, _MOST_CANDIDATES
    )
    if size <= 0:
        return []
    order, inside = hull_order(forests.points)
    if inside > 1:
        return []
    _, firsts = np.unique(np.round(known / _DISTINCT) @ [1, 1j], return_index=True)
    own = known[np.sort(firsts)[: size // 2]]
    hinted = hints[random.permutation(len(hints))[: (size - len(own)) * 3 // 4]]
    spread = _spread(
        forests.points[convex_hull(forests.points)], size - len(own) - len(hinted), random
    )
    places = np.vstack([forests.points, own, hinted, spread])
    rooted = inside == 1 or count > _MOST_TERMINALS_WITH_RIVALS
    table = _Table(
        forests, masses, order[1:] if rooted else order, inside == 1 or not rooted, places
    )
    if not table.fill(team):
        return []
    return [table.best_from(int(order[0]))] if rooted else table.rivals()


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


class _Table:
    """The least cost of a tree from each place to each interval of consecutive terminals.

    An interval is given by its extent, which is its number of leaves minus one, and its first leaf.

    Args:
        forests, masses: The problem, and its terminals' masses, which balance.
        leaves: Terminals in their order round the hull.
        cyclic: Whether intervals may wrap round the end.
        places: The terminals, and then the other places where branch points may lie.
    """

    def __init__(
        self, forests: Forests, masses: Floats, leaves: Ints, cyclic: bool, places: Floats
    ) -> None:
        self._terminals, self._leaves, count = len(forests.points), leaves, len(leaves)
        self._places = places = np.vstack(
            [places, places[-1:].repeat(-len(places) % WIDTH, axis=0)]
        )
        x, y = places.T.astype(np.float32)
        self._distances = zeros(len(places), len(places), dtype=np.float32)
        np.sqrt((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2, out=self._distances)
        sums, firsts = np.cumsum(np.append(0, np.tile(masses[leaves], 2))), np.arange(count)
        self._flows = sums[firsts] - sums[firsts + firsts[:, None] + 1]
        self._prices = forests.tau(self._flows).astype(np.float32)
        self._starts = np.append(0, np.cumsum(np.full(count, count) if cyclic else count - firsts))
        self._best = zeros(self._starts[-1], len(places), dtype=np.float32)
        self._best[:count] = self._prices[0, :, None] * self._distances[leaves]

    def fill(self, team: Team) -> bool:
        """Fill in the intervals by rising extent, and say whether that was finished. Collective."""
        starts, best, count, width = self._starts, self._best, len(self._leaves), len(self._places)
        joined, ranks = zeros(count, width, dtype=np.float32), size_of(comm := team.comm)
        for extent in range(1, count):
            if team.stopped():
                return False
            rows, prices = best[starts[extent] : starts[extent + 1]], self._prices[extent]
            ends = np.arange(ranks + 1) * len(rows) // ranks
            low, high = ends[0 if comm is None else comm.rank :][:2]
            extend_intervals(self._distances, prices, extent, low, high, joined, starts, best)
            if comm is not None:
                comm.Allgatherv(rows[low:high].copy(), [rows, np.diff(ends) * width])
        return True

    def best_from(self, root: int) -> Network:
        """The cheapest tree from the one terminal that is no leaf."""
        first = int(self._best[self._starts[-2] :, root].argmin())
        return self._tree(root, [(len(self._leaves) - 1, first)])

    def rivals(self) -> list[Network]:
        """The cheapest tree and its close rivals, where all terminals are leaves.

        An edge cuts the terminals into an interval and the rest. The cheapest tree with that cut
        joins the two parts' trees at some place.
        """
        count = len(self._leaves)
        extents, firsts = np.divmod(np.arange(count // 2 * count), count)
        lefts, rights = rows_of_parts(self._starts, count - 1, firsts, extents)
        joined = self._best[lefts] + self._best[rights]
        excess = joined.min(axis=1) / joined.min() - 1
        close = np.flatnonzero(excess <= _RIVALS_MARGIN)
        chosen: list[int] = []
        # Trunks come first, since annealing finds the best twigs by itself.
        for cut in close[np.argsort(excess[close] / (extents[close] + 1), kind="stable")]:
            if (
                len(chosen) < _MOST_RIVALS
                and (abs(excess[chosen] - excess[cut]) > _SAME_COST).all()
            ):
                chosen.append(cut)
        trees = []
        for cut, extent, first in zip(chosen, extents[chosen], firsts[chosen], strict=True):
            rest = count - 2 - extent, (first + extent + 1) % count
            trees.append(self._tree(int(joined[cut].argmin()), [(extent, first), rest]))
        return trees

    def _tree(self, place: int, intervals: list[tuple[int, int]]) -> Network:
        """The cheapest tree from a place to some intervals."""
        origins, edges, cuts = list(range(self._terminals)), [], []
        if len(intervals) > 1:  # They meet at a branch point, even if it lies on a terminal.
            origins.append(place)
        top = len(origins) - 1 if len(intervals) > 1 else place
        pending = [(top, *interval) for interval in intervals]
        while pending:
            above, extent, first = pending.pop()
            cuts.append((extent, first))
            if extent == 0:
                edges.append((above, self._leaves[first]))
                continue
            lefts, rights = rows_of_parts(self._starts, extent, first, np.arange(extent))
            trunks = self._prices[extent, first] * self._distances[origins[above]]
            totals = self._best[lefts] + self._best[rights] + trunks
            split, place = divmod(int(totals.argmin()), len(self._places))
            node, after = len(origins), (first + split + 1) % len(self._leaves)
            origins.append(place)
            edges.append((above, node))
            pending += [(node, split, first), (node, extent - 1 - split, after)]
        flows = self._flows[tuple(np.transpose(cuts))]
        return Network(self._places[origins], np.array(edges), flows)
