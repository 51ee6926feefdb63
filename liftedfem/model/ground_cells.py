"""A user's dolfinx mesh, and sets of its cells, as polygons that need neither DOLFINx nor MPI.

The functions that take a mesh are collective on its ranks, and their results do not depend on how
it is distributed.
"""

from typing import Any, NamedTuple

import numpy as np
import shapely

from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.model.errors import InputError
from liftedfem.model.ground_polygons import place_name
from liftedfem.model.hull import cross
from liftedfem.model.street_plan import first_match
from liftedfem.verify.ground.triangles import MOST_TRIANGLES


class Sides(NamedTuple):
    """Sides of cells, each with its cell on the left.

    Attributes:
        ends: Pairs of nodes.
        values: That of each one's cell.
        shared: Whether there is a cell on the right too.
    """

    ends: Ints
    values: Floats
    shared: Bools


def is_mesh(domain: Any) -> bool:
    """Whether a domain is a dolfinx mesh."""
    return hasattr(domain, "topology")


def mesh_of(weight: Any) -> Any:
    """The mesh of a dolfinx Function, or None."""
    return getattr(getattr(weight, "function_space", None), "mesh", None)


def mesh_rings(mesh: Any) -> tuple[Floats, list[Floats]]:
    """The corners of a connected mesh's outline, and those of each of its holes."""
    corners = gathered(mesh, cell_corners(mesh))
    pieces = united(corners)
    if len(pieces) > 1:
        at = [place_name(shapely.get_coordinates(x.representative_point())[0]) for x in pieces[:2]]
        raise InputError(
            f"the domain's mesh is not connected: no chain of cells leads from {at[0]} to {at[1]}"
        )
    area = np.abs(cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])).sum() / 2
    if not len(pieces) or not pieces[0].is_valid or abs(pieces[0].area - area) > 1e-6 * area:
        raise InputError("the domain's mesh has cells that overlap or do not share whole sides")
    outline, *holes = (shapely.get_coordinates(ring)[:-1] for ring in shapely.get_rings(pieces[0]))
    return outline, holes


def cell_corners(mesh: Any) -> Floats:
    """The corners of this rank's cells."""
    nodes = mesh.geometry.dofmaps[0][:, :3]
    if mesh.topology.cell_name() != "triangle":
        raise InputError("the domain's mesh must consist of straight triangles in the plane")
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("the domain's mesh must have float64 coordinates")
    cells = mesh.topology.index_map(2)
    if not 0 < cells.size_global <= MOST_TRIANGLES:
        raise InputError(
            f"the domain's mesh may have 1 to {MOST_TRIANGLES:,} cells, and this has "
            f"{cells.size_global:,}"
        )
    return mesh.geometry.x[nodes[: cells.size_local], :2] + 0.0


def gathered(mesh: Any, share: Floats) -> Floats:
    """The rows of all ranks."""
    return np.concatenate(mesh.comm.allgather(share))


def numbered(corners: Floats) -> tuple[Floats, Ints]:
    """The distinct corners of triangles (C, 3, 2), sorted, and the cells counter-clockwise."""
    places, cells = np.unique(corners @ [1, 1j], return_inverse=True)
    points, cells = places.view(float).reshape(-1, 2), np.sort(cells.reshape(-1, 3), axis=1)
    a, b, c = points[cells.T]
    return points, np.where(cross(b - a, c - a)[:, None] < 0, cells[:, ::-1], cells)


def border_sides(cells: Ints, values: Floats) -> Sides:
    """The sides of counter-clockwise cells that have another value beyond them, or no cell."""
    ends = np.stack([cells, np.roll(cells, -1, axis=1)], axis=2).reshape(-1, 2)
    keys = ends.min(axis=1) * (cells.max() + 1) + ends.max(axis=1)
    order = np.argsort(keys)
    twins = np.flatnonzero(np.diff(keys[order]) == 0)
    first, second = order[twins], order[twins + 1]
    own, beyond = values.repeat(3), np.full(len(ends), np.nan)
    beyond[first], beyond[second] = own[second], own[first]
    border = own != beyond
    return Sides(ends[border], own[border], ~np.isnan(beyond[border]))


def united(corners: Floats) -> np.ndarray:
    """The connected parts of a set of triangles (C, 3, 2), as shapely polygons."""
    points, cells = numbered(corners)
    return _areas(points, border_sides(cells, np.ones(len(cells))))[0]


def merged_regions(points: Floats, sides: Sides) -> list[dict[str, Any]]:
    """A region for each area within these sides. Each comes after those that enclose it."""
    areas, values = _areas(points, sides)
    filled = shapely.polygons(shapely.get_exterior_ring(areas))
    inner = shapely.point_on_surface(areas)
    needed = values != 1
    needed[shapely.STRtree(filled[needed]).query(inner, "within")[0]] = True
    order = np.lexsort((values, -shapely.area(filled)))
    return [
        {"polygon": shapely.get_coordinates(filled[k])[:-1], "weight": float(values[k])}
        for k in order[needed[order]]
    ]


def _areas(points: Floats, sides: Sides) -> tuple[np.ndarray, Floats]:
    """The connected areas of one value, as shapely polygons in a normal form, and their values."""
    lines = shapely.linestrings(points[np.unique(np.sort(sides.ends, axis=1), axis=0)])
    faces = shapely.get_parts(shapely.normalize(shapely.polygonize(lines)))
    side = first_match(points[sides.ends].reshape(-1, 4), _first_sides(faces))
    areas, values = shapely.normalize(shapely.simplify(faces[side >= 0], 0)), sides.values[side]
    ordered = shapely.get_parts(shapely.normalize(shapely.GeometryCollection(list(areas))))
    return ordered, values[side >= 0][first_match(_first_sides(areas), _first_sides(ordered))]


def _first_sides(polygons: np.ndarray) -> Floats:
    """Rows (x0, y0, x1, y1) with a polygon on their left. A normal outline runs clockwise."""
    rings = shapely.get_exterior_ring(polygons)
    return np.hstack([shapely.get_coordinates(shapely.get_point(rings, k)) for k in (1, 0)])
