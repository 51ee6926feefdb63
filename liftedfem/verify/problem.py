"""Reading the problem of result.json, under the limits that the solver has."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .costs import MAX_PRICE, Cost, read_catalogue, read_cost
from .exact import EPS, orientation
from .ground import read_ground
from .ground.raster import read_raster
from .measure import LINES, NO_MASS, Measure, cross, norm
from .reading import Array, keys, numbers, require, rows
from .reference import has_angles
from .streets.plan import read_streets

FORMATS = 1, 2, 3, 4
MAX_TERMINALS, MAX_ON_STREETS = 100_000, 50_000
MAX_PIECES = 10_000
"""The most corners of a convex domain, and the most pieces of all line measures."""
MAGNITUDE = 1e100
"""Coordinates and masses are at most this. The extent and the total are at least its inverse."""
_MAX_SLACK = 1e-4
"""However large a domain is, no point is outside it by more than this share of the problem."""

_MEASURES = ("sources", "sinks", "line_sources", "line_sinks")
_GROUND = ("obstacles", "regions")
_TYPES = {"crs": (str,)} | dict.fromkeys(["names", "obstacles", "regions"], (list, tuple, Array))


def read_problem(document: Mapping[str, Any], cost: Cost | None = None) -> Measure:
    """The problem that a document states. `cost` stands in for the document's."""
    known = ["cost", *_MEASURES, "domain", *_GROUND, "supply", "crs", "names", "format"]
    known += ["revenues", "streets", "attributes", "weight"]
    keys(document, [] if cost else ["cost"], known, "the problem")
    document = {key: value for key, value in document.items() if value is not None}
    require(document.get("format", 1) in FORMATS, "the problem has an unknown format")
    supply = document.get("supply", "exact")
    require(supply in ("exact", "capacity"), f"the supply {supply!r:.40} is unknown")
    for key, types in _TYPES.items():
        require(key not in document or isinstance(document[key], types), f"`{key}` is damaged")
    cost, dent = (cost, 0.0) if cost else read_cost(document["cost"])
    measure = read_measure(document, cost, supply == "capacity")._replace(dent=dent)
    require(
        "crs" not in document or not has_angles(document["crs"], measure.support),
        "the coordinates are longitudes and latitudes, whose differences are no lengths",
    )
    require(
        LINES not in measure.features or not measure.catalogue, "line measures need a concave cost"
    )
    if "streets" in document:
        others = [*_MEASURES[2:], "domain", *_GROUND, "weight"]
        require(
            not any(len(document.get(key, ())) for key in others),
            "a problem on streets has no line measures, domain, obstacles, regions or raster",
        )
        if measure.catalogue:
            measure = measure._replace(cost=replace(measure.catalogue, single=True))
        return measure._replace(streets=read_streets(document["streets"], measure.points))
    if "weight" in document:
        require(not len(measure.lines), "line measures need plain ground")
        require(not len(document.get("regions", ())), "a problem on a raster has no regions")
        fenced = "domain" in document or len(document.get("obstacles", ()))
        fences = read_ground(document, measure, MAGNITUDE) if fenced else None
        return measure._replace(ground=read_raster(document["weight"], fences, measure, MAGNITUDE))
    if any(len(document.get(key, ())) for key in _GROUND) or not _is_plain(document, measure):
        require(not len(measure.lines), "line measures need plain ground")
        measure = measure._replace(ground=read_ground(document, measure, MAGNITUDE))
    return measure


