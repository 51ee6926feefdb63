"""Drawn lines, such as existing pipes or a design, laid onto the streets that they follow."""

from typing import NamedTuple

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.hull import boundary_tolerance
from liftedfem.model.proximity import crossings, feet_within, nearest_feet
from liftedfem.model.street_plan import Plan, first_match

SERVICE_LEEWAY = 5
"""A drawn service line stands for the plan's own if it starts within so many tolerances of it."""

_STEEP = 0.2
"""A line that meets a street at a smaller sine than this wavers along it, and does not cross it."""
_OFF_STREET = 4
"""In matching, a way beside the streets counts this many times its length."""
_PER_EDGE = 1e-3
"""And each edge this share of the tolerance, so that of two equal ways the simpler one wins."""


class Match(NamedTuple):
    """Streets with further edges where lines leave them, and the edges that each line takes.

    Attributes:
        plan: The streets, cut where lines join or leave them, and then the further edges. These
            have no id, no existing pipe and the weight 1.
        street: For each of its edges the given street that it is a part of, or -1.
        drawn, edge: Pairs of an edge of the lines and an edge of `plan` that it takes.
    """

    plan: Plan
    street: Ints
    drawn: Ints
    edge: Ints


def matched(streets: Plan, lines: Plan, tolerance: float, houses: Floats | None = None) -> Match:
    """Replace each edge of the lines by a way along the streets, as far as they are in tolerance.

    The lines stay connected as they are. Their points move by at most twice the tolerance: onto
    the nearest street, and along it to a point that is that near.

    Args:
        streets, lines: In one plane.
        tolerance: How far beside a street a line may run.
        houses: Points of the streets. A line from a street that ends in one gets more leeway.
    """
    tolerance = max(tolerance, boundary_tolerance(streets.points))
    numbered = streets._replace(ids=np.arange(len(streets.edges)))
    plan, nodes = _with_feet(numbered, lines, tolerance)
    widths = np.full(len(lines.edges), tolerance)
    if houses is not None:
        last = np.isin(nodes, first_match(plan.points, houses))
        last &= np.bincount(lines.edges.ravel()) == 1
        on_streets = np.isin(nodes, plan.edges)
        widths[last[lines.edges].any(axis=1) & on_streets[lines.edges].all(axis=1)] *= (
            SERVICE_LEEWAY
        )
    drawn, tails, heads, edge = _ways(plan, nodes[lines.edges], lines.ends, widths)

    astray = edge < 0
    pairs = np.sort(np.column_stack([tails, heads])[astray], axis=1)
    further, which = np.unique(pairs, axis=0, return_inverse=True)
    edge[astray] = len(plan.edges) + which.ravel()
    lengths, ones = np.hypot(*np.subtract(*plan.points[further.T]).T), np.ones(len(further))
    plan = plan.with_edges(
        further, lengths, ones, 0 * ones, np.full(len(further), -1), np.zeros(len(ones), bool)
    )
    return Match(plan._replace(ids=np.append(streets.ids, [None])[plan.ids]), plan.ids, drawn, edge)


def _with_feet(streets: Plan, lines: Plan, tolerance: float) -> tuple[Plan, Ints]:
    """The streets with a point for each point of the lines, and where these cross them."""
    edge, share, distance = nearest_feet(lines.points, streets.ends)
    nodes = first_match(streets.points, lines.points)
    near, far = (nodes < 0) & (distance <= tolerance), (nodes < 0) & (distance > tolerance)
    pairs, shares, sines = crossings(lines.ends, streets.ends)
    spans = lines.chords[pairs[:, 0]]
    inside = np.minimum(shares[:, 0], 1 - shares[:, 0]) * spans > tolerance
    steep = inside & (sines > _STEEP)
    cuts = np.append(edge[near], pairs[steep, 1])
    places = streets.rounded(cuts, np.append(share[near], shares[steep, 1]), tolerance)
    plan, at = streets.split(cuts, places)
    nodes[near] = at[: np.count_nonzero(near)]
    nodes[far] = len(plan.points) + np.arange(np.count_nonzero(far))
    return plan._replace(points=np.vstack([plan.points, lines.points[far]])), nodes


