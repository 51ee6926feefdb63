"""The bound that a periodic lifted calibration with cuts proves.

Each cell has a vector φ(s) for s on a circle. The bound is the circulation of φ round the boundary,
less what φ fails to match across edges, over the largest |φ(s) − φ(s′)| / τ(|s − s′|).
docs/sheets.md has the proof, and derives each allowance that is made here.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .bound import Bound
from .measure import EPS, NO_MASS, Array, Measure, cross, norm, require
from .mesh import Mesh

MOST_SAMPLES = 2**14
MOST_PAIRS = 10**12
"""The most pairs of samples, on all cells together, that are checked."""
LEAK = 1e-9
"""Shifts may miss the masses by this share of the total. The bound pays for what they miss."""
_CHUNK = 2**16
"""The samples that are handled at a time, so that they stay in the cache."""
_STRIDES = 16


@dataclass(eq=False)
class Sheets(Bound):
    """Fields on a mesh, with what constrains them and what they are worth.

    Attributes:
        terms: The coefficients (C, K, 2) of φ(s) = Re Σ terms[k] exp(2πiks/T), before damping.
        samples: P.
        masses, prices: For samples 1, …, P/2 places apart, their distance and its cost.
        mismatch: How much has been taken off the value for jumps across edges.
    """

    terms: Array
    samples: int
    masses: Array
    prices: Array
    mismatch: float

    def ratios(self, cells: Array) -> Array:
        """For the cells with those indices, at least the largest ratio of any pair of samples."""
        chunks = np.array_split(cells, 1 + len(cells) * self.samples // _CHUNK)
        return np.concatenate([self._ratios(self.terms[chunk]) for chunk in chunks])

    def _ratios(self, terms: Array) -> Array:
        count = self.samples
        once = np.fft.ifft(terms.transpose(2, 0, 1), count, norm="forward").real
        # Per cell, the largest sample is scaled to 1, so that squares neither overflow nor vanish.
        sizes = np.abs(terms).sum(axis=(1, 2)) + np.finfo(float).tiny
        twice = np.tile(once / sizes[:, None], 2)
        # `reach[d]` is at least the largest step over d places. That is subadditive in d, so a
        # distance needs no look where two shorter ones show that it cannot raise the ratio.
        reach, ratios = np.zeros((len(self.prices) + 1, len(terms))), np.zeros(len(terms))
        for d, price in enumerate(self.prices, 1):
            j = np.arange(1, min(d, _STRIDES))
            reach[d] = (reach[j] + reach[d - j]).min(axis=0, initial=np.inf)
            unsure = np.flatnonzero(reach[d] > ratios * price)
            steps = twice[:, unsure, d : d + count] - twice[:, unsure, :count]
            steps *= steps
            reach[d, unsure] = np.sqrt((steps[0] + steps[1]).max(axis=1))
            ratios = np.maximum(ratios, reach[d] / price)
        # The rounding of the transform, and of the sums of up to P/2 steps.
        return sizes * (ratios * (1 + count * EPS) + 64 * count * EPS / self.prices.min())


def read_sheets(measure: Measure, mesh: Mesh, arrays: Mapping[str, Array], whole: bool) -> Sheets:
    """What the arrays of certificate.npz prove.

    Args:
        measure: The problem.
        mesh: The mesh of the arrays.
        arrays: `period`, `samples`, `fields` and `shifts`.
        whole: Whether each sample is a sheet of its own, one unit of mass from the next.
    """
    require(not len(measure.lines), "sheets prove nothing about line measures")
    period, samples, terms, shifts = _read(arrays, len(mesh.cells), whole)
    modes, step = np.arange(terms.shape[1]), period / samples

    # Side i of a cell lies opposite its corner i, and is run through counter-clockwise.
    a, b, c = mesh.points[mesh.given.T]
    left = cross(b - a, c - a)[:, None] > 0
    after, before = mesh.given[:, [1, 2, 0]], mesh.given[:, [2, 0, 1]]
    tails, heads = np.where(left, after, before).ravel(), np.where(left, before, after).ravel()
    sides = mesh.points[heads] - mesh.points[tails]
    keys, reverses = tails * len(mesh.points) + heads, heads * len(mesh.points) + tails
    order = np.argsort(keys)
    twins = order[np.searchsorted(keys, reverses, sorter=order) % len(keys)]
    paired = keys[twins] == reverses
    rim, inner = np.flatnonzero(~paired), np.flatnonzero(paired & (tails < heads))
    require(
        np.abs(shifts[inner] + shifts[twins[inner]]) <= LEAK * measure.total,
        "two cells state different shifts for their common edge",
    )

    used = np.unique(mesh.cells)
    nodes = used[mesh.find(measure.points, used)]
    masses, distances = measure.masses, step * np.arange(1, samples // 2 + 1)
    if whole:
        masses, shifts, unit, span = np.rint(masses / step), np.rint(shifts / step), step, samples
        require(np.abs([*masses, *shifts]) < 2**30, "the masses are too many units")
        remainder = np.abs(measure.masses - step * masses).sum() + 2 * NO_MASS * measure.total
        prices, damping = measure.tau((distances - remainder).clip(0)), np.ones(len(modes))
        require(prices > 0, "the masses are not whole multiples of the distance between sheets")
    else:
        unit, span = 1.0, period
        prices, damping = measure.tau(distances), _damping(len(modes), samples)
        require(prices > 0, "the samples are too close together to have a price")
    prices = prices * (1 - 8 * EPS)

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
        slope = (sizes @ modes).max() * math.tau / period
        summing = EPS * np.bincount(ends).max() * (np.abs(flows).sum() + 2 * measure.total)
        leaked = leaks.sum() + summing + 2 * NO_MASS * measure.total
        value -= 2 * slope * leaked * norm(mesh.points[used] - mesh.centre).max()

    sites = mesh.points[nodes]
    moves = norm(sites - measure.points) + mesh.retreat(sites)
    detours = float(measure.cost(np.abs(measure.masses)) @ moves)
    require(np.isfinite(value), "the fields are too large to check")
    return Sheets(mesh, value, 1.0, detours, 1.0, terms, samples, distances, prices, mismatch)


def _read(arrays: Mapping[str, Array], cells: int, whole: bool) -> tuple[float, int, Array, Array]:
    """T, P, the fields times ε, and the shifts of all sides in a row."""
    period, samples, fields, shifts = (
        np.asarray(arrays[key]) for key in ("period", "samples", "fields", "shifts")
    )
    require(period.shape == () and period.dtype.kind in "fiu", "the period is not a number")
    require(0 < period < math.inf, "the period is not positive and finite")
    require(samples.shape == () and samples.dtype.kind in "fiu", "the samples are not a number")
    require(
        2 <= samples <= MOST_SAMPLES and samples % 1 == 0,
        f"the samples should be a whole number from 2 to {MOST_SAMPLES}",
    )
    count = int(samples)
    require(
        fields.dtype.kind in "cf" and fields.ndim == 3 and fields.shape[::2] == (cells, 2),
        "the fields should have the shape (cells, modes, 2)",
    )
    modes = fields.shape[1]
    require(modes > 0, "the fields have no modes")
    require(
        count >= (2 * modes - 2 if whole else 2 * modes),
        f"there are too few samples: {count} cannot vouch for {modes} modes",
    )
    require(cells * count**2 // 2 <= MOST_PAIRS, "there are too many pairs of samples to check")
    require(
        shifts.dtype.kind in "fiu" and shifts.shape == (cells, 3),
        "the shifts should have the shape (cells, 3)",
    )
    terms, flat = fields.astype(complex), shifts.astype(float).ravel()
    terms[:, 1:] *= 2
    require(np.isfinite(terms), "the fields are not all finite")
    require(np.isfinite(flat), "the shifts are not all finite")
    return float(period), count, terms, flat


def _damping(modes: int, samples: int) -> Array:
    """The factors that turn feasible samples into a field that is feasible for all s.

    The first is that of linear interpolation. The second is that of an average with a non-negative
    kernel of degree P − K, which removes the interpolant's aliases.
    """
    degree = samples - modes
    window = np.sin(np.pi * np.arange(1, degree + 2) / (degree + 2))
    kernel = np.array([window[k:] @ window[: degree + 1 - k] for k in range(modes)])
    return np.sinc(np.arange(modes) / samples) ** 2 * kernel / kernel[0]
