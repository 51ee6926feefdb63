"""Flows in the plane to start from: a linear cost's plan, a relaxation's flow, an old network."""

import contextlib
from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.errors import InputError
from liftedfem.model.flows import RelaxedFlow
from liftedfem.model.proximity import neighbourhoods
from liftedfem.model.terminals import MASS_TOLERANCE
from liftedfem.model.units import UnitProblem
from liftedfem.network.graph import Network
from liftedfem.network.moves import Fitted
from liftedfem.network.tidying import to_unit
from liftedfem.network.validation import checked
from liftedfem.wasserstein import optimal_plan

_FARTHEST = 1e3
"""How far from the terminals a start may reach, as a multiple of their extent."""

_LEAST_PROGRESS = 0.8
"""The patches of a plan must leave at most this share of their terminals with mass."""

_LEAK = 1e-6
"""A point was a terminal if this share of the mass that passes it entered or left there."""


def linear_plan(
    points: Floats, masses: Floats, patch: int, stop: Callable[[], bool]
) -> Network | None:
    """A good flow for a linear cost, which is the optimal one if all terminals fit into one patch.

    Otherwise each patch settles what it can by itself, and the terminals that have mass left form
    new patches. There is no flow if that gets nowhere, as when sources and sinks lie apart.
    """
    left, edges, amounts = masses, list[Ints](), list[Floats]()
    waiting = np.flatnonzero(masses)
    while len(waiting) > patch:
        for group in neighbourhoods(points[waiting], patch):
            members = waiting[group]
            tolls = np.where(left[members] * left[members].sum() > 0, 0, np.inf)
            plan = optimal_plan(points[members], left[members], stop, tolls)
            edges.append(members[plan.edges])
            amounts.append(plan.masses)
        left = masses - Network(points, np.vstack(edges), np.concatenate(amounts)).outflow
        before, waiting = len(waiting), np.flatnonzero(np.abs(left) > MASS_TOLERANCE)
        if len(waiting) > _LEAST_PROGRESS * before or stop():
            return None
    plan = optimal_plan(points[waiting], left[waiting], stop)
    edges.append(waiting[plan.edges])
    return Network(points, np.vstack(edges), np.concatenate([*amounts, plan.masses]))


def as_graph(unit: UnitProblem, flow: RelaxedFlow) -> Network:
    """A relaxation's segments as a graph, with their cycles and signed masses."""
    ends = np.vstack([unit.points, np.reshape(flow.segments, (-1, 2))])
    _, firsts, where = np.unique(ends @ [1, 1j], return_index=True, return_inverse=True)
    # A terminal comes first among its copies, and lends them its number.
    terminals = len(unit.points)
    others = firsts >= terminals
    numbers = np.where(others, terminals + np.cumsum(others) - 1, firsts)[where[terminals:]]
    points = np.vstack([unit.points, ends[firsts[others]]])
    return Network(points, numbers.reshape(-1, 2), np.asarray(flow.masses, dtype=float))


def fitted_flows(unit: UnitProblem, old: Network) -> Fitted[Network]:
    """Fit a network in the user's units to a problem whose terminals or ground may have changed.

    Terminals are recognised by their position. One that is new to the network is linked to the
    nearest point of it. In a second flow it is linked to the former terminal of its number, if that
    is gone, which keeps the trunks of a source that has moved. The flows are in unit coordinates,
    and begin with the problem's terminals, but need not carry its masses.

    Raises:
        InputError: If the start lies far from the terminals.
    """
    with contextlib.suppress(InputError):
        valid = checked(unit.problem, old.points, np.column_stack([old.edges, old.masses]))
        return Fitted([to_unit(unit, valid)], valid=valid)
    if not len(old.edges):
        return Fitted()

    # The start's own total is its unit of mass, since all the masses may have changed.
    passing = np.bincount(old.edges.ravel(), old.masses.repeat(2), len(old.points))
    was_terminal = np.abs(old.outflow) > _LEAK * passing
    total = max(np.abs(old.outflow).sum() / 2, old.masses.max())
    old = Network(unit.to_unit(old.points), old.edges, old.masses / total)
    used, count = np.flatnonzero(passing), len(unit.points)
    if np.abs(old.points[used]).max() > _FARTHEST:
        raise InputError(
            f"the start reaches more than {_FARTHEST:g} times the terminals' extent away from "
            "them: is it in other coordinates than the problem?"
        )
    gaps, nearest = KDTree(old.points[used]).query(unit.points)
    left_out = unit.terminals.optional & np.isin(unit.points @ [1, 1j], old.points @ [1, 1j])
    nearest, new = used[nearest], np.flatnonzero((gaps > 0) & ~left_out)
    numbers = count + np.arange(len(old.points))
    numbers[nearest[gaps == 0]] = np.flatnonzero(gaps == 0)
    gone = np.flatnonzero(was_terminal & (numbers >= count))
    places = np.vstack([unit.points, np.clip(old.points, -_FARTHEST, _FARTHEST)])

    def linked(anchors: Ints) -> Network:
        edges = np.vstack([numbers[old.edges], np.column_stack([new, numbers[anchors]])])
        masses = np.clip(unit.masses[new], -1, 1)
        return Network(places, edges, np.append(old.masses.clip(2 * MASS_TOLERANCE), masses))

    flows = [linked(nearest[new])]
    if ((former := np.where(np.isin(new, gone), new, nearest[new])) != nearest[new]).any():
        flows.append(linked(former))
    return Fitted(flows, np.vstack([unit.points[new], old.points[gone]]))
