"""The bound of one P1 potential V_k per terminal, whose loads obey |Σ σ_k ∇V_k| ≤ weight · τ(f).

For a catalogue, τ(f) is the price of the cheapest single pipe that holds f, and ∞ if none does.
docs/theory/commodities.md has the theorem, and docs/reference/verifier.md the allowances.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..effort import spend
from ..exact import EPS, power_of_two, running_sums
from ..measure import NO_MASS, Measure, cross, norm
from ..mesh import RANGE, Mesh
from ..reading import LARGEST, Array, integers, numbers, require
from ..sites import at_nodes, in_cells
from .bound import Bound, normalised

ACCURACY = 1e-6
"""The share by which the largest ratio may be overestimated, if that confirms the claim."""
_BEST_ACCURACY = 1e-12
_CELL_ACCURACY = 1e-4
"""Likewise for each cell's own ratio."""
_FIRST_DIRECTIONS = 8
_BLOCK = 2**15
"""The groups that are handled at a time, so that they stay in the cache."""


@dataclass(eq=False)
class Commodities(Bound):
    """Ragged columns of potentials on a mesh.

    Attributes:
        measure: The problem.
        weights: At most each cell's weight.
        starts, breaks, values: As stored, with the values normalised.
        sums: The masses before each place in the order, as `running_sums` gives them.
        worth: The value if the potentials are to be divided by a ratio, which revenues are not.
    """

    measure: Measure
    weights: Array
    starts: Array
    breaks: Array
    values: Array
    sums: tuple[Array, Array]
    worth: Callable[[float], float]

    def bound(self, ratio: float) -> float:
        if not 0 < ratio < math.inf:
            return 0.0
        return Bound.bound(replace(self, value=self.worth(ratio)), ratio)

    def ratios(self, cells: Array) -> Array:
        return self._search(cells, None)

    def sharp_ratios(self, cells: Array, claim: float) -> Array:
        needed = (claim + self.detours) / self.unit * (1 + _BEST_ACCURACY)
        if not needed > 0:
            return self._search(cells, math.inf)
        # With revenues the bound does not go with 1 / ratio, so no ratio is known to suffice.
        optional = np.isfinite(self.measure.revenues).any()
        return self._search(cells, 0.0 if optional else self.value / needed)

    def _search(self, cells: Array, enough: float | None) -> Array:
        """Bound each cell's ratio by splitting the arcs of directions that may hide a larger one.

        The sums of all loads, each over its τ, span a convex set. Its support lines in two
        directions cross in a point, and between those directions the set reaches no farther.
        """
        ratios, seen = np.zeros(len(cells)), 0.0
        sizes = np.diff(self.starts)[self.mesh.cells[cells]].sum(axis=1)
        if (pipes := self.measure.catalogue) is not None:
            sizes += len(pipes.holds)
        spend(600 * sizes.sum(), "the loads")
        by_size = np.argsort(sizes, kind="stable")
        cuts = np.flatnonzero(np.diff(np.cumsum(sizes[by_size]) // (3 * _BLOCK))) + 1
        for block in filter(len, np.split(by_size, cuts)):
            loads, count = Loads(self, cells[block]), _FIRST_DIRECTIONS
            angles = math.tau / count * np.arange(count + 1)
            first = np.array([loads.support(slice(None), np.array([a])) for a in angles[:-1]])
            own, bounds = first.max(axis=0), np.zeros(len(block))
            cell, ends = np.tile(np.arange(len(block)), count), np.stack([angles[:-1], angles[1:]])
            ends = ends.repeat(len(block), axis=1)
            heights = np.stack([first.ravel(), np.roll(first, -1, axis=0).ravel()])
            while len(cell):
                width, high = ends[1] - ends[0], heights.max(axis=0)
                aside = ((heights.min(axis=0) - high * np.cos(width)) / np.sin(width)).clip(0)
                reach = np.hypot(high, aside)
                if enough is None:
                    limit = (own[cell] + loads.noise[cell]) * (1 + _CELL_ACCURACY)
                else:
                    seen = max(seen, (own + loads.noise).max())
                    limit = np.clip(enough, seen * (1 + _BEST_ACCURACY), seen * (1 + ACCURACY))
                split = reach + loads.noise[cell] > limit
                np.maximum.at(bounds, cell[~split], reach[~split])
                # A corner of the set is found at once by looking straight at the crossing.
                share = (np.arctan2(aside, high) / width).clip(0.1)
                angle = ends[0] + width * np.where(heights[0] == high, share, 1 - share)
                cell, ends, heights = cell[split], ends[:, split], heights[:, split]
                angle = angle[split]
                height = loads.supports(cell, angle)
                np.maximum.at(own, cell, height)
                cell = np.tile(cell, 2)
                ends = np.hstack([[ends[0], angle], [angle, ends[1]]])
                heights = np.hstack([[heights[0], height], [height, heights[1]]])
            ratios[block] = bounds + loads.noise
        return ratios


class Loads:
    """The groups of terminals on some cells: those that share a potential at all three corners.

    Attributes:
        sides: For the sinks and the sources, or for the one side that is no lone group, an array
            (4, cells, groups) padded with zeros: mass, gradient, and the size of its terms.
        noise: Per cell, more than the rounding error of any ratio.
    """

    def __init__(self, field: Commodities, cells: Array) -> None:
        measure, corners = field.measure, field.mesh.cells[cells]
        count, sources = len(measure.masses), np.count_nonzero(measure.masses > 0)
        columns = [_columns(field.starts, field.breaks, nodes, count) for nodes in corners.T]
        border = np.arange(len(cells)) * count + sources
        keys = np.sort(np.concatenate([border, *(key for key, _ in columns)]), kind="stable")
        keys = keys[np.diff(keys, prepend=-1) > 0]
        cell, first = np.divmod(keys, count)
        last = first + np.diff(keys, append=len(cells) * count)
        masses = sum(part[last] - part[first] for part in field.sums)

        v0, v1, v2 = (
            field.values[at[np.searchsorted(key, keys, "right") - 1]] for key, at in columns
        )
        (a, b), u, v = field.mesh.sides(corners), v1 - v0, v2 - v0
        doubled = cross(a, b)
        divisor = (doubled * field.weights[cells])[cell]
        gradients = np.stack([u * b[cell, 1] - v * a[cell, 1], v * a[cell, 0] - u * b[cell, 0]])
        # The area's error is a share of the gradient itself, which in a needle is far smaller
        # than its two terms. At least 32 digits are charged on this sum, and it needs 8.
        terms = np.abs(u) * norm(b)[cell] + np.abs(v) * norm(a)[cell]
        steepness = (terms + (norm(a) * norm(b) / doubled / 4)[cell] * norm(gradients.T)) / divisor
        entries = np.vstack([masses, gradients / divisor, steepness])

        tables = []
        for side in (first >= sources, first < sources):
            row = cell[side]
            column = np.arange(len(row)) - np.searchsorted(row, np.arange(len(cells)))[row]
            tables.append(np.zeros((4, len(cells), column.max() + 1)))
            tables[-1][:, row, column] = entries[:, side]
        many, few = sorted(tables, key=lambda table: -table.shape[2])
        self._most = np.minimum(many[0].sum(axis=1), few[0].sum(axis=1))
        self._measure, self._price = measure, measure.unit_price
        self._mass = power_of_two(measure.total)
        digits = 32 + 4 * (many.shape[2] + few.shape[2])
        steepest, flow = many[3].max(axis=1) + few[3].max(axis=1), self._most
        self.sides, self._holds, pipes = [many, few], np.zeros(0), measure.catalogue
        if pipes is not None:
            order = np.argsort(pipes.holds)
            self._holds, prices = pipes.holds[order] / self._mass, pipes.prices[order] / self._price
            self._prices = np.append(np.minimum.accumulate(prices[::-1])[::-1], np.inf)
        elif few.shape[2] == 1 and (self._most >= many[0].sum(axis=1) * (1 - 1e-11)).all():
            # A lone group gives or takes all of each load, so its gradient joins the others.
            many[1:] += few[1:]
            self.sides = [many]
            flow = (many[0] * many[3]).sum(axis=1) / np.where(steepest > 0, steepest, 1)
        flows = np.minimum(flow[:, None], np.append(self._holds, np.inf))
        self.noise = EPS * digits * steepest * (flows / self._tau(flows)).max(axis=1)

    def _tau(self, flows: Array) -> Array:
        """τ at unit size. Only padding is lighter than the floor, which keeps 0/0 away."""
        if len(self._holds):
            return self._prices[np.searchsorted(self._holds, flows)]
        return self._measure.cost(np.maximum(flows, NO_MASS / 2) * self._mass) / self._price

    def supports(self, cells: Array, angles: Array) -> Array:
        """`support` for any number of pairs, a block at a time."""
        work = len(cells) * (4 + len(self._holds) + sum(side.shape[2] for side in self.sides))
        spend(50 * work, "the loads", 24 * len(cells))
        blocks = (np.array_split(each, 1 + work // (4 * _BLOCK)) for each in (cells, angles))
        return np.concatenate(list(map(self.support, *blocks)))

    def support(self, cells: Array | slice, angles: Array) -> Array:
        """The largest d · Σ σ ∇V / τ(f) of any load, for each cell and its direction d.

        For each f, filling the steepest groups first is best. That sum is linear in f until a group
        is full, and τ is concave until a pipe is, so the ratio is largest where either is full.
        """
        filled = []
        for masses, x, y in (side[:3, cells] for side in self.sides):
            slopes = x * np.cos(angles)[:, None] + y * np.sin(angles)[:, None]
            filled.append(_sorted_by(-slopes, masses, slopes))
        if len(filled) == 1:
            steps, slopes = filled[0]
            flows = steps.cumsum(axis=1)
        else:
            holds = np.tile(self._holds, (len(slopes), 1))
            flows = np.hstack([*(masses.cumsum(axis=1) for masses, _ in filled), holds])
            bends = np.hstack([*(np.diff(slopes, append=0) for _, slopes in filled), 0 * holds])
            flows, bends = _sorted_by(flows, np.minimum(flows, self._most[cells, None]), bends)
            start = sum(slopes[:, :1] for _, slopes in filled)
            steps, slopes = np.diff(flows, prepend=0), start + bends.cumsum(axis=1) - bends
        return ((steps * slopes).cumsum(axis=1) / self._tau(flows)).max(axis=1, initial=0)


def read_commodities(measure: Measure, arrays: Mapping[str, Array]) -> Commodities:
    """What the arrays of certificate.npz prove."""
    mesh = Mesh(arrays["points"], arrays["cells"], measure)
    count, sources = len(measure.masses), np.count_nonzero(measure.masses > 0)
    order, starts, breaks = (integers(arrays[k], f"`{k}`") for k in ("order", "starts", "breaks"))
    values, scale = normalised(numbers(arrays["values"], "the values"))
    require(np.array_equal(np.sort(order), np.arange(count)), "`order` is not one of the terminals")
    require(order[:sources] < sources, "`order` does not have the sources first")
    require(breaks.ndim == 1 and values.shape == breaks.shape, "each break needs one value")
    require(starts.shape == (len(mesh.points) + 1,), "`starts` needs an entry per point, and one")
    require(
        starts[0] == 0 and starts[-1] == len(breaks) and (starts[:-1] < starts[1:]).all(),
        "`starts` should rise from 0 to the number of groups",
    )
    require(breaks[starts[:-1]] == 0, "a node's groups miss a terminal: they do not begin at 0")
    following = np.append(breaks[1:], count)
    following[starts[1:] - 1] = count
    require(breaks < following, "a node's breaks do not rise, or pass the last terminal")

    for key in sorted({"hosts", "rents"} & set(arrays)):
        require(np.asarray(arrays.get("format")).tolist() == 4, f"`{key}` needs format 4")
    rents = (
        numbers(arrays["rents"], "the rents", min(RANGE * scale, LARGEST)) / scale
        if "rents" in arrays
        else None
    )
    require(rents is None or rents.shape == (sources,), "`rents` needs an entry per source")
    if "hosts" in arrays:
        sites = in_cells(measure, mesh, arrays["hosts"])
    else:
        sites = at_nodes(measure, mesh)
    weights, detours = sites.weights, measure.detours(sites.moves)
    columns = [_columns(starts, breaks, nodes, count) for nodes in sites.corners[order].T]

    def potential(of: Array, where: Array) -> Array:
        """Rounded up at a source and down at a sink, which lowers every gain."""
        terms = [
            shares[where] * values[at[np.searchsorted(keys, where * count + of, "right") - 1]]
            for (keys, at), shares in zip(columns, sites.shares[order].T, strict=True)
        ]
        return sum(terms) + np.where(where < sources, 4, -4) * EPS * sum(map(np.abs, terms))

    mass, unit = power_of_two(measure.total), mesh.unit * measure.unit_price
    masses = measure.masses[order] / mass
    slack = measure.imbalance / mass, measure.free_mass / mass
    offers = (measure.revenues[order] / unit / np.abs(masses))[sources:] * (1 - 8 * EPS)

    def worth(ratio: float) -> float:
        return plan_value(potential, masses, measure.capacity, *slack, offers * ratio, rents)

    stored = starts, breaks, values, running_sums(np.abs(masses))
    value, scale = worth(1.0), scale * mass / unit
    return Commodities(mesh, value, unit, detours, scale, measure, weights, *stored, worth)


def plan_value(
    potential: Callable[[Array, Array], Array],
    masses: Array,
    capacity: bool,
    imbalance: float,
    free_mass: float,
    offers: Array | float = math.inf,
    rents: Array | None = None,
) -> float:
    """At most Σ_j m_j g_j − Σ_i m_i r_i, with g_j = min_i (c_ij + r_i) for the gains c_ij.

    The rents r_i are V_i(x_i) unless they are given.
    A sink's g_j counts no more than its offer, which is its revenue per mass.
    """
    i, sinks = np.flatnonzero(masses > 0), np.flatnonzero(masses < 0)
    spend(100 * len(i) * len(sinks), "the pairs of a source and a sink")
    parts, home = [], potential(i, i)
    rents = home if rents is None else rents
    for j in np.array_split(sinks[:, None], 1 + len(i) * len(sinks) // _BLOCK):
        own, there, back = potential(j, j), potential(j, i), potential(i, j)
        rounding = 4 * EPS * (np.abs(own) + np.abs(there) + np.abs(back) + np.abs(rents - home))
        parts.append((own - there + back + (rents - home) - rounding).min(axis=1))
    gains = np.minimum(np.concatenate(parts), offers)
    rents = rents.clip(min=0) if capacity else rents
    rents = rents + 4 * EPS * np.abs(rents)
    # Mass that the totals differ by, or that a network may leave unmoved, earns nothing.
    unmoved = imbalance * max(gains.max(), -rents.min(), 0)
    unmoved += free_mass * max(gains.max() - (0 if capacity else rents.min()), 0)
    return math.fsum(-masses * np.append(rents, gains)) - unmoved


def _columns(starts: Array, breaks: Array, nodes: Array, count: int) -> tuple[Array, Array]:
    """The nodes' groups in a row: rising keys k · count + break for node k, and their places."""
    sizes = starts[nodes + 1] - starts[nodes]
    at = np.arange(sizes.sum()) + (starts[nodes] + sizes - np.cumsum(sizes)).repeat(sizes)
    return (np.arange(len(nodes)) * count).repeat(sizes) + breaks[at], at


def _sorted_by(keys: Array, *tables: Array) -> list[Array]:
    """Tables with each row in the order of that row's keys."""
    order = np.argsort(keys, axis=1) + keys.shape[1] * np.arange(len(keys))[:, None]
    return [table.take(order) for table in tables]
