"""The coordinates in a table's columns, with all that its other columns say about them."""

import re
from dataclasses import replace
from decimal import Decimal

import numpy as np
import shapely

from liftedfem.io import reference
from liftedfem.io.reading import headers, zones
from liftedfem.io.reading.angles import in_degrees
from liftedfem.io.reading.numbers import rough_value
from liftedfem.io.reading.planes import Coordinates
from liftedfem.io.reading.table import Table
from liftedfem.model.arrays import Floats
from liftedfem.model.cleaning import MAGNITUDE
from liftedfem.model.errors import InputError

_RADIUS = 6_378_137
"""The Earth's radius in metres, as Web Mercator has it."""

_TRUE_LENGTHS = 0.015
"""Plane coordinates are true if their lengths are within this share of those on that sphere."""

_USUAL_UNITS = (1, 1000, 0.3048)


def column_places(
    table: Table, weighed: int | None, optional: list[int]
) -> tuple[Coordinates, list[int], list[list[Decimal | None]]]:
    """The rows' places, the columns that gave them, and the numbers in the `optional` columns.

    If there are masses, `weighed` is their column and the first of the optional ones.
    """
    axes = headers.axes(table.headings)
    used, units = [*axes.columns], axes.units
    marked = any("°" in cell.text for k in used for cell in table.cells(k))
    if headers.DEGREE in units or (marked and not any(units)):
        table, helpers = in_degrees(table, axes.columns, optional)
        used, units = used + helpers, units if any(units) else (headers.DEGREE, headers.DEGREE)
    east, north, *amounts = table.numbers(axes.columns, optional)
    points, unit = np.array([east, north], dtype=float).T, units[0] or units[1]
    both = " and ".join(repr(table.headings[k].text) for k in axes.columns)
    if units[0] and units[1] and units[0] != units[1]:
        points = points * (units[0].size, units[1].size)
        unit = headers.DEGREE if units[0].angle else headers.METRE
        table.notes.append(f"Converted {both} to {'degrees' if unit.angle else 'metres'}.")
    elif unit and units[0] != units[1]:
        table.notes.append(f"Took both {both} to be in {unit.name}.")

    # A row without mass is dropped later. Its place, often (0, 0), must not choose the projection.
    massless = np.array([False] * len(points) if weighed is None else [m == 0 for m in amounts[0]])
    stand_in = np.where(massless, massless.argmin(), np.arange(len(points)))
    places = Coordinates(table.file, points[stand_in], unit, axes.crs)
    places, helpers = _with_system(table.take(stand_in) if massless.any() else table, places)
    return places, used + helpers, amounts


def _with_system(table: Table, places: Coordinates) -> tuple[Coordinates, list[int]]:
    """The places in the system that their rows, or else their file, state; and the columns."""

    def fits(crs: str) -> bool:
        if places.unit:
            return places.unit.angle == reference.is_geographic(crs)
        return reference.could_be_degrees(places.points) or not reference.is_geographic(crs)

    if table.crs and not places.crs and fits(table.crs):
        places = replace(places, crs=table.crs)
    elif table.crs and table.crs != places.crs:
        title = reference.title(table.crs)
        table.notes.append(f"Ignored the system {title:.80}, which {table.file} does not fit.")
    systems, columns = zones.row_systems(table)
    if not all(map(fits, set(filter(None, systems)))):
        return places, []  # The column is about other coordinates.
    if not systems and places.unit in (None, headers.METRE):
        systems, zone, columns = zones.utm_zones(table, places.points)
        places = replace(places, zone=zone)
        if len(set(systems)) == 1 and places.crs and reference.utm_zone(places.crs) == zone:
            systems = []  # The file knows the datum as well.
    if not systems:
        return places, columns
    from liftedfem.io.reading.shapes import in_one_system

    table = in_one_system(replace(table, shapes=shapely.points(places.points)), systems)
    return replace(places, points=shapely.get_coordinates(table.shapes), crs=table.crs), columns


def with_true_pair(table: Table) -> Table:
    """The table without its x and y, if these distort the longitudes and latitudes beside them."""
    if not (spare := headers.spare_degrees(table.headings)):
        return table
    own = headers.axes(table.headings)
    if own.crs or table.crs or any(unit and unit.angle for unit in own.units):
        return table
    plane = [k for k, item in enumerate(table.headings) if headers.is_axis(item) and k not in spare]
    try:
        angles = headers.axes(table.without(plane).headings).columns
        cells = [*map(in_degrees(table, angles, [])[0].cells, angles)]
    except InputError:
        return table
    degrees = np.array([[rough_value(cell.text) for cell in column] for column in cells]).T
    points = np.array([[rough_value(c.text) for c in table.cells(k)] for k in own.columns]).T
    known = (np.abs(np.hstack([degrees, points])) <= MAGNITUDE).all(axis=1)
    known &= degrees.any(axis=1) & points.any(axis=1)
    digits = max(len(re.split("[.,]", c.text + ".")[1]) for column in cells for c in column)
    sizes = [unit.size for unit in own.units if unit]
    points, scales = (points * sizes, (1,)) if sizes else (points, _USUAL_UNITS)
    if not known.any() or _are_true(points[known], degrees[known], 10.0**-digits, scales):
        return table
    names = [" and ".join(table.headings[k].text for k in pair) for pair in (angles, own.columns)]
    table.notes.append(f"Used {names[0]} of {table.file}, since {names[1]} do not keep lengths.")
    return table.without(plane)


def _are_true(points: Floats, degrees: Floats, rounding: float, scales: tuple[float, ...]) -> bool:
    """Whether plane points are as far apart as their degrees, in some usual unit of length."""
    if not reference.could_be_degrees(degrees):
        return True
    east, north = np.radians(degrees).T
    mercator = _RADIUS * np.column_stack([east, np.arcsinh(np.tan(north))])
    slack = 2 * _RADIUS * np.radians(rounding)
    # These two are known by their numbers, and so even in a single row.
    if np.abs(np.sort(points) - np.sort(degrees)).max() < max(min(rounding, 0.01), 1e-3):
        return False
    if np.abs(points - mercator).max() < min(slack, 2000) + 10:
        return False
    sphere = np.array([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    earth = (
        2 * _RADIUS * np.arcsin(np.minimum(np.linalg.norm(sphere.T - sphere.T[0], axis=1) / 2, 1))
    )
    plane = np.hypot(*(points - points[0]).T)
    errors = (np.abs(plane * scale - earth).max() for scale in scales)
    return not earth.any() or min(errors) <= _TRUE_LENGTHS * earth.max() + slack
