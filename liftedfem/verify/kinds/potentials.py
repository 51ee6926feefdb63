"""The bound that P1 potentials prove: their value, over their worst ratio on any split."""

import math
from dataclasses import dataclass

import numpy as np

from ..effort import spend
from ..exact import EPS, hull_of
from ..measure import Measure, cross, norm
from ..mesh import Mesh
from ..reading import Array, require, rows
from .bound import Bound, normalised

MAX_WORK = 10**7
"""The limit on (terminals on the hull)² · 2^(inner terminals) · terminals."""


@dataclass(eq=False)
class Calibration(Bound):
    """Potentials on a mesh, with the splits that constrain them.

    Attributes:
        w: The normalised potentials at the nodes.
        masses: The net mass of each split.
        factors: Per split whose gradient is limited, a column that sums its potentials, over τ.
    """

    w: Array
    masses: Array
    factors: Array

    def ratios(self, cells: Array) -> Array:
        """Per cell, at least the largest |Σ ∇w| / τ of any split."""
        spend(len(cells) * (20 * self.factors.shape[1] + self.factors.size / 4), "the splits")
        w, sizes, ratios = self.w, np.abs(self.factors), []
        for block in np.array_split(cells, 1 + len(cells) * min(sizes.shape[1], 2**11) // 2**15):
            i, j, k = self.mesh.cells[block].T
            (a, b), u, v = self.mesh.sides(self.mesh.cells[block]), w[j] - w[i], w[k] - w[i]
            doubled = cross(a, b)[:, None]
            x, y = (((u * b[:, [d]] - v * a[:, [d]]) / doubled) @ self.factors for d in (1, 0))
            # The rounding error of the gradients, of their sums and of the area.
            a, b = norm(a)[:, None], norm(b)[:, None]
            noise = EPS * (16 + w.shape[1] + 8 * a * b / doubled) * (abs(u) * b + abs(v) * a)
            noise = (noise / doubled) @ sizes
            ratios.append((np.sqrt(x * x + y * y) + noise).max(axis=1, initial=0))
        return np.concatenate(ratios)


def by_terminal(measure: Measure, mesh: Mesh, anchors: Array, potentials: Array) -> Calibration:
    """The calibration with one potential per terminal."""
    count = len(anchors)
    w, scale = normalised(rows(potentials, count, "the potentials"))
    largest = np.abs(w).max()
    require(np.abs(w.sum(axis=1)) <= 1e-9 * largest, "the potentials do not sum to zero")
    nodes = mesh.nodes_at(anchors)
    sites = mesh.points[nodes]

    order, depths = round_hull(sites, mesh.unit)
    on_hull = depths <= measure.near(1e-12, 4)
    *rim, last = order[on_hull[order]]
    inner = np.flatnonzero(~on_hull)
    require(
        (len(rim) + 1) ** 2 * 2 ** len(inner) * count <= MAX_WORK,
        "there are too many splits to check",
    )
    # Of a split and its complement, which say the same, take the one without the last terminal.
    each = np.eye(count)
    splits = runs(np.cumsum([0 * each[0], *each[rim]], axis=0))
    for k in inner:
        splits = np.vstack([splits, splits + each[k], each[k]])
    masses = splits @ measure.masses
    prices = measure.tau(masses) / measure.unit_price

    # A split may be charged by its oscillation instead. That is how a massless one gets by.
    limited, oscillation = np.ones(len(splits), bool), 0.0
    cheap = np.flatnonzero(prices <= prices.max() / 100)
    spend(len(cheap) * (10_000 + w.size), "the splits")
    for s in cheap:
        spread = np.ptp(w @ splits[s]) + EPS * largest * splits[s].sum() ** 2
        if prices[s] == 0 or spread <= 1e-11 * largest:
            limited[s], oscillation = False, max(oscillation, float(spread))
    factors = splits[limited].T / prices[limited]

    gains = w[nodes, np.arange(count)] - w[nodes[last]]
    value = math.fsum(gains) - EPS * np.abs(gains).sum() - 2 * count * oscillation
    to_hull = on_hull * (depths + 8 * EPS * norm(sites - mesh.centre).max())
    moves = norm(sites - measure.points) + 2 * to_hull + mesh.retreat(sites)
    detours = measure.detours(moves)
    unit = mesh.unit * measure.unit_price
    return Calibration(mesh, value, unit, detours, scale / unit, w, masses, factors)


def round_hull(sites: Array, unit: float) -> tuple[Array, Array]:
    """The order of places on the sites' hull that are near them, and the distances to those.

    The hull is exact, and a place is defined by its side and its computed share of that side. So
    the order is exact too, however inexactly the places were chosen.
    """
    hull = hull_of(sites)
    spend(60 * len(sites) * len(hull), "the hull")
    sides, found = (np.roll(hull, -1, axis=0) - hull) / unit, []
    for block in np.array_split(sites, 1 + len(sites) * len(hull) // 2**18):
        offsets = (block[:, None] - hull) / unit
        along = np.nan_to_num((offsets * sides).sum(axis=2) / norm(sides) ** 2).clip(0, 1)
        distances = norm(offsets - along[..., None] * sides)
        side = distances.argmin(axis=1)
        found.append([side, along[np.arange(len(side)), side], distances.min(axis=1)])
    side, along, distances = np.hstack(found)
    return np.lexsort([along % 1, (side + along // 1) % len(hull)]), unit * distances


def runs(sums: Array) -> Array:
    """The differences of all pairs of rows."""
    first, last = np.triu_indices(len(sums), 1)
    return sums[last] - sums[first]
