"""The largest ratio |Σ σ_k ∇V_k| / (weight · τ(f)) of any load on a cell.

For a catalogue, τ(f) is the price of the cheapest single pipe that holds f, and ∞ if none does.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..effort import spend
from ..exact import EPS, power_of_two
from ..measure import NO_MASS, Measure, cross, norm
from ..reading import Array
from .columns import Columns, Groups

ACCURACY = 1e-6
"""The share by which the largest ratio may be overestimated, if that confirms the claim."""
BEST_ACCURACY = 1e-12
_CELL_ACCURACY = 1e-4
"""Likewise for each cell's own ratio."""
_FIRST_DIRECTIONS = 8
_BLOCK = 2**16
"""The groups that are sorted at a time, so that they stay in the cache."""
_LONG_ROW = 200
"""From this length on, a loop over rows is faster than numpy's running sum."""


class Piece(NamedTuple):
    """Some cells of a certificate, with all that their check needs but the problem.

    Attributes:
        columns, corners: The potentials, and the cells' nodes in them.
        sides: The two sides at each cell's first corner (2, cells, 2), at unit size.
        weights: At most each cell's weight.
        sums: The masses before each place in the order, as `running_sums` gives them.
    """

    columns: Columns
    corners: Array
    sides: Array
    weights: Array
    sums: tuple[Array, Array]

    def detached(self) -> "Piece":
        """The same without the columns of other cells, for another process."""
        nodes, corners = np.unique(self.corners, return_inverse=True)
        return self._replace(columns=self.columns.at(nodes), corners=corners)

    def ratios(self, measure: Measure, enough: float | None) -> Array:
        """At least each cell's largest ratio.

        Args:
            measure: The problem.
            enough: None if all are to be sharp. Otherwise only the largest is, and it is followed
                to the last digits while it is above this.
        """
        ratios, seen, tariff = np.zeros(len(self.corners)), 0.0, _Tariff(measure)
        for cells, loads in self._loads(tariff):
            ratios[cells], seen = loads.ratios(enough, seen)
        return ratios

    def _loads(self, tariff: "_Tariff") -> Iterator[tuple[Array, "Loads"]]:
        """Blocks of cells. Those on which one side is a lone group are kept apart."""
        for block, *sides in self.columns.blocks(self.corners):
            spend(100 * sum(side.edges.size for side in sides), "the loads")
            totals = [float(_masses(self.sums, side.edges[0, [0, -1]])[0]) for side in sides]
            left = np.argsort(sides[0].counts + sides[1].counts, kind="stable")
            for few, many in ((0, 1), (1, 0)):
                if not len(tariff.holds) and totals[few] >= totals[many] * (1 - 1e-11):
                    lone = sides[few].counts[left] == 1
                    rows, left = left[lone], left[~lone]
                    if len(rows):
                        first, second = (self._table(block, sides[k], rows) for k in (many, few))
                        yield block[rows], Loads(tariff, first, second, lone=True)
            if len(left):
                first, second = (self._table(block, side, left) for side in sides)
                yield block[left], Loads(tariff, first, second, lone=False)

    def _table(self, block: Array, side: Groups, rows: Array) -> "_Table":
        (edges, (v0, v1, v2), counts), cells = side.rows(rows), block[rows]
        (a, b), u, v = self.sides[:, cells], v1 - v0, v2 - v0
        doubled = cross(a, b)
        divisor = (doubled * self.weights[cells])[:, None]
        x, y = u * b[:, 1:] - v * a[:, 1:], v * a[:, :1] - u * b[:, :1]
        # The area's error is a share of the gradient itself, which in a needle is far smaller
        # than its two terms. At least 32 digits are charged on this sum, and it needs 8.
        terms = np.abs(u) * norm(b)[:, None] + np.abs(v) * norm(a)[:, None]
        terms += (norm(a) * norm(b) / doubled / 4)[:, None] * np.abs(x + 1j * y)
        return _Table(_masses(self.sums, edges), x / divisor, y / divisor, terms / divisor, counts)


