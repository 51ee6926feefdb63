"""The network for a GIS: as GeoJSON, and as a GeoPackage where its reference system is known."""

import json
import math
import shutil
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from liftedfem.io import reference
from liftedfem.io.writing.tables import Columns, Look, blocks
from liftedfem.model.arrays import Floats
from liftedfem.model.errors import InputError, geo_module

FORMAT = 1

_PLACES = ("x", "y", "x0", "y0", "x1", "y1")
"""The columns that GeoJSON leaves to its geometries, as they are in other coordinates."""


class Map(NamedTuple):
    """A network's points in a reference system, and the tables of its edges and terminals."""

    points: Floats
    crs: str | None
    edges: Columns
    terminals: Columns


def write_maps(stem: Path, network: Map, look: Look) -> list[str]:
    """Write the .geojson and the .gpkg of this name. Returns notes on what could not be done."""
    points, crs = network.points, network.crs
    geojson, package = stem.with_suffix(".geojson"), stem.with_suffix(".gpkg")
    if crs is None:
        _write_geojson(geojson, network, {}, look)
        return []
    notes = []
    try:
        degrees = reference.mover(crs, reference.WGS84)(points) if len(points) else points
        _write_geojson(geojson, network._replace(points=degrees), {}, look, on_globe=True)
    except InputError as cause:
        # The member "crs" is from before RFC 7946, but GDAL and QGIS still place a file by it.
        member = {"crs": {"type": "name", "properties": {"name": crs}}}
        _write_geojson(geojson, network, member, look)
        notes.append(f"{geojson.name} is in {crs:.40} and not in WGS 84, since {cause}.")
    try:
        _write_network(package, network, crs, look)
    except (InputError, RuntimeError) as cause:  # GDAL's errors are of the second kind.
        notes.append(f"{package.name} was not written, since {cause}.")
    return notes


def _write_geojson(
    path: Path, network: Map, members: dict[str, Any], look: Look, on_globe: bool = False
) -> None:
    """A line for each edge, then a point for each terminal."""

    def feature(shape: str, coordinates: Any, properties: dict[str, Any]) -> dict[str, Any]:
        geometry = {"type": shape, "coordinates": coordinates}
        return {"type": "Feature", "geometry": geometry, "properties": properties}

    def line(edge: dict[str, Any]) -> dict[str, Any]:
        ends = [points[edge["from"]], points[edge["to"]]]
        if on_globe and abs(ends[0][0] - ends[1][0]) > 180:
            return feature("MultiLineString", _cut_at_180(*ends), edge)
        return feature("LineString", ends, edge)

    def point(terminal: dict[str, Any]) -> dict[str, Any]:
        return feature("Point", points[terminal["index"]], terminal)

    points = network.points.tolist()
    features = ", ".join(
        json.dumps([made(row) for row in _records(block)]).strip("[]")
        for table, made in ((network.edges, line), (network.terminals, point))
        for block in blocks(table, look)
    )
    head = json.dumps({"type": "FeatureCollection", "format": FORMAT, **members}).removesuffix("}")
    path.write_text(f'{head}, "features": [{features}]}}\n', encoding="ascii")


def _cut_at_180(tail: list[float], head: list[float]) -> list[list[list[float]]]:
    """An edge in two parts, as RFC 7946 asks, or a map would draw it round the world."""
    side = math.copysign(180, tail[0])
    span = head[0] + 2 * side - tail[0]
    latitude = tail[1] + ((side - tail[0]) / span if span else 0.5) * (head[1] - tail[1])
    return [[tail, [side, latitude]], [[-side, latitude], head]]


def _write_network(path: Path, network: Map, crs: str, look: Look) -> None:
    """The layers "edges" and "terminals", in the problem's own coordinates."""
    points, _, edges, terminals = network
    ends = np.column_stack([edges["from"], edges["to"]])
    layers = {
        "edges": ("LineString", shapely.linestrings(points[ends]), edges),
        "terminals": ("Point", shapely.points(points[terminals["index"]]), terminals),
    }
    write_geopackage(path, layers, crs, look)


def write_geopackage(
    path: Path, layers: dict[str, tuple[str, Any, Columns]], crs: str, look: Look = lambda: None
) -> None:
    """Write layers, each given by its type of geometry, its shapely geometries and its table."""
    raw = geo_module("pyogrio.raw", "a GeoPackage")
    # pyogrio would take a path with "!" or ";" for a URI, so the file is made elsewhere.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        draft = Path(folder) / "layers.gpkg"
        for name, (kind, shapes, columns) in layers.items():
            look()
            values, missing = zip(*map(_field, columns.values()), strict=True)
            raw.write(
                str(draft),
                shapely.to_wkb(shapes),
                list(values),
                list(columns),
                field_mask=list(missing),
                layer=name,
                driver="GPKG",
                geometry_type=kind,
                crs=reference.system(crs).to_wkt(),
                dataset_metadata={"format": str(FORMAT)},
                dataset_options={"VERSION": "1.2"},  # Older GIS programs warn of later ones.
            )
        shutil.copyfile(draft, path)


def _records(table: Columns) -> list[dict[str, Any]]:
    columns = {name: column.tolist() for name, column in table.items() if name not in _PLACES}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _field(column: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """A column as one type of GDAL's, and where it has no value."""
    if column.dtype != object:
        return np.ascontiguousarray(column), None
    missing = np.equal(column, np.array(None))
    given = column[~missing].tolist()
    if given and set(map(type, given)) in ({bool}, {int}, {float}, {int, float}):
        numbers = np.array(np.where(missing, given[0], column).tolist())
        if numbers.dtype.kind in "bif":  # Whole numbers beyond 64 bits become texts.
            return numbers, missing
    texts = (x if x is None else str(x).encode(errors="replace").decode() for x in column)
    return np.array(list(texts), dtype=object), None
