"""A design as people draw it, without directions or flows, made into a network and priced."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.model.catalogue import FIT, MOST_SIZES, Catalogue
from liftedfem.model.costs import Branched, Cost
from liftedfem.model.errors import InputError
from liftedfem.model.junctions import Drawing
from liftedfem.model.problem import Problem
from liftedfem.model.street_plan import first_match
from liftedfem.model.units import UnitProblem
from liftedfem.network.designs.laying import Laid, laid_out, refuse_missed, twins_of
from liftedfem.network.graph import Network
from liftedfem.network.stage import Networks
from liftedfem.network.tidying import weighted
from liftedfem.runtime.control import Control


class Design(NamedTuple):
    """A drawing's network, whether it is one of those that the problem allows, and notes."""

    network: Network
    allowed: bool
    notes: list[str]


def traced(problem: Problem, drawing: Drawing, control: Control) -> Design:
    """The cheapest flow that a search finds within the lines, to the sinks that they reach.

    Collective.

    Raises:
        InputError: If they miss a sink that must be served, or no size holds a flow.
    """
    laid = laid_out(problem, drawing)
    refuse_missed(problem, drawing, laid.nodes)
    flows = _flows(problem, laid, _along_one_line(problem), control)
    notes = drawing.notes + _notes(problem, laid, flows, drawing.tolerance)
    return Design(_network(problem, laid, flows), not laid.astray[flows != 0].any(), notes)


def as_start(problem: Problem, drawing: Drawing, control: Control) -> Network:
    """A flow within the lines that a search can begin from, whatever they miss. Collective."""
    laid = laid_out(problem, drawing)
    if (laid.nodes[len(problem.sources) :] < 0).all():
        raise InputError("the start joins no source to a sink")
    network = _network(problem, laid, _flows(problem, laid, Branched(0.5), control, ample=True))
    return Network(network.points, network.edges, network.masses)


def _along_one_line(problem: Problem) -> Cost:
    """The problem's cost, with each set of pipes that may lie side by side as one size."""
    cost = problem.cost
    if not isinstance(cost, Catalogue) or problem.ground.pipes_per_edge == 1:
        return cost
    limits, prices = cost.steps(problem.total_mass)
    kept = np.unique(np.linspace(0, len(limits) - 1, MOST_SIZES).round().astype(int))
    return Catalogue(limits[kept] / (1 + FIT), prices[kept])


def _flows(
    problem: Problem, laid: Laid, cost: Cost, control: Control, ample: bool = False
) -> Floats:
    """The signed flow on each edge: the answer to the problem whose only streets are the lines.

    With an `ample` supply, each source can serve all sinks.
    """
    plan, count = laid.plan, len(problem.sources)
    reached, flows = np.flatnonzero(laid.nodes >= 0), np.zeros(len(plan.edges))
    sources, sinks = problem.sources[reached[reached < count]], reached[reached >= count] - count
    if not len(sinks):
        return flows
    revenues = None
    if ample:
        sources[:, 2] = problem.total_mass
    elif problem.revenues is not None:
        # A line that ends at a sink is meant to serve it. One that runs on may only pass it.
        passed = np.bincount(plan.edges.ravel())[laid.nodes[count + sinks]] > 1
        offers = np.where(passed, problem.revenues[sinks], np.inf).tolist()
        revenues = [offer if offer < np.inf else None for offer in offers]
    pieces = plan.pieces()
    needed = np.isin(pieces[plan.edges[:, 0]], pieces[laid.nodes[reached]])
    plan = plan.only(needed)
    streets = plan._replace(ids=np.array([f"{name} of the design" for name in plan.ids], object))
    labels = (problem.attributes or {}).get("id") or problem.names
    try:
        within = Problem(
            sources,
            problem.sinks[sinks],
            cost,
            streets=streets.statement(),
            supply="capacity" if ample else problem.supply,
            revenues=revenues,
            attributes={"id": [labels[k] for k in reached]} if labels else None,
        )
        search = Networks(UnitProblem(within), control)
        search.search()
    except InputError as error:
        raise InputError(f"within the design, {error}") from None
    network = search.best()
    assert network.streets is not None
    forward = (plan.ends[0, network.streets] == network.points[network.edges[:, 0]]).all(axis=1)
    signed = np.where(forward, network.masses, -network.masses)
    flows[needed] = np.bincount(network.streets, signed, len(plan.edges))
    return flows


def _network(problem: Problem, laid: Laid, flows: Floats) -> Network:
    plan, street, used = laid.plan, laid.street, flows != 0
    allowed = not (laid.astray & used).any()
    if allowed and problem.ground.plan is not None:
        # Nothing joins a street between its ends, so all its parts carry the same flow.
        plan, street = problem.ground.plan, np.arange(len(problem.ground.plan.edges))
        whole = np.zeros(len(street))
        whole[laid.street[used]] = flows[used]
        flows, used = whole, whole != 0
    edges = np.where(flows[:, None] > 0, plan.edges, plan.edges[:, ::-1])[used]
    nodes = first_match(plan.points, problem.points)
    others = np.setdiff1d(edges, nodes)
    number = np.zeros(len(plan.points) + 1, np.int64)
    number[np.append(nodes, others)] = np.arange(len(nodes) + len(others))
    points = np.vstack([problem.points, plan.points[others]])
    network = Network(points, number[edges], np.abs(flows[used]))
    if problem.ground.plan is None:
        return (
            weighted(problem, network) if allowed else replace(network, weights=plan.weights[used])
        )
    known = {"weights": plan.weights[used], "spans": (plan.charged / plan.weights)[used]}
    return replace(network, streets=street[used], existing=plan.existing[used], **known)


def _notes(problem: Problem, laid: Laid, flows: Floats, tolerance: float) -> list[str]:
    notes = []
    if len(laid.gaps):
        notes.append(
            f"Gaps of the design that were closed: {len(laid.gaps):,}. The widest is "
            f"{laid.gaps.max():.3g}, and the tolerance {tolerance:.3g}."
        )
    unused = flows == 0
    unused[twins_of(laid.plan, ~unused, unused)[0]] = False
    if idle := laid.plan.parts(unused, 2 * tolerance):
        notes.append(
            "Parts of the design that carry nothing, as dead ends or the weakest links of loops, "
            f"and are not charged: {idle}."
        )
    if astray := laid.plan.parts(laid.astray & (flows != 0)):
        where = "cross forbidden ground" if problem.ground.plan is None else "leave the streets"
        notes.append(
            f"Parts of the design that {where}, and are charged by their length: {astray}."
        )
    return notes
