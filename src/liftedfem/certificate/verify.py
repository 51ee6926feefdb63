"""Check a result folder from its files alone.

This file needs numpy and scipy and imports nothing else of liftedfem, so it can be read and run
by itself: ``python verify.py FOLDER``. docs/certificates.md proves each bound and allowance.
"""

import json
import math
import sys
from collections.abc import Callable, Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

Array = np.ndarray

EPS = float(np.finfo(float).eps)
NO_MASS = 1e-12
"""A sum of masses below this share of the total is zero."""
AGREEMENT = 1e-10
"""A stated figure may miss the confirmed one by this share. The verdict has the confirmed one."""


class Rejected(Exception):
    """The folder does not prove what it states. The message names the cause."""


class Verdict(NamedTuple):
    """What the files prove: the optimal cost lies between the two bounds."""

    lower_bound: float
    upper_bound: float
    gap: float
    method: str

    def __str__(self) -> str:
        return (
            f"verified: the optimal cost lies between {self.lower_bound:.9g} ({self.method}) and "
            f"{self.upper_bound:.9g}, a gap of {100 * self.gap:.3g} %"
        )


class Measure(NamedTuple):
    """Terminals, their signed masses, lines (x0, y0, x1, y1, signed mass), and τ for m > 0."""

    points: Array
    masses: Array
    lines: Array
    cost: Callable[[Array], Array]

    @property
    def total(self) -> float:
        return float(np.abs(self.masses).sum() + np.abs(self.lines[:, 4]).sum()) / 2

    @property
    def support(self) -> Array:
        return np.vstack([self.points, self.lines[:, :2], self.lines[:, 2:4]])

    def near(self, share: float, roundings: int) -> float:
        """A distance: that share of the problem's size, plus that many last digits."""
        last_digit = np.spacing(np.abs(self.support).max())
        return float(share * np.ptp(self.support, axis=0).max() + roundings * last_digit)

    def tau(self, sums: Array) -> Array:
        """At most τ(|m|), for sums m of masses that were computed in floating point."""
        sizes = np.abs(sums) - 2 * len(self.masses) * EPS * self.total
        return np.where(sizes > NO_MASS * self.total, self.cost(sizes.clip(0)), 0.0)


def verify(folder: str | PathLike[str]) -> Verdict:
    """Check the network, its cost, the lower bound and the gap in a result folder.

    Raises:
        Rejected: If a statement does not hold, or a file is missing or damaged.
    """
    try:
        with np.errstate(all="ignore"):
            return _verify(Path(folder))
    except Rejected:
        raise
    except KeyError as error:
        raise Rejected(f"the result is damaged: {error} is missing") from None
    except Exception as error:  # Damaged archives raise errors of many kinds.
        raise Rejected(f"the result is damaged or unreadable: {error!s:.200}") from None


def _verify(folder: Path) -> Verdict:
    result = json.loads((folder / "result.json").read_bytes())
    require(result["format"] == 1, "result.json has a format that this verifier does not know")
    cost, claim, gap = (float(result[key]) for key in ("cost", "lower_bound", "gap"))
    problem = served = read_measure(result["problem"], read_cost(result["problem"]["cost"]))
    gathering = 0.0
    if len(problem.lines):
        served = read_measure(result["quantisation"], problem.cost)
        gathering = check_quantisation(problem, served, result["quantisation"])
    upper = network_cost(served, result["network"])
    require(
        abs(cost - upper) <= AGREEMENT * upper,
        f"the stated cost {cost:.12g} is not that of the network, {upper:.12g}",
    )
    upper += gathering

    method, cause = result["bound_method"], ""
    if method == "calibration":
        with np.load(folder / "certificate.npz", allow_pickle=False) as file:
            require(file.get("format", 1) == 1, "certificate.npz has an unknown format")
            calibration = Calibration(problem, file)
        lower, cause = calibration.bound(), f": {calibration.weakness()}"
    else:
        require(method in ("exact", "transport"), f"the bound method {method!r:.40} is unknown")
        require(not len(problem.lines), f"the method {method} does not cover line measures")
        recompute = projection_bound if method == "exact" else transport_bound
        lower = recompute(problem) if len(problem.points) else 0.0
    require(
        claim <= lower + AGREEMENT * upper,
        f"the stated lower bound {claim:.12g} exceeds the proven {lower:.12g} ({method}){cause}",
    )
    stated = 1 - claim / upper if upper else 0.0
    require(abs(gap - stated) <= 10 * AGREEMENT, f"the stated gap {gap:.9g} should be {stated:.9g}")
    return Verdict(lower, upper, max(1 - lower / upper, 0.0) if upper else 0.0, method)


