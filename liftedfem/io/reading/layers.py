"""Layers of features from GeoJSON, GeoPackages and shapefiles."""

import re
import sqlite3
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from shapely.geometry import shape

from liftedfem.model import reference
from liftedfem.model.errors import InputError, geo_module

MAX_MEGABYTES = 100
MAX_FEATURES = 200_000
MAX_LAYERS = 100
MAX_POSITIONS = 500_000
_BYTES_PER_POSITION = 32
"""At least what a point with a height takes in well-known binary."""


class Layer(NamedTuple):
    """Geometries with attributes.

    Attributes:
        geometries: One shapely geometry for each feature, or None where it has none.
        fields: The attributes' names.
        values: Reads one attribute of all features.
        crs: The reference system that the file states.
        geojson: Whether it is GeoJSON, whose standard implies WGS 84 if no system is stated.
    """

    geometries: np.ndarray
    fields: list[str]
    values: Callable[[str], list[Any]]
    crs: str | None
    geojson: bool = False


def geojson_layer(document: dict[str, Any]) -> Layer:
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
            attributes.append(dict(feature.get("properties") or {}))
        except Exception as error:  # shapely passes on whatever a malformed geometry causes.
            raise InputError(f"feature {k + 1} is not valid GeoJSON: {error!r:.100}") from None

    crs = document.get("crs")
    if isinstance(crs, dict) and isinstance(stated := crs.get("properties"), dict):
        crs = f"EPSG:{stated['code']}" if "code" in stated else stated.get("name", crs)
    if not isinstance(crs, str | None):
        raise InputError("'crs' does not name a reference system: remove it, and pass --crs")
    # Features that were typed by hand may spell one attribute in several letter cases.
    names = {name.casefold(): name for row in reversed(attributes) for name in row}

    def values(field: str) -> list[Any]:
        wanted = field.casefold()
        spellings = ({v: None for v in row if v.casefold() == wanted} for row in attributes)
        found = [
            [row[name] for name in own] for row, own in zip(attributes, spellings, strict=True)
        ]
        if any(len(own) > 1 for own in found):
            raise InputError(f"the attribute {wanted!r} appears twice")
        return [own[0] if own else None for own in found]

    return Layer(geometries, list(names.values()), values, _known(crs), geojson=True)


def gdal_layers(path: Path) -> dict[str, tuple[str, Callable[[], Layer]]]:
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


def _read(pyogrio: Any, path: Path, name: str) -> Layer:
    def read(**options: Any) -> Any:
        with _gdal_errors():
            return pyogrio.raw.read(path.resolve(), name, max_features=MAX_FEATURES + 1, **options)

    with _gdal_errors():
        info = pyogrio.read_info(path.resolve(), name)
    _check_count(info["features"])
    binary = read(columns=[])[2]
    _check_count(len(binary))
    check_positions(sum(len(item) for item in binary if item) // _BYTES_PER_POSITION)
    with _gdal_errors():
        geometries = shapely.from_wkb(binary)
    check_positions(int(shapely.get_num_coordinates(geometries).sum()))

    def values(field: str) -> list[Any]:
        # Single precision keeps its type, and so prints with the digits that were typed.
        return list(read(columns=[field], read_geometry=False)[3][0])

    return Layer(geometries, list(info["fields"]), values, _known(info["crs"]))


@contextmanager
def _gdal_errors() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except UnicodeError:
        raise InputError("its texts are not in the encoding that it states: check .cpg") from None
    except (RuntimeError, ValueError, OSError, shapely.errors.ShapelyError) as error:
        raise InputError(f"the file is damaged or not readable: {error!s:.200}") from None


def _known(crs: str | None) -> str | None:
    """GeoPackages have placeholders for an unknown system, and drawings have local ones."""
    if not crs or re.match(r'(LOCAL_CS|ENGCRS)\[|\w+\["undefined', crs, re.IGNORECASE):
        return None
    return reference.short_name(crs)


def check_positions(count: int) -> None:
    """Refuse a layer with too many points and corners, before a geometry is made for each."""
    if count > MAX_POSITIONS:
        raise InputError(f"the layer has more positions than the limit of {MAX_POSITIONS:,}")


def _check_count(features: int) -> None:
    if features > MAX_FEATURES:
        raise InputError(f"the layer has more features than the limit of {MAX_FEATURES:,}")
