"""Where a network may run, and what each unit of its length counts there."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import ArrayLike

from liftedfem.model.arrays import Floats, Ints, components
from liftedfem.model.errors import InputError
from liftedfem.model.ground_cells import is_mesh, mesh_rings
from liftedfem.model.ground_polygons import checked_obstacles, checked_outline, place_name
from liftedfem.model.hull import boundary_tolerance, locate
from liftedfem.model.street_plan import Plan
from liftedfem.verify.ground.borders import Borders
from liftedfem.verify.ground.boxes import TooIntricate
from liftedfem.verify.ground.grid import Grid

_MARGIN = 0.1
"""How far the triangulation reaches beyond all polygons and terminals, relative to their extent."""


class Shapes(NamedTuple):
    """The polygons of a ground.

    Attributes:
        outline: The domain's corners counter-clockwise, or None.
        convex: Whether the outline, if there is one, is convex.
        obstacles: The given ones, then the holes of the domain's mesh.
        regions: As `checked_regions` returns them.
        holes: How many of the obstacles are such holes.
        meshed: Whether the domain was given as a mesh.
    """

    outline: Floats | None
    convex: bool
    obstacles: list[Floats]
    regions: list[dict[str, Any]]
    holes: int
    meshed: bool


def shapes_of(domain: Any, obstacles: list[Floats], regions: list[dict[str, Any]]) -> Shapes:
    """The polygons on a domain, which may be None or a dolfinx mesh. Collective with a mesh."""
    meshed = is_mesh(domain)
    corners, holes = mesh_rings(domain) if meshed else (domain, [])
    outline, convex = (None, True) if corners is None else checked_outline(corners)
    obstacles = obstacles + checked_obstacles(holes)
    return Shapes(outline, convex, obstacles, regions, len(holes), meshed)


class Ground:
    """A domain with obstacles and weighted regions, in the user's units and the same on all ranks.

    The other kinds of ground are subclasses: `Plane`, where the polygons make no difference,
    `Streets`, where the network must follow a graph as well, and `Raster`, with weighted pixels.

    A place has the least weight of the areas that touch it, and forbidden areas have an infinite
    one. So a network may run along an obstacle, but not between two that touch along a side.

    Args:
        terminals: Rows (x, y).
        shapes: The polygons.

    Attributes:
        outline, convex, obstacles, regions: As in `Shapes`.
        format: The first format of stored files that can state this kind of ground.
        pipes_per_edge: How many pipes of a catalogue may lie side by side.
        usual_gap: The gap that a solve proves unless it is asked for another.
        takes_lines: Whether line measures may lie on it.
        barrier_hint: What ends the message about a terminal that is cut off.
        notes: Sentences that say what was changed to fit the terminals.

    Raises:
        InputError: If a terminal lies on forbidden ground.
    """

    format = 2
    pipes_per_edge = math.inf
    usual_gap = 0.01
    takes_lines = False
    barrier_hint = ""
    plan: Plan | None = None
    """The graph that a network must follow, if there is one."""
    grid: Grid | None = None
    """The pixels that have the weights, if there are any."""

    def __init__(self, terminals: Floats, shapes: Shapes) -> None:
        self.terminals, self.shapes = terminals, shapes
        self.outline, self.convex, self.obstacles, self.regions = shapes[:4]
        self.notes: list[str] = []
        for point in terminals[np.isinf(self.weight_at(terminals))][:1]:
            raise InputError(f"the terminal at {place_name(point)} lies {self._barrier(point)}")

    @property
    def surface(self) -> "Ground":
        """The polygons as a ground of their own, without any streets."""
        return self

    @property
    def street_lines(self) -> Floats:
        """The segments (S, 2, 2) of the streets, without the service lines."""
        return np.zeros((0, 2, 2))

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
        return self.borders.least

    @property
    def corners(self) -> Floats:
        """The places worth visiting: the terminals, then those where a route may have to bend."""
        return self.borders.points

    @property
    def detail(self) -> int:
        """How many corners or pixels describe it, which tells how long work on it takes."""
        return len(self.corners)

    def weight_at(self, points: ArrayLike) -> Floats:
        """The weight at each point, which is infinite on forbidden ground."""
        return self.borders.weight_at(np.asarray(points, float).reshape(-1, 2))

    def lengths(self, starts: ArrayLike, ends: ArrayLike) -> Floats:
        """The weighted length of each segment, which is infinite if it enters forbidden ground."""
        return self.borders.lengths(*(np.asarray(x, float).reshape(-1, 2) for x in (starts, ends)))

    def survey(self, starts: Floats, ends: Floats, streets: Ints | None = None) -> dict[str, Any]:
        """What a `Network` with these edges has to know of the ground, by the names of its fields.

        Args:
            starts, ends: The edges.
            streets: The street that each is said to follow, where there are streets.
        """
        return {"weights": mean_weights(self.lengths, starts, ends) if len(starts) else None}

    @cached_property
    def triangulation(self) -> tuple[Floats, Ints, Floats]:
        """`triangulated`, with the terminals among the nodes."""
        return self.triangulated(with_terminals=True)

    def triangulated(self, *, with_terminals: bool) -> tuple[Floats, Ints, Floats]:
        """A constrained Delaunay triangulation of a box round everything.

        Returns:
            The nodes, which are `borders.points` or only the borders' ends, and then the box's
            corners; the cells, counter-clockwise; and each cell's weight, infinite if forbidden.
        """
        points, segments = self.borders.points, self.borders.segments
        margin = _MARGIN * np.ptp(points, axis=0).max()
        (left, bottom), (right, top) = points.min(axis=0) - margin, points.max(axis=0) + margin
        if not with_terminals:
            used = np.unique(segments)
            points, segments = points[used], np.searchsorted(used, segments)
        points = np.vstack([points, [[left, bottom], [right, bottom], [right, top], [left, top]]])
        ring = len(points) - 4 + np.array([[0, 1], [1, 2], [2, 3], [3, 0]])
        cells = constrained_delaunay(points, np.vstack([segments, ring]))
        corners = points[cells]
        centroids = corners[:, 0] + (corners - corners[:, :1]).mean(axis=1)
        return points, cells, self.borders.area_weights(centroids)

    @cached_property
    def parts(self) -> Ints:
        """For each terminal the connected piece of free ground that it lies on, numbered from 0."""
        if not self.obstacles or not len(self.terminals):
            return np.zeros(len(self.terminals), np.int64)
        points, cells, weights = self.triangulation
        labels = components(len(points), cells[np.isfinite(weights)])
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

    def statement(self) -> dict[str, Any]:
        """The keys of a problem's document that state this ground.

        A mesh is stated as polygons: its outline, its holes as obstacles, its cells as regions.
        """
        keys = {"domain": self.outline, "obstacles": self.obstacles, "regions": self.regions}
        return {key: value for key, value in keys.items() if value is not None and len(value)}

    def _barrier(self, point: Floats) -> str:
        """Words for what forbids a point, such as "inside obstacle 2"."""
        place = shapely.Point(point)
        if self.outline is not None and (gap := shapely.Polygon(self.outline).distance(place)):
            return f"outside the domain, by {gap:.3g}"
        if not self.obstacles:
            return "outside the domain"
        shapes = [shapely.Polygon(ring) for ring in self.obstacles]
        k = int(np.argmin(shapely.distance(shapes, place)))
        if k >= len(shapes) - self.shapes.holes:
            return "outside the domain, in a hole of its mesh"
        if (depth := shapes[k].exterior.distance(place)) <= self.rounding:
            return f"where obstacle {k + 1} touches other forbidden ground"
        return f"inside obstacle {k + 1}, by {depth:.3g}"


class Plane(Ground):
    """Ground of weight 1 on which straight edges serve: the plane, or a convex part of it."""

    format = 1
    least_weight = 1.0
    takes_lines = True

    @property
    def corners(self) -> Floats:
        """The terminals alone."""
        return self.terminals

    def weight_at(self, points: ArrayLike) -> Floats:
        """1 everywhere, since a convex domain changes no optimum."""
        return np.ones(np.size(points) // 2)

    def lengths(self, starts: ArrayLike, ends: ArrayLike) -> Floats:
        """The length of each segment."""
        return np.linalg.norm(np.subtract(ends, starts, dtype=float).reshape(-1, 2), axis=1)

    def survey(self, starts: Floats, ends: Floats, streets: Ints | None = None) -> dict[str, Any]:
        """See `Ground`."""
        return {"weights": None}

    def numbers(self) -> list[Floats]:
        """No arrays, as a convex outline changes no optimum."""
        return []

    def statement(self) -> dict[str, Any]:
        """The domain, unless it is a mesh, which serves only as the start of the lifted solve."""
        return {} if self.shapes.meshed else super().statement()


def mean_weights(
    lengths: Callable[[Floats, Floats], Floats], starts: Floats, ends: Floats
) -> Floats:
    """Each segment's weighted length over its plain one, or 1 if it has none."""
    spans = np.hypot(*(ends - starts).T)
    return np.divide(lengths(starts, ends), spans, np.ones(len(spans)), where=spans > 0)


def open_ground(terminals: Floats, shapes: Shapes) -> Ground:
    """The simplest kind of ground that these polygons make."""
    simple = shapes.convex and not shapes.obstacles and not shapes.regions
    # A terminal that has strayed outside the domain puts a bend into its outline.
    if simple and shapes.outline is not None and len(terminals):
        depths = locate(shapes.outline, terminals)[1]
        simple = bool(depths.min() >= -boundary_tolerance(shapes.outline))
    return (Plane if simple else Ground)(terminals, shapes)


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