def require(condition: Any, cause: str) -> None:
    """Reject unless the condition holds everywhere. Comparisons with NaN never do."""
    if not np.all(condition):
        raise Rejected(cause)


def rows(given: Any, width: int, what: str) -> Array:
    array = np.array(given, dtype=float) if len(given) else np.empty((0, width))
    require(array.shape[1:] == (width,), f"{what} should have {width} columns")
    require(np.isfinite(array), f"{what} are not all finite")
    return array


def cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def norm(a: Array) -> Array:
    return np.hypot(a[..., 0], a[..., 1])


def read_cost(cost: dict[str, Any]) -> Callable[[Array], Array]:
    """τ for positive masses, once it is known to be concave and non-decreasing."""
    refusal = "the transport cost is not concave and non-decreasing"
    if cost["kind"] == "urban":
        a, b = float(cost["a"]), float(cost["b"])
        require(0 < a < math.inf and 0 <= b < math.inf, refusal)
        return lambda m: np.minimum(a * m, m + b)
    if cost["kind"] == "table":
        x, y = rows([(0, 0), *zip(cost["masses"], cost["values"], strict=True)], 2, "the costs").T
        require(len(x) > 1 and np.diff(x).min() > 0 and np.diff(y).min() >= 0, refusal)
        # The slopes in falling order give a concave function, which is at least the table.
        order = np.argsort(-np.diff(y) / np.diff(x), kind="stable")
        majorant = np.interp(x[1:], np.cumsum(np.diff(x)[order]), np.cumsum(np.diff(y)[order]))
        require(majorant <= y[1:] * (1 + AGREEMENT / 100), refusal)
        return lambda m: np.interp(m, x, y)
    require(cost["kind"] in ("branched", "steiner"), "the kind of transport cost is unknown")
    alpha = float(cost["alpha"]) if cost["kind"] == "branched" else 0.0
    require(0 <= alpha <= 1, refusal)
    return lambda m: m**alpha


def read_measure(problem: dict[str, Any], cost: Callable[[Array], Array]) -> Measure:
    signed = []
    for prefix, width in (("", 3), ("line_", 5)):
        keys = f"{prefix}sources", f"{prefix}sinks"
        sources, sinks = (rows(problem.get(key, []), width, f"the {key}") for key in keys)
        require(np.vstack([sources, sinks])[:, -1] > 0, "a source or sink has no positive mass")
        sinks[:, -1] *= -1
        signed.append(np.vstack([sources, sinks]))
    measure = Measure(signed[0][:, :2], signed[0][:, 2], signed[1], cost)
    imbalance = abs(math.fsum([*measure.masses, *measure.lines[:, 4]]))
    require(imbalance <= NO_MASS * measure.total, "the sources and sinks do not balance")
    return measure


