"""Seeded problems in the unit square, as the documents that `liftedfem solve` reads."""

import numpy as np

BRANCHED = {"kind": "branched", "alpha": 0.5}
STEINER = {"kind": "steiner"}

_PLOTS = 4
"""Per side. Each plot of a terrain holds one polygon, so that no two overlap."""
_WEIGHTS = (0.5, 2.0, 4.0)


def scattered(count, cost=BRANCHED):
    """One source, and sinks of equal mass."""
    return _document(np.random.default_rng(count).random((count, 2)), 1, cost)


def mixed(sources, sinks):
    """Several sources and several sinks among one another, with unrelated masses."""
    rng = np.random.default_rng([sources, sinks])
    masses = rng.uniform(0.2, 1, sources + sinks)
    return _document(rng.random((len(masses), 2)), sources, BRANCHED, masses)


def terrain(count, cost=BRANCHED):
    """Scattered terminals among hexagons, of which half are obstacles and half have a weight."""
    rng = np.random.default_rng(count)
    centres = (np.argwhere(np.ones((_PLOTS, _PLOTS))) + 0.5) @ [1, 1j] / _PLOTS
    radii = rng.uniform(0.25, 0.45, len(centres)) / _PLOTS
    turns = (np.arange(6) + rng.random((len(centres), 6))) / 6
    corners = centres[:, None] + radii[:, None] * np.exp(2j * np.pi * turns)
    polygons = np.stack([corners.real, corners.imag], axis=2).tolist()
    blocked = rng.permutation(len(centres)) % 2 == 0
    points = rng.random((4 * count, 2))
    free = (np.abs((points @ [1, 1j])[:, None] - centres) > radii)[:, blocked].all(axis=1)
    return _document(points[free][:count], 1, cost) | {
        "obstacles": [polygons[k] for k in np.flatnonzero(blocked)],
        "regions": [
            {"polygon": polygons[k], "weight": float(rng.choice(_WEIGHTS))}
            for k in np.flatnonzero(~blocked)
        ],
    }


def _document(points, sources, cost, masses=None):
    """The first points are the sources, and the masses on each side are scaled to the sum 1."""
    rows = np.column_stack([points, np.ones(len(points)) if masses is None else masses])
    sides = {"sources": rows[:sources], "sinks": rows[sources:]}
    return {"cost": cost} | {
        name: (side / [1, 1, side[:, 2].sum()]).tolist() for name, side in sides.items()
    }
