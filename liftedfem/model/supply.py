"""Whether the sources can serve the sinks: with capacities, and on ground that falls apart."""

import math

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.cleaning import net_masses
from liftedfem.model.errors import InputError
from liftedfem.model.ground_polygons import place_name

SUPPLIES = ("exact", "capacity")


def net_capacities(
    place: Ints, masses: Floats, rounding: float, negligible: float
) -> tuple[Floats, list[str]]:
    """As `net_masses`, where the positive masses are capacities that need not be used up.

    A source serves a sink at its own place first, which is never dearer than any other choice.
    """
    capacity, demand = math.fsum(masses[masses > 0]), math.fsum(-masses[masses < 0])
    if capacity < demand:
        try:
            return net_masses(place, masses, rounding, negligible)
        except InputError:
            raise InputError(
                f"there is too little capacity: the sources can give {capacity:.15g}, and the "
                f"sinks need {demand:.15g}"
            ) from None
    net = np.bincount(place, masses).astype(float)
    net[np.abs(net) <= 8 * np.finfo(float).eps * np.bincount(place, np.abs(masses))] = 0
    if not (demand := -net[net < 0].sum()):
        return 0 * net, []
    tiny = (net != 0) & (np.abs(net) <= negligible * demand)
    net[tiny] = 0
    if math.fsum(net) < 0:
        net = net_masses(np.arange(len(net)), net, rounding, negligible)[0]
    return net, [f"Dropped masses below {negligible:g} of the total: {tiny.sum()}."] * bool(
        tiny.any()
    )


def check_parts(points: Floats, masses: Floats, parts: Ints, supply: str, slack: float) -> None:
    """Refuse terminals that obstacles cut off from the mass that they need or have to give."""
    if not parts.any():
        return
    given, needed = np.bincount(parts, masses.clip(0)), np.bincount(parts, (-masses).clip(0))
    for k in np.flatnonzero(given[parts] == 0)[:1]:
        raise InputError(f"no source can reach the sink at {place_name(points[k])}")
    for k in np.flatnonzero((needed[parts] == 0) & (supply == "exact"))[:1]:
        raise InputError(f"the source at {place_name(points[k])} can reach no sink")
    for k in np.flatnonzero((needed - given > slack)[parts] & (masses < 0))[:1]:
        raise InputError(
            f"the sink at {place_name(points[k])} is cut off from the mass that it needs: the "
            f"sources that can reach it have {given[parts[k]]:.12g}, and the sinks there need "
            f"{needed[parts[k]]:.12g}"
        )
