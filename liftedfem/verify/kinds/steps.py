"""The largest |φ(s) − φ(s′)| / τ(|s − s′|) over all pairs of samples round a circle.

Runs of samples are enclosed in discs, and two runs are compared sample by sample only if their
discs leave room for a larger ratio than is known.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..effort import spend
from ..reading import Array

_RUNS_PER_SAMPLE = 16
"""There are about so many times as many runs as a run has samples."""
_PAIRS = 2**16
"""The pairs of samples that are compared at a time."""


def largest_steps(values: Array, prices: Array, floors: Array) -> Array:
    """Per cell the largest ratio of a difference to its price, or else its floor.

    Args:
        values: The samples (2, cells, P).
        prices: For samples 1, …, P/2 places apart.
        floors: Per cell, a ratio below which no pair matters.
    """
    cells, count = values.shape[1:]
    length = math.isqrt(count // _RUNS_PER_SAMPLE) + 1
    blocks, offsets = -(-count // length), -(-(count // 2) // length) + 1
    spend(10 * cells * blocks * offsets, "the pairs of samples", 4 * cells * blocks * offsets)
    # At [i, j, k], from sample i of a run to sample j of the run that lies k ahead.
    i, j, k = np.ogrid[:length, :length, :offsets]
    apart = (k * length + j - i) % count
    factors = np.append(0, 1 / prices)[np.minimum(apart, count - apart)]

    # The runs go on past a full turn, so that each of the first turn has all others ahead of it.
    runs = values.take(np.arange((blocks + offsets - 1) * length), axis=2, mode="wrap")
    runs = runs.reshape(2, cells, -1, length)
    centres = runs[..., length // 2]
    radii = sliding_window_view(_norm(runs - centres[..., None]).max(axis=-1), offsets, axis=-1)
    centres = sliding_window_view(centres, offsets, axis=-1)
    between = _norm(centres - centres[..., :1])
    ratios = np.maximum(floors, (between * factors[0, 0]).max(axis=(1, 2)))
    reach = (between + radii + radii[..., :1]) * factors.max(axis=(0, 1))
    unsure = np.flatnonzero(reach > ratios[:, None, None])

    spend(10 * len(unsure) * (10 + length**2), "the pairs of samples")
    runs = np.ascontiguousarray(runs.reshape(2, -1, length).transpose(0, 2, 1))
    for pairs in np.array_split(unsure, 1 + len(unsure) * length**2 // _PAIRS):
        cell, block, ahead = np.unravel_index(pairs, reach.shape)
        first = cell * (blocks + offsets - 1) + block
        steps = runs.take(first, axis=2)[:, :, None] - runs.take(first + ahead, axis=2)[:, None]
        np.maximum.at(ratios, cell, (_norm(steps) * factors.take(ahead, axis=2)).max(axis=(0, 1)))
    return ratios


def _norm(vectors: Array) -> Array:
    """The lengths of vectors along the first axis, which are overwritten."""
    vectors *= vectors
    return np.sqrt(vectors[0] + vectors[1])
