"""The boundary term of the lifted problem.

Outside the domain v is 1{u₀ > s}, so its jump across the boundary adds ∫_∂Ω (1{u₀ > s} − v) φˣ·n to
the pairing. The part with v is in the plane matrices. The part with u₀ is integrated here, exactly:
each boundary edge is split where u₀ jumps or bends.
"""

import numpy as np

from liftedfem.lifting.columns import SAME_LEVEL, Columns
from liftedfem.lifting.datum import Datum
from liftedfem.mesh import Triangulation
from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.model.hull import locate
from liftedfem.verify.ground.boxes import ranges

_SLIVER = 1e-9
"""A smaller share of an edge is rounding error in the arc lengths."""


class Boundary:
    """The two boundary edges at each owned boundary node, in pieces on which u₀ is linear.

    Collective.

    Attributes:
        nodes: Per piece, its node.
        hats, heights: The node's hat function and u₀, on the node's sheet, at both ends.
        normals: The outer normal times the piece's length.
    """

    def __init__(self, triangulation: Triangulation, datum: Datum) -> None:
        tails, heads = triangulation.boundary.T
        local = np.zeros((len(triangulation.nodes), 2, 2))
        local[heads, 0] = local[tails, 1] = (
            triangulation.points[heads] - triangulation.points[tails]
        )
        tangents = np.zeros_like(local[: triangulation.owned])
        triangulation.halo.push(local, tangents, np.add)
        nodes, ahead = np.nonzero(tangents.any(axis=2))
        tangents = tangents[nodes, ahead]
        lengths = np.linalg.norm(tangents, axis=1)
        points = triangulation.points[nodes]
        arcs = locate(datum.polygon, points)[0]
        begin, end = arcs - (1 - ahead) * lengths, arcs + ahead * lengths

        # The edges at the first corner reach beyond both ends of the arc length, so u₀ is continued
        # by one period each way.
        periods = np.array([[-1], [0], [1]])
        knots = np.append(datum.knots[:-1] + datum.perimeter * periods, 2 * datum.perimeter)
        heights = (datum.heights + datum.boundary_mass * periods[:, None]).reshape(-1, 2)
        first = np.searchsorted(knots, begin, side="right") - 1
        edge, piece = ranges(first, np.searchsorted(knots, end))
        limits = np.column_stack([knots[piece], knots[piece + 1]])
        ends = np.clip(limits, begin[edge, None], end[edge, None])
        shares = np.diff(ends) / lengths[edge, None]
        along = (ends - limits[:, :1]) / np.maximum(np.diff(limits), np.finfo(float).tiny)
        real = shares[:, 0] > _SLIVER
        self.nodes: Ints = nodes[edge][real]
        self.hats: Floats = (1 - np.abs(ends - arcs[edge, None]) / lengths[edge, None])[real]
        self.heights: Floats = (
            heights[piece, :1] + along * np.diff(heights[piece]) + datum.passed(points)[edge, None]
        )[real]
        self.normals: Floats = (shares * tangents[edge, ::-1] * [1, -1])[real]

    def breaks(self, levels: Floats, owned: int) -> Bools:
        """Per owned node, the levels that its boundary data take or lie between."""
        first = np.searchsorted(levels, self.heights.min(axis=1) + SAME_LEVEL) - 1
        last = np.searchsorted(levels, self.heights.max(axis=1) - SAME_LEVEL)
        piece, level = ranges(first, last + 1)
        breaks = np.zeros((owned, len(levels)), bool)
        breaks[self.nodes[piece], level.clip(0, len(levels) - 1)] = True
        return breaks

    def means(self, columns: Columns) -> tuple[Ints, Ints, Floats]:
        """For each piece and each interval b of its node: both, and the mean of hat·1{u₀ > s}."""
        starts = columns.starts.astype(np.int64)
        piece, interval = ranges(starts[self.nodes], starts[self.nodes + 1])
        bottom = columns.levels[columns.lower[interval], None]
        start, stop = ((self.heights[piece] - bottom) / columns.widths[interval, None]).T
        # The share of b below u₀ is linear but for two kinks, and Simpson's rule is exact between.
        rise = stop - start
        kinks = (np.array([[0], [1]]) - start) / np.where(rise == 0, 1, rise)
        edges = np.vstack([0 * rise, np.sort(kinks.clip(0, 1), axis=0), 0 * rise + 1])
        hat, hat_stop = self.hats[piece].T

        def integrand(t: Floats) -> Floats:
            return (hat + t * (hat_stop - hat)) * (start + t * rise).clip(0, 1)

        left, right = edges[:-1], edges[1:]
        thirds = integrand(left) + 4 * integrand((left + right) / 2) + integrand(right)
        return piece, interval, ((right - left) * thirds).sum(axis=0) / 6

    def term(self, columns: Columns) -> Floats:
        """Per breakpoint of node j, f: how far ∫_∂Ω hat_j n · (mean of 1{u₀ > s}) falls there.

        The means are over the intervals, and below the lowest the indicator is 1.
        """
        piece, interval, means = self.means(columns)
        inside, below = np.zeros((columns.size, 2)), np.zeros((len(columns), 2))
        np.add.at(inside, interval, means[:, None] * self.normals[piece])
        np.add.at(below, self.nodes, self.hats.mean(axis=1, keepdims=True) * self.normals)
        return columns.drops(inside, below)

    def misfit(self, columns: Columns, v: Floats) -> Floats:
        """Per interval, how far v is from the boundary data on the worst piece."""
        piece, interval, means = self.means(columns)
        misfit = np.zeros(columns.size)
        np.maximum.at(misfit, interval, np.abs(means / self.hats[piece].mean(axis=1) - v[interval]))
        return misfit
