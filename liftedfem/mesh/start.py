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
    edges = edges if segments is None else np.vstack([edges, segments])
    # Thin domains and close terminals keep a few flat cells rather than a crowd of tiny ones.
    shortest, most = min(shortest, size / 64), _MOST_NEW_POINTS * (size < np.inf)
    return delaunay(
        np.vstack([polygon, points]), edges, _SMALLEST_ANGLE, shortest, most, size, 1e-12
    )


def delaunay(
    points: Floats,
    segments: Ints,
    angle: float,
    shortest: float,
    most: int,
    size: float = np.inf,
    snap: float = 0.0,
) -> tuple[Floats, Ints]:
    """The constrained Delaunay triangulation of what the segments enclose, after refinement.

    Args:
        points: The first nodes.
        segments: Pairs of them.
        angle, size: Cells are split if they have a smaller angle, or a larger √(2·area).
        shortest: Shorter edges are not split.
        most: The most nodes that are added for either reason.
        snap: A point that is this near a segment lies on it.
    """
    order, crossings = cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.TRY_RESOLVE
    mesh = cdt.Triangulation(order, crossings, snap)
    mesh.insert_vertices(points)
    mesh.insert_edges(segments.astype(np.uint32))
    outside, criteria = mesh.collect_outer_triangles(), cdt.RefinementCriterion
    if size < np.inf:
        mesh.refine_triangles(most, criteria.LARGEST_AREA, size**2 / 2, outside, shortest)
    if most:
        mesh.refine_triangles(most, criteria.SMALLEST_ANGLE, angle, outside, shortest)
    mesh.finalize_triangulation(outside)
    nodes, cells = mesh.vertices_array(), mesh.triangles_array()["vertices"]
    return np.column_stack([nodes["x"], nodes["y"]]), cells.astype(np.int64)
