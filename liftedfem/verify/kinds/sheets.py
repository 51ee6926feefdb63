"""The bound that a periodic lifted calibration with cuts proves.

Each cell has a vector φ(s) for s on a circle. The bound is the circulation of φ round the boundary,
less what φ fails to match across edges, over the largest |φ(s) − φ(s′)| / τ(|s − s′|).
docs/theory/sheets.md has the proof, and derives each allowance that is made here.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..effort import spend
from ..exact import EPS
from ..measure import NO_MASS, Measure, cross, norm
from ..mesh import Mesh
from ..reading import Array, number, numbers, require
from .bound import Bound, normalised
from .steps import largest_steps

MOST_SAMPLES = 2**14
MOST_PAIRS = 10**12
"""The most pairs of samples, on all cells together, that are checked."""
LEAK = 1e-9
"""Shifts may miss the masses by this share of the total. The bound pays for what they miss."""
_LONGEST = 2.0**64
"""The longest period in total masses, which keeps all prices in range."""
_CHUNK = 2**16
"""The samples that are handled at a time, so that they stay in the cache."""


@dataclass(eq=False)
class Sheets(Bound):
    """Fields on a mesh, with what constrains them and what they are worth.

    Attributes:
        terms: The coefficients (C, K, 2) of φ(s) = Re Σ terms[k] exp(2πiks/T), before damping.
        samples: P.
        prices: For samples 1, …, P/2 places apart, at most the cost of their distance.
        step: The distance between samples.
        remainder: With one sheet per unit, at least what the masses miss whole units by. Else 0.
    """

    terms: Array
    samples: int
    prices: Array
    step: float
    remainder: float

    def ratios(self, cells: Array) -> Array:
        """For the cells with those indices, at least the largest ratio of any pair of samples."""
        return np.concatenate([self._ratios(chunk, 0.0) for chunk in self._chunks(cells)])

    def sharp_ratios(self, cells: Array, claim: float) -> Array:
        """Like `ratios`, but a cell may count as much as the worst one before it."""
        found = [np.zeros(0)]
        for chunk in self._chunks(cells):
            found.append(self._ratios(chunk, found[-1].max(initial=0)))
        return np.concatenate(found)

    def _chunks(self, cells: Array) -> list[Array]:
        parts = np.array_split(cells, 1 + len(cells) * self.samples // _CHUNK)
        return [self.terms[part] for part in parts]

    def _ratios(self, terms: Array, floor: float) -> Array:
        """At least each cell's ratio. It is sharp only above the floor."""
        count = self.samples
        spend(40 * len(terms) * count, "the samples")
        values = np.fft.ifft(terms.transpose(2, 0, 1), count, norm="forward").real
        # The rounding of the transform, and of the distances between its values.
        error = 64 * count * EPS * np.abs(terms).sum(axis=(1, 2)) / self.prices.min()
        return largest_steps(values, self.prices, (floor - error).clip(0)) + error