def _ways(plan: Plan, ends: Ints, drawn: Floats, widths: Floats) -> tuple[Ints, Ints, Ints, Ints]:
    """For each drawn segment, the shortest way between its ends through the points within a width.

    Each segment gets a copy of those points, so that one search finds all the ways.

    Returns:
        For each step of a way: the segment, its two points, and its edge or -1.
    """
    from scipy.sparse import coo_array, csr_array
    from scipy.sparse.csgraph import dijkstra

    count, segments = len(plan.points), np.arange(len(ends))
    # Beside a segment as drawn, or as it lies now that its ends have moved.
    corridors = np.hstack([drawn, plan.points[ends.T]])
    node, segment, _, offset = feet_within(plan.points, corridors, float(widths.max()))
    usable = np.isin(node, plan.edges) & (offset <= widths[segment % len(ends)])
    keys = np.append((segment % len(ends) * count + node)[usable], segments * count + ends.T)
    offset = np.append(offset[usable], np.zeros(ends.size))
    order = np.argsort(offset)
    keys, first = np.unique(keys[order], return_index=True)
    (segment, node), offset = np.divmod(keys, count), offset[order[first]]

    def copy_of(segment: Ints, node: Ints) -> Ints:
        found = np.searchsorted(keys, segment * count + node) % len(keys)
        return np.where(keys[found] == segment * count + node, found, -1)

    numbers = np.arange(len(plan.edges))
    leaving = csr_array((numbers + 1, (plan.edges[:, 0], numbers)), (count, len(numbers)))
    tails, edge = leaving[node].tocoo().coords
    heads = copy_of(segment[tails], plan.edges[edge, 1])
    tails, heads, edge = tails[heads >= 0], heads[heads >= 0], edge[heads >= 0]

    along = ((plan.points[node] - drawn[0, segment]) * (drawn[1] - drawn[0])[segment]).sum(axis=1)
    order = np.lexsort((along, segment))
    beside = np.column_stack([order[:-1], order[1:]])[np.diff(segment[order]) == 0]
    starts, goals = copy_of(segments, ends[:, 0]), copy_of(segments, ends[:, 1])
    arcs = np.sort(np.vstack([np.column_stack([tails, heads]), beside]), axis=1)
    edge = np.append(edge, np.full(len(beside), -1))
    lengths = np.hypot(*np.subtract(*plan.points[node[arcs.T]]).T)
    tolerance = widths[segment[arcs[:, 0]]]
    prices = lengths * (1 + offset[arcs].mean(axis=1) / tolerance) + _PER_EDGE * tolerance
    prices = np.where(edge < 0, _OFF_STREET * (lengths + tolerance), prices)
    # Of parallel streets a line takes the one with the largest pipe, or else the cheapest.
    order = np.lexsort((plan.charged[edge], -plan.existing[edge], prices))
    pairs, first = np.unique(arcs[order] @ [len(keys), 1], return_index=True)
    arcs, edge, prices = arcs[order[first]], edge[order[first]], prices[order[first]]

    graph = coo_array((prices, arcs.T), (len(keys),) * 2)
    before = dijkstra(graph, False, starts, return_predecessors=True, min_only=True)[1]
    visited = [goals[before[goals] >= 0]]
    while len(visited[-1]):
        previous = before[visited[-1]]
        visited.append(previous[before[previous] >= 0])
    heads = np.concatenate(visited)
    steps = np.sort(np.column_stack([before[heads], heads]), axis=1) @ [len(keys), 1]
    return segment[heads], node[before[heads]], node[heads], edge[np.searchsorted(pairs, steps)]
