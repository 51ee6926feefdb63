"""Writing small input files with GDAL and openpyxl."""

import zipfile

import numpy as np
import openpyxl
import pyproj
import shapely
from pyogrio import raw

UTM, WGS84 = "EPSG:32632", "EPSG:4326"


def moved(points, source, target):
    change = pyproj.Transformer.from_crs(source, target, always_xy=True)
    return np.column_stack(change.transform(*np.transpose(points).tolist()))


def write(path, shapes, crs=UTM, layer=None, **fields):
    """A layer of shapely geometries or of points, which are given in the UTM zone."""
    shapes = shapely.points(shapes) if np.ndim(shapes) == 2 else np.array(shapes)
    shapes = shapely.transform(shapes, lambda points: moved(points, UTM, crs))
    columns = [np.array(c, object if isinstance(c[0], str) else None) for c in fields.values()]
    kind = kinds.pop() if len(kinds := {shape.geom_type for shape in shapes}) == 1 else "Unknown"
    options = {"crs": crs, "layer": layer, "geometry_type": kind}
    raw.write(str(path), shapely.to_wkb(shapes), columns, list(fields), **options)
    return path


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def zipped(path, files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return path
