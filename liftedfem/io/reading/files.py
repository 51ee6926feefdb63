"""Opening an input file of any kind, and choosing among its sheets or layers."""

import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from liftedfem.io import reference
from liftedfem.io.documents import parse
from liftedfem.io.reading import packed
from liftedfem.io.reading.delimited import split_table
from liftedfem.io.reading.headers import axis_columns
from liftedfem.io.reading.own_terms import named_errors
from liftedfem.io.reading.table import Header, Table
from liftedfem.io.text import read_text, suggestion
from liftedfem.model.errors import InputError

MAX_MEGABYTES = 16

_PLACES, _AREAS = (("Point", ""), ("Polygon",)), (("Polygon", ""), ("Line",))
_LINES = (("Line",), ("",))
_ROLES = {
    "sources": ("sources?|suppl(y|ies)|plant", _PLACES),
    "sinks": ("sinks?|demands?", _PLACES),
    "domain": ("domain|border|boundary", _AREAS),
    "obstacles": ("obstacles?", _AREAS),
    "regions": ("regions", _AREAS),
    "streets": ("streets?|roads?", _LINES),
    "existing": ("existing([ _]pipes)?", _LINES),
    "design": ("design|edges", _LINES),
}
"""The names of the layers for each role, and the kinds of layer that suit it, the best first."""

_OTHER_FORMATS = {
    ".kmz": "KMZ", ".kml": "KML", ".gdb": "a file geodatabase", ".gdbtable": "a file geodatabase",
    ".fgb": "FlatGeobuf", ".parquet": "Parquet", ".dxf": "DXF", ".dwg": "DWG", ".mif": "MapInfo",
    ".pbf": "OpenStreetMap's PBF", ".mdb": "an Access database", ".qgz": "a QGIS project",
}  # fmt: skip
_EXPORT = "{} is not read: export the layer as a GeoPackage or as GeoJSON"
SHAPEFILE = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_ZIP, _SQLITE, _SHP = b"PK\x03\x04", b"SQLite format 3\0", b"\0\0\x27\x0a"
TIFF = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"

type Content = Table | dict[str, Any]


class Part(NamedTuple):
    """A file's only content, or one of its sheets or layers.

    Attributes:
        name: Empty for a file that can hold only one.
        kind: "Point", "Line", "Polygon" or "Unreadable", as far as is known before reading.
        read: Returns a table or the keys of a problem.
        windows_text: Whether Windows-1252 had to be assumed.
    """

    name: str
    kind: str
    read: Callable[[], Content]
    windows_text: bool = False


@contextmanager
def opened(
    given: str | PathLike[str], header: Header, names: list[str] | None = None
) -> Iterator[list[Part]]:
    """The parts of ``FILE``, or the one part ``FILE:NAME``. Errors in the block name the file.

    The names of all its parts are put into `names`.
    """
    path, name = split_name(given)
    with named_errors(given), ExitStack() as cleanup:
        parts = _parts(path, header, cleanup)
        names = [] if names is None else names
        names[:] = [part.name for part in parts]
        if name is not None:
            parts = [part for part in parts if part.name.casefold() == name.casefold()]
            if not parts:
                advice = suggestion(name, names) if any(names) else "the file has only one"
                raise InputError(f"there is no sheet or layer {name!r}: {advice}")
        yield [part._replace(read=partial(_labelled, part, path)) for part in parts]


def _labelled(part: Part, path: Path) -> Content:
    """A part's content. A table gets a short name, since notes are stored and hold no folder."""
    label = path.name if part.name in ("", path.stem) else f"{path.name}:{part.name}"
    if isinstance(content := part.read(), dict):
        return content
    table = replace(content, file=label).with_shapes().with_ids()
    placed = table.shapes is not None or axis_columns(table.headings)
    if placed and not (table.layer or table.crs):
        return replace(table, crs=system_beside(path))
    return table


def system_beside(path: Path) -> str | None:
    """The reference system in a .prj file of the same name, if there is one."""
    beside = [path.with_suffix(suffix) for suffix in (".prj", ".PRJ") if path.name]
    for prj in filter(Path.is_file, beside):
        with named_errors(prj.name):
            return reference.stated(read_text(prj, 1)[0].strip())
    return None


def split_name(given: str | PathLike[str]) -> tuple[Path, str | None]:
    """The file, and the sheet or layer that is named after a colon."""
    file, colon, name = str(given).rpartition(":")
    try:
        named = bool(colon) and not Path(given).exists() and Path(file).is_file()
    except OSError:
        named = False
    return (Path(file), name) if named else (Path(given), None)


def named_for(parts: list[Part], role: str) -> list[Part]:
    """The parts whose name says that they have this role."""
    return [part for part in parts if re.fullmatch(_ROLES[role][0], part.name.strip().casefold())]