def network_cost(measure: Measure, network: dict[str, Any]) -> float:
    """The cost of a network that takes the sources to the sinks."""
    points = rows(network["points"], 2, "the network's points")
    edges = rows(network["edges"], 3, "the network's edges")
    require(np.isin(edges[:, :2], np.arange(len(points))), "an edge ends at no point")
    require(edges[:, 2] > 0, "an edge has no positive mass")
    count = len(measure.points)
    require(
        np.array_equal(points[:count], measure.points),
        "a terminal has moved: the network does not start with the problem's terminals",
    )
    (tails, heads), masses = edges[:, :2].T.astype(int), edges[:, 2]
    leaks = np.append(measure.masses, np.zeros(len(points) - count))
    leaks += np.bincount(heads, masses, len(points)) - np.bincount(tails, masses, len(points))
    for k in np.flatnonzero(~(np.abs(leaks) <= 10 * NO_MASS * measure.total)):
        raise Rejected(f"mass is not conserved: the network leaks {leaks[k]:.3g} at its point {k}")
    return math.fsum(measure.cost(masses) * norm(points[heads] - points[tails]))


def check_quantisation(problem: Measure, served: Measure, stated: dict[str, Any]) -> float:
    """The cost of gathering equal pieces of the lines at the points that the network serves."""
    pieces, lines = stated["pieces"], problem.lines
    require(type(pieces) is int and 0 < pieces * len(lines) <= 10**5, "the pieces are not valid")
    along = (np.arange(pieces)[:, None, None] + 0.5) / pieces
    middles = (lines[:, :2] + along * (lines[:, 2:4] - lines[:, :2])).reshape(-1, 2)
    points = np.vstack([middles, problem.points, served.points])
    masses = np.concatenate([np.tile(lines[:, 4] / pieces, pieces), problem.masses, -served.masses])
    reach = problem.near(1e-12, 8)
    require(
        [abs(masses[norm(points - x) <= reach].sum()) <= NO_MASS * problem.total for x in points],
        "the quantisation's masses are not those of the line measures",
    )
    # The flow grows evenly towards a middle, and midpoints overestimate the mean of a concave τ.
    flows = np.outer(np.abs(lines[:, 4]) / (2 * pieces), (np.arange(4096) + 0.5) / 4096)
    needed = norm(lines[:, 2:4] - lines[:, :2]) @ problem.cost(flows).mean(axis=1)
    gathering = float(stated["gathering_cost"])
    require(needed * (1 - AGREEMENT) <= gathering < math.inf, "the gathering cost is too low")
    return gathering


def projection_bound(measure: Measure) -> float:
    """The optimal cost for the terminals projected on a line, which shortens every network."""
    ordered = measure.points[np.argsort(measure.points[:, np.ptp(measure.points, axis=0).argmax()])]
    span = ordered[-1] - ordered[0]
    places = (measure.points - ordered[0]) @ span / norm(span)
    order = np.argsort(places)
    prices = measure.tau(np.cumsum(measure.masses[order])[:-1])
    rounding = 8 * EPS * norm(span) * measure.cost(np.abs(measure.masses)).sum()
    return float(prices @ np.diff(places[order]) - rounding)


def transport_bound(measure: Measure) -> float:
    """τ(M)/M · Σ mass · f for a 1-Lipschitz f, which a linear programme only helps to choose."""
    from scipy.optimize import linprog
    from scipy.sparse import csr_array

    size, total = measure.near(1, 0), measure.total
    points, masses = (measure.points - measure.points[0]) / size, measure.masses / total
    sources, sinks = np.flatnonzero(masses > 0), np.flatnonzero(masses < 0)
    distances = norm(points[:, None] - points[sinks])
    # Pairs enter the programme once they are violated.
    pairs, f = np.zeros((len(sources), len(sinks)), bool), np.where(masses > 0, 2.0, 0.0)
    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    while (
        excess := np.where(pairs, 0, f[sources, None] - f[sinks] - distances[sources])
    ).max() > 0:
        for axis in (0, 1):
            pairs |= (excess > 0) & (excess >= np.quantile(excess, 0.99, axis, keepdims=True))
        i, j = np.nonzero(pairs)
        ends = np.column_stack([sources[i], sinks[j]]).ravel()
        shape, starts = (len(i), len(f)), np.arange(0, len(ends) + 1, 2)
        matrix = csr_array((np.tile([1.0, -1.0], len(i)), ends, starts), shape)
        f = linprog(-masses, matrix, distances[sources[i], j], bounds=(0, 2), options=options).x
    f = (distances + f[sinks]).min(axis=1)
    unpaid = 4 * (abs(math.fsum(masses)) + 32 * EPS)
    return float(measure.cost(np.array(total)) * size * (math.fsum(masses * f) - unpaid))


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