def read_sheets(measure: Measure, mesh: Mesh, arrays: Mapping[str, Array], whole: bool) -> Sheets:
    """What the arrays of certificate.npz prove.

    Args:
        measure: The problem.
        mesh: The mesh of the arrays.
        arrays: `period`, `samples`, `fields` and `shifts`.
        whole: Whether each sample is a sheet of its own, one unit of mass from the next.
    """
    period, samples, terms, scale, shifts = _read(arrays, len(mesh.cells), whole)
    require(0 < period <= _LONGEST * measure.total, "the period is not positive, or is too long")
    modes, step = np.arange(terms.shape[1]), period / samples
    nodes = mesh.nodes_at(measure.points)
    moves = norm(mesh.points[nodes] - measure.points) + mesh.retreat(mesh.points[nodes])
    detours = measure.detours(moves)

    # Side i of a cell lies opposite its corner i, and is run through counter-clockwise.
    left = cross(*mesh.sides(mesh.given))[:, None] > 0
    after, before = mesh.given[:, [1, 2, 0]], mesh.given[:, [2, 0, 1]]
    tails, heads = np.where(left, after, before).ravel(), np.where(left, before, after).ravel()
    sides = (mesh.points[heads] - mesh.points[tails]) / mesh.unit
    keys, reverses = tails * len(mesh.points) + heads, heads * len(mesh.points) + tails
    order = np.argsort(keys)
    twins = order[np.searchsorted(keys, reverses, sorter=order) % len(keys)]
    paired = keys[twins] == reverses
    rim, inner = np.flatnonzero(~paired), np.flatnonzero(paired & (tails < heads))
    require(
        np.abs(shifts[inner] + shifts[twins[inner]]) <= LEAK * measure.total,
        "two cells state different shifts for their common edge",
    )

    masses = measure.masses
    if whole:
        masses, shifts = np.rint(masses / step), np.rint(shifts / step)
        unit, span = step, float(samples)
        require(np.abs([*masses, *shifts]) < 2**30, "the masses are too many units")
        remainder = np.abs(measure.masses - step * masses).sum() + 2 * NO_MASS * measure.total
        damping = np.ones(len(modes))
        cause = "the masses are not whole multiples of the sheets' step"
    else:
        unit, span, remainder = 1.0, period, 0.0
        damping, cause = _damping(len(modes), samples), "the samples are too close together"
    prices = step_prices(measure, samples // 2, step, remainder)
    require(prices > 0, cause)

    # Each edge counts once: a side on the boundary, or the one of two twins that runs upwards.
    edges = np.append(rim, inner)
    ends, flows = np.append(tails[edges], heads[edges]), np.append(shifts[edges], -shifts[edges])
    outflows = np.bincount(ends, flows, len(mesh.points))
    leaks = unit * np.abs(outflows - np.bincount(nodes, masses, len(mesh.points)))
    x, y = mesh.points[leaks.argmax()]
    require(
        leaks <= (0 if whole else LEAK * measure.total),
        f"the shifts do not carry the masses: they leak {leaks.max():.3g} at ({x:.9g}, {y:.9g})",
    )

    def along(side: Array, shift: Array) -> Array:
        """The coefficients of s ↦ φ(s + shift) · side, damped, as the side's cell has them."""
        phases = np.exp(2j * np.pi * np.outer(shift / span, modes))
        return damping * phases * np.einsum("ekd,ed->ek", terms[side // 3], sides[side])

    circulation = math.fsum(along(rim, -shifts[rim]).real.ravel())
    mismatch = math.fsum(
        np.abs(along(part, 0 * shifts[part]) + along(twins[part], shifts[part])).sum()
        for part in np.array_split(inner, 1 + len(inner) * len(modes) // _CHUNK)
    )
    sizes = np.abs(terms).sum(axis=2)
    turns = len(modes) * np.abs(shifts).max() / span
    rounding = 64 * EPS * (samples + turns) * (sizes.sum(axis=1).repeat(3) @ norm(sides))
    value = circulation - mismatch * (1 + 1e-6) - rounding
    if not whole:
        # A band-limited φ has a finite slope in s, and that prices a leak's way to the centre.
        slope = (sizes @ modes).max() * math.tau
        summing = EPS * np.bincount(ends).max() * (np.abs(flows).sum() + 2 * measure.total)
        leaked = leaks.sum() + summing + 2 * NO_MASS * measure.total
        radius = norm(mesh.points[tails] - mesh.centre).max() / mesh.unit
        value -= 2 * slope * radius * (leaked / period)

    scales = mesh.unit * measure.unit_price, detours, scale / measure.unit_price
    return Sheets(mesh, value, *scales, terms, samples, prices, step, remainder)


def step_prices(measure: Measure, count: int, step: float, remainder: float) -> Array:
    """At most the cost of 1, …, count steps less a remainder, in the measure's unit of price."""
    masses = (step * np.arange(1, count + 1) - remainder).clip(0)
    return measure.tau(masses) / measure.unit_price * (1 - 8 * EPS)


def _read(
    arrays: Mapping[str, Array], cells: int, whole: bool
) -> tuple[float, int, Array, float, Array]:
    """T, P, the fields times ε over a scale, that scale, and the shifts of all sides in a row."""
    period, samples = (number(np.asarray(arrays[key]), f"`{key}`") for key in ("period", "samples"))
    require(
        2 <= samples <= MOST_SAMPLES and samples % 1 == 0,
        f"the samples should be a whole number from 2 to {MOST_SAMPLES}",
    )
    count, fields = int(samples), np.asarray(arrays["fields"])
    require(
        fields.ndim == 3 and fields.shape[::2] == (cells, 2) and fields.size,
        "the fields should have the shape (cells, modes, 2)",
    )
    modes = fields.shape[1]
    require(
        count >= (2 * modes - 2 if whole else 2 * modes),
        f"there are too few samples: {count} cannot vouch for {modes} modes",
    )
    require(cells * count**2 // 2 <= MOST_PAIRS, "there are too many pairs of samples to check")
    shifts = numbers(np.asarray(arrays["shifts"]), "the shifts")
    require(shifts.shape == (cells, 3), "the shifts should have the shape (cells, 3)")
    parts, scale = normalised(numbers(np.stack([fields.real, fields.imag], -1), "the fields"))
    terms = np.ascontiguousarray(parts).view(complex)[..., 0]
    terms[:, 1:] *= 2
    return period, count, terms, scale, shifts.ravel()


def _damping(modes: int, samples: int) -> Array:
    """The factors that turn feasible samples into a field that is feasible for all s.

    The first is that of linear interpolation. The second is that of an average with a non-negative
    kernel of degree P − K, which removes the interpolant's aliases.
    """
    degree = samples - modes
    window = np.sin(np.pi * np.arange(1, degree + 2) / (degree + 2))
    kernel = np.array([window[k:] @ window[: degree + 1 - k] for k in range(modes)])
    return np.sinc(np.arange(modes) / samples) ** 2 * kernel / kernel[0]
