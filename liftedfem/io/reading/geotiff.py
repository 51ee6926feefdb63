"""One band of a GeoTIFF as weights, with the place of its pixels, read by GDAL."""

import warnings
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from liftedfem.io import reference
from liftedfem.io.reading.files import TIFF, split_name, system_beside
from liftedfem.model.arrays import Floats
from liftedfem.model.errors import InputError, geo_module
from liftedfem.model.raster_grid import MOST_PIXELS, check_pixels

_MOST_BLOCK_BYTES = 32 * MOST_PIXELS
"""GDAL unpacks a tile or a strip as a whole, with all the bands that it holds."""


class Band(NamedTuple):
    """A table of weights somewhere in the plane.

    Attributes:
        values: Masked or NaN where there is no data.
        affine: The matrix (2, 3) that takes (column, row, 1) to (x, y). Whole numbers are corners.
        crs: The reference system, if one is stated.
        notes: What was assumed.
    """

    values: Any
    affine: Floats
    crs: str | None
    notes: tuple[str, ...] = ()


def read_band(given: str | PathLike[str]) -> Band:
    """The only band of ``FILE``, or the one that ``FILE:BAND`` names by number or description."""
    path, name = split_name(given)
    _check_tiff(path, "this", "export the raster as one, or give polygons with --regions")
    rasterio = geo_module("rasterio", "a GeoTIFF")
    try:
        # GDAL opens masks and overviews in any of its formats, some of which name other files.
        companions = {f"{path.name}.{ending}".casefold() for ending in ("msk", "ovr")}
        for other in path.parent.iterdir():
            if other.name.casefold() in companions:
                _check_tiff(other, f"{other.name} beside it", "remove it")
        with warnings.catch_warnings(action="ignore"):
            with rasterio.Env(GTIFF_HONOUR_NEGATIVE_SCALEY=True), _opened(rasterio, path) as file:
                literal = file.transform
            with rasterio.Env(GTIFF_POINT_GEO_IGNORE=False), _opened(rasterio, path) as file:
                if file.transform.e != literal.e:
                    raise InputError(
                        "its pixels have a negative height, and programs disagree on whether "
                        "north is then up: save it again from a GIS that shows it rightly"
                    )
                return _band(file, path, name)
    except InputError:
        raise
    except (rasterio.errors.RasterioError, OSError, ValueError) as error:
        cause = str(error.__cause__ or error)
        raise InputError(f"the file is damaged or not readable: {cause:.200}") from None


def _opened(rasterio: Any, path: Path) -> Any:
    return rasterio.open(path.absolute(), driver="GTiff")


def _check_tiff(path: Path, what: str, advice: str) -> None:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{what} is no file")
        with path.open("rb") as file:
            start = file.read(4)
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}") from None
    if start not in TIFF:
        raise InputError(f"{what} is no GeoTIFF: {advice}")


def _band(file: Any, path: Path, name: str | None) -> Band:
    _check_header(file)
    index = _chosen(file, path, name)
    if file.dtypes[index].startswith("complex"):
        raise InputError("its values are complex numbers, and a weight must be real")
    values, notes = file.read(index + 1, masked=True), []
    # A file with a mask may have a value for no data as well, which GDAL then leaves unmasked.
    if (missing := file.nodatavals[index]) is not None:
        values[values.data == missing] = np.ma.masked
    for alpha in _alpha_bands(file) - {index}:
        values[file.read(alpha + 1) == 0] = np.ma.masked
    if missing is None and values.dtype.kind in "iu":
        largest = np.iinfo(values.dtype).max
        if count := np.count_nonzero(values.compressed() == largest):
            notes.append(
                f"Took the value {largest} in {path.name} for a weight. It often stands for no "
                f"data: if it does here, declare that in the file. Such pixels: {count:,}."
            )
    if (scaling := (file.scales[index], file.offsets[index])) != (1, 0):
        values = values.astype(float) * scaling[0] + scaling[1]
        notes.append(
            "The weights are {:.9g} times the values in {name}, plus {:.9g}, as it states.".format(
                *scaling, name=path.name
            )
        )
    if file.colorinterp[index].name == "palette":
        notes.append(
            f"Took the values in {path.name} for weights. It has a table of colours, so they may "
            "be codes of classes: if so, replace each by its weight."
        )
    crs = reference.stated(file.crs.to_wkt()) if file.crs else system_beside(path)
    return Band(values, np.reshape(file.transform[:6], (2, 3)), crs, tuple(notes))


def _check_header(file: Any) -> None:
    if file.tags(ns="OVERVIEWS"):
        raise InputError("it names another file for its overviews: save it again without them")
    check_pixels(file.height, file.width)
    bands = file.count if file.profile.get("interleave") == "pixel" else 1
    bytes_each = 8 if file.dtypes[0].startswith("complex") else np.dtype(file.dtypes[0]).itemsize
    if np.prod(file.block_shapes[0], dtype=float) * bands * bytes_each > _MOST_BLOCK_BYTES:
        raise InputError("its tiles or strips are too large: save the one band in small tiles")
    if len(file.subdatasets) > 1:
        raise InputError(f"it holds {len(file.subdatasets)} images: save the right one on its own")
    if file.transform.is_identity:
        if file.gcps[0] or file.rpcs:
            raise InputError("it is placed by control points only: warp it to a regular grid")
        raise InputError("it does not say where its pixels lie: georeference it, in a GIS")


def _alpha_bands(file: Any) -> set[int]:
    return {k for k, colour in enumerate(file.colorinterp) if colour.name == "alpha"}


def _chosen(file: Any, path: Path, name: str | None) -> int:
    """The index of the band, from 0."""
    labels = [(text or "").strip() for text in file.descriptions]
    bands = sorted(set(range(file.count)) - _alpha_bands(file))
    if name is not None:
        bands = [k for k in range(file.count) if name == str(k + 1)]
        bands = bands or [k for k, text in enumerate(labels) if text.casefold() == name.casefold()]
    if len(bands) != 1:
        listed = ", ".join(f"{k + 1} {text}".strip() for k, text in enumerate(labels))
        fault = "none is chosen" if name is None else f"{name!r:.40} is not one of them"
        raise InputError(
            f"it has {file.count} band{'s' * (file.count > 1)} ({listed:.200}), and {fault}: name "
            f"the one with the weights, as in {path.name}:1"
        )
    return bands[0]
