"""The bound that P1 potentials prove: their value, over their worst ratio on any split."""

import math
from typing import NamedTuple

import numpy as np

from .measure import EPS, Array, Measure, cross, norm, require, rows
from .mesh import Mesh, hull_of


class Calibration(NamedTuple):
    """Potentials w on a mesh, with what constrains them and what they are worth.

    Attributes:
        mesh, w: The mesh, and the potentials at its nodes.
        masses: The net mass of each split.
        weights: Per split whose gradient is limited, a column that sums its potentials, over τ.
        oscillation: The most that the potentials of any other split vary.
        value: What the potentials prove if they meet every limit.
        detours: The cost of the moves that put the terminals where the proof needs them.
    """

    mesh: Mesh
    w: Array
    masses: Array
    weights: Array
    oscillation: float
    value: float
    detours: float

    def bound(self, ratio: float) -> float:
        """No network costs less, given the largest of all cells' ratios."""
        return max(float(self.value / ratio - self.detours), 0.0) if ratio > 0 else 0.0

    def ratios(self, cells: Array) -> Array:
        """Per cell, at least the largest |Σ ∇w| / τ of any split."""
        points, w, ratios = self.mesh.points, self.w, []
        sizes = np.abs(self.weights)
        for i, j, k in np.array_split(
            cells.T, 1 + len(cells) * min(sizes.shape[1], 2**11) // 2**15, 1
        ):
            a, b, u, v = points[j] - points[i], points[k] - points[i], w[j] - w[i], w[k] - w[i]
            doubled = np.abs(cross(a, b))[:, None]
            x, y = (((u * b[:, [d]] - v * a[:, [d]]) / doubled) @ self.weights for d in (1, 0))
            # The rounding error of the gradients, of their sums and of the area.
            a, b = norm(a)[:, None], norm(b)[:, None]
            noise = EPS * (16 + w.shape[1] + 8 * a * b / doubled) * (abs(u) * b + abs(v) * a)
            noise = (noise / doubled) @ sizes
            ratios.append((np.sqrt(x * x + y * y) + noise).max(axis=1, initial=0))
        return np.concatenate(ratios)


def by_terminal(measure: Measure, mesh: Mesh, anchors: Array, potentials: Array) -> Calibration:
    """The calibration with one potential per terminal."""
    count = len(anchors)
    w = rows(potentials, count, "the potentials")
    largest = np.abs(w).max()
    require(np.abs(w.sum(axis=1)) <= 1e-9 * largest, "the potentials do not sum to zero")
    used = np.flatnonzero(np.bincount(mesh.cells.ravel()))
    nodes = used[mesh.find(anchors, used)]
    sites = mesh.points[nodes]

    order, depths = round_hull(sites - mesh.centre)
    on_hull = depths <= measure.near(1e-12, 4)
    *rim, last = order[on_hull[order]]
    inner, each = np.flatnonzero(~on_hull), np.eye(count)
    require(
        (len(rim) + 1) ** 2 * 2 ** len(inner) * count <= 2 * 10**8,
        "there are too many splits to check",
    )
    # Of a split and its complement, which say the same, take the one without the last terminal.
    splits = runs(np.cumsum([0 * each[0], *each[rim]], axis=0))
    for k in inner:
        splits = np.vstack([splits, splits + each[k], each[k]])
    masses = splits @ measure.masses
    prices = measure.tau(masses)

    # A split may be charged by its oscillation instead. That is how a massless one gets by.
    limited, oscillation = np.ones(len(splits), bool), 0.0
    for s in np.flatnonzero(prices <= prices.max() / 100):
        spread = np.ptp(w @ splits[s]) + EPS * largest * splits[s].sum() ** 2
        if prices[s] == 0 or spread <= 1e-11 * largest:
            limited[s], oscillation = False, max(oscillation, float(spread))
    weights = splits[limited].T / prices[limited]

    gains = w[nodes, np.arange(count)] - w[nodes[last]]
    value = math.fsum(gains) - EPS * np.abs(gains).sum() - 2 * count * oscillation
    to_hull = on_hull * (depths + 8 * EPS * norm(sites - mesh.centre).max())
    moves = norm(sites - measure.points) + 2 * to_hull + mesh.retreat(sites)
    detours = measure.cost(np.abs(measure.masses)) @ moves
    return Calibration(mesh, w, masses, weights, oscillation, value, detours)


def round_hull(sites: Array) -> tuple[Array, Array]:
    """The order of the sites' nearest places along their hull, and the distances to those."""
    hull = hull_of(sites)
    sides, offsets = np.roll(hull, -1, axis=0) - hull, sites[:, None] - hull
    along = ((offsets * sides).sum(axis=2) / norm(sides) ** 2).clip(0, 1)
    distances = norm(offsets - along[..., None] * sides)
    side = distances.argmin(axis=1)
    places = (side + along[np.arange(len(side)), side]) % len(hull)
    return np.argsort(places, kind="stable"), distances.min(axis=1)


def runs(sums: Array) -> Array:
    """The differences of all pairs of rows."""
    first, last = np.triu_indices(len(sums), 1)
    return sums[last] - sums[first]
