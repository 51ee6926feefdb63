"""A raster among the inputs of a problem, brought into the plane of its terminals."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from liftedfem.io import reference
from liftedfem.io.reading.geotiff import Band, read_band
from liftedfem.io.reading.own_terms import named_errors
from liftedfem.io.reading.planes import Coordinates, box_gap
from liftedfem.io.reference import Move
from liftedfem.model.arrays import Floats
from liftedfem.model.errors import InputError
from liftedfem.model.ground_polygons import place_name
from liftedfem.model.raster_grid import KEYS, checked_values, placing, raster_keys

_UPRIGHT = 1e-6
"""A rotation that moves no pixel by more than this share of one is rounding."""


class RasterFile:
    """A raster in its own coordinates, given as the argument `weight` of a problem.

    Args:
        given: A file, or an array with its origin and pixel size.
        crs: The system of an array that states none.
    """

    def __init__(self, given: Any, crs: str | None = None) -> None:
        is_file = isinstance(given, str | PathLike)
        name = Path(given).name if is_file else "the raster"
        with named_errors(given if is_file else "weight"):
            band = read_band(given) if is_file else _array_band(raster_keys(given), crs)
            if not (np.isfinite(band.affine).all() and np.linalg.det(band.affine[:, :2])):
                raise InputError("its pixels have no area, or no finite place")
            self._weights = checked_values(band.values, band.affine)
        self._affine, self._notes = band.affine, band.notes
        corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * self._weights.shape[::-1]
        self.coordinates = Coordinates(
            name, self._places(corners), crs=band.crs, layer=is_file, raster=True
        )

    def keys(
        self, move: Move, terminals: Floats, document: dict[str, Any], notes: list[str]
    ) -> dict[str, Any]:
        """See `GroundFile`."""
        notes += self._notes
        steps, origin = self._affine[:, :2], self._affine[:, 2]
        size, crs = steps.diagonal(), document["units"].crs
        skew = np.abs(steps[[0, 1], [1, 0]]) * self._weights.shape
        if move is reference.unmoved and (skew <= _UPRIGHT * np.abs(size)).all():
            return _weight(self._weights, origin, size)
        from liftedfem.io.reading.resampling import lattice, resampled

        cause = "it is rotated"
        if move is not reference.unmoved:
            cause = f"lengths are measured in {reference.title(crs)}"
            self._check_near(move, terminals)
            controls = lattice(np.zeros(2), np.array(self._weights.shape[::-1]))
            self._check_fit(move, crs, controls.reshape(-1, 2))
        values, origin, side = resampled(
            self._weights, lambda pixels: move(self._places(pixels)), terminals
        )
        notes.append(
            f"Resampled {self.coordinates.file}, since {cause}: {values.shape[1]:,} × "
            f"{len(values):,} pixels of size {side:g}, each with the weight at its centre. The "
            "cost and the bound hold for those. Borders have moved by less than that size, so the "
            "network may cut through dearer pixels of the original, or ones without data."
        )
        return _weight(values, origin, side)

    def _places(self, pixels: Floats) -> Floats:
        """The raster's own coordinates of rows (column, row)."""
        return pixels @ self._affine[:, :2].T + self._affine[:, 2]

    def _check_near(self, move: Move, terminals: Floats) -> None:
        """Refuse terminals that all lie far off, where a resampled raster would mean nothing."""
        corners, crs = self.coordinates.points, self.coordinates.crs
        try:
            images = move(corners)
        except InputError:  # `_check_fit` names the cause.
            return
        if box_gap(images, terminals) > np.ptp(images, axis=0).max():
            raise InputError(
                "all terminals lie far off the raster, which reaches from "
                f"{place_name(corners.min(axis=0))} to {place_name(corners.max(axis=0))}"
                + (f" in {reference.title(crs)}" if crs else "")
                + ": check their reference system, and that east comes before north"
            )

    def _check_fit(self, move: Move, crs: str, controls: Floats) -> None:
        """Refuse a raster that the terminals' projection cannot show as a whole."""
        try:
            images = move(self._places(controls))
            # A user may have chosen a projection that distorts all lengths alike.
            middle = reference.length_error(crs, images[[len(images) // 2]])
            if reference.length_error(crs, images) - middle <= reference.MOST_ERROR:
                return
        except InputError:
            pass
        if self.coordinates.crs is None:
            raise InputError(
                "it names no reference system, and does not fit that of the other input: save it "
                "with its system"
            )
        raise InputError("it spans too much of the Earth for one map: crop it to the site")


def _weight(*parts: Any) -> dict[str, Any]:
    """The key of a document for these values, origin and pixel size."""
    return {"weight": dict(zip(KEYS, parts, strict=True))}


def _array_band(keys: Mapping[str, Any], crs: str | None) -> Band:
    origin, size = placing(keys["origin"], keys["pixel_size"])
    crs = keys.get("crs") or crs
    crs = None if crs is None else reference.short_name(str(crs))
    return Band(keys["values"], np.column_stack([np.diag(size), origin]), crs)
