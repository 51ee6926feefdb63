"""GeoPackages and shapefiles as tables with a geometry in each row, read by GDAL."""

import re
import sqlite3
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import shapely

from liftedfem.io import reference
from liftedfem.io.reading.files import SHAPEFILE
from liftedfem.io.reading.shapes import MAX_FEATURES, check_features, check_positions, layer
from liftedfem.io.reading.table import Table
from liftedfem.io.text import decoded
from liftedfem.model.errors import InputError, geo_module

MAX_MEGABYTES = 100
MAX_LAYERS = 100
_BYTES_PER_POSITION = 32
"""At least what a point with a height takes in well-known binary."""

_BYTES = "ISO-8859-1"
"""The encoding that makes one letter of each byte."""

_CODE_PAGE_AT, _DEFAULT_CODE_PAGES = 29, (b"\0", b"\x03", b"\x57", b"\x58", b"\x59")
_KINDS = {"Point": "point", "Polygon": "polygon|surface|^tin|triangle", "Line": "line|curve"}
_LAYERS = "gpkg_geometry_columns"


def gdal_layers(path: Path, cleanup: ExitStack) -> dict[str, tuple[str, Callable[[], Table]]]:
    """By name, the kind of each layer of a GeoPackage or shapefile, and its reader."""
    pyogrio = geo_module("pyogrio", "a GeoPackage or a shapefile")
    parts = {".gpkg": path}
    if path.suffix.lower() == ".shp":
        beside = (part for part in path.parent.iterdir() if part.stem == path.stem)
        parts = {part.suffix.lower(): part for part in beside if part.suffix.lower() in SHAPEFILE}
        if ".shx" not in parts:
            raise InputError("a shapefile needs its .shx beside it, and its .dbf and .prj")
    if sum(part.stat().st_size for part in parts.values()) > MAX_MEGABYTES * 10**6:
        raise InputError(f"the file is larger than the limit of {MAX_MEGABYTES} MB")
    # pyogrio takes a path with ! or ; for a URI, so it only ever sees links with plain names.
    folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="liftedfem-")))
    for suffix, part in parts.items():
        (folder / f"layer{suffix}").symlink_to(part.resolve())
    if ".gpkg" in parts:
        read = partial(_read, pyogrio, folder / "layer.gpkg")
        layers = _geopackage_layers(path).items()
        return {
            name: (kind, partial(_refuse if kind == "Unreadable" else read, name))
            for name, kind in layers
        }
    with _gdal_errors():
        kind = _kind(pyogrio.list_layers(folder / "layer.shp")[0][1])
    return {path.stem: (kind, partial(_read, pyogrio, folder / "layer.shp", "layer"))}


def _geopackage_layers(path: Path) -> dict[str, str]:
    """The kind of each layer. GDAL is not asked, since one layer that it cannot read stops it."""
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?immutable=1", uri=True)) as base:
            kinds = dict(base.execute("SELECT lower(name), type FROM sqlite_master"))
            if kinds.get("gpkg_contents") != "table":
                raise InputError("this database is no GeoPackage: export the layer as one")
            for name in kinds:
                if kinds[name] == "view" and name.startswith(("gpkg_", "rtree_")):
                    _refuse(name)
            query = f"SELECT table_name, geometry_type_name FROM {_LAYERS} LIMIT {MAX_LAYERS + 1}"
            layers = list(base.execute(query)) if _LAYERS in kinds else []
    except sqlite3.Error as error:
        raise InputError(f"the GeoPackage is damaged: {error}") from None
    if len(layers) > MAX_LAYERS:
        raise InputError(f"the file has more layers than the limit of {MAX_LAYERS}")
    stored = {str(name): kinds.get(str(name).lower()) for name, _ in layers}
    return {
        str(name): "Unreadable" if stored[str(name)] == "view" else _kind(kind)
        for name, kind in layers
        if stored[str(name)]
    }


def _kind(geometry_type: object) -> str:
    found = (kind for kind, words in _KINDS.items() if re.search(words, str(geometry_type).lower()))
    return next(found, "")


def _refuse(name: str) -> NoReturn:
    raise InputError(f"{name!r} is a view, whose size is unknown: export it as a layer")


def _read(pyogrio: Any, path: Path, name: str) -> Table:
    options = {"max_features": MAX_FEATURES + 1, "datetime_as_string": True, "return_fids": True}
    read = partial(pyogrio.raw.read, path, name, **options)
    with _gdal_errors():
        try:
            bytewise = path.suffix == ".shp" and not _states_encoding(path)
            about, ids, binary, columns = read(encoding=_BYTES if bytewise else None)
        except UnicodeError:
            bytewise, (about, ids, binary, columns) = True, read(encoding=_BYTES)
        key = pyogrio.read_info(path, name, encoding=_BYTES).get("fid_column")
    fields, notes = list(about["fields"]), []
    if bytewise:
        texts = [item for column in (fields, *columns) for item in column if isinstance(item, str)]
        if any(decoded(raw := t.encode(_BYTES)) != raw.decode(errors="replace") for t in texts):
            notes = ["Read a layer's texts as Windows-1252. If they look wrong, save it as UTF-8."]
        fields, *columns = map(_recoded, (fields, *columns))
    if str(key).casefold() == "id":  # A GeoPackage's key is no attribute to GDAL.
        fields, columns = ["id", *fields], [ids, *columns]
    check_features(len(binary))
    check_positions(sum(len(item) for item in binary if item) // _BYTES_PER_POSITION)
    with _gdal_errors():
        try:
            shapes = shapely.from_wkb(binary)
        except shapely.errors.GEOSException:  # A ring may be left open.
            shapes = shapely.from_wkb(binary, on_invalid="fix")
    check_positions(int(shapely.get_num_coordinates(shapes).sum()))
    # Single precision keeps its type, and so prints with the digits that were typed.
    table = layer(shapes, fields, lambda k: list(columns[k]))
    crs = reference.stated(about["crs"])
    return replace(table, crs=crs, cuts_names=path.suffix == ".shp", notes=notes)


def _states_encoding(path: Path) -> bool:
    """Whether a shapefile has a .cpg, or a code page that programs do not put in by default."""
    if path.with_suffix(".cpg").exists() or not path.with_suffix(".dbf").exists():
        return True
    with path.with_suffix(".dbf").open("rb") as file:
        return file.read(_CODE_PAGE_AT + 1)[_CODE_PAGE_AT:] not in _DEFAULT_CODE_PAGES


def _recoded(column: Iterable[Any]) -> list[Any]:
    """The texts of a column that was read byte by byte."""
    return [decoded(item.encode(_BYTES)) if isinstance(item, str) else item for item in column]


@contextmanager
def _gdal_errors() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (RuntimeError, ValueError, OSError, shapely.errors.ShapelyError) as error:
        raise InputError(f"the file is damaged or not readable: {error!s:.200}") from None
