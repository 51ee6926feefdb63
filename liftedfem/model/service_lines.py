"""Straight lines from the terminals to the nearest streets that can supply them."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import shapely

from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.model.errors import InputError
from liftedfem.model.hull import boundary_tolerance
from liftedfem.model.street_plan import Plan, first_match
from liftedfem.verify.ground.boxes import foot

_TRIED_PIECES = 4
"""How many pieces of the plan without a source are tried as the street of the nearest source."""
_WIDENINGS = 8
"""How often the search for a way past an obstacle doubles its radius."""


class _Feet(NamedTuple):
    """Where service lines meet the streets: the edge, the share of its length, the distance."""

    edge: Ints
    share: Floats
    distance: Floats


def connected(
    plan: Plan,
    terminals: Floats,
    sources: int,
    blocked: Callable[[Floats, Floats], Bools],
    name: Callable[[int], str],
) -> tuple[Plan, list[str]]:
    """The plan with each terminal as one of its points, and notes on the lines that this took.

    Args:
        plan: The streets, without a point that no edge uses.
        terminals: Rows (x, y), the sources first.
        sources: How many those are.
        blocked: Says which segments enter forbidden ground.
        name: A terminal as messages give it.

    Raises:
        InputError: If no street from a source leads to a sink.
    """
    nodes, pieces = first_match(plan.points, terminals), plan.pieces()
    loose, piece_of = np.flatnonzero(nodes < 0), pieces[plan.edges[:, 0]]
    places, tolerance = terminals[loose], boundary_tolerance(plan.points)
    feet = _nearest(plan, np.ones(len(piece_of), bool), places, blocked)
    for k in loose[np.isinf(feet.distance)][:1]:
        raise InputError(f"obstacles or the domain's border cut {name(k)} off from the streets")
    nearest = pieces[nodes]
    nearest[loose] = piece_of[feet.edge]
    # A terminal on a street belongs to that street, whether or not a source reaches it.
    free = np.isin(np.arange(len(terminals)), loose[feet.distance > tolerance])

    def joined_to(fed: Ints) -> tuple[_Feet, Ints]:
        """The feet if the sources lie on these pieces, and the sinks that then get nothing."""
        found = copy.deepcopy(feet)
        astray = ~np.isin(nearest, fed) & (np.arange(len(terminals)) >= sources)
        groups = [(np.flatnonzero((astray & free)[loose]), np.isin(piece_of, fed))]
        for k in np.flatnonzero(fed != nearest[:sources]):
            groups.append((np.flatnonzero(loose == k), piece_of == fed[k]))
        for rows, allowed in groups:
            found.edge[rows], found.share[rows], found.distance[rows] = _nearest(
                plan, allowed, places[rows], blocked
            )
        return found, np.append(np.flatnonzero(astray & ~free), loose[np.isinf(found.distance)])

    # A plant may stand beside a yard's own road, which leads nowhere. It moves to a piece that is
    # nearest to many sinks if that shortens the service lines in all.
    fed = nearest[:sources]
    chosen, unreached = joined_to(fed)
    wanted = np.bincount(nearest[sources:][~np.isin(nearest[sources:], fed)])
    movable = np.flatnonzero(free[:sources])
    for piece in np.argsort(-wanted)[: min(_TRIED_PIECES, np.count_nonzero(wanted))]:
        if len(movable):
            ways = _nearest(plan, piece_of == piece, terminals[movable], blocked).distance
            trial = np.where(np.arange(sources) == movable[ways.argmin()], piece, fed)
            found, missed = joined_to(trial)
            if (len(missed), found.distance.sum()) < (len(unreached), chosen.distance.sum()):
                fed, chosen, unreached = trial, found, missed
    for k in unreached[:1]:
        more = f", nor {len(unreached) - 1:,} more" if len(unreached) > 1 else ""
        raise InputError(f"no street from a source reaches {name(k)}{more}")
    notes = _notes(loose, feet, chosen, tolerance, name)
    return _with_lines(plan, places, chosen, tolerance), notes


def _nearest(
    plan: Plan, allowed: Bools, places: Floats, blocked: Callable[[Floats, Floats], Bools]
) -> _Feet:
    """As `_nearest_on`, but a closed edge serves only a place on it, or one without another."""
    feet = _nearest_on(plan, allowed, places, blocked)
    beside = feet.distance > boundary_tolerance(plan.points)
    rows = np.flatnonzero(plan.closed[feet.edge] & beside)
    if (others := allowed & ~plan.closed).any():
        found = _nearest_on(plan, others, places[rows], blocked)
        reached = np.isfinite(found.distance)
        for column, values in zip(feet, found, strict=True):
            column[rows[reached]] = values[reached]
    return feet


def _nearest_on(
    plan: Plan, allowed: Bools, places: Floats, blocked: Callable[[Floats, Floats], Bools]
) -> _Feet:
    """The nearest place on the allowed edges that a straight line reaches, if there is one."""
    if not len(places):
        return _Feet(np.zeros(0, np.int64), np.zeros(0), np.zeros(0))
    edges, points = np.flatnonzero(allowed), shapely.points(places)
    tree = shapely.STRtree(shapely.linestrings(plan.points[plan.edges[edges]]))

    def feet_on(rows: Ints, edge: Ints) -> tuple[_Feet, Bools]:
        tails, heads = plan.points[plan.edges[edge].T]
        feet = _Feet(edge, *foot(places[rows], tails, heads))
        return feet, blocked(places[rows], tails + feet.share[:, None] * (heads - tails))

    rows, hits = tree.query_nearest(points, all_matches=False)
    feet, open_question = feet_on(rows, edges[hits])
    radius = feet.distance.copy()
    feet.distance[open_question] = np.inf
    for _ in range(_WIDENINGS):
        if not len(asked := np.flatnonzero(np.isinf(feet.distance))):
            break
        radius *= 2
        rows, hits = tree.query(points[asked], "dwithin", radius[asked])
        found, barred = feet_on(asked[rows], edges[hits])
        order = np.flatnonzero(~barred)[np.argsort(found.distance[~barred], kind="stable")]
        solved, first = np.unique(asked[rows[order]], return_index=True)
        for column, values in zip(feet, found, strict=True):
            column[solved] = values[order[first]]
    return feet


def _with_lines(plan: Plan, places: Floats, feet: _Feet, tolerance: float) -> Plan:
    """Split the streets at the feet, and join the places that do not lie there themselves."""
    finer, nodes = plan.split(feet.edge, plan.rounded(feet.edge, feet.share, tolerance))
    on_street = (feet.distance <= tolerance) & (nodes >= len(plan.points))
    finer.points[nodes[on_street]] = places[on_street]
    apart = (finer.points[nodes] != places).any(axis=1)
    return finer.with_services(nodes[apart], places[apart])


def _notes(
    loose: Ints, nearest: _Feet, chosen: _Feet, tolerance: float, name: Callable[[int], str]
) -> list[str]:
    notes, lengths = [], chosen.distance
    if count := np.count_nonzero(lengths > tolerance):
        notes.append(
            f"Terminals that got a service line to the streets: {count:,}. The longest has a "
            f"length of {lengths.max():.6g}, to {name(loose[lengths.argmax()])}."
        )
    if count := np.count_nonzero((extra := lengths - nearest.distance) > tolerance):
        notes.append(
            f"Terminals whose nearest street is cut off from the rest, and that are joined to a "
            f"farther one: {count:,}. This adds most, {extra.max():.6g}, for "
            f"{name(loose[extra.argmax()])}."
        )
    return notes
