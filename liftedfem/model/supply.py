"""Sources whose masses are capacities, and sinks that are served only if that pays."""

import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.model.cleaning import MAGNITUDE, net_masses
from liftedfem.model.errors import InputError

SUPPLIES = ("exact", "capacity")


def net_capacities(
    place: Ints, masses: Floats, rounding: float, negligible: float, optional: Bools
) -> tuple[Floats, list[str]]:
    """As `net_masses`, where the positive masses are capacities that need not be used up.

    A source serves a sink at its own place first, which is never dearer than any other choice.
    The places that are `optional` need no capacity.
    """
    firm = np.where(optional[place], 0, masses)
    capacity, demand = math.fsum(firm[firm > 0]), math.fsum(-firm[firm < 0])
    if capacity < demand:
        try:
            net, notes = net_masses(place, firm, rounding, negligible)
        except InputError:
            raise InputError(
                f"there is too little capacity: the sources can give {capacity:.15g}, and the "
                f"sinks need {demand:.15g}"
            ) from None
        return net + np.bincount(place, masses - firm), notes
    net = np.bincount(place, masses).astype(float)
    net[np.abs(net) <= 8 * np.finfo(float).eps * np.bincount(place, np.abs(masses))] = 0
    if not (demand := -float(net[net < 0].sum())):
        return 0 * net, []
    if not (net > 0).any():
        raise InputError("there is no source with a capacity to serve the sinks")
    tiny = (net != 0) & (np.abs(net) <= negligible * demand)
    net[tiny] = 0
    if math.fsum(firm := np.where(optional, 0, net)) < 0:
        net += net_masses(np.arange(len(net)), firm, rounding, negligible)[0] - firm
    dropped = f"Dropped masses below {negligible:g} of the total: {tiny.sum()}."
    return net, [dropped] if tiny.any() else []


def checked_revenues(revenues: Any, count: int) -> Floats:
    """One revenue for each of so many sinks. None and NaN become infinite: it must be served."""
    if isinstance(revenues, str | dict) or not isinstance(revenues, Iterable):
        raise InputError(f"revenues must be a list with one for each sink, not {revenues!r:.40}")
    given = [math.inf if revenue is None else revenue for revenue in revenues]
    if len(given) != count:
        raise InputError(f"there are {len(given)} revenues for {count} sinks")
    for number, revenue in enumerate(given, start=1):
        if not isinstance(revenue, numbers.Real) or isinstance(revenue, bool):
            raise InputError(f"the revenue of sink {number} must be a number, not {revenue!r:.40}")
        if revenue < 0 or MAGNITUDE < float(revenue) < math.inf:
            raise InputError(
                f"the revenue of sink {number} must lie between 0 and {MAGNITUDE:g}, not {revenue}"
            )
    values = np.array(given, float)
    return np.where(np.isnan(values), np.inf, values)


def net_revenues(place: Ints, revenues: Floats) -> tuple[Floats, list[str]]:
    """Add up the rows' revenues by place, which is optional only if all of its rows are."""
    shared = np.isfinite(revenues) & (np.bincount(place)[place] > 1)
    note = (
        f"Sinks with a revenue that share their place with another terminal: {shared.sum()}. They "
        "are served together, and always if one there is a source or must be served."
    )
    return np.bincount(place, revenues), [note] if shared.any() else []
