"""That the cells are a conforming triangulation, and that it covers the terminals' hull."""

from functools import cached_property

import numpy as np

from .effort import spend
from .exact import EPS, hull_of, orientation, power_of_two
from .measure import Measure, cross, norm
from .reading import Array, integers, require, rows

RANGE = 2.0**64
"""No node is farther away than this many extents, and no side shorter than the inverse."""
MAX_BOUNDARY = 1_000_000
_PAIRS = 2**18
"""The pairs of edges that are compared at a time."""
_OVERLAP = "cells of the mesh overlap"


class Mesh:
    """Triangles that do not overlap, and that meet only in whole sides and in nodes.

    Counter-clockwise cells cover a point as often as their free edges wind round it. So it is
    enough that the free edges meet only in shared nodes, and wind round no point twice.

    Attributes:
        points, given: The nodes and the cells, as given.
        cells: The cells, all counter-clockwise.
        free: The edges of one cell only, as pairs of nodes, with the mesh on their left.
        unit: A power of two near the problem's extent.
        centre: The centre of area.
        reach: How far a terminal may be from where the certificate has it.
    """

    def __init__(self, points: Array, cells: Array, measure: Measure) -> None:
        self.points, self.reach = rows(points, 2, "the mesh's points"), measure.near(2e-10, 32)
        self.unit = power_of_two(measure.near(1, 0))
        require(
            norm(self.points - measure.support[0]) <= RANGE * self.unit,
            "the mesh has a point that is too far away",
        )
        self.given = cells = integers(cells, "the cells")
        require(cells.shape[1:] == (3,) and len(cells), "the cells are not a list of triples")
        require((cells >= 0) & (cells < len(points)), "a cell has a point that does not exist")
        u, v = self.sides(cells)
        doubled = cross(u, v)
        require(np.minimum(norm(u), norm(v)) >= 1 / RANGE, "a cell is too small")
        # The rounding error is below 4 EPS |u| |v|, so the sign of what passes is exact.
        require(np.abs(doubled) > 64 * EPS * norm(u) * norm(v), "a cell has no area")
        self.cells = np.where(doubled[:, None] > 0, cells, cells[:, [0, 2, 1]])
        first = self.points[cells[:, 0]]
        middles = (first - first[0]) / self.unit + (u + v) / 3
        self.centre = first[0] + self.unit * np.average(middles, 0, np.abs(doubled))

        tails, heads = self.cells.ravel(), np.roll(self.cells, -1, axis=1).ravel()
        keys, twins = np.sort(tails * len(points) + heads), heads * len(points) + tails
        require(np.diff(keys) > 0, _OVERLAP)
        free = keys[np.searchsorted(keys, twins) % len(keys)] != twins
        self.free = np.column_stack([tails[free], heads[free]])
        require(len(self.free) <= MAX_BOUNDARY, "the mesh has too many edges on its boundary")
        _check_free_edges(self.points, self.free)

    def sides(self, cells: Array) -> tuple[Array, Array]:
        """The two sides at each cell's first corner, in units of `unit`."""
        a, b, c = self.points[cells.T]
        return (b - a) / self.unit, (c - a) / self.unit

    @cached_property
    def boundary(self) -> Array:
        """The boundary's nodes counter-clockwise, if the mesh is star-shaped round its centre."""
        visible = orientation(self.centre, *self.points[self.free.T]) > 0
        x, y = self.points[self.free[visible.argmin(), 0]]
        require(visible, f"the mesh has a hole or a deep dent at ({x:.9g}, {y:.9g})")
        following, nodes = dict(self.free.tolist()), [int(self.free[0, 0])]
        while len(nodes) < len(following):
            nodes.append(following[nodes[-1]])
        return np.array(nodes)

    def find(self, places: Array, nodes: Array) -> Array:
        """For each place, the position in `nodes` of the node that lies there."""
        candidates = self.points[nodes]
        order = np.argsort(candidates[:, 0], kind="stable")
        strips = np.searchsorted(candidates[order, 0], places[:, :1] + self.reach * np.r_[-2, 2])
        spend(100 * (len(nodes) + np.diff(strips).sum()), "the terminals' nodes")
        found = np.zeros(len(places), int)
        for k, (first, last) in enumerate(strips):
            strip = np.append(0, np.sort(order[first:last]))
            found[k] = strip[norm(candidates[strip] - places[k]).argmin()]
        there = norm(candidates[found] - places) <= self.reach
        require(there, "a terminal has moved: it is no node of the mesh")
        return found

    def nodes_at(self, places: Array) -> Array:
        """For each place, the corner of a cell that lies there."""
        used = np.flatnonzero(np.bincount(self.cells.ravel()))
        return used[self.find(places, used)]

    def retreat(self, sites: Array, blur: float = 0.0) -> float:
        """How far the sites must move towards the centre for their hull to lie in the mesh.

        That also holds for any points within `blur` of them.
        """
        p = self.points[self.boundary] - self.centre
        q, hull = np.roll(p, -1, axis=0), hull_of(np.vstack([sites, self.centre]))
        sides, hull = np.roll(hull, -1, axis=0) - hull, hull - self.centre
        spend(100 * len(hull) * (len(p) + len(hull)), "the hull", len(hull) * len(p))
        tiny = 8 * EPS * norm(p).max()
        # An edge is parted from the shrunken hull by its own line, or along a side of the hull.
        factors = np.zeros(len(p))
        for along in [q - p, *sides]:
            along = along / norm(along)[..., None]
            distance = np.minimum(cross(p, along), cross(q, along)) - tiny
            extent = (hull @ np.stack([along[..., 1], -along[..., 0]])).max(axis=0) + tiny
            factors = np.fmax(factors, distance / (extent + blur))
        require(factors > 0.999, "the mesh does not cover the hull of the terminals")
        return float((1 - factors.min(initial=1)) * (norm(hull).max() + blur))


