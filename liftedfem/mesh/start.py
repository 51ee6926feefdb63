"""The start mesh: a constrained Delaunay triangulation with well-shaped cells."""

import numpy as np
import pythoncdt as cdt

from liftedfem.model.arrays import Floats, Ints

_SMALLEST_ANGLE = np.radians(28)
_MOST_NEW_POINTS = 20_000


def triangulate(
    polygon: Floats,
    points: Floats,
    size: float,
    segments: Ints | None = None,
    shortest: float = np.inf,
) -> tuple[Floats, Ints]:
    """Mesh a convex polygon.

    Args:
        polygon: Its corners in order, with any other points that must lie on the boundary.
        points: Further nodes, strictly inside.
        size: The largest √(2·area) of a cell. With infinity, no nodes are added for size or shape.
        segments: Pairs of indices into ``polygon`` followed by ``points``, which become unions
            of mesh edges. They may cross.
        shortest: Cells are well-shaped down to edges of this length, or of 1/64 of ``size``.

    Returns:
        The nodes, which start with ``polygon`` and ``points``, and the cells.
    """
    ring = np.arange(len(polygon))
    edges = np.column_stack([ring, np.roll(ring, -1)])
    mesh = cdt.Triangulation(
        cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.TRY_RESOLVE, 1e-12
    )
    mesh.insert_vertices(np.vstack([polygon, points]))
    mesh.insert_edges(edges.astype(np.uint32))
    if segments is not None and len(segments):
        mesh.insert_edges(segments.astype(np.uint32))
    outside = mesh.collect_outer_triangles()
    # Thin domains and close terminals keep a few flat cells rather than a crowd of tiny ones.
    shortest = min(shortest, size / 64)
    demands = [
        (cdt.RefinementCriterion.LARGEST_AREA, size**2 / 2),
        (cdt.RefinementCriterion.SMALLEST_ANGLE, _SMALLEST_ANGLE),
    ]
    for criterion, threshold in demands if size < np.inf else []:
        mesh.refine_triangles(_MOST_NEW_POINTS, criterion, threshold, outside, shortest)
    mesh.finalize_triangulation(outside)
    nodes = mesh.vertices_array()
    return (
        np.column_stack([nodes["x"], nodes["y"]]),
        mesh.triangles_array()["vertices"].astype(np.int64),
    )
