"""The arguments of `Problem`, which may be data frames or in degrees, as rows in the plane."""

from collections.abc import Iterator, Mapping
from typing import Any

import shapely

from liftedfem.io import reference
from liftedfem.io.reading import headers
from liftedfem.io.reading.dataframes import by_label, frame_table, layer_table, mass_column
from liftedfem.io.reading.joining import Inputs
from liftedfem.io.reading.own_terms import OwnTerms, named_errors
from liftedfem.io.reading.placement import GROUND, TERMINALS, XY
from liftedfem.io.reading.planes import PLANE
from liftedfem.io.reading.rates import SiteUnits
from liftedfem.io.reading.sites import SIGNS, read_sites
from liftedfem.io.reading.table import Table
from liftedfem.io.reading.tagged import untagged
from liftedfem.model.cleaning import as_rows
from liftedfem.model.errors import InputError
from liftedfem.model.ground_polygons import without_holes


def plain_arguments(given: dict[str, Any]) -> tuple[dict[str, Any], list[str], OwnTerms]:
    """The arguments as plain rows in a plane, then notes, and the user's terms for errors.

    Data frames are read as the tables of files are. Plain rows in a plane are left as they are.
    """
    given = untagged(given)
    crs = given.get("crs")
    if crs is not None and not (isinstance(crs, str) and crs.strip()):
        raise InputError(f"crs must be a text such as 'EPSG:32632', not {crs!r:.40}")
    document = {key: _plain(key, value) for key, value in given.items()}
    inputs = Inputs(document | {"crs": None}, "the other arguments")
    for role, table in _terminal_tables(document).items():
        del inputs.document[role]
        places = [k for axis in headers.axis_columns(table.headings) or () for k in axis]
        weighed = None if role == "points" else mass_column(table, places)
        try:
            inputs.roles[None if role == "points" else role] = read_sites(table, weighed)
        except InputError as error:
            raise InputError(f"{role}, {error}") from None
    for role in ("domain", "obstacles", "regions"):
        if (polygons := _polygon_table(document.get(role), role)) is not None:
            from liftedfem.io.reading.outlines import read_outlines

            with named_errors(role):
                inputs.outlines.append(read_outlines(polygons, role))
            inputs.document[role], inputs.notes = None, inputs.notes + polygons.notes
    if document.get("streets") is not None:
        from liftedfem.io.reading.streets import given_streets

        inputs.ground += given_streets(document["streets"])
        inputs.document["streets"] = None if inputs.ground else document["streets"]
    if (raster := document.get("weight")) is not None:
        from liftedfem.io.reading.rasters import RasterFile

        inputs.ground.append(RasterFile(raster))

    files = [sites.coordinates for sites in inputs.roles.values()]
    files += [part.coordinates for part in inputs.ground]
    files += [outlines.coordinates for outlines in inputs.outlines]
    in_degrees = any(file.unit and file.unit.angle for file in files)
    if in_degrees and not (crs or any(file.crs for file in files)):
        crs = reference.WGS84  # The plain arguments are in the frames' coordinates.
    stated = any(file.unit or file.crs or file.zone for file in files)
    stated = stated or bool(crs and reference.is_geographic(crs))
    inputs.terms.units = SiteUnits(crs=crs)
    # An array lies in the plane of the plain rows, but a file has yet to be put in its place.
    is_array = isinstance(raster, tuple | Mapping)
    if not stated and all(file.raster and is_array for file in files):
        return document, [], inputs.terms
    found = inputs.joined(crs if stated else PLANE, steiner="points" in given)
    inputs.terms.units = inputs.terms.units._replace(crs=found.get("crs", crs))
    own = {} if given.get("names") is None else {"names": given["names"]}
    if (more := given.get("attributes")) is not None:
        own["attributes"] = {**found["attributes"], **more} if isinstance(more, Mapping) else more
    return document | {"crs": crs} | found | own, inputs.notes, inputs.terms


def _plain(key: str, value: Any) -> Any:
    """An argument that can be read twice, with its lines and lists of polygons read by label."""
    if isinstance(value, Iterator) and key in (*TERMINALS, *GROUND):
        value = list(value)
    if key.startswith("line_"):
        return by_label(value, key, TERMINALS[key])
    if key == "obstacles" and isinstance(value, list | tuple):
        return [piece for polygon in value for piece in _pieces(polygon, "an obstacle")]
    if key == "regions" and isinstance(value, list | tuple):
        return [entry for region in value for entry in _entries(region)]
    return value


def _entries(region: Any) -> list[Any]:
    """A region as entries with simple polygons. A malformed one is left for the model to name."""
    if not isinstance(region, Mapping) or "polygon" not in region:
        return [region]
    return [{**region, "polygon": piece} for piece in _pieces(region["polygon"], "a region")]


def _pieces(polygon: Any, what: str) -> list[Any]:
    """A polygon read by label, or the simple pieces of a shapely one, which may have holes."""
    if isinstance(polygon, shapely.Polygon | shapely.MultiPolygon) and polygon.is_valid:
        return without_holes(polygon)
    return [by_label(polygon, what, XY)]


def _polygon_table(given: Any, role: str) -> Table | None:
    """A GeoDataFrame of polygons, or a data frame of their corners, as a table."""
    if isinstance(given, Mapping) and role == "regions":  # A lone entry, which the model names.
        return None
    return layer_table(given, role) or frame_table(given, role, XY)


def _terminal_tables(document: dict[str, Any]) -> dict[str, Table]:
    """The terminals as tables, if any are a data frame or if a lone source has no mass."""
    keys = [key for key in ("sources", "sinks", "points") if key in document]
    tables = {key: frame_table(document[key], key, TERMINALS[key]) for key in keys}
    if "sources" in keys and not tables["sources"] and _is_point(document["sources"]):
        tables["sources"] = _table_of_rows(document["sources"], "sources", XY)
    if not any(tables.values()):
        return {}
    tables = {k: tables[k] or _table_of_rows(document[k], k, TERMINALS[k]) for k in keys}
    document |= {key: () for key, table in tables.items() if table and not table.rows}
    # The argument says which rows are sources, whatever a column "type" may say.
    return {
        key: _without_roles(table.with_ids())
        for key, table in tables.items()
        if table and table.rows
    }


def _is_point(rows: Any) -> bool:
    try:
        return len(as_rows(rows, "", XY)) == 1
    except InputError:
        return False


def _table_of_rows(rows: Any, what: str, columns: tuple[str, ...]) -> Table | None:
    return frame_table(dict(zip(columns, as_rows(rows, what, columns).T, strict=True)), what, XY)


def _without_roles(table: Table) -> Table:
    types = [k for k, item in enumerate(table.headings) if item.name == "type"]
    return table.without(
        k for k in types if any(c.text.casefold() in SIGNS for c in table.cells(k))
    )
