"""A drawing as a graph on the problem's ground, with the terminals that it reaches."""

from typing import NamedTuple

import numpy as np

from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.model.errors import InputError
from liftedfem.model.hull import boundary_tolerance
from liftedfem.model.junctions import Drawing, joined
from liftedfem.model.matching import matched
from liftedfem.model.problem import Problem
from liftedfem.model.proximity import nearest_feet, nearest_points
from liftedfem.model.street_plan import MOST_NAMED, Plan, first_match, listed

_SAMPLES = (0.5**0.5, 0.1**0.5, 0.0, 1.0)
"""The shares of an edge at which it is compared. In a grid, other lines cross at simple ones."""


class Laid(NamedTuple):
    """A drawing on the ground.

    Attributes:
        plan: Its graph, with the name of a line as the id of each edge.
        street: For each edge, the street that it is or is a part of, or -1.
        astray: The edges that the problem does not allow.
        nodes: The point of each terminal, or -1 if it is neither a source nor joined to one.
        gaps: The widths of those that were closed.
    """

    plan: Plan
    street: Ints
    astray: Bools
    nodes: Ints
    gaps: Floats


def laid_out(problem: Problem, drawing: Drawing) -> Laid:
    """Lines that merely cross stay apart, unless the design reaches more terminals otherwise."""
    if len(problem.lines):
        raise InputError("no finite network serves line sources or sinks: use point masses")
    best = _on_ground(problem, drawing, ends_only=True)
    if (best.nodes < 0).any():
        other = _on_ground(problem, drawing, ends_only=False)
        return other if (other.nodes < 0).sum() < (best.nodes < 0).sum() else best
    return best


def _on_ground(problem: Problem, drawing: Drawing, ends_only: bool) -> Laid:
    ground, tolerance = problem.ground, drawing.tolerance
    plan, _, gaps = joined(drawing.lines, tolerance, problem.points, ends_only=ends_only)
    plan = _with_terminals(problem, plan._replace(ids=drawing.ids[plan.ids]), drawing)
    street = np.full(len(plan.edges), -1)
    if ground.plan is not None:
        match = matched(ground.plan, plan, tolerance, problem.points)
        taken, first = np.unique(match.edge, return_index=True)
        names = np.full(len(match.street), None)
        names[taken] = plan.ids[match.drawn[first]]
        chosen = np.isin(np.arange(len(names)), taken)
        twins, lines = twins_of(match.plan, chosen, match.street >= 0)
        names[twins], chosen[twins] = names[lines], True
        plan, street = match.plan._replace(ids=names).only(chosen), match.street[chosen]

    beside = np.flatnonzero(street < 0)
    tails, heads = plan.ends[:, beside]
    lengths, spans = ground.surface.lengths(tails, heads), np.hypot(*(heads - tails).T)
    astray = np.zeros(len(street), bool)
    astray[beside] = np.isinf(lengths) | (ground.plan is not None)
    plan.charged[beside] = lengths = np.where(np.isinf(lengths), spans, lengths)
    plan.weights[beside] = np.divide(lengths, spans, np.ones(len(spans)), where=spans > 0)

    nodes, pieces = first_match(plan.points, problem.points), np.append(plan.pieces(), -1)
    fed = np.isin(pieces[nodes], pieces[nodes[: len(problem.sources)]])
    return Laid(plan, street, astray, np.where(fed, nodes, -1), gaps)


def twins_of(plan: Plan, chosen: Bools, allowed: Bools) -> tuple[Ints, Ints]:
    """The other allowed edges that lie on the chosen ones, and for each one that it lies on.

    No drawing tells such edges apart, so a line stands for them all.
    """
    own = np.flatnonzero(chosen)
    others = np.flatnonzero(allowed & ~chosen & (plan.chords > 0))
    if not len(own) or not len(others):
        return others[:0], own[:0]
    tails, heads = plan.ends[:, others]
    places = np.vstack([tails + share * (heads - tails) for share in _SAMPLES])
    edge, _, distance = nearest_feet(places, plan.ends[:, own])
    lying = (distance.reshape(len(_SAMPLES), -1) <= boundary_tolerance(plan.points)).all(axis=0)
    return others[lying], own[edge[: len(others)][lying]]


def _with_terminals(problem: Problem, plan: Plan, drawing: Drawing) -> Plan:
    """With a short edge to each terminal that the lines pass within the tolerance.

    To pass a sink that may be left out is not yet to serve it: that takes a vertex.
    """
    places, tolerance = problem.points, drawing.tolerance
    edge, share, distance = nearest_feet(places, plan.ends)
    marked = np.isfinite(nearest_points(drawing.lines.vertices, places, tolerance)[0])
    near = (distance <= tolerance) & (marked | ~problem.terminals.optional)
    near &= first_match(plan.points, places) < 0
    finer, feet = plan.split(edge[near], share[near])
    apart = (finer.points[feet] != places[near]).any(axis=1)
    longer = finer.with_services(feet[apart], places[near][apart])
    longer.ids[len(finer.ids) :] = plan.ids[edge[near][apart]]
    return longer


def refuse_missed(problem: Problem, drawing: Drawing, nodes: Ints) -> None:
    """Name the sources, or else the sinks, that have to be joined and are not."""
    needed, sources = problem.terminals.least > 0, len(problem.sources)
    needed[:sources] |= (nodes < 0).all()
    missed = np.flatnonzero(needed & (nodes < 0))
    if not len(missed):
        return
    missed = missed[missed < sources] if missed[0] < sources else missed
    gap = nearest_feet(problem.points[missed[:1]], drawing.lines.segments())[2][0]
    which = "the first of these" if len(missed) > 1 else "it"
    why = f"The nearest line is {gap:.3g} from {which}"
    if gap <= drawing.tolerance:
        why = f"The line at {which} is cut off from every source"
    names = listed([problem.terminal_name(k) for k in missed[:MOST_NAMED]], len(missed))
    raise InputError(
        f"the design does not reach {names}. {why}, and gaps are closed up to the tolerance of "
        f"{drawing.tolerance:.3g}"
    )
