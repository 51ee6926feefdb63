"""From the rows that a user gives to distinct terminals, with all that is said of them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.model.cleaning import as_rows, check_count, net_masses, places
from liftedfem.model.descriptions import Columns, Descriptions
from liftedfem.model.errors import InputError
from liftedfem.model.supply import checked_revenues, net_capacities, net_revenues
from liftedfem.model.terminals import MASS_TOLERANCE

POINT_COLUMNS = ("x", "y", "mass")
LINE_COLUMNS = ("x0", "y0", "x1", "y1", "mass")


class Merged(NamedTuple):
    """The attributes of a `Problem` with these names."""

    sources: Floats
    sinks: Floats
    line_sources: Floats
    line_sinks: Floats
    supply: str
    revenues: Floats | None
    names: list[str] | None
    attributes: Columns | None
    notes: list[str]


def merged(given: Mapping[str, Any], rounding: float, most: int, keep_lone: bool) -> Merged:
    """Merge the rows at each place, drop those without mass, and balance the totals.

    Args:
        given: The arguments of a `Problem`, as plain rows in the plane.
        rounding: The relative error of each mass that may explain unequal totals.
        most: The limit on the number of terminals.
        keep_lone: Whether rows that are all one point leave that point, as a Steiner tree does.
    """
    rows, sources = _signed(given, "", POINT_COLUMNS)
    lines = _signed(given, "line_", LINE_COLUMNS)[0]
    described = Descriptions(given.get("names"), given.get("attributes"), len(rows))
    revenues, chosen = np.full(len(rows), np.inf), given.get("revenues") is not None
    if chosen:
        revenues[sources:] = checked_revenues(given["revenues"], len(rows) - sources)
    supply = "capacity" if chosen else given["supply"]
    lone = keep_lone and not len(lines) and len(rows) > 0 and not places(rows[:, :2]).any()

    massive = np.flatnonzero((rows[:, 2] != 0) | lone)
    empty = len(rows) - len(massive) + np.count_nonzero(lines[:, 4] == 0)
    rows, lines = rows[massive], lines[lines[:, 4] != 0]
    place = places(rows[:, :2])
    count = place.max(initial=-1) + 1
    check_count(count + len(lines), "terminals", most)
    check_count(len(lines), "line measures")
    revenues, shared = net_revenues(place, revenues[massive])
    if supply == "exact":
        everywhere = np.append(place, count + np.arange(len(lines)))
        masses = np.append(rows[:, 2], lines[:, 4])
        net, notes = net_masses(everywhere, masses, rounding, MASS_TOLERANCE)
    elif len(lines):
        raise InputError("capacities need point masses: cut the line measures into points")
    else:
        optional = np.isfinite(revenues)
        net, notes = net_capacities(place, rows[:, 2], rounding, MASS_TOLERANCE, optional)
    notes += shared
    if empty:
        notes.append(f"Dropped rows without mass: {empty}.")
    if count < len(rows):
        notes.append(f"Merged rows that repeat an earlier point: {len(rows) - count}.")

    # A place is represented by its first row of the sign that prevails there.
    prevailing = np.flatnonzero(np.sign(rows[:, 2]) * np.sign(net[place]) > 0)
    kept = np.sort(prevailing[np.unique(place[prevailing], return_index=True)[1]])
    giving, taking = _by_sign(rows[kept], net[place[kept]])
    earned = revenues[place[kept[len(giving) :]]] if chosen else None
    if lone and not net.any():
        giving, kept = np.array([[*rows[0, :2], 0.0]]), np.arange(1)
        notes = ["There is only one point, so the network has no edges."]
    elif not net.any():
        notes.append("Nothing has to be moved, so the network is empty.")
    labels = described.merged(massive, place, kept)
    return Merged(giving, taking, *_by_sign(lines, net[count:]), supply, earned, *labels, notes)


def _signed(given: Mapping[str, Any], prefix: str, columns: tuple[str, ...]) -> tuple[Floats, int]:
    """The sources' rows, then the sinks' with their masses negated; and the number of sources."""
    keys = f"{prefix}sources", f"{prefix}sinks"
    sources, sinks = (as_rows(given.get(key, ()), key, columns) for key in keys)
    sinks[:, -1] *= -1
    return np.vstack([sources, sinks]), len(sources)


def _by_sign(rows: Floats, masses: Floats) -> tuple[Floats, Floats]:
    """The sources and the sinks among the rows, once these have the given signed masses."""
    rows = np.column_stack([rows[:, :-1], np.abs(masses)])
    return rows[masses > 0], rows[masses < 0]