def choose(parts: list[Part], role: str | None) -> Part:
    """The one part that is named for the role, or else the one whose geometries suit it.

    Without a role, the part is to hold both the sources and the sinks.
    """
    own = [role] if role else ["sources", "sinks"]
    others = [part for other in _ROLES if other not in own for part in named_for(parts, other)]
    suited = (
        [p for p in parts if p.kind in kinds and p not in others] for kinds in _ROLES[own[0]][1]
    )
    fitting = next(filter(None, suited), [])
    for found in (parts, named_for(parts, role) if role else [], fitting):
        if len(found) == 1:
            return found[0]
    if not parts:
        raise InputError("the file has no layer with geometries")
    names = [part.name for part in fitting or parts]
    raise InputError(
        f"it is unclear which sheet or layer holds the {role or 'terminals'} (there are "
        f"{', '.join(part.name for part in parts):.200}): name one, as in FILE:{names[0]}"
    )


def _parts(path: Path, header: Header, cleanup: ExitStack) -> list[Part]:
    if path.suffix.lower() in SHAPEFILE[1:]:
        raise InputError("this is one part of a shapefile: give the file that ends in .shp")
    if (suffix := path.suffix.lower()) in _OTHER_FORMATS:
        raise InputError(_EXPORT.format(_OTHER_FORMATS[suffix]))
    start = b""
    try:
        if path.is_file():  # A pipe can be read only once.
            with path.open("rb") as file:
                start = file.read(len(_SQLITE))
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}") from None
    if start.startswith(TIFF):
        raise InputError(
            "this is a raster, not a table or a layer: give it with --weights, or as `weight`"
        )
    # By content, since GDAL would open a file of any of its formats, some of which name others.
    if start == _SQLITE or (start.startswith(_SHP) and suffix == ".shp"):
        from liftedfem.io.reading.layers import gdal_layers

        return [Part(name, kind, read) for name, (kind, read) in gdal_layers(path, cleanup).items()]
    if start.startswith(_ZIP) and suffix in (".xlsx", ".xlsm"):
        from liftedfem.io.reading.workbooks import read_sheets

        sheets = read_sheets(path, header)
        return [Part(name, "", partial(sheets.__getitem__, name)) for name in sheets]
    if start.startswith(_ZIP) and suffix == ".zip":
        return _unpacked(path, cleanup)
    if suffix in (".shp", ".gpkg") and path.is_file():
        raise InputError(f"the file is damaged: it does not start as a {path.suffix} file does")

    text, windows = read_text(path, MAX_MEGABYTES)
    if suffix == ".toml":
        return [Part("", "", partial(parse, text, "TOML"), windows)]
    if suffix in (".json", ".geojson") or text.lstrip().startswith("{"):
        return [Part("", "", partial(_json, text), windows)]
    if text.lstrip().startswith(("<?xml", "<kml", "<gpx")):
        raise InputError(_EXPORT.format("XML"))
    return [Part("", "", partial(split_table, text, header), windows)]


def _json(text: str) -> Content:
    document = parse(text, "JSON")
    if {"geometryType", "spatialReference"} & document.keys() and "type" not in document:
        raise InputError(_EXPORT.format("Esri JSON"))
    if document.get("type") == "Topology":
        raise InputError(_EXPORT.format("TopoJSON"))
    if "type" in document and {"features", "geometry", "geometries", "coordinates"} & set(document):
        from liftedfem.io.reading.geojson import geojson_layer
        from liftedfem.io.reading.shapes import check_positions

        check_positions(text.count("["))
        return geojson_layer(document)
    return document


def _unpacked(path: Path, cleanup: ExitStack) -> list[Part]:
    """The layers of the shapefiles, GeoPackages and GeoJSON files in a zip archive."""
    from liftedfem.io.reading.layers import MAX_MEGABYTES

    folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="liftedfem-")))
    with packed.opened(path, MAX_MEGABYTES) as archive:
        for member in archive.infolist():
            name = PurePosixPath(member.filename.replace("\\", "/"))
            suffix = name.suffix.lower()
            if suffix in (*SHAPEFILE, ".gpkg", ".geojson") and not name.name.startswith("."):
                target = folder / (name.stem + suffix)
                if target.exists():
                    raise InputError(f"the archive holds two files {name.name}: unpack it first")
                with target.open("wb") as copy:
                    copy.writelines(packed.pieces(archive, member))
        suffixes = {PurePosixPath(name).suffix.lower() for name in archive.namelist()}
    files = [file for file in sorted(folder.iterdir()) if file.suffix not in SHAPEFILE[1:]]
    if not files and (known := suffixes & _OTHER_FORMATS.keys()):
        raise InputError(_EXPORT.format(_OTHER_FORMATS[min(known)]))
    if not files:
        raise InputError("the archive holds no shapefile, GeoPackage or GeoJSON: unpack it first")
    parts = []
    for file in files:
        try:
            parts += [p._replace(name=p.name or file.stem) for p in _parts(file, Header(), cleanup)]
        except InputError:  # It is no hindrance to the other layers, unless it is asked for.
            parts.append(Part(file.stem, "Unreadable", partial(_first_part, file, cleanup)))
    return parts


def _first_part(path: Path, cleanup: ExitStack) -> Content:
    return _parts(path, Header(), cleanup)[0].read()