def read_measure(document: Mapping[str, Any], cost: Cost, capacity: bool = False) -> Measure:
    """The sources and sinks of a document."""
    if hasattr(cost, "capacities") and hasattr(cost, "prices"):
        # The solver's own catalogue must not pass for a concave function.
        cost = read_catalogue(cost.capacities, cost.prices)
    signed, revenues = [], document.get("revenues")
    sources = rows(document.get("sources", []), 3, "the sources", MAGNITUDE)
    if sources[:, 2].tolist() == [0] and not any(len(document.get(k, [])) for k in _MEASURES[1:]):
        document = {}  # A lone point has nothing to send.
    for pair, width in ((_MEASURES[:2], 3), (_MEASURES[2:], 5)):
        sources, sinks = (rows(document.get(k, []), width, f"the {k}", MAGNITUDE) for k in pair)
        require(np.vstack([sources, sinks])[:, -1] > 0, "a source or sink has no positive mass")
        sinks[:, -1] *= -1
        signed.append(np.vstack([sources, sinks]))
    points, masses, lines = signed[0][:, :2], signed[0][:, 2], signed[1]
    most = MAX_ON_STREETS if "streets" in document else MAX_TERMINALS
    require(len(points) + len(lines) <= most, "there are too many terminals")
    offers = None if revenues is None else _read_revenues(revenues, len(masses[masses < 0]))
    optional = offers is not None and bool(np.isfinite(offers).any())
    if capacity or offers is not None:
        require(not len(lines), "line measures cannot have capacities or revenues")
        masses = masses.clip(max=math.fsum(-masses[masses < 0]))
        # A lone source has no choice, and neither have sources that only just meet the demand.
        capacity = optional or (bool(np.count_nonzero(masses > 0) > 1) and math.fsum(masses) > 0)
    measure = Measure(points, masses, lines, cost, capacity, offers=offers)
    if len(measure.support):
        total = measure.total
        require(measure.imbalance <= measure.negligible, "the sources and sinks do not balance")
        require(
            min(total, measure.near(1, 0)) >= 0.99 / MAGNITUDE,
            f"lengths or masses are below the limit of {1 / MAGNITUDE:g}",
        )
        require(
            np.abs(np.append(masses, lines[:, 4])) > NO_MASS * total,
            f"a source or sink has no more than {NO_MASS:g} of the total mass",
        )
        price = measure.bulk_price
        require(1 / MAX_PRICE <= price <= MAX_PRICE, "the transport cost is too large or too small")
        require(
            not measure.catalogue or measure.catalogue.holds.min() >= total / MAGNITUDE,
            f"a pipe holds less than {1 / MAGNITUDE:g} of the total mass",
        )
    return measure


def _read_revenues(stated: Any, sinks: int) -> Array:
    """Each sink's revenue. One that must be served has None, or ∞ in an array, and gets ∞."""
    stated = np.array(stated, dtype=object)
    require(stated.shape == (sinks,), "there should be one revenue per sink")
    optional = np.array([revenue not in (None, math.inf) for revenue in stated], bool)
    revenues = np.full(sinks, np.inf)
    revenues[optional] = numbers(stated[optional].tolist(), "the revenues")
    require(revenues >= 0, "a revenue is negative")
    return revenues


def _is_plain(document: Mapping[str, Any], measure: Measure) -> bool:
    """Whether the domain, if any, is convex and holds the terminals, and so changes no optimum."""
    if "domain" not in document:
        return True
    corners = read_domain(document)
    after, before = np.roll(corners, -1, axis=0), np.roll(corners, 1, axis=0)
    u, v = (side / norm(side)[:, None] for side in (corners - before, after - corners))
    angles = np.arctan2(cross(u, v), (u * v).sum(axis=1))
    convex = (orientation(before, corners, after) > 0) | (np.abs(angles) <= 8 * EPS)
    once = abs(np.abs(angles).sum() - math.tau) < 1
    return bool(convex.all() and once and holds(corners, measure.support, measure))


def read_domain(document: Mapping[str, Any]) -> Array:
    """The domain's corners, counter-clockwise and without neighbours that are equal."""
    corners = rows(document["domain"], 2, "the domain's corners", MAGNITUDE)
    corners = corners[(corners != np.roll(corners, 1, axis=0)).any(axis=1)]
    require(3 <= len(corners) <= MAX_PIECES, "the domain has too few or too many corners")
    offsets = corners - corners[0]
    return corners if cross(offsets, np.roll(offsets, -1, axis=0)).sum() > 0 else corners[::-1]


def holds(polygon: Array, points: Array, measure: Measure) -> bool:
    """Whether points lie in a convex polygon, up to the rounding that the solver allows there."""
    if not len(measure.support):
        return True
    outside, beyond = False, 0.0
    for a, b in zip(polygon, np.roll(polygon, -1, axis=0), strict=True):
        if len(strays := points[orientation(a, b, points) < 0]):
            outside, beyond = True, max(beyond, -cross(b - a, strays - a).min() / norm(b - a))
    if not outside:
        return True
    # Beyond a sharp corner, a point can be near both sides' lines and yet far from the polygon.
    beyond = max(
        beyond, np.abs(points - points.clip(polygon.min(axis=0), polygon.max(axis=0))).max()
    )
    slack = 2e-9 * np.ptp(polygon, axis=0).max() + 8 * np.spacing(np.abs(polygon).max())
    return bool(beyond <= slack <= _MAX_SLACK * measure.working_extent)
