"""That the cells tile a convex set, which has the terminals as nodes and covers their hull."""

import math

import numpy as np

from .measure import EPS, Array, Measure, Rejected, cross, norm, require, rows


def hull_of(points: Array) -> Array:
    """The corners of the convex hull, counter-clockwise."""
    ordered, corners = [complex(*p) for p in np.unique(points, axis=0)], []
    for sweep in (ordered, ordered[::-1]):
        chain: list[complex] = []
        for c in sweep:
            while len(chain) > 1 and ((c - chain[-2]) / (chain[-1] - chain[-2])).imag <= 0:
                chain.pop()
            chain.append(c)
        corners += chain[:-1]
    return np.column_stack([np.real(corners), np.imag(corners)])


class Mesh:
    """A conforming mesh of a set that is convex up to rounding, and star-shaped exactly.

    Positive cells cover a point as often as their free edges wind round it. So they tile a
    star-shaped set if those edges all turn left round the centre, and by one turn together.

    Attributes:
        points, cells: As given.
        centre: The centre of area.
        boundary: The nodes on the boundary, counter-clockwise.
    """

    def __init__(self, points: Array, cells: Array, measure: Measure) -> None:
        self.points, self._reach = rows(points, 2, "the mesh's points"), measure.near(2e-10, 32)
        require(cells.dtype.kind in "iu" and cells.shape[1:] == (3,), "the cells are not triples")
        require(len(cells), "the mesh has no cells")
        require((cells >= 0) & (cells < len(points)), "a cell has a point that does not exist")
        self.cells = cells = cells.astype(np.int64)
        a, b, c = self.points[cells.T]
        doubled = cross(b - a, c - a)
        require(np.abs(doubled) > 64 * EPS * norm(b - a) * norm(c - a), "a cell has no area")
        self.centre = a[0] + np.average(a - a[0] + (b - a + (c - a)) / 3, 0, np.abs(doubled))

        cells = np.where(doubled[:, None] > 0, cells, cells[:, ::-1])
        tails, heads = cells.ravel(), np.roll(cells, -1, axis=1).ravel()
        keys, twins = np.sort(tails * len(points) + heads), heads * len(points) + tails
        require(np.diff(keys) > 0, "cells of the mesh overlap")
        free = keys[np.searchsorted(keys, twins) % len(keys)] != twins
        p, q = self.points[tails[free]] - self.centre, self.points[heads[free]] - self.centre
        for x, y in p[~(cross(p, q) > 8 * EPS * norm(p) * norm(q))] + self.centre:
            raise Rejected(
                f"the mesh is not conforming: it has a hole or a hanging node at ({x:.9g}, {y:.9g})"
            )
        turns = np.arctan2(cross(p, q), (p * q).sum(axis=1)).sum() / math.tau
        require(abs(turns - 1) < 0.5, "cells of the mesh overlap")
        hull = hull_of(p)
        dents = cross(hull, np.roll(hull, -1, axis=0)).sum() - cross(p, q).sum()
        depth = measure.near(4e-9 if len(measure.lines) else 1e-12, 32)
        require(dents <= depth * norm(q - p).sum(), "the mesh has a hole at its boundary")
        self.boundary = tails[free][np.argsort(np.arctan2(p[:, 1], p[:, 0]))]

    def find(self, places: Array, nodes: Array) -> Array:
        """For each place, the position in `nodes` of the node that lies there."""
        candidates = self.points[nodes]
        found = np.array([norm(candidates - x).argmin() for x in places], int)
        there = norm(candidates[found] - places) <= self._reach
        require(there, "a terminal has moved: it is no node of the mesh")
        return found

    def retreat(self, sites: Array) -> float:
        """How far the sites must move towards the centre for their hull to lie in the mesh."""
        p = self.points[self.boundary] - self.centre
        q, hull = np.roll(p, -1, axis=0), hull_of(np.vstack([sites - self.centre, (0, 0)]))
        tiny = 8 * EPS * norm(p).max()
        # An edge is parted from the shrunken hull by its own line, or along a side of the hull.
        factors = np.zeros(len(p))
        for along in [q - p, *(np.roll(hull, -1, axis=0) - hull)]:
            along = along / norm(along)[..., None]
            distance = np.minimum(cross(p, along), cross(q, along)) - tiny
            extent = cross(hull[:, None], along).max(axis=0, initial=0) + tiny
            factors = np.maximum(factors, distance / extent)
        require(factors > 0.999, "the mesh does not cover the hull of the terminals")
        return float((1 - factors.min(initial=1)) * norm(hull).max())
