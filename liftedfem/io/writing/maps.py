"""The network for a GIS: as GeoJSON, and as a GeoPackage where its reference system is known."""

import json
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from liftedfem.io import reference
from liftedfem.io.writing.exports import edge_table
from liftedfem.model.errors import InputError, geo_module
from liftedfem.result import Result, point_problem

FORMAT = 1

_EDGE_PROPERTIES = ("from", "to", "mass", "length", "cost")


def write_maps(folder: Path, result: Result) -> list[str]:
    """Write network.geojson and network.gpkg. Returns notes on what could not be done."""
    crs, points = result.problem.crs, result.network.points
    if crs is None:
        _write_geojson(folder / "network.geojson", result, points.tolist(), {})
        return []
    notes = []
    try:
        degrees = reference.mover(crs, reference.WGS84)(points) if len(points) else points
        _write_geojson(folder / "network.geojson", result, degrees.tolist(), {}, on_globe=True)
    except InputError as cause:
        # The member "crs" is from before RFC 7946, but GDAL and QGIS still place a file by it.
        member = {"crs": {"type": "name", "properties": {"name": crs}}}
        _write_geojson(folder / "network.geojson", result, points.tolist(), member)
        notes.append(f"network.geojson is in {crs:.40} and not in WGS 84, since {cause}.")
    try:
        _write_geopackage(folder / "network.gpkg", result, crs)
    except (InputError, RuntimeError) as cause:  # GDAL's errors are of the second kind.
        (folder / "network.gpkg").unlink(missing_ok=True)
        notes.append(f"network.gpkg was not written, since {cause}.")
    return notes


def _write_geojson(
    path: Path,
    result: Result,
    points: list[list[float]],
    members: dict[str, Any],
    on_globe: bool = False,
) -> None:
    """A line for each edge, then a point for each terminal."""

    def feature(shape: str, coordinates: Any, properties: dict[str, Any]) -> dict[str, Any]:
        geometry = {"type": shape, "coordinates": coordinates}
        return {"type": "Feature", "geometry": geometry, "properties": properties}

    features, edges = [], edge_table(result)
    for edge in _records({name: edges[name] for name in _EDGE_PROPERTIES}):
        ends = [points[edge["from"]], points[edge["to"]]]
        if on_globe and abs(ends[0][0] - ends[1][0]) > 180:
            features.append(feature("MultiLineString", _cut_at_180(*ends), edge))
        else:
            features.append(feature("LineString", ends, edge))
    features += [
        feature("Point", points[row["index"]], row) for row in _records(_terminals(result))
    ]
    document = {"type": "FeatureCollection", "format": FORMAT, **members, "features": features}
    path.write_text(json.dumps(document) + "\n", encoding="ascii")


def _cut_at_180(tail: list[float], head: list[float]) -> list[list[list[float]]]:
    """An edge in two parts, as RFC 7946 asks, or a map would draw it round the world."""
    side = math.copysign(180, tail[0])
    span = head[0] + 2 * side - tail[0]
    latitude = tail[1] + ((side - tail[0]) / span if span else 0.5) * (head[1] - tail[1])
    return [[tail, [side, latitude]], [[-side, latitude], head]]


def _write_geopackage(path: Path, result: Result, crs: str) -> None:
    """The layers "edges" and "terminals", in the problem's own coordinates."""
    import shapely

    raw = geo_module("pyogrio.raw", "a GeoPackage")
    network, terminals = result.network, _terminals(result)
    layers = {
        "edges": (
            "LineString",
            shapely.linestrings(network.points[network.edges]),
            edge_table(result),
        ),
        "terminals": ("Point", shapely.points(network.points[terminals["index"]]), terminals),
    }
    for name, (kind, shapes, columns) in layers.items():
        with warnings.catch_warnings(action="ignore"):
            raw.write(
                str(path.resolve()),
                shapely.to_wkb(shapes),
                [_encodable(column) for column in columns.values()],
                list(columns),
                layer=name,
                driver="GPKG",
                geometry_type=kind,
                crs=reference.system(crs).to_wkt(),
                dataset_metadata={"format": str(FORMAT)},
                dataset_options={"VERSION": "1.2"},  # Older GIS programs warn of later ones.
            )


def _terminals(result: Result) -> dict[str, np.ndarray]:
    problem = point_problem(result)
    columns = {
        "index": np.arange(len(problem.points)),
        "type": np.where(problem.masses >= 0, "source", "sink").astype(object),
        "mass": np.abs(problem.masses),
    }
    return columns | ({"name": np.array(problem.names, dtype=object)} if problem.names else {})


def _records(columns: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _encodable(column: np.ndarray) -> np.ndarray:
    if column.dtype != object:
        return np.ascontiguousarray(column)
    return np.array([text.encode(errors="replace").decode() for text in column], dtype=object)
