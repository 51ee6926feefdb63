"""Reference systems: changing between them, and choosing one in which lengths are true.

A system is named by a text that PROJ understands. pyproj is imported only when one is given.
"""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from liftedfem.io.reading.headers import Unit
from liftedfem.model.arrays import Floats
from liftedfem.model.errors import InputError, geo_module

type Move = Callable[[Floats], Floats]
"""Takes rows (x, y) from one system to another."""

WGS84 = "EPSG:4326"

_UTM_ERROR = 0.002
"""A site stays in its UTM zone while no length there is off by more than this share."""

MOST_ERROR = 0.1
"""Longitudes and latitudes are refused if no projection keeps their lengths within this share."""

_SAME_ELLIPSOID = 2.5
"""In metres, between the radii of the equator."""

_UTM_LATITUDES = (-80, 84)
_LOOKS_GEOGRAPHIC = re.compile(r"EPSG:+4\d{3}$|CRS:?84|longlat|^GEOG|^WGS ?84$", re.IGNORECASE)
_NAMES_A_FILE = re.compile(
    r"""(grids?|file)\s*=(?!\s*@?null(\s|"|$))|init\s*=(?!\s*(epsg|esri|ignf):\w+(\s|"|$))
    |(PARAMETERFILE\[\s*"[^"]*"|PROJ4_GRIDS")\s*,(?!\s*"@?null")
    |^(?!\s*(\w+\[|\{|https?://(www\.)?opengis\.net/def/crs)).*://""",
    re.IGNORECASE | re.VERBOSE | re.DOTALL,
)
"""The ways in which a definition has PROJ open a file or a URL. The grid "null" is built in."""


def _refuse_files(definition: str) -> None:
    if _NAMES_A_FILE.search(definition):
        raise InputError(
            "the reference system names a grid file or a URL, and none is opened: give a code "
            "such as EPSG:32632, or a definition with +towgs84"
        )


def _pyproj(purpose: str) -> Any:
    """pyproj, with downloads off. Some installations turn them on, which changes results."""
    pyproj = geo_module("pyproj", purpose)
    if pyproj.network.is_network_enabled():
        pyproj.network.set_network_enabled(False)
    return pyproj


@cache
def system(crs: str) -> Any:
    """The horizontal part of a system, as a `pyproj.CRS`."""
    _refuse_files(crs)
    pyproj = _pyproj(f"the reference system {crs:.40}")
    try:
        found = pyproj.CRS.from_user_input(crs)
    except (pyproj.exceptions.CRSError, UnicodeError):
        raise InputError(
            f"the reference system {crs!r:.60} is unknown: give a code such as EPSG:32632"
        ) from None
    _refuse_files(found.to_wkt())  # This form spells out what JSON, for one, may hide.
    found = found.sub_crs_list[0] if found.is_compound else found
    if not (found.is_geographic or found.is_projected):
        raise InputError(f"{found.name} is neither a map projection nor longitudes and latitudes")
    return found.to_2d() if len(found.axis_info) > 2 else found


def short_name(crs: str) -> str:
    """The system's code, such as EPSG:32632, or its definition if it has no code."""
    code = system(crs).to_authority(min_confidence=90)
    return ":".join(code) if code else crs


def stated(crs: str | None) -> str | None:
    """The short name of a file's system, or None for a placeholder or a drawing's local system."""
    if not crs or re.match(r'(LOCAL_CS|ENGCRS)\[|\w+\["undefined', crs, re.IGNORECASE):
        return None
    return short_name(crs)


def title(crs: str) -> str:
    """The system's name, for people."""
    name, code = (own := system(crs)).name, short_name(crs)
    if name == "unknown" and "[" in code:  # A definition in WKT would fill several lines.
        projection = (own.source_crs if own.is_bound else own).coordinate_operation
        return f"{projection.method_name if projection else own.type_name} (unnamed)"
    return code if name == "unknown" else f"{name} ({code})" if len(code) < 20 else name


def is_geographic(crs: str) -> bool:
    """Whether the coordinates are angles. Without pyproj, a projected system passes unchecked."""
    _refuse_files(crs)
    if find_spec("pyproj") is None and not _LOOKS_GEOGRAPHIC.search(crs):
        return False
    return bool(system(crs).is_geographic)


def utm_zone(crs: str) -> int | None:
    """The number of the system's UTM zone, if it is one."""
    found = re.match(r"\d+", system(crs).utm_zone or "")
    return int(found[0]) if found else None


def unit_size(crs: str) -> float:
    """The coordinates' unit, in metres or, for angles, in radians."""
    return float(system(crs).axis_info[0].unit_conversion_factor)


def unit_ratio(unit: Unit, crs: str, what: str) -> float:
    """A header's unit as a multiple of the system's. Both must be lengths, or both angles."""
    if unit.angle != is_geographic(crs):
        raise InputError(
            f"the unit of {what} is {unit.name}, which does not fit {title(crs)}: correct the "
            "header or the reference system"
        )
    size = unit_size(crs)
    ratio = unit.size / (math.degrees(size) if unit.angle else size)
    # "Feet" in a system of survey feet means those, two parts in a million longer.
    return 1.0 if abs(ratio - 1) < 1e-5 else ratio


