"""A network of an earlier version of the site, as a start for the search."""

import contextlib
from typing import NamedTuple

import numpy as np
import scipy

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.errors import InputError
from liftedfem.model.problem import MASS_TOLERANCE
from liftedfem.model.units import UnitProblem
from liftedfem.network.graph import Network
from liftedfem.network.tidying import to_unit
from liftedfem.network.validation import checked, well_formed

_FARTHEST = 1e3
"""How far from the terminals a start may reach, as a multiple of their extent."""

_LEAK = 1e-6
"""A point was a terminal if this share of the mass that passes it entered or left there."""


class Start(NamedTuple):
    """Flows to begin from, and the places where the site has changed, in unit coordinates.

    The flows' first points are the problem's terminals, but they need not carry its masses.
    """

    flows: list[Network]
    changes: Floats


def fitted(unit: UnitProblem, start: object) -> Start:
    """Fit a network in the user's units to a problem whose terminals or ground may have changed.

    Terminals are recognised by their position. One that is new to the network is linked to the
    nearest point of it. In a second flow it is linked to the former terminal of its number, if that
    is gone, which keeps the trunks of a source that has moved.

    Raises:
        InputError: If the start is no well-formed network, or lies far from the terminals.
    """
    if not isinstance(start, Network):
        raise InputError(f"start must be a Network, such as result.network, not {start!r:.40}")
    old = well_formed(start.points, _edge_rows(start))
    if not len(old.edges):
        return Start([], np.empty((0, 2)))
    with contextlib.suppress(InputError):
        valid = checked(unit.problem, old.points, _edge_rows(old))
        return Start([to_unit(unit, valid)], np.empty((0, 2)))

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
    gaps, nearest = scipy.spatial.KDTree(old.points[used]).query(unit.points)
    nearest, new = used[nearest], np.flatnonzero(gaps > 0)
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
    return Start(flows, np.vstack([unit.points[new], old.points[gone]]))


def _edge_rows(network: Network) -> Floats:
    """Rows (from, to, mass)."""
    try:
        return np.column_stack([np.reshape(network.edges, (-1, 2)), network.masses])
    except (TypeError, ValueError) as error:
        raise InputError("the start needs one mass for each pair of points in its edges") from error
