"""Whether a reference system's coordinates are angles, whose differences are no lengths."""

import re

import numpy as np

from .reading import Array

_DEFINITION = re.compile(r"[={]|C(S|RS)\s*[\[(]", re.I)
_DEFINED_BY_ANGLES = re.compile(
    r"proj\s*=\s*(longlat|latlong|lonlat|latlon)|GEOG(CS|CRS|RAPHICCRS)|GEOD(ETIC)?CRS", re.I
)
_DEFINED_BY_LENGTHS = re.compile(
    r'^(?!\+).*(PROJ(CS|CRS|ECTEDCRS)\s*[\[(]|"ProjectedCRS")', re.I | re.S
)
_NAMED_LIKE_ANGLES = re.compile(r"EPSG\W+([\d.]+\W+)?4\d{3}$|CRS:?(84|83|27)|^WGS ?84$", re.I)
_INIT = re.compile(r"\+?init=(\w+:\d+)")
_LONGEST_NAME = 200
_LARGEST_ANGLE = 400


def has_angles(crs: str, points: Array) -> bool:
    """Whether the system is geographic. Without pyproj, only the usual codes are known to be.

    A definition is judged by its text, since it may name files, which PROJ would open.
    """
    crs = init[1] if (init := _INIT.search(crs)) else crs.strip()
    if _DEFINITION.search(crs):
        return bool(_DEFINED_BY_ANGLES.search(crs)) and not _DEFINED_BY_LENGTHS.search(crs)
    if len(crs) <= _LONGEST_NAME:
        try:
            from pyproj import CRS

            return bool(CRS.from_user_input(crs).is_geographic)
        except (ImportError, RuntimeError):  # pyproj's errors are of the second kind.
            pass
    # Some projections have codes among those of the geographic systems, but far larger numbers.
    return bool(_NAMED_LIKE_ANGLES.search(crs) and (np.abs(points) <= _LARGEST_ANGLE).all())