class Calibration:
    """P1 potentials on a mesh, with the splits that constrain them.

    Attributes:
        splits: One row per split, with the weight of each potential in it.
        masses: The net mass of each split.
        value: What the potentials prove if no constraint is violated.
        detours: The cost of the moves that put the terminals where the proof needs them.
    """

    def __init__(self, measure: Measure, arrays: Mapping[str, Array]) -> None:
        points, cells, potentials = arrays["points"], arrays["cells"], arrays["potentials"]
        self.measure, levels = measure, arrays.get("levels")
        self.levels = levels
        self.points = rows(points, 2, "the mesh's points")
        columns = len(measure.points if levels is None else levels)
        self.w = rows(potentials, columns, "the potentials")
        require(len(self.w) == len(points), "the potentials need one row per point of the mesh")
        require(cells.dtype.kind in "iu" and cells.shape[1:] == (3,), "the cells are not triples")
        require((cells >= 0) & (cells < len(points)), "a cell has a point that does not exist")
        self.cells = cells.astype(np.int64)
        self.centre = measure.support.mean(axis=0)
        boundary = self._boundary()

        # With levels, everything lies on the mesh's boundary.
        nodes = np.unique(self.cells) if levels is None else boundary
        candidates = self.points[nodes]
        count = len(measure.points)
        places = measure.support
        places[:count] = rows(arrays.get("anchors", measure.points), 2, "the anchors")
        nearest = np.array([norm(candidates - x).argmin() for x in places])
        sites = candidates[nearest]
        on_node = norm(sites - places) <= measure.near(2e-10, 32)
        require(on_node, "a terminal has moved: it is no node of the mesh")
        shortfall = 1 - self._cover(boundary, sites)
        require(shortfall <= 1e-3, "the mesh does not cover the hull of the terminals")
        moves = (norm(sites - measure.support) + shortfall * norm(sites - self.centre))[:count]
        if levels is None:
            moves += 2 * self._by_terminal(nodes[nearest])
        else:
            self._by_level(levels, boundary, nearest)
            self.value -= abs(self.value) * shortfall
        self.detours = float(measure.cost(np.abs(measure.masses)) @ moves)

    def bound(self) -> float:
        """No network costs less."""
        ratios, oscillation = self.constraints
        value = self.value - 2 * len(self.measure.points) * oscillation
        return max(float(value / ratios.max() - self.detours), 0.0) if ratios.max() > 0 else 0.0

    def weakness(self) -> str:
        ratios, oscillation = self.constraints
        return (
            f"the potentials reach {ratios.max():.9g} times a split's limit, in cell "
            f"{ratios.argmax()}, and vary by {oscillation:.3g} on massless splits"
        )

    def _boundary(self) -> Array:
        """The boundary's nodes counter-clockwise, once the cells are known to tile what it bounds.

        Positive cells cover a point as often as their free edges wind round it. So they tile a
        star-shaped set if those edges all turn left round the centre, and by one turn together.
        """
        a, b, c = self.points[self.cells.T]
        doubled = cross(b - a, c - a)
        require(np.abs(doubled) > 64 * EPS * norm(b - a) * norm(c - a), "a cell has no area")
        cells = np.where(doubled[:, None] > 0, self.cells, self.cells[:, ::-1])
        tails, heads, count = cells.ravel(), np.roll(cells, -1, axis=1).ravel(), len(self.points)
        keys = np.sort(tails * count + heads)
        require(np.diff(keys) > 0, "cells of the mesh overlap")
        free = (
            keys[np.searchsorted(keys, heads * count + tails) % len(keys)] != heads * count + tails
        )
        p, q = self.points[tails[free]] - self.centre, self.points[heads[free]] - self.centre
        for x, y in p[~(cross(p, q) > 8 * EPS * norm(p) * norm(q))] + self.centre:
            raise Rejected(
                f"the mesh is not conforming: it has a hole or a hanging node at ({x:.9g}, {y:.9g})"
            )
        turns = np.arctan2(cross(p, q), (p * q).sum(axis=1)).sum() / math.tau
        require(abs(turns - 1) < 0.5, "cells of the mesh overlap")
        hull = hull_of(p)
        dents = cross(hull, np.roll(hull, -1, axis=0)).sum() - cross(p, q).sum()
        depth = self.measure.near(1e-12 if self.levels is None else 4e-9, 32)
        require(dents <= depth * norm(q - p).sum(), "the mesh has a hole at its boundary")
        return tails[free][np.argsort(np.arctan2(p[:, 1], p[:, 0]))]

    def _cover(self, boundary: Array, sites: Array) -> float:
        """A factor that shrinks the sites' hull to the centre until it meets no boundary edge."""
        p = self.points[boundary] - self.centre
        q, hull = np.roll(p, -1, axis=0), hull_of(sites - self.centre)
        tiny = 8 * EPS * norm(p).max()
        # An edge is parted from the shrunken hull by its own line, or along a side of the hull.
        factors = np.zeros(len(p))
        for along in [q - p, *(np.roll(hull, -1, axis=0) - hull)]:
            along = along / norm(along)[..., None]
            distance = np.minimum(cross(p, along), cross(q, along)) - tiny
            factors = np.maximum(factors, distance / (cross(hull[:, None], along).max(0) + tiny))
        return min(float(factors.min()), 1.0)

    def _by_terminal(self, nodes: Array) -> Array:
        """Set up one potential per terminal. Returns how far each is moved to reach the hull."""
        measure, w = self.measure, self.w
        require(not len(measure.lines), "the potentials for line measures need levels")
        require(np.abs(w.sum(1)) <= 1e-9 * np.abs(w).max(), "the potentials do not sum to zero")
        sites = self.points[nodes] - self.centre
        hull = hull_of(sites)
        sides = np.roll(hull, -1, axis=0) - hull
        offsets = sites[:, None] - hull
        along = ((offsets * sides).sum(axis=2) / norm(sides) ** 2).clip(0, 1)
        distances = norm(offsets - along[..., None] * sides)
        side, depths = distances.argmin(axis=1), distances.min(axis=1)
        on_hull = depths <= measure.near(1e-12, 4)
        order = np.argsort((side + along[np.arange(len(side)), side]) % len(hull), kind="stable")
        *rim, last = order[on_hull[order]]

        inner, each = np.flatnonzero(~on_hull), np.eye(len(nodes))
        count = (len(rim) * (len(rim) + 1) // 2 + 1) * 2 ** len(inner)
        require(count * len(nodes) <= 10**8, "there are too many splits to check")
        self.splits = runs(np.cumsum([0 * each[0], *each[rim]], axis=0))
        for k in inner:
            self.splits = np.vstack([self.splits, self.splits + each[k], each[k]])
        self.masses = self.splits @ measure.masses
        # No split holds the last terminal. Taking minus the others for its potential makes the
        # sum exactly zero.
        gains = w[nodes, np.arange(len(nodes))] - w[nodes[last]]
        self.value = math.fsum(gains) - EPS * float(np.abs(gains).sum())
        return np.where(on_hull, depths + 8 * EPS * norm(sites).max(), 0)

    def _by_level(self, levels: Array, boundary: Array, nearest: Array) -> None:
        """Set up one potential per level of the mass that the boundary has given so far."""
        measure, count = self.measure, len(self.measure.points)
        require(1 < len(levels) <= 500 and np.diff(levels).min() > 0, "the levels do not increase")
        x = self.points[boundary]
        lengths = norm(np.roll(x, -1, axis=0) - x)
        # The mass at each node, then that along the edge which follows it.
        steps = np.zeros((len(x), 2))
        np.add.at(steps[:, 0], nearest[:count], measure.masses)
        for ends, mass in zip(nearest[count:].reshape(2, -1).T, measure.lines[:, 4], strict=True):
            i, j = ends if cross(*(x[ends] - self.centre)) > 0 else ends[::-1]
            edges = (i + np.arange((j - i) % len(x))) % len(x)
            beside = np.abs(cross(x[edges] - x[i], x[j] - x[i])) / norm(x[j] - x[i])
            require(i != j and beside.max() <= measure.near(4e-9, 32), "a line leaves the boundary")
            steps[edges, 1] += mass * lengths[edges] / lengths[edges].sum()

        image = np.append(0, np.cumsum(steps))
        image -= image.min()
        k = np.flatnonzero(np.diff(image))
        before, after = image[k, None], image[k + 1, None]
        low, high = (u.clip(levels[:-1], levels[1:]) for u in (before, after))
        place = (((low + high) / 2 - before) / (after - before)).clip(0, 1)
        start, end = (np.diff(self.w[boundary[n % len(x)]]) for n in (k // 2, (k + 1) // 2))
        terms = (high - low) / np.diff(levels) * (start + place * (end - start))
        # An error in the image moves each layer's mass along the boundary.
        error = (4 * len(x) * EPS + NO_MASS) * measure.total
        steepest = (np.abs(np.diff(self.w[boundary])).max(axis=0) / np.diff(levels)).max()
        self.value = math.fsum(terms.ravel()) - 4 * len(k) * error * float(steepest)
        self.splits = runs(np.eye(len(levels)))
        self.masses = self.splits @ levels

    @cached_property
    def constraints(self) -> tuple[Array, float]:
        """Per cell, the largest |Σ ∇w| / τ. And the largest oscillation of the other splits."""
        w, prices = self.w, self.measure.tau(self.masses)
        if self.levels is not None:
            require(prices > 0, "two levels are equal up to rounding")
        # A split may be charged by its oscillation instead. That is how a massless one gets by.
        steady, oscillation, largest = np.zeros(len(prices), bool), 0.0, np.abs(w).max()
        for s in np.flatnonzero((prices <= 1e-2 * prices.max()) & (self.levels is None)):
            spread = np.ptp(w @ self.splits[s]) + EPS * largest * np.sum(self.splits[s]) ** 2
            if prices[s] == 0 or spread <= 1e-11 * largest:
                steady[s], oscillation = True, max(oscillation, float(spread))
        weights = (self.splits[~steady] / prices[~steady, None]).T

        ratios = []
        for cells in np.array_split(self.cells, 1 + len(self.cells) * len(prices) // 2**16):
            a, b = (self.points[cells[:, k]] - self.points[cells[:, 0]] for k in (1, 2))
            u, v = (w[cells[:, k]] - w[cells[:, 0]] for k in (1, 2))
            doubled = np.abs(cross(a, b))[:, None]
            x, y = (((u * b[:, [d]] - v * a[:, [d]]) / doubled) @ weights for d in (1, 0))
            # The rounding error of the gradients, of their sums and of the area.
            a, b = norm(a)[:, None], norm(b)[:, None]
            noise = EPS * (16 + w.shape[1] + 8 * a * b / doubled) * (abs(u) * b + abs(v) * a)
            noise = (noise / doubled) @ np.abs(weights)
            ratios.append((np.sqrt(x * x + y * y) + noise).max(axis=1, initial=0))
        return np.concatenate(ratios), oscillation


def runs(sums: Array) -> Array:
    """The differences of all pairs of rows."""
    first, last = np.triu_indices(len(sums), 1)
    return sums[last] - sums[first]


if __name__ == "__main__":
    try:
        print(verify(sys.argv[1]))
    except Rejected as cause:
        sys.exit(f"rejected: {cause}")
