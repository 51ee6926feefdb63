"""The least weight in each cell of a mesh, and that the mesh covers the ground.

A node that is meant to lie on a slanted border misses it by rounding. So the proof uses an ideal
mesh with the same nodal values, whose nodes within rounding of a border lie exactly on it. Its
gradients are slightly steeper, which is taken off the weights.
docs/theory/commodities.md has the argument.
"""

import numpy as np

from ..effort import spend
from ..exact import EPS, hull_of, orientation
from ..measure import cross, norm
from ..reading import Array, require
from .borders import FOOT_ERROR, Borders
from .boxes import Boxes, foot

_THIN = 0.1
"""A cell is thin, and its nodes stay, if rounding is more than this share of its inradius."""
MOST_STRETCH = 1 / 8
"""So no cell's `stretch` reaches this."""


class IdealMesh:
    """A mesh with counter-clockwise cells, snapped to the borders but for `fixed` nodes.

    Attributes:
        nodes: The new nodes.
        stretch: Per cell, at least the norm of the displacement's gradient.
    """

    def __init__(
        self, borders: Borders, points: Array, cells: Array, fixed: Array | bool = False
    ) -> None:
        self._borders, self._given, self._cells = borders, points, cells
        largest = max(np.abs(points).max(), np.abs(borders.points).max())
        self._error = FOOT_ERROR * float(np.spacing(largest))
        self._reach = borders.rounding + 2 * self._error
        opposite = points[cells[:, [2, 0, 1]]] - points[cells[:, [1, 2, 0]]]
        sides, doubled = norm(opposite), cross(opposite[:, 0], opposite[:, 1])
        self._thin = self._reach * sides.sum(axis=1) > _THIN * doubled
        fixed = fixed | (np.bincount(cells[self._thin].ravel(), minlength=len(points)) > 0)
        self.nodes = borders.snapped(points, fixed)
        # A tenth more covers the rounding of the area, which is small beside the reach.
        shifts = 1.1 * (self.nodes.moves[cells] * sides).sum(axis=1)
        self.stretch = shifts / np.where(self._thin, 1, doubled)
        self._pairs = self._touching()

    def cell_weights(self, free: Array) -> Array:
        """At most each cell's least weight, if the mesh covers all ground that a network could use.

        `free` is as in `Mesh`.
        """
        self.check_clearance(free)
        self.check_free_edges(free)
        self.check_sectors(free)
        return self.least_weights() * (1 - self.stretch)

    def _touching(self) -> Array:
        """Pairs of a border's segment and a cell, among them all that touch."""
        corners, found = self.nodes.points[self._cells], [np.zeros((2, 0), np.int64)]
        count = 0
        ends = np.array(self._borders.ends(np.arange(len(self._borders.segments))))
        for segment, cell in Boxes(corners).batches(ends[0], ends[1], self._reach):
            for k in range(3):
                sides = self._side(corners[cell, k - 1], corners[cell, k], ends[:, segment])
                near = ~(sides < 0).all(axis=0) | self._thin[cell]
                segment, cell = segment[near], cell[near]
            count += len(cell)
            spend(2000 * len(cell), "the cells' weights", 32 * count)
            found.append(np.array([segment, cell]))
        return np.hstack(found)

    def least_weights(self) -> Array:
        """The least weight of the areas that may meet each cell's interior."""
        borders, (segment, cell) = self._borders, self._pairs
        corners = self._cells[cell].T
        sides = np.array([self._side_of_segment(segment, node) for node in corners])
        apart = (sides >= 0).all(axis=0) | (sides <= 0).all(axis=0)
        for tail, head in zip(corners, np.roll(corners, -1, axis=0), strict=True):
            apart |= (self._sides_of_edge(tail, head, segment) <= 0).all(axis=0)
        meets = ~apart | self._thin[cell]
        a, b, c = self.nodes.points[self._cells.T]
        weights = borders.area_weights(a + ((b - a) + (c - a)) / 3)
        np.minimum.at(weights, cell[meets], np.minimum(borders.left, borders.right)[segment[meets]])
        return weights

    def check_clearance(self, free: Array) -> None:
        """Reject a gap in the mesh that snapping could close: potentials could jump across it."""
        nodes, (tails, heads), moves = np.unique(free), self._given[free.T], self.nodes.moves
        edge, k = Boxes(self._given[nodes, None]).near(tails, heads, 2 * self._reach)
        node = nodes[k]
        moved = moves[node] + moves[free[edge]].max(axis=1)
        gaps = foot(self._given[node], tails[edge], heads[edge])[1]
        closes = (moved > 0) & (gaps <= moved + 4 * self._error)
        closes &= (free[edge] != node[:, None]).all(axis=1)
        self._refuse(self._given[node[closes]], "has a slit")

    def check_free_edges(self, free: Array) -> None:
        """Reject a free edge unless it has forbidden ground on its right, or is beyond the hull."""
        borders, (tails, heads) = self._borders, self.nodes.points[free.T]
        edge, segment = borders.lines.near(tails, heads, self._reach)
        p, q = free[edge].T
        first, second = self._side_of_segment(segment, p), self._side_of_segment(segment, q)
        along = (first == 0) & (second == 0)
        apart = (first * second >= 0) | (self._sides_of_edge(p, q, segment).prod(axis=0) >= 0)
        apart |= self._lies_behind(p, q, segment) | self._lies_behind(q, p, segment)

        shielded = np.isinf(borders.area_weights((tails + heads) / 2))
        a, b = borders.ends(segment)
        forwards = ((heads - tails)[edge] * (b - a)).sum(axis=1) > 0
        outer = np.where(forwards, borders.right[segment], borders.left[segment])
        shielded[edge[along]] = np.isinf(outer[along])
        shielded[edge[~along & ~apart]] = False
        if len(rest := free[~shielded]):
            inside = rest[~self._beyond_hull(rest)]
            self._refuse(self._given[inside].mean(axis=1), "leaves out free ground")

    def check_sectors(self, free: Array) -> None:
        """Reject a node on the boundary where free ground begins that no cell covers.

        Seen from the node, each sector of free ground lies to the left of a wall that leads away.
        """
        borders, nodes, count = self._borders, np.unique(free), len(self._given)
        places = self.nodes.points[nodes]
        k, segment = borders.lines.near(places, places, self._reach)
        node, (walls, cell) = nodes[k], self._pairs
        on = borders.holds(segment, self.nodes, node)
        for sign, behind, end in ((1, borders.right, 1), (-1, borders.left, 0)):
            leads_away = self.nodes.corner[node] != borders.segments[segment, end]
            needed = on & np.isinf(behind[segment]) & leads_away
            covered = []
            for turn in range(3):
                p, q, r = np.roll(self._cells[cell], turn, axis=1).T
                spans = sign * self._side_of_segment(walls, q) <= 0
                spans &= sign * self._side_of_segment(walls, r) > 0
                covered.append((walls * count + p)[spans])
            missed = needed & ~np.isin(segment * count + node, np.concatenate(covered))
            self._refuse(self._given[node[missed]], "leaves out free ground")

    def _beyond_hull(self, edges: Array) -> Array:
        """Whether edges stay outside the hull of all polygons and terminals, as no optimum does."""
        hull, (tails, heads) = hull_of(self._borders.points), self._given[edges.T]
        beyond, turns = np.zeros(len(edges), bool), np.zeros(len(edges), np.int64)
        for corner, following in zip(hull, np.roll(hull, -1, axis=0), strict=True):
            beyond |= (orientation(corner, following, np.stack([tails, heads])) < 0).all(axis=0)
            turns += orientation(tails, heads, corner)
        return (beyond | (np.abs(turns) == len(hull))) & ~self.nodes.moves[edges].any(axis=1)

    def _side(self, a: Array, b: Array, p: Array) -> Array:
        """1 or −1 if p is surely left or right of the line from a to b, and otherwise NaN."""
        doubled, base, arm = cross(b - a, p - a), norm(b - a), norm(p - a)
        error = 2 * self._error * (base + arm + 2 * self._error) + 4 * EPS * base * arm
        return np.where(np.abs(doubled) > error, np.sign(doubled), np.nan)

    def _side_of_segment(self, segment: Array, node: Array) -> Array:
        """As `_side`, for a node beside a border's segment, and 0 for one that lies on it."""
        sides = self._side(*self._borders.ends(segment), self.nodes.points[node])
        return np.where(self._borders.holds(segment, self.nodes, node), 0, sides)

    def _sides_of_edge(self, tail: Array, head: Array, segment: Array) -> Array:
        """As `_side`, for both ends of a segment beside an edge, and 0 for an end of the edge."""
        ends, nodes = self._borders.segments[segment].T, self.nodes
        sides = self._side(nodes.points[tail], nodes.points[head], self._borders.points[ends])
        return np.where((ends == nodes.corner[tail]) | (ends == nodes.corner[head]), 0, sides)

    def _lies_behind(self, tail: Array, head: Array, segment: Array) -> Array:
        """Whether a segment lies behind an edge's tail, or meets it only there."""
        ends, (p, q) = self._borders.segments[segment].T, self.nodes.points[[tail, head]]
        ahead, offsets = q - p, self._borders.points[ends] - p
        margin = 4 * self._reach * (norm(ahead) + norm(offsets))
        behind = (ahead * offsets).sum(axis=-1) < -margin
        return (behind | (ends == self.nodes.corner[tail])).all(axis=0)

    @staticmethod
    def _refuse(places: Array, fault: str) -> None:
        for x, y in places[:1]:
            require(False, f"the mesh {fault} at ({x:.9g}, {y:.9g})")
