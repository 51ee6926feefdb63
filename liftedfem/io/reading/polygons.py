"""From the outlines in files to a problem's domain, obstacles and regions: simple polygons."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import shapely

from liftedfem.io.reading.outlines import Outlines
from liftedfem.io.reading.own_terms import OwnTerms, own_place
from liftedfem.io.reading.placement import TERMINALS, points_in
from liftedfem.io.reference import Move
from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.model.cleaning import MAX_ROWS
from liftedfem.model.clearance import MOST_REACH
from liftedfem.model.errors import InputError
from liftedfem.model.ground_cells import is_mesh
from liftedfem.model.ground_polygons import checked_regions, corners_of, place_name, without_holes
from liftedfem.model.walls import checked_clearance

_SLIVER, _LOOP = 1e-3, 0.2
"""A repair may change this share of a polygon's area, and this of an obstacle's, which it only
enlarges. A greater change would be a guess."""

_MARGIN = 0.1
"""Around the terminals, as a share of their extent, where polygons always count."""


def with_polygons(
    document: dict[str, Any],
    files: list[tuple[Outlines, Move]],
    inner: Floats,
    terms: OwnTerms,
    notes: list[str],
) -> tuple[dict[str, Any], range]:
    """The document with the files' domain in place of its own, and their other polygons added.

    Args:
        document, terms, notes: As in `Inputs`.
        files: Each with its way to the document's plane.
        inner: For each terminal that is a polygon a point inside it, and NaN for the others.

    Returns:
        The document, and which of its obstacles come from files of obstacles.
    """
    placed = [_Placed(outlines, move, notes) for outlines, move in files]
    document = dict(document)
    for key in ("obstacles", "regions"):
        given = [] if document.get(key) is None else document[key]
        if isinstance(given, str | dict) or not isinstance(given, Iterable):
            raise InputError(f"{key} must be a list")
        document[key] = list(given)

    def add(key: str, entry: Any, label: str) -> None:
        document[key].append(entry)
        terms.polygons[f"{key[:-1]} {len(document[key])}"] = label

    for file in (file for file in placed if file.role == "domain"):
        piece = file.domain(terms.points)
        document["domain"] = _corners(piece.exterior)
        for hole in piece.interiors:
            add("obstacles", _corners(hole), f"a hole of the domain in {file.name}")
    others = [file for file in placed if file.role != "domain"]
    reach = _reach(document, others) if others else None
    first, spots = len(document["obstacles"]), np.where(np.isnan(inner), terms.points, inner)
    for file in others:
        for polygon, label, weight in file.within(reach):
            if file.role == "obstacles":
                add("obstacles", _filled(polygon, label, spots, terms), f"the obstacle of {label}")
                continue
            for piece in without_holes(polygon):
                entry = {"polygon": _corners(piece.exterior), "weight": weight}
                add("regions", entry, f"the region of {label}")
    layered = range(first, len(document["obstacles"]))
    return document | {key: document[key] or None for key in ("obstacles", "regions")}, layered


class _Placed:
    """A file's outlines in the problem's plane, where the 180th meridian tears none of them.

    Attributes:
        areas: What each outline encloses, or None if that is not clear.
        hulls: The convex hull of each, or None for one that has no place in this plane.
    """

    def __init__(self, outlines: Outlines, move: Move, notes: list[str]) -> None:
        self.role, self.weights = outlines.role, outlines.weights
        self.name = outlines.coordinates.file
        self._outlines, self._move, self._notes = outlines, move, notes
        self._shapes = _moved(outlines.shapes, move)
        self.hulls = shapely.convex_hull(self._shapes)
        self._rings = shapely.get_dimensions(self._shapes) == 1
        self._drawn = np.where(self._rings, np.array(None), self._shapes)
        for k in np.flatnonzero(self._rings & shapely.is_closed(self._shapes)):
            if len(corners := shapely.get_coordinates(self._shapes[k])) > 3:
                self._drawn[k] = shapely.Polygon(corners)
        self._invalid = ~shapely.is_valid(self._drawn) & ~shapely.is_missing(self._drawn)
        self.areas = self._drawn.copy()
        share = _LOOP if self.role == "obstacles" else _SLIVER
        self.areas[self._invalid] = [_repaired(x, share) for x in self._drawn[self._invalid]]

    def domain(self, terminals: Floats) -> shapely.Polygon:
        """The connected piece that holds the terminals. A ring inside another one is a hole."""
        sound, site = ~shapely.is_missing(self.areas), shapely.multipoints(terminals)
        if not sound.any() or (~sound & shapely.intersects(self.hulls, site)).any():
            self._refuse_faults(shapely.intersects(self.hulls, site) | ~sound.any())
        rings = self.areas[sound & self._rings]
        outer, inner = shapely.STRtree(rings).query(rings, "contains")
        inner = inner[~shapely.equals(rings[outer], rings[inner])]
        # A ring with terminals in it is the site within a wider border, and no hole.
        holes = np.isin(np.arange(len(rings)), inner) & ~shapely.relate_pattern(
            rings, site, "T********"
        )
        parts = [*self.areas[sound & ~self._rings], *rings[~holes]]
        whole = parts[0] if len(parts) == 1 else shapely.union_all(parts)
        if holes.any():
            whole = whole.difference(shapely.union_all(rings[holes]))
            self._notes.append(f"Took inner closed lines of {self.name} for holes: {sum(holes)}.")
        pieces = shapely.get_parts(whole)
        held = np.array([shapely.intersects_xy(piece, *terminals.T).sum() for piece in pieces])
        if np.count_nonzero(held) > 1 and held.max() < len(terminals):
            raise InputError(
                f"{self.name}: the terminals lie in separate pieces of the domain: join them, or "
                "split the problem"
            )
        near = shapely.intersects(self.hulls, piece := pieces[held.argmax()])
        self._refuse_faults(near)
        self._note(near | sound)
        return piece

    def within(self, reach: Any) -> list[tuple[shapely.Polygon, str, float]]:
        """The polygons, their labels and weights. Those out of reach go if they are a hindrance."""
        sound = ~shapely.is_missing(self.areas)
        near = shapely.intersects(self.hulls, reach) if reach else np.ones(len(sound), bool)
        self._refuse_faults(near)
        few = shapely.get_num_coordinates(self.areas).sum() - sound.sum() <= MAX_ROWS
        kept = near | (sound & few)
        self._note(kept)
        if len(near) and not near.any():
            self._notes.append(
                f"None of the {self.role} in {self.name} lies where a network could run, so "
                "they make no difference. If they should, check their reference system."
            )
        polygons, owners = shapely.get_parts(self.areas[kept], return_index=True)
        labels = [f"{self.name}, {label}" for label in self._outlines.labels[kept][owners]]
        if self.role == "regions":
            self._note_overlaps(np.flatnonzero(kept))
        return list(zip(polygons, labels, self.weights[kept][owners].tolist(), strict=True))

    def _note(self, kept: Bools) -> None:
        if (repaired := kept & self._invalid).any():
            self._notes.append(
                f"Repaired polygons of {self.name} that touch, retrace or cross themselves, "
                f"such as {self._outlines.labels[repaired.argmax()]}: {repaired.sum()}."
            )
        if not kept.all():
            self._notes.append(
                f"Left out polygons of {self.name} that no network could reach: {sum(~kept):,}."
            )

    def _note_overlaps(self, rows: Ints) -> None:
        """Say where the order of the features decides a weight. Slivers do not count."""
        a, b = rows[shapely.STRtree(self.areas[rows]).query(self.areas[rows], "intersects")]
        differ = (a < b) & (self.weights[a] != self.weights[b])
        a, b = a[differ], b[differ]
        common, sizes = shapely.intersection(self.areas[a], self.areas[b]), shapely.area(self.areas)
        overlaps = np.flatnonzero(shapely.area(common) > _SLIVER * np.minimum(sizes[a], sizes[b]))
        for k in overlaps[:1]:
            earlier, later = self._outlines.labels[[a[k], b[k]]]
            self._notes.append(
                f"Where regions of {self.name} overlap, the later one counts, such as {later} over "
                f"{earlier}. Such pairs: {len(overlaps):,}."
            )

    def _refuse_faults(self, near: Bools) -> None:
        for k in np.flatnonzero(near & shapely.is_missing(self.areas))[:1]:
            corners = shapely.get_coordinates(self._outlines.shapes[k])
            what = f"{self.name}: {self._outlines.labels[k]}"
            if self._shapes[k] is None:
                self._move(corners)  # Says why it has no place.
            if self._rings[k] and not self._shapes[k].is_closed:
                raise InputError(f"{what} is an open line: close it, or buffer it into a polygon")
            reason = shapely.is_valid_reason(self._drawn[k]) or "Too few points"
            cause, *place = re.split(r"[\[\]]", reason)
            at = (
                own_place(np.array(place[0].split()[:2], float), self._move, corners[0])
                if place
                else corners[0]
            )
            raise InputError(f"{what} is no valid polygon ({cause} at {place_name(at)}): mend it")


def _moved(shapes: np.ndarray, move: Move) -> np.ndarray:
    """The shapes in another plane. A layer of the whole world has some with no place there."""
    try:
        return shapely.transform(shapes, move) if len(shapes) else shapes
    except InputError:
        if len(shapes) == 1:
            return np.array([None])
        return np.concatenate([_moved(half, move) for half in np.array_split(shapes, 2)])


def _repaired(polygon: shapely.Polygon, share: float) -> shapely.Geometry | None:
    """What an invalid polygon encloses, if its rings, as they run, enclose about the same area.

    They enclose just that if a ring touches itself or has a spike. If it crosses itself, the
    smaller loop counts against the larger one.
    """
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(polygon)))
    area = shapely.MultiPolygon(list(parts[shapely.area(parts) > 0]))
    return area if abs(area.area - polygon.area) < share * area.area else None


def _reach(document: dict[str, Any], files: list[_Placed]) -> shapely.Geometry | None:
    """An area that holds a best network, whatever the polygons outside it are. None if unknown.

    Take a convex set with the terminals and the cheap regions, whose border meets no polygon. The
    nearest-point map onto it makes no network dearer. Streets and a domain are such areas too,
    and so is a raster, whose cheap pixels may draw a network anywhere on it.
    """
    if is_mesh(document.get("domain")):
        return None
    regions = checked_regions(document["regions"] or None)
    rings = [corners_of(ring, "an obstacle") for ring in document["obstacles"]]
    rings += [region["polygon"] for region in regions]
    weights = [1.0] * len(document["obstacles"]) + [region["weight"] for region in regions]
    own = np.fromiter((shapely.MultiPoint(ring).convex_hull for ring in rings), dtype=object)
    hulls = np.concatenate([own, *(file.hulls for file in files)])
    margin = MOST_REACH * checked_clearance(document.get("clearance"))
    hulls = shapely.buffer(hulls, margin, join_style="mitre") if margin else hulls
    cheap = np.concatenate([weights, *(file.weights for file in files)]) < 1

    site = points_in(document, [*TERMINALS, "streets"])
    reach = shapely.MultiPoint(site).convex_hull.buffer(_MARGIN * np.ptp(site, axis=0).max(), 2)
    if (raster := document.get("weight")) is not None:
        extent = np.multiply(raster["pixel_size"], raster["values"].shape[::-1])
        reach = shapely.box(*raster["origin"], *(raster["origin"] + extent))
    elif document.get("streets") is None:
        tree, inside = shapely.STRtree(hulls), np.zeros(len(hulls), bool)
        met = np.flatnonzero(cheap)
        while True:
            inside[met] = True
            reach = shapely.geometrycollections([reach, *hulls[met]]).convex_hull
            met = tree.query(reach, "intersects")
            if not len(met := met[~inside[met]]):
                break
    if document.get("domain") is not None:
        domain = shapely.make_valid(_polygon(corners_of(document["domain"], "the domain")))
        reach = reach if domain.covers(reach) else domain
    return reach.buffer(margin) if margin else reach


def _polygon(corners: Floats) -> shapely.Geometry:
    return shapely.Polygon(corners) if len(corners) > 2 else shapely.MultiPoint(corners)


def _filled(
    polygon: shapely.Polygon, label: str, spots: Floats, terms: OwnTerms
) -> list[list[float]]:
    """An obstacle's corners. No network can reach a hole, so it is filled unless one must."""
    for hole in polygon.interiors:
        if (inside := shapely.contains_xy(shapely.Polygon(hole), *spots.T)).any():
            raise InputError(
                f"{label} surrounds {terms.terminal(inside.argmax())}: "
                "leave a way in, or give the enclosure as the domain"
            )
    return _corners(polygon.exterior)


def _corners(ring: shapely.LinearRing) -> list[list[float]]:
    return shapely.get_coordinates(ring)[:-1].tolist()
