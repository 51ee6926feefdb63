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

from liftedfem.io.documents import parse
from liftedfem.io.reading import packed
from liftedfem.io.reading.delimited import split_table
from liftedfem.io.reading.table import Header, Table
from liftedfem.io.text import read_text, suggestion
from liftedfem.model.errors import InputError

MAX_MEGABYTES = 16

_ROLES = {
    "sources": "sources?|suppl(y|ies)",
    "sinks": "sinks?|demands?",
    "domain": "domain|border|boundary",
    "obstacles": "obstacles?",
}
_SHAPEFILE = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_ZIP, _SQLITE, _SHP = b"PK\x03\x04", b"SQLite format 3\0", b"\0\0\x27\x0a"

type Content = Table | dict[str, Any]


class Part(NamedTuple):
    """A file's only content, or one of its sheets or layers.

    Attributes:
        name: Empty for a file that can hold only one.
        kind: The type of its geometries, as far as is known before reading.
        read: Returns a table or the keys of a problem.
        windows_text: Whether Windows-1252 had to be assumed.
    """

    name: str
    kind: str
    read: Callable[[], Content]
    windows_text: bool = False


@contextmanager
def opened(given: str | PathLike[str], header: Header) -> Iterator[list[Part]]:
    """The parts of ``FILE``, or the one part ``FILE:NAME``. Errors in the block name the file."""
    path, name = split_name(given)
    with named_errors(given), ExitStack() as cleanup:
        parts = _parts(path, header, cleanup)
        if name is not None:
            names = [part.name for part in parts]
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
    return replace(content, file=label).with_shapes().with_ids()


@contextmanager
def named_errors(place: object) -> Iterator[None]:
    """Put a file's name before the message of an `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def split_name(given: str | PathLike[str]) -> tuple[Path, str | None]:
    """The file, and the sheet or layer that is named after a colon."""
    file, colon, name = str(given).rpartition(":")
    try:
        named = bool(colon) and not Path(given).exists() and Path(file).is_file()
    except OSError:
        named = False
    return (Path(file), name) if named else (Path(given), None)


def named_for(parts: list[Part], role: str) -> list[Part]:
    """The parts whose name says that they hold the sources, sinks, domain or obstacles."""
    return [part for part in parts if re.fullmatch(_ROLES[role], part.name.strip().casefold())]


def choose(parts: list[Part], role: str | None) -> Part:
    """The one part that is named for the role, or else the one whose geometries suit it."""
    unfit = "Point" if role in ("domain", "obstacles") else "Polygon|Line"
    others = [p for other in _ROLES if role and other != role for p in named_for(parts, other)]
    fitting = [part for part in parts if not re.search(unfit, part.kind) and part not in others]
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
    if path.suffix.lower() in _SHAPEFILE[1:]:
        raise InputError("this is one part of a shapefile: give the file that ends in .shp")
    start = b""
    try:
        if path.is_file():  # A pipe can be read only once.
            with path.open("rb") as file:
                start = file.read(len(_SQLITE))
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}") from None
    # By content, since GDAL would open a file of any of its formats, some of which name others.
    if start == _SQLITE or (start.startswith(_SHP) and path.suffix.lower() == ".shp"):
        from liftedfem.io.reading.layers import gdal_layers

        return [Part(name, kind, read) for name, (kind, read) in gdal_layers(path).items()]
    if start.startswith(_ZIP) and path.suffix.lower() in (".xlsx", ".xlsm"):
        from liftedfem.io.reading.workbooks import read_sheets

        sheets = read_sheets(path, header)
        return [Part(name, "", partial(sheets.__getitem__, name)) for name in sheets]
    if start.startswith(_ZIP) and path.suffix.lower() == ".zip":
        return _unpacked(path, cleanup)
    if path.suffix.lower() in (".shp", ".gpkg") and path.is_file():
        raise InputError(f"the file is damaged: it does not start as a {path.suffix} file does")

    text, windows = read_text(path, MAX_MEGABYTES)
    if path.suffix.lower() == ".toml":
        return [Part("", "", partial(parse, text, "TOML"), windows)]
    if path.suffix.lower() in (".json", ".geojson") or text.lstrip().startswith("{"):
        return [Part("", "", partial(_json, text), windows)]
    if text.lstrip().startswith(("<?xml", "<kml", "<gpx")):
        raise InputError("XML is not read: export the layer as a GeoPackage or as GeoJSON")
    return [Part("", "", partial(split_table, text, header), windows)]


def _json(text: str) -> Content:
    document = parse(text, "JSON")
    if "type" in document and {"features", "geometry", "coordinates"} & document.keys():
        from liftedfem.io.reading.layers import geojson_layer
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
            if suffix in (*_SHAPEFILE, ".gpkg", ".geojson") and not name.name.startswith("."):
                target = folder / (name.stem + suffix)
                if target.exists():
                    raise InputError(f"the archive holds two files {name.name}: unpack it first")
                with target.open("wb") as file:
                    file.writelines(packed.pieces(archive, member))
    files = [file for file in sorted(folder.iterdir()) if file.suffix not in _SHAPEFILE[1:]]
    if not files:
        raise InputError("the archive holds no shapefile, GeoPackage or GeoJSON: unpack it first")
    return [
        part._replace(name=part.name or file.stem)
        for file in files
        for part in _parts(file, Header(), cleanup)
    ]
