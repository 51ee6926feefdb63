"""The arguments of `Problem` that name physical groups of a Gmsh mesh, as rows and polygons."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import shapely

from liftedfem.model.arrays import Floats
from liftedfem.model.cleaning import refuse_density
from liftedfem.model.errors import InputError, checked_number
from liftedfem.model.mesh_data import Groups, is_mesh_data, mesh_in

_COLLINEAR = 1e-12
"""A curve is straight where it strays less than this share of its largest coordinate."""


def untagged(given: dict[str, Any]) -> dict[str, Any]:
    """The same arguments without names of groups, and with their mesh as the domain. Collective.

    Sources and sinks may be dicts from groups to their masses. A group's points share its mass
    equally, and a curve becomes line measures. A group alone stands for its points, without masses.

    Raises:
        InputError: If a group does not exist or fit, or if the terminals are given as a density.
    """
    for role in ("sources", "sinks", "line_sources", "line_sinks", "points"):
        refuse_density(given.get(role), role)
    data = given.get("domain")
    found = given | {"domain": mesh_in(data)}
    if not is_mesh_data(data):
        return found
    for role in ("sources", "sinks", "points"):
        if _is_group(key := given.get(role)):
            groups = Groups(data, role)
            found[role] = groups.vertices(*groups.find(key, (0,)))[:, 0]
            if role == "sinks" or (role == "sources" and len(found[role]) > 1):
                raise InputError(f"{role} need a mass, as in {{{key!r}: 1.0}}")
    for role in ("sources", "sinks"):
        lined = f"line_{role}"
        if _is_masses(given.get(lined)):
            found[lined] = _measures(Groups(data, lined), given[lined], (1,))[1]
        if _is_masses(given.get(role)):
            found[role], lines = _measures(Groups(data, role), given[role], (0, 1, 2))
            if len(lines):
                if np.size(found[lined]):
                    raise InputError(f"{role} names a curve, so {lined} must not be given too")
                found[lined] = lines
    obstacles = [given["obstacles"]] if _is_group(given["obstacles"]) else given["obstacles"]
    if isinstance(obstacles, list | tuple):
        groups = Groups(data, "obstacles")
        found["obstacles"] = [
            ring for x in obstacles for ring in (groups.outlines(x) if _is_group(x) else [x])
        ]
    return found


def _is_group(key: Any) -> bool:
    """Whether this is a name, a tag or a `PhysicalGroup`. A plain pair would be a point."""
    return isinstance(key, str | numbers.Integral) or hasattr(key, "tag")


def _is_masses(given: Any) -> bool:
    """Whether this is a dict from groups to masses, and not one of columns."""
    if not isinstance(given, Mapping) or {"x", "y"} <= given.keys() or "x0" in given:
        return False
    return all(np.isscalar(mass) or mass is None for mass in given.values())


def _measures(
    groups: Groups, masses: Mapping[Any, Any], dimensions: tuple[int, ...]
) -> tuple[Floats, Floats]:
    """Rows (x, y, mass) for the groups of points, and (x0, y0, x1, y1, mass) for the curves."""
    points, lines = [np.zeros((0, 3))], [np.zeros((0, 5))]
    for key, given in masses.items():
        dim, tag = groups.find(key, dimensions)
        if dim == 2:
            raise InputError(
                f"{key!r} is a surface, and mass that is spread over one has to become points "
                f"first: pass lf.quantise({{{key!r}: mass per area}}, count, mesh_data)"
            )
        mass = checked_number(given, f"the mass of {key!r}", 0)
        corners = groups.vertices(dim, tag)
        if dim == 0:
            points.append(np.insert(corners[:, 0], 2, mass / len(corners), axis=1))
        else:
            ends = _straight_runs(corners)
            lengths = np.hypot(*(ends[:, 2:] - ends[:, :2]).T)
            lines.append(np.column_stack([ends, mass * lengths / lengths.sum()]))
    return np.vstack(points), np.vstack(lines)


def _straight_runs(facets: Floats) -> Floats:
    """Rows (x0, y0, x1, y1), in which facets that continue each other are one segment."""
    curves = shapely.line_merge(shapely.multilinestrings(facets))
    curves = shapely.simplify(curves, _COLLINEAR * np.abs(facets).max())
    points, curve = shapely.get_coordinates(shapely.get_parts(curves), return_index=True)
    return np.hstack([points[:-1], points[1:]])[np.diff(curve) == 0]
