"""Many small point masses, gathered into compact patches of nearly equal mass."""

import numpy as np

from liftedfem.model.arrays import Floats, Ints

_UNEVEN = 0.1
"""The share by which a patch's mass may be off, if it then need not span a void."""
_VOID_WIDTH, _VOID_MASS = 0.1, 0.01
"""A cut runs through a void if, within so many standard deviations, lies less than that share."""
_SPACING = 4
"""n points on a lattice lie less than this many standard deviations over √n apart."""
_OBLONG = 1.3
"""The aspect ratio from which a group is cut across its principal axis."""


def patches(points: Floats, masses: Floats, count: int) -> tuple[Floats, Floats]:
    """The centroids and masses of `count` patches. The total mass and its centroid are kept.

    The points are bisected recursively, each group across its longer axis. The point mass that a
    cut meets is shared between its sides.
    """
    origin, mean = points.mean(axis=0), masses.sum() / count
    places, labels = (points - origin) @ [1, 1j], np.zeros(len(points), np.int64)
    # A group that is to become n patches has the first of their n numbers as its label.
    wanted = np.full(count, count)
    while wanted[labels].max() > 1:
        names, group = np.unique(labels, return_inverse=True)
        totals, shares = np.bincount(group, masses), wanted[names]
        fractions = masses / totals[group]
        offsets = places - _sums(group, fractions * places)[group]
        axes, aspects = _shapes(offsets, fractions, group)
        along = (offsets / axes[group]).real
        order = np.lexsort((along, group))
        places, masses, group = places[order], masses[order], group[order]
        fractions, along = fractions[order], along[order]
        firsts = np.searchsorted(group, np.arange(len(names)))
        before = _running(fractions, firsts, group)

        # Square patches would stand in so many columns, and the cut runs between two of them.
        columns = np.round(np.sqrt(shares * aspects)).clip(2, np.maximum(shares, 2))
        lower = np.floor(shares * (columns // 2) / columns + 0.499).astype(int)
        cuts = lower / shares
        voids = _voids(along, fractions, before, firsts, group)
        fitted = np.round(voids * shares).clip(1, np.maximum(shares - 1, 1))
        sides = np.array([voids / fitted, (1 - voids) / np.maximum(shares - fitted, 1)])
        fair = (np.abs(sides * totals / mean - 1) <= _UNEVEN).all(axis=0) & (shares > 1)
        lower, cuts = np.where(fair, fitted, lower).astype(int), np.where(fair, voids, cuts)

        below = ((cuts[group] - before) / fractions + 1).clip(0, 1)
        # A sliver that rounding leaves on the far side of a void would spoil the next axis.
        below = np.where(np.abs(below - 0.5) > 0.5 - 1e-6, below.round(), below)
        wanted[names], wanted[names + lower] = lower, shares - lower
        masses = np.concatenate([masses * below, masses * (1 - below)])
        labels = np.concatenate([names[group], (names + lower)[group]])
        kept = masses > 0
        places, masses, labels = np.tile(places, 2)[kept], masses[kept], labels[kept]
    totals = np.bincount(labels, masses)
    centroids = _sums(labels, masses * places) / totals
    return origin + np.column_stack([centroids.real, centroids.imag]), totals


def _shapes(offsets: np.ndarray, fractions: Floats, group: Ints) -> tuple[np.ndarray, Floats]:
    """Each group's longer axis and its aspect ratio, from the offsets from its centroid."""
    spreads = np.sqrt(np.bincount(group, fractions * np.abs(offsets) ** 2))
    squares = (offsets / np.where(spreads > 0, spreads, 1)[group]) ** 2
    second, fourth = _sums(group, fractions * squares), _sums(group, fractions * squares**2)
    aspects = np.sqrt((1 + np.abs(second)) / np.maximum(1 - np.abs(second), 1e-12))
    # A square has no principal axis, but the fourth moment shows how its sides run.
    sides = np.exp(0.25j * np.angle(-fourth))
    sides = np.where((second / sides**2).real < 0, 1j * sides, sides)
    return np.where(aspects > _OBLONG, np.exp(0.5j * np.angle(second)), sides), aspects


def _voids(along: Floats, fractions: Floats, before: Floats, firsts: Ints, group: Ints) -> Floats:
    """Per group, the share of its mass below the cut that leaves the least variance.

    It is 0 unless that cut runs through a void.
    """
    moments = _running(fractions * along, firsts, group)
    explained = moments**2 / np.maximum(before * (1 - before), 1e-9)
    highest = np.flatnonzero(explained == np.maximum.reduceat(explained, firsts)[group])
    best = highest[np.searchsorted(highest, firsts)]
    cuts = (along[best] + along[np.minimum(best + 1, len(along) - 1)]) / 2
    spreads = np.sqrt(np.bincount(group, fractions * along**2))
    widths = spreads * np.maximum(_VOID_WIDTH, _SPACING / np.sqrt(np.bincount(group)))
    near = np.abs(along - cuts[group]) <= widths[group]
    return np.where(np.bincount(group, fractions * near) < _VOID_MASS, before[best], 0.0)


def _running(values: Floats, firsts: Ints, group: Ints) -> Floats:
    """The sums up to and including each value, which begin anew with each group."""
    sums = np.cumsum(values)
    return sums - (sums - values)[firsts][group]


def _sums(group: Ints, values: np.ndarray) -> np.ndarray:
    return np.bincount(group, values.real) + 1j * np.bincount(group, values.imag)