class _Table(NamedTuple):
    """Per cell and group of one side: mass, gradient over the weight, and its terms' size."""

    masses: Array
    x: Array
    y: Array
    steepness: Array
    counts: Array


class _Tariff:
    """τ at unit size. `holds` has the rising capacities of a catalogue, and is otherwise empty."""

    def __init__(self, measure: Measure) -> None:
        self._cost, self._price = measure.cost, measure.unit_price
        self._mass, self.holds = power_of_two(measure.total), np.zeros(0)
        if (pipes := measure.catalogue) is not None:
            order = np.argsort(pipes.holds)
            self.holds, prices = pipes.holds[order] / self._mass, pipes.prices[order] / self._price
            self._prices = np.append(np.minimum.accumulate(prices[::-1])[::-1], np.inf)

    def __call__(self, flows: Array) -> Array:
        """Only empty groups are lighter than the floor, which keeps 0/0 away."""
        if len(self.holds):
            return self._prices[np.searchsorted(self.holds, flows)]
        return self._cost(np.maximum(flows, NO_MASS / 2) * self._mass) / self._price


class Loads:
    """All loads on some cells.

    Args:
        tariff: The price of a load.
        first, second: The two sides.
        lone: Whether the second is one group that can give or take all of the first.

    Attributes:
        noise: Per cell, more than the rounding error of any ratio.
    """

    def __init__(self, tariff: _Tariff, first: _Table, second: _Table, lone: bool) -> None:
        self._tariff, self._sides = tariff, [first, second]
        self._most = flow = np.minimum(first.masses.sum(axis=1), second.masses.sum(axis=1))
        steepest = first.steepness.max(axis=1) + second.steepness.max(axis=1)
        if lone:
            # A lone group gives or takes all of each load, so its gradient joins the others.
            self._sides = [first._replace(x=first.x + second.x, y=first.y + second.y)]
            flow = (first.masses * (first.steepness + second.steepness)).sum(axis=1)
            flow /= np.where(steepest > 0, steepest, 1)
        spend(20 * len(flow) * len(tariff.holds), "the loads", len(flow) * len(tariff.holds))
        flows = np.minimum(flow[:, None], np.append(tariff.holds, np.inf))
        digits = 32 + 4 * (first.counts + second.counts)
        self.noise = EPS * digits * steepest * (flows / tariff(flows)).max(axis=1)

    def ratios(self, enough: float | None, seen: float) -> tuple[Array, float]:
        """Bound each cell's ratio by splitting the arcs of directions that may hide a larger one.

        The sums of all loads, each over its τ, span a convex set. Its support lines in two
        directions cross in a point, and between those directions the set reaches no farther.
        `seen` is the largest ratio that a load is known to have, and is returned as well.
        """
        size, count = len(self.noise), _FIRST_DIRECTIONS
        angles = math.tau / count * np.arange(count + 1)
        cell, ends = np.arange(size).repeat(count), np.tile([angles[:-1], angles[1:]], size)
        first = self.supports(cell, ends[0]).reshape(size, count)
        own, bounds = first.max(axis=1), np.zeros(size)
        heights = np.stack([first.ravel(), np.roll(first, -1, axis=1).ravel()])
        while len(cell):
            width, high = ends[1] - ends[0], heights.max(axis=0)
            aside = ((heights.min(axis=0) - high * np.cos(width)) / np.sin(width)).clip(0)
            reach = np.hypot(high, aside)
            if enough is None:
                limit = (own[cell] + self.noise[cell]) * (1 + _CELL_ACCURACY)
            else:
                seen = max(seen, (own + self.noise).max())
                limit = np.clip(enough, seen * (1 + BEST_ACCURACY), seen * (1 + ACCURACY))
            split = reach + self.noise[cell] > limit
            np.maximum.at(bounds, cell[~split], reach[~split])
            cell, ends, heights = cell[split], ends[:, split], heights[:, split]
            high, aside, width = high[split], aside[split], width[split]
            # A corner of the set is found at once by looking straight at the crossing.
            share = (np.arctan2(aside, high) / width).clip(0.1)
            angle = ends[0] + width * np.where(heights[0] == high, share, 1 - share)
            height = self.supports(cell, angle)
            np.maximum.at(own, cell, height)
            cell = cell.repeat(2)
            ends, heights = _halves(ends, angle), _halves(heights, height)
        return bounds + self.noise, seen

    def supports(self, cells: Array, angles: Array) -> Array:
        """The largest d · Σ σ ∇V / τ(f) of any load, for pairs of a cell and a direction d."""
        width = len(self._tariff.holds) + sum(side.masses.shape[1] for side in self._sides)
        spend(30 * len(cells) * (8 + width), "the loads", 24 * len(cells))
        step, heights = 1 + _BLOCK // width, np.zeros(len(cells))
        for k in range(0, len(cells), step):
            heights[k : k + step] = self._support(cells[k : k + step], angles[k : k + step])
        return heights

    def _support(self, cells: Array, angles: Array) -> Array:
        """For each f, filling the steepest groups first is best.

        That sum is linear in f until a group is full, and τ is concave until a pipe is, so the
        ratio is largest where either is full. The tables here have a column for each pair.
        """
        cos, sin, filled = np.cos(angles)[:, None], np.sin(angles)[:, None], []
        for side in self._sides:
            groups = cells, slice(side.counts[cells].max())
            filled.append(
                _falling(side.x[groups] * cos + side.y[groups] * sin, side.masses[groups])
            )
        if len(filled) == 1:
            slopes, steps = filled[0]
            flows = _accumulated(steps.copy())
        else:
            holds = self._tariff.holds[:, None].repeat(len(cells), axis=1)
            flows = np.vstack([*(_accumulated(masses) for _, masses in filled), holds])
            bends = np.vstack([*(np.diff(s, axis=0, append=0) for s, _ in filled), 0 * holds])
            flows, bends = (table[::-1] for table in _falling(flows.T.copy(), bends.T.copy()))
            flows, start = np.minimum(flows, self._most[cells]), sum(s[0] for s, _ in filled)
            steps = np.diff(flows, axis=0, prepend=0)
            slopes = start + _accumulated(bends.copy()) - bends
        return (_accumulated(steps * slopes) / self._tariff(flows)).max(axis=0, initial=0)


