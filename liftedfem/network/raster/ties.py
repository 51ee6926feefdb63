"""Choosing among routes that nearly tie, which the lattice is too coarse to tell apart."""

from collections.abc import Callable
from copy import copy

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.network.raster.routes import reroute
from liftedfem.network.raster.terrain import PixelTerrain
from liftedfem.network.sweeps import places, spans, top_down
from liftedfem.network.terrain.layout import Layout

_NOISE, _KNOTS = (0.01, 0.1), 8
"""The range of shares by which the weights are changed, and how often that varies along an edge."""
_FINEST = 1e-3
"""The last step of a polish, as in `Layout.polish`."""


def retried(
    terrain: PixelTerrain, layout: Layout, trials: int, seed: int, stop: Callable[[], bool]
) -> Layout:
    """A layout in which each edge has the shortest of its routes under slightly changed weights."""
    best, random, used = layout.copy(), np.random.default_rng(seed), layout.prices > 0
    if not used.any():
        return best
    parents, spacing = best.nodes["parent"], float(spans(best.nodes)[used].mean()) / _KNOTS
    # A branch point stays if only its upper or only its lower edges change, so each edge can be
    # judged alone.
    odd = np.zeros(len(used), bool)
    for node in top_down(best.nodes)[1:].tolist():
        odd[node] = not odd[parents[node]]
    for noise in np.geomspace(*_NOISE, trials):
        noisy = _with_noise(terrain, noise, spacing, random)
        for edges in (used & odd, used & ~odd):
            if not stop() and reroute(noisy, trial := best.copy(), edges, stop, guided=True):
                trial.polish(terrain, _FINEST, stop, edges)
                still = (places(trial.nodes) == places(best.nodes)).all(axis=1)
                better = edges & still & still[parents] & (trial.lengths < best.lengths)
                best.lengths[better], best.bends[better] = (
                    trial.lengths[better],
                    trial.bends[better],
                )
    best.polish(terrain, _FINEST, stop)
    return best


def _with_noise(
    terrain: PixelTerrain, noise: float, spacing: float, random: np.random.Generator
) -> PixelTerrain:
    """The same ground, but for a lattice whose weights vary by a smooth random factor."""
    pixels = terrain.pixels

    def factors(count: int, side: float) -> Floats:
        knots = random.uniform(-noise, noise, 2 + int(count * side / max(spacing, side)))
        return 1 + np.interp(np.linspace(0, len(knots) - 1, count), range(len(knots)), knots)

    (rows, columns), noisy = pixels.weights.shape, copy(terrain)
    weights = pixels.weights * factors(rows, pixels.height)[:, None]
    weights *= factors(columns, pixels.width)
    noisy.lattice = terrain.lattice.reweighted(weights)
    return noisy