def _check_free_edges(points: Array, free: Array) -> None:
    """Reject edges that meet outside a shared node, or that wind round some point twice."""
    p, q = points[free.T]
    rightwards = (p[:, 0] < q[:, 0]) | ((p[:, 0] == q[:, 0]) & (p[:, 1] < q[:, 1]))
    ends = np.where(rightwards[:, None], free, free[:, ::-1])
    order = np.argsort(points[ends[:, 0], 0], kind="stable")
    ends, signs = ends[order], np.where(rightwards, 1, -1)[order]
    left, right = points[ends.T]
    # Edge f is compared with each edge e whose left end lies in the range of x that f spans.
    firsts = np.searchsorted(left[:, 0], left[:, 0])
    counts = np.searchsorted(left[:, 0], right[:, 0], side="right") - firsts
    spend(200 * counts.sum(), "the mesh's boundary")
    windings = np.zeros(len(ends))
    cuts = np.flatnonzero(np.diff(np.cumsum(counts) // _PAIRS)) + 1
    for block in np.split(np.arange(len(ends)), cuts):
        f, skipped = block.repeat(counts[block]), np.cumsum(counts[block]) - counts[block]
        e = np.arange(len(f)) + (firsts[block] - skipped).repeat(counts[block])
        e, f = e[e != f], f[e != f]
        heights = np.sort(points[ends, 1], axis=1)
        above = heights[e, 0] > heights[f, 1]
        close = ~above & (heights[f, 0] <= heights[e, 1])
        above[close] = _lies_above(points, ends[e[close]], ends[f[close]])
        windings += np.bincount(e, signs[f] * (above & (left[e, 0] < right[f, 0])), len(ends))
    # Just below an edge there is no cell if the edge runs rightwards, and one cell otherwise.
    require((windings == (signs < 0)) | (left[:, 0] == right[:, 0]), _OVERLAP)


def _lies_above(points: Array, edges: Array, others: Array) -> Array:
    """Whether each edge starts above the other. Both have their lesser end first."""
    turns = []
    for lines, tips in ((others, edges), (edges, others)):
        a, b, c = points[lines[:, :1]], points[lines[:, 1:]], points[tips]
        turns.append(orientation(a, b, c))
        between = ((c >= np.minimum(a, b)) & (c <= np.maximum(a, b))).all(axis=2)
        hanging = (turns[-1] == 0) & between & (tips != lines[:, :1]) & (tips != lines[:, 1:])
        require(~hanging, "the mesh is not conforming: it has a hanging node or a doubled one")
    require((turns[0].prod(axis=1) >= 0) | (turns[1].prod(axis=1) >= 0), _OVERLAP)
    return np.where(turns[0][:, 0] == 0, turns[0][:, 1], turns[0][:, 0]) > 0