def _masses(sums: tuple[Array, Array], edges: Array) -> Array:
    return np.diff(sums[0].take(edges)) + np.diff(sums[1].take(edges))


def _halves(ends: Array, middles: Array) -> Array:
    """The ends of both halves of each arc, next to one another."""
    return np.array([[ends[0], middles], [middles, ends[1]]]).transpose(0, 2, 1).reshape(2, -1)


def _falling(keys: Array, table: Array) -> tuple[Array, Array]:
    """Two tables with each row in the falling order of its keys, transposed.

    Sorting numbers is far faster than finding their order. So each key carries its column in its
    last digits, and the rare rows that this leaves out of order are sorted again.
    """
    digits, offsets = 2 ** keys.shape[1].bit_length() - 1, keys.shape[1] * np.arange(len(keys))
    tagged = keys.view(np.int64) & ~digits
    tagged |= np.arange(keys.shape[1])
    tagged.view(float).sort(axis=1)
    order = np.bitwise_and(tagged.T[::-1], digits, order="C")
    order += offsets
    falling = keys.take(order)
    if len(wrong := np.flatnonzero(~(falling[:-1] >= falling[1:]).all(axis=0))):
        order[:, wrong] = np.argsort(-keys[wrong], axis=1).T + offsets[wrong]
        falling = keys.take(order)
    return falling, table.take(order)


def _accumulated(table: Array) -> Array:
    """The running sums down the columns, in the table's place."""
    if table.shape[1] < _LONG_ROW:
        return table.cumsum(axis=0, out=table)
    for above, row in pairwise(table):
        row += above
    return table
