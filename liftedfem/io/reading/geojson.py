"""GeoJSON as a table with a geometry in each row.

GDAL is not asked, since it reads only UTF-8 and would follow a link to a reference system.
"""

import json
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import shapely
from shapely.geometry import shape

from liftedfem.io import reference
from liftedfem.io.reading.shapes import check_features, in_one_system, layer
from liftedfem.io.reading.table import Table
from liftedfem.model.errors import InputError


def geojson_layer(document: dict[str, Any]) -> Table:
    """The features of a parsed document, which may also be one feature or bare geometries."""
    features = document.get(
        "features", [document if "geometry" in document else {"geometry": document}]
    )
    if isinstance(document.get("geometries"), list):
        features = [{"geometry": geometry} for geometry in document["geometries"]]
    if not isinstance(features, list):
        raise InputError("'features' must be a list")
    check_features(len(features))
    shapes, attributes, members = np.empty(len(features), dtype=object), [], []
    for k, feature in enumerate(features):
        try:
            geometry = feature["geometry"] or {}
            with warnings.catch_warnings(action="ignore"):  # A NaN is refused later, by name.
                shapes[k] = _shape(geometry) if geometry else None
            own = dict(feature.get("properties") or feature.get("attributes") or {})
            if "id" in feature and "id" not in map(str.casefold, own):
                own["id"] = feature["id"]
            attributes.append(own)
            members.append(geometry.get("crs") or feature.get("crs") or document.get("crs"))
        except Exception as error:  # shapely passes on whatever a malformed geometry causes.
            raise InputError(f"feature {k + 1} is not valid GeoJSON: {error!r:.100}") from None
    names = [*map(_system_name, members)]
    systems = {name: reference.stated(name) for name in set(names)}
    table = replace(layer(shapes, *_columns(attributes)), geojson=True)
    return in_one_system(table, [systems[name] for name in names])


def _shape(geometry: dict[str, Any]) -> shapely.Geometry:
    if "geometries" in geometry:
        return shapely.GeometryCollection([*map(_shape, geometry["geometries"])])
    kind, coordinates = str(geometry["type"]).lower(), geometry["coordinates"]
    return shape({"type": kind, "coordinates": _cut(coordinates, kind)})


def _cut(coordinates: Any, kind: str) -> Any:
    """Positions without what follows x and y, but for the height of a point."""
    if not isinstance(coordinates, list) or not coordinates:
        return coordinates
    if not isinstance(coordinates[0], list):
        return coordinates[: 3 if "point" in kind and None not in coordinates[2:3] else 2]
    items = [_cut(item, kind) for item in coordinates]
    if "polygon" in kind and items[0] and not isinstance(items[0][0], list):
        items += items[:1] * (4 - len(items))  # shapely makes no shorter ring, even to refuse it.
    return items


def _system_name(crs: Any) -> str | None:
    if isinstance(crs, dict) and isinstance(stated := crs.get("properties"), dict):
        crs = f"EPSG:{stated['code']}" if "code" in stated else stated.get("name", crs)
    if not isinstance(crs, str | None):
        raise InputError("'crs' does not name a reference system: remove it, and pass --crs")
    return crs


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
