"""The bound that sheets and commodities prove together, when they share each cell's limits.

It is the sum of the two values, over the largest |φ(s) − φ(s + f) + Σ σ_k ∇V_k| / τ(f) for any s
and any load σ of mass f. All masses are counted in steps between samples here.
docs/theory/joined.md has the proof.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..effort import spend
from ..exact import EPS
from ..measure import Measure, cross, norm
from ..mesh import Mesh
from ..reading import Array, require, rows
from ..sites import sites_of_nodes
from .bound import Bound
from .columns import full_columns
from .gains import least_gains, plan_value
from .sheets import read_sheets, step_prices

DIRECTIONS = 16, 48, 144
"""A vector's length is judged in so many directions, the finer ones only where that matters."""
_LEAST_COSINE = math.cos(math.pi / DIRECTIONS[-1])
MOST_STEPS = 2**16
MOST_WORK = 10**11
"""The most pairs of samples and steps of mass, on all cells together, that are checked."""
_RANGE = 2.0**200
"""Potentials are at most this many times the fields. Those below its inverse count as zero."""
_CHUNK = 2**15
"""The samples and steps that are handled at a time, so that they stay in the cache."""


@dataclass(eq=False)
class Joined(Bound):
    """Fields and potentials on a mesh, with what constrains them and what they are worth.

    Attributes:
        terms, samples: As in `Sheets`.
        potentials: V at the nodes, per step of mass and unit of length (N, n).
        sides: For the sources and for the sinks, the terminal that each step of mass belongs to.
        prices: At most the cost of 1, 2, … steps, as far as a load can go.
    """

    terms: Array
    samples: int
    potentials: Array
    sides: list[Array]
    prices: Array

    def ratios(self, cells: Array) -> Array:
        """For the cells with those indices, at least the largest ratio of any sample and load."""
        return np.concatenate([self._ratios(chunk, 0.0)[0] for chunk in self._chunks(cells)])

    def sharp_ratios(self, cells: Array, claim: float) -> Array:
        """Like `ratios`, but a cell may count as much as the worst one before it."""
        found, floor = [], 0.0
        for chunk in self._chunks(cells):
            ratios, floor = self._ratios(chunk, floor)
            found.append(ratios)
        return np.concatenate(found)

    def _chunks(self, cells: Array) -> list[Array]:
        size = DIRECTIONS[0] * (self.samples + len(self.prices))
        return np.array_split(cells, 1 + len(cells) * size // (8 * _CHUNK))

    def _ratios(self, cells: Array, floor: float) -> tuple[Array, float]:
        """At least each cell's ratio, sharp only above the floor, and the next floor."""
        terms, corners = self.terms[cells], self.mesh.cells[cells]
        field = np.fft.ifft(terms, self.samples, axis=1, norm="forward").real
        (u, v), (first, second, third) = self.mesh.sides(corners), self.potentials[corners.T]
        along_u, along_v, doubled = second - first, third - first, cross(u, v)
        turned = along_u[..., None] * v[:, None] - along_v[..., None] * u[:, None]
        gradients = turned[..., ::-1] * [1, -1] / doubled[:, None, None]

        # A direction answers for the arc round it. An arc that may hide more than the largest
        # ratio so far is cut in three.
        cell, places = np.indices((len(cells), DIRECTIONS[0] // 2)).reshape(2, -1)
        angles, largest = places * math.tau / DIRECTIONS[0], np.full(len(cells), floor)
        ratios = self._along(field, gradients, cell, angles, signs=(1, -1))
        cell, angles = np.tile(cell, 2), np.append(angles, angles + math.pi)
        np.maximum.at(largest, cell, ratios)
        for count in DIRECTIONS[:-1]:
            unsure = ratios > largest[cell] * math.cos(math.pi / count)
            cell, kept = np.tile(cell[unsure], 3), ratios[unsure]
            angles = np.add.outer(np.r_[0, -1, 1] * math.tau / (3 * count), angles[unsure]).ravel()
            fresh = self._along(field, gradients, cell[len(kept) :], angles[len(kept) :])
            ratios = np.append(kept, fresh)
            np.maximum.at(largest, cell, ratios)

        slopes = (
            np.abs(along_u) * norm(v)[:, None] + np.abs(along_v) * norm(u)[:, None]
        ).T / doubled
        digits = 64 + 2 * len(self.prices) + 8 * norm(u) * norm(v) / doubled
        error = EPS * digits * slopes[np.concatenate(self.sides)].sum(axis=0)
        noise = 64 * EPS * self.samples * np.abs(terms).sum(axis=(1, 2))
        ratios = (largest + (error + noise) / self.prices.min()) / _LEAST_COSINE
        return ratios, float(largest.max(initial=0))

    def _along(
        self,
        field: Array,
        gradients: Array,
        cell: Array,
        angles: Array,
        signs: tuple[int, ...] = (1,),
    ) -> Array:
        """For pairs of a cell and a direction, the largest ratio of a component to its limit.

        The ratios come once for each sign of the directions.
        """
        count, most = self.samples, len(self.prices)
        loads = sum(map(len, self.sides))
        directions = np.column_stack([np.cos(angles), np.sin(angles)])
        ratios = np.empty((len(signs), len(cell)))
        for part in np.array_split(np.arange(len(cell)), 1 + len(cell) * count // _CHUNK):
            work = 5000 * count + (50 + len(part)) * count**2 + 40 * len(part) * loads
            spend(work, "the samples and loads", 4 * len(part) * (count + loads))
            once = np.einsum("rsd,rd->sr", field[cell[part]], directions[part], order="C")
            twice, falls = np.vstack([once, once]), np.zeros_like(once)
            for d in range(1, count // 2 + 1):
                steps = once - twice[d : d + count]
                falls[d], falls[-d] = steps.max(axis=0), -steps.min(axis=0)
            slopes = np.einsum("rkd,rd->rk", gradients[cell[part]], directions[part])
            for row, sign in enumerate(signs):
                sums = falls[sign * np.arange(1, most + 1) % count].T
                # The best load of f steps takes the f steepest on either side.
                for side in self.sides:
                    sums = sums - np.sort(-sign * slopes[:, side])[:, :most].cumsum(axis=1)
                ratios[row, part] = (sums / self.prices).max(axis=1)
        return ratios.ravel()


def read_joined(measure: Measure, mesh: Mesh, arrays: Mapping[str, Array], whole: bool) -> Joined:
    """What the arrays of certificate.npz prove: those of `read_sheets`, and `potentials`."""
    sheets = read_sheets(measure, mesh, arrays, whole)
    step, samples, count = sheets.step, sheets.samples, len(measure.masses)
    given = rows(arrays["potentials"], count, "the potentials")
    require(len(given) == len(mesh.points), "the potentials need one row per point")
    potentials = given * step / sheets.unit / sheets.scale
    require(np.abs(potentials) <= _RANGE, "the potentials are too large beside the fields")
    potentials[np.abs(potentials) < 1 / _RANGE] = 0

    masses = measure.masses / step
    if whole:
        masses = np.rint(masses)
        sizes, slack = np.abs(masses), (0.0, 0.0)
    else:
        sizes = np.ceil(np.abs(masses) * (1 + 4 * EPS))
        slack = measure.imbalance / step, measure.free_mass / step
    require(sizes > 0, "a terminal has less mass than one sheet")
    require(sizes.sum() <= MOST_STEPS, "the masses are too many steps between samples")
    work = len(mesh.cells) * (samples**2 + 16 * sizes.sum())
    require(work <= MOST_WORK, "there are too many samples and loads to check")
    owners = np.arange(count).repeat(sizes.astype(int))
    sides = [owners[masses[owners] > 0], owners[masses[owners] < 0]]
    prices = step_prices(measure, min(map(len, sides)), step, sheets.remainder)

    columns = full_columns(potentials[mesh.nodes_at(measure.points)], int(sum(masses > 0)))
    gains = least_gains(columns, *sites_of_nodes(np.arange(count)))
    value = sheets.value + plan_value(*gains, masses, False, *slack)
    scales = sheets.unit, sheets.detours, sheets.scale
    return Joined(mesh, value, *scales, sheets.terms, samples, potentials, sides, prices)