def could_be_degrees(points: Floats) -> bool:
    """Whether all rows are in the range of (longitude, latitude)."""
    return bool((np.abs(points) <= (360, 90)).all())


def unmoved(points: Floats) -> Floats:
    """The move from a system to itself."""
    return points


def _transformer(source: str, target: str) -> Any:
    pyproj = _pyproj("a change of reference system")
    try:
        return pyproj.Transformer.from_crs(system(source), system(target), always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"no way is known from {title(source)} to {title(target)}") from None


def datum_notes(crs: str, points: Floats) -> list[str]:
    """A warning if PROJ knows no shift from the system's datum to WGS 84 at these points."""
    own, usual = system(crs).ellipsoid, system(WGS84).ellipsoid
    # Datums on this ellipsoid lie within metres of each other.
    if own is None or abs(own.semi_major_metre - usual.semi_major_metre) < _SAME_ELLIPSOID:
        return []
    change = _transformer(crs, WGS84)
    change.transform(*points.T.tolist())
    with suppress(RuntimeError):  # There may be only one operation.
        change = change.get_last_used_operation()
    if "ballpark" not in change.description.casefold():
        return []
    return [
        f"The shift between WGS 84 and the datum of {title(crs):.80} is unknown here. Against "
        "other systems and on maps, its places may be off by hundreds of metres: give a system "
        "with a known datum."
    ]


def mover(source: str, target: str) -> Move:
    """The change of coordinates, with east before north whatever order the systems define."""
    if source == target or system(source) == system(target):
        return unmoved
    return partial(_transformed, _transformer(source, target), source=source, target=target)


def _transformed(change: Any, points: Floats, source: str, target: str) -> Floats:
    # As lists, since pyproj takes an array of one number for a scalar.
    there = np.column_stack(change.transform(*points.T.tolist()))
    if not (finite := np.isfinite(there).all(axis=1)).all():
        x, y = points[finite.argmin()]
        raise InputError(
            f"({x:.10g}, {y:.10g}) in {title(source)} has no place in {title(target)}: check the "
            "reference system, and that x points east and y north"
        )
    return there


def length_error(crs: str, points: Floats) -> float:
    """The largest share by which a short length at these points differs from that on the Earth.

    It is measured on the system's own ellipsoid, since a shift of datum jumps between countries.
    """
    plane = system(crs).source_crs if system(crs).is_bound else system(crs)
    globe, ellipsoid, step = plane.geodetic_crs, plane.get_geod(), 10 / unit_size(crs)
    change = _pyproj("lengths on the Earth").Transformer.from_crs(plane, globe, always_xy=True)
    unit = math.degrees(globe.axis_info[0].unit_conversion_factor)

    def to_earth(places: Floats) -> list[list[float]]:
        return (unit * _transformed(change, places, crs, WGS84)).T.tolist()

    here = to_earth(points)
    errors = []
    for direction in ((1, 0), (0, 1), (0.6, 0.8), (-0.8, 0.6)):
        there = to_earth(points + step * np.array(direction))
        metres = np.maximum(ellipsoid.inv(*here, *there)[2], np.finfo(float).eps)
        errors.append(np.abs(10 / metres - 1).max())
    return float(max(errors))


def metric_system(crs: str, points: Floats) -> tuple[str, str]:
    """A system in metres that suits the points, and a sentence that names it.

    It is the UTM zone of their centre. For a site that is too wide for one zone or too near a
    pole, it is the stereographic projection about that centre.
    """
    if is_geographic(crs) and not could_be_degrees(points * np.degrees(unit_size(crs))):
        x, y = points[np.abs(points / (360, 90)).max(axis=1).argmax()]
        raise InputError(
            f"({x:.10g}, {y:.10g}) is no longitude and latitude: check their order, or name the "
            "true reference system with --crs"
        )
    degrees = mover(crs, WGS84)(points)
    # The mean direction from the Earth's centre knows no 180th meridian.
    east, north = np.radians(degrees).T
    x, y, z = np.mean(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], 1
    )
    longitude, latitude = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])

    choices = {f"+proj=stere +lat_0={latitude:.3f} +lon_0={longitude:.3f} +datum=WGS84": MOST_ERROR}
    if _UTM_LATITUDES[0] <= latitude <= _UTM_LATITUDES[1]:
        zone = int((longitude + 180) // 6) % 60 + 1
        choices = {f"EPSG:{(32600 if latitude >= 0 else 32700) + zone}": _UTM_ERROR} | choices
    for choice, allowed in choices.items():
        try:
            error = length_error(choice, mover(WGS84, choice)(degrees))
        except InputError:
            continue
        if error <= allowed:
            return choice, (
                f"Projected the coordinates from {title(crs)} to {title(choice)}. Lengths are in "
                f"metres, and within {100 * error:.2g} % of those on the Earth."
            )
    raise InputError(
        f"the longitudes and latitudes span so much of the Earth that a map of them is off by over "
        f"{MOST_ERROR:.0%}. Name a projection with --crs, or pass --crs none for plane coordinates"
    )
