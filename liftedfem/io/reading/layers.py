"""GeoJSON, GeoPackages and shapefiles as tables with a geometry in each row."""

import json
import sqlite3
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.geometry import shape

from liftedfem.io import reference
from liftedfem.io.reading.headers import heading
from liftedfem.io.reading.shapes import check_positions
from liftedfem.io.reading.table import Table
from liftedfem.io.text import decoded
from liftedfem.model.errors import InputError, geo_module

MAX_MEGABYTES = 100
MAX_FEATURES = 200_000
MAX_LAYERS = 100
_BYTES_PER_POSITION = 32
"""At least what a point with a height takes in well-known binary."""


def geojson_layer(document: dict[str, Any]) -> Table:
    """The features of a parsed GeoJSON document.

    GDAL is not asked, since it reads only UTF-8 and would follow a link to a reference system.
    """
    alone = document if "geometry" in document else {"geometry": document}
    features = document.get("features", [alone])
    if not isinstance(features, list):
        raise InputError("'features' must be a list")
    _check_count(len(features))
    geometries, attributes = np.empty(len(features), dtype=object), []
    for k, feature in enumerate(features):
        try:
            with warnings.catch_warnings(action="ignore"):  # A NaN is refused later, by name.
                geometries[k] = shape(feature["geometry"]) if feature["geometry"] else None
            own = dict(feature.get("properties") or {})
            if "id" in feature and "id" not in map(str.casefold, own):
                own["id"] = feature["id"]
            attributes.append(own)
        except Exception as error:  # shapely passes on whatever a malformed geometry causes.
            raise InputError(f"feature {k + 1} is not valid GeoJSON: {error!r:.100}") from None

    crs = document.get("crs")
    if isinstance(crs, dict) and isinstance(stated := crs.get("properties"), dict):
        crs = f"EPSG:{stated['code']}" if "code" in stated else stated.get("name", crs)
    if not isinstance(crs, str | None):
        raise InputError("'crs' does not name a reference system: remove it, and pass --crs")
    return replace(_layer(geometries, *_columns(attributes), crs), geojson=True)


def _columns(rows: list[dict[str, Any]]) -> tuple[list[str], Callable[[int], list[Any]]]:
    """The attributes' names, and a reader of their values.

    Features that were typed by hand may spell one attribute in several letter cases. These are one
    column, unless some feature has two of them.
    """
    twice = {k for row in rows for k, count in Counter(map(str.casefold, row)).items() if count > 1}
    names: dict[str, str] = {}
    columns: dict[str, dict[int, Any]] = {}
    for k, row in enumerate(rows):
        for name, value in row.items():
            key = name if name.casefold() in twice else names.setdefault(name.casefold(), name)
            nested = isinstance(value, dict | list)
            columns.setdefault(key, {})[k] = json.dumps(value) if nested else value
    found = list(columns.values())
    return list(columns), lambda index: [*map(found[index].get, range(len(rows)))]


def gdal_layers(path: Path) -> dict[str, tuple[str, Callable[[], Table]]]:
    """By name, the type of geometry of each layer of a GeoPackage or shapefile, and its reader."""
    pyogrio = geo_module("pyogrio", "a GeoPackage or a shapefile")
    parts = [path]
    if path.suffix.lower() == ".shp":
        parts = [part for part in path.parent.iterdir() if part.stem == path.stem]
        if not any(part.suffix.lower() == ".shx" for part in parts):
            raise InputError("a shapefile needs its .shx beside it, and its .dbf and .prj")
        parts = [part for part in parts if part.suffix.lower() in (".shp", ".shx", ".dbf", ".prj")]
    if sum(part.stat().st_size for part in parts) > MAX_MEGABYTES * 10**6:
        raise InputError(f"the file is larger than the limit of {MAX_MEGABYTES} MB")
    if path.suffix.lower() != ".shp":
        _check_geopackage(path)
    with _gdal_errors():
        listed = pyogrio.list_layers(path.resolve())
    return {name: (kind, partial(_read, pyogrio, path, name)) for name, kind in listed if kind}


def _check_geopackage(path: Path) -> None:
    """Refuse, before GDAL counts them, rows that are too many or that a query makes up."""
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?immutable=1", uri=True)) as base:
            kinds = dict(base.execute("SELECT lower(name), type FROM sqlite_master"))
            if kinds.get("gpkg_contents") != "table":
                raise InputError("this database is no GeoPackage: export the layer as one")
            query = f"SELECT table_name FROM gpkg_contents LIMIT {MAX_LAYERS + 1}"
            names = [str(name).lower() for (name,) in base.execute(query)]
    except sqlite3.Error as error:
        raise InputError(f"the GeoPackage is damaged: {error}") from None
    if len(names) > MAX_LAYERS:
        raise InputError(f"the file has more layers than the limit of {MAX_LAYERS}")
    for name, kind in kinds.items():
        if kind == "view" and (name in names or name.startswith(("gpkg", "rtree"))):
            raise InputError(f"{name!r} is a view, whose size is unknown: export it as a layer")


def _read(pyogrio: Any, path: Path, name: str) -> Table:
    options = {"max_features": MAX_FEATURES + 1, "datetime_as_string": True, "return_fids": True}
    with _gdal_errors():
        try:
            about, ids, binary, columns = pyogrio.raw.read(path.resolve(), name, **options)
        except UnicodeError:
            about, ids, binary, columns = pyogrio.raw.read(
                path.resolve(), name, "latin1", **options
            )
            about["fields"], *columns = map(_recoded, (about["fields"], *columns))
        # A GeoPackage's key is no attribute to GDAL, though it may be the user's id.
        if str(pyogrio.read_info(path.resolve(), name).get("fid_column")).casefold() == "id":
            about["fields"], columns = ["id", *about["fields"]], [ids, *columns]
    _check_count(len(binary))
    check_positions(sum(len(item) for item in binary if item) // _BYTES_PER_POSITION)
    with _gdal_errors():
        geometries = shapely.from_wkb(binary)
    check_positions(int(shapely.get_num_coordinates(geometries).sum()))
    # Single precision keeps its type, and so prints with the digits that were typed.
    return _layer(geometries, about["fields"], lambda k: list(columns[k]), about["crs"])


def _recoded(column: Iterable[Any]) -> list[Any]:
    """The texts of a column that was read byte by byte."""
    return [decoded(item.encode("latin1")) if isinstance(item, str) else item for item in column]


def _layer(
    shapes: np.ndarray, fields: Iterable[str], values: Callable[[int], list[Any]], crs: str | None
) -> Table:
    rows = [f"feature {k + 1}" for k in range(len(shapes))]
    table = Table([*map(heading, fields)], values, rows, shapes=shapes, layer=True)
    return replace(table, crs=reference.stated(crs))


@contextmanager
def _gdal_errors() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (RuntimeError, ValueError, OSError, shapely.errors.ShapelyError) as error:
        raise InputError(f"the file is damaged or not readable: {error!s:.200}") from None


def _check_count(features: int) -> None:
    if features > MAX_FEATURES:
        raise InputError(f"the layer has more features than the limit of {MAX_FEATURES:,}")
