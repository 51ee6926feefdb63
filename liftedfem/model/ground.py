"""Where a network may run, and what each unit of its length counts there."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.errors import InputError
from liftedfem.model.ground_cells import is_mesh, mesh_rings
from liftedfem.model.ground_polygons import checked_obstacles, checked_outline, place_name
from liftedfem.model.hull import boundary_tolerance, locate
from liftedfem.verify.ground.borders import Borders
from liftedfem.verify.ground.boxes import TooIntricate

_MARGIN = 0.1
"""How far the triangulation reaches beyond all polygons and terminals, relative to their extent."""


class Ground:
    """A domain with obstacles and weighted regions, in the user's units and the same on all ranks.

    A place has the least weight of the areas that touch it, and forbidden areas have an infinite
    one. So a network may run along an obstacle, but not between two that touch along a side.

    Args:
        terminals: Rows (x, y).
        domain: A polygon, a dolfinx mesh or None. With a mesh the call is collective.
        obstacles, regions: As `ground_polygons` returns them.

    Attributes:
        outline: The domain's corners counter-clockwise, or None.
        convex: Whether the outline, if there is one, is convex.
        obstacles: The given ones, then the holes of the domain's mesh.

    Raises:
        InputError: If the domain is not valid, or a terminal lies on forbidden ground.
    """

    def __init__(
        self, terminals: Floats, domain: Any, obstacles: list[Floats], regions: list[dict[str, Any]]
    ) -> None:
        self.terminals, self.regions = terminals, regions
        self.outline: Floats | None = None
        self.convex = True
        holes: list[Floats] = []
        if is_mesh(domain):
            domain, holes = mesh_rings(domain)
        if domain is not None:
            self.outline, self.convex = checked_outline(domain)
        self.obstacles, self._holes = obstacles + checked_obstacles(holes), len(holes)
        self._check_terminals()

    @property
    def plain(self) -> bool:
        """Whether straight edges at their plain length serve: all is convex, and of weight 1."""
        # A terminal that has strayed outside the domain puts a bend into its outline.
        return self.convex and self._held and not self.obstacles and not self.regions

    @property
    def polygons(self) -> list[tuple[Floats, float]]:
        """The regions and obstacles with their weights. A later one wins over an earlier one."""
        regions = [(region["polygon"], region["weight"]) for region in self.regions]
        return regions + [(ring, np.inf) for ring in self.obstacles]

    @cached_property
    def borders(self) -> Borders:
        """The segments along which the weight changes, with the weights on both sides."""
        try:
            return Borders(self.outline, self.polygons, self.terminals)
        except TooIntricate as error:
            raise InputError(f"the ground is too intricate: {error}") from None

    @property
    def rounding(self) -> float:
        """A bend or a mesh node that is this near a border lies on it."""
        return self.borders.rounding

    @property
    def least_weight(self) -> float:
        """The least weight anywhere."""
        return 1.0 if self.plain else self.borders.least

    def weight_at(self, points: ArrayLike) -> Floats:
        """The weight at each point, which is infinite on forbidden ground."""
        return self.borders.weight_at(np.asarray(points, float).reshape(-1, 2))

    def lengths(self, starts: ArrayLike, ends: ArrayLike) -> Floats:
        """The weighted length of each segment, which is infinite if it enters forbidden ground.

        On plain ground this is the plain length, whatever the domain.
        """
        tails, heads = (np.asarray(x, float).reshape(-1, 2) for x in (starts, ends))
        if self.plain:
            return np.linalg.norm(heads - tails, axis=1)
        return self.borders.lengths(tails, heads)

    @cached_property
    def triangulation(self) -> tuple[Floats, Ints, Floats]:
        """A constrained Delaunay triangulation of a box round everything.

        Returns:
            The nodes, which are `borders.points` and then the box's corners; the cells,
            counter-clockwise; and each cell's weight, which is infinite where it is forbidden.
        """
        points = self.borders.points
        margin = _MARGIN * np.ptp(points, axis=0).max()
        (left, bottom), (right, top) = points.min(axis=0) - margin, points.max(axis=0) + margin
        points = np.vstack([points, [[left, bottom], [right, bottom], [right, top], [left, top]]])
        ring = len(points) - 4 + np.array([[0, 1], [1, 2], [2, 3], [3, 0]])
        cells = constrained_delaunay(points, np.vstack([self.borders.segments, ring]))
        corners = points[cells]
        centroids = corners[:, 0] + (corners - corners[:, :1]).mean(axis=1)
        return points, cells, self.borders.area_weights(centroids)

    @cached_property
    def parts(self) -> Ints:
        """For each terminal the connected piece of free ground that it lies on, numbered from 0."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        if not self.obstacles or not len(self.terminals):
            return np.zeros(len(self.terminals), np.int64)
        points, cells, weights = self.triangulation
        free = cells[np.isfinite(weights)]
        links = np.ones(2 * len(free)), (free[:, :2].ravel(), free[:, 1:].ravel())
        labels = connected_components(coo_array(links, (len(points),) * 2), directed=False)[1]
        return np.unique(labels[: len(self.terminals)], return_inverse=True)[1]

    def numbers(self) -> list[Floats]:
        """Arrays that tell this ground from any other. Weights count to single precision."""
        rings = [ring for ring, _ in self.polygons]
        return [
            np.zeros((0, 2)) if self.outline is None else self.outline,
            np.vstack([np.zeros((0, 2)), *rings]),
            np.array([len(ring) for ring in rings], float),
            np.array([weight for _, weight in self.polygons], np.float32),
        ]

    def with_terminals(self, terminals: Floats) -> "Ground":
        """The same polygons round other terminals."""
        other = copy.copy(self)
        for name in ("borders", "triangulation", "parts"):
            vars(other).pop(name, None)
        other.terminals = terminals
        other._check_terminals()
        return other

    def _check_terminals(self) -> None:
        self._held = True
        if self.plain and self.outline is not None and len(self.terminals):
            depths = locate(self.outline, self.terminals)[1]
            self._held = bool(depths.min() >= -boundary_tolerance(self.outline))
        if not self.plain:
            for point in self.terminals[np.isinf(self.weight_at(self.terminals))][:1]:
                raise InputError(f"the terminal at {place_name(point)} lies {self._barrier(point)}")

    def _barrier(self, point: Floats) -> str:
        """Words for what forbids a point, such as "inside obstacle 2"."""
        import shapely

        place = shapely.Point(point)
        if self.outline is not None and (gap := shapely.Polygon(self.outline).distance(place)):
            return f"outside the domain, by {gap:.3g}"
        if not self.obstacles:
            return "outside the domain"
        shapes = [shapely.Polygon(ring) for ring in self.obstacles]
        k = int(np.argmin(shapely.distance(shapes, place)))
        if k >= len(shapes) - self._holes:
            return "outside the domain, in a hole of its mesh"
        if (depth := shapes[k].exterior.distance(place)) <= self.rounding:
            return f"where obstacle {k + 1} touches other forbidden ground"
        return f"inside obstacle {k + 1}, by {depth:.3g}"


def constrained_delaunay(points: Floats, segments: Ints) -> Ints:
    """The cells inside the outermost ring of segments, which must not cross. No node is added."""
    import pythoncdt as cdt

    mesh = cdt.Triangulation(
        cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.NOT_ALLOWED, 0.0
    )
    mesh.insert_vertices(np.ascontiguousarray(points))
    mesh.insert_edges(np.ascontiguousarray(segments, np.uint32))
    mesh.erase_outer_triangles()
    return mesh.triangles_array()["vertices"].astype(np.int64)
