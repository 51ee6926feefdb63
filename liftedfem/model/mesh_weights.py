"""A weight on a user's dolfinx mesh, in a form that needs neither DOLFINx nor MPI."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.model.cleaning import MAGNITUDE
from liftedfem.model.errors import InputError
from liftedfem.model.ground_cells import (
    border_sides,
    cell_corners,
    gathered,
    merged_regions,
    numbered,
)
from liftedfem.model.ground_polygons import checked_weight, place_name
from liftedfem.model.raster_grid import checked_grid
from liftedfem.verify.ground import WEIGHT_RANGE
from liftedfem.verify.ground.grid import MOST_PIXELS, Grid
from liftedfem.verify.ground.triangles import read_triangles
from liftedfem.verify.reading import Rejected

FEW_CELLS = 25_000
"""Up to so many cells, each is a region of its own."""
_MOST_SIDES = 30_000
"""More cells are merged into regions if at most so many sides lie between different weights."""
_ALIGNED = 1e-9
"""By this share of a square's side, the corners of its cells may lie beyond it."""


def weighted_cells(mesh: Any, weight: Any, alone: bool) -> tuple[list[dict[str, Any]], Grid | None]:
    """The weight's values at the centroids, as regions or else as a grid. Collective.

    The result does not depend on how the mesh is distributed.

    Args:
        mesh, weight: As `Problem` takes them.
        alone: Whether the problem has no regions and no streets, which a grid cannot have.
    """
    corners = cell_corners(mesh)
    values = gathered(mesh, _centroid_values(mesh, weight, len(corners)))
    points, cells = numbered(gathered(mesh, corners))
    order = np.lexsort(points[cells].reshape(-1, 6).T)
    cells, values = cells[order], values[order]
    for k in np.flatnonzero(~((values >= 1 / WEIGHT_RANGE) & (values <= WEIGHT_RANGE)))[:1]:
        checked_weight(values[k], f"the cell at {place_name(points[cells[k]].mean(axis=0))}")
    if len(cells) <= FEW_CELLS:
        entries = zip(points[cells[values != 1]], values[values != 1].tolist(), strict=True)
        return [{"polygon": polygon, "weight": value} for polygon, value in entries], None
    borders = border_sides(cells, values)
    if (sides := np.count_nonzero(borders.shared) // 2) <= _MOST_SIDES:
        return merged_regions(points, borders), None
    if not alone:
        raise InputError(
            f"the weight changes across {sides:,} sides of cells, and with regions or streets the "
            f"limit is {_MOST_SIDES:,}: use a coarser mesh, or write the regions into the weight"
        )
    grid = _squares(points[cells], values)
    return [], grid or checked_triangles({"points": points, "cells": cells, "values": values})


def checked_triangles(weight: Mapping[str, Any]) -> Grid:
    """The grid for a weight with the keys "points", "cells" and "values"."""
    try:
        return read_triangles(weight, MAGNITUDE)
    except Rejected as error:
        raise InputError(str(error)) from None


def _squares(corners: Floats, values: Floats) -> Grid | None:
    """A raster, if the cells fill rectangles of a regular grid with one weight in each."""
    low, high = corners.min(axis=1), corners.max(axis=1)
    origin, extent = low.min(axis=0), high.max(axis=0) - low.min(axis=0)
    counts = np.rint(extent / (high - low).max(axis=0))
    size = extent / counts
    if counts.prod() > MOST_PIXELS:
        return None
    places = (((low + high) / 2 - origin) // size).astype(np.int64)
    beyond = np.maximum(origin + places * size - low, high - (origin + (places + 1) * size))
    if (beyond > _ALIGNED * size + 4 * np.spacing(np.abs(corners).max())).any():
        return None
    # A square that the cells fill only in part is cut down by the domain.
    weights, (columns, rows) = np.full(counts[::-1].astype(np.int64), np.inf), places.T
    weights[rows, columns] = values
    if (weights[rows, columns] != values).any():
        return None
    return checked_grid((weights, origin, size))


def _centroid_values(mesh: Any, weight: Any, count: int) -> Floats:
    from mpi4py import MPI

    import ufl
    from dolfinx import fem

    from liftedfem.runtime.forms import jit_options

    if isinstance(weight, numbers.Real):
        return np.full(count, checked_weight(weight, "the domain"))
    if not isinstance(weight, ufl.core.expr.Expr) or weight.ufl_shape or weight.ufl_free_indices:
        raise InputError(
            f"weight must be a scalar dolfinx Function or UFL expression, not {weight!r:.60}"
        )
    if any(domain != mesh.ufl_domain() for domain in ufl.domain.extract_domains(weight)):
        raise InputError("weight must be defined on the mesh that is given as the domain")
    if ufl.algorithms.extract_arguments(weight):
        raise InputError("weight must not contain a test or trial function")
    with jit_options() as jit:
        centroid = np.full((1, 2), 1 / 3)
        expression = fem.Expression(weight, centroid, comm=MPI.COMM_SELF, jit_options=jit)
    return np.real(expression.eval(mesh, np.arange(count, dtype=np.int32))).reshape(count)
