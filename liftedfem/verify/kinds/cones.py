"""The lower envelope of cones of slope 1, without looking at all pairs of a cone and a place."""

from typing import NamedTuple

import numpy as np

from ..effort import spend
from ..exact import EPS
from ..measure import norm
from ..reading import Array

_BRANCHES = 4
"""The boxes that a box of apexes is divided into, by halving it twice."""
_FEW_PLACES = 64
"""For so few, trying all cones is quicker than building the boxes."""
_PAIRS_AT_ONCE, _WORK_PER_PAIR = 20_000, 150
_TIE, _ROUNDING = 64 * EPS, 128 * EPS
"""A box that could lower a value by no more than the first is skipped. All values pay for both."""
_FLAT = 1e-10
"""Apexes are taken to lie on a line if their variance across it is this share of that along it."""


class _Boxes(NamedTuple):
    """Groups of apexes within a radius of a centre, none of which lies below a plane.

    The plane has the height `floor` at the centre, and a `slope` of at most 1. `lowest` is the
    least height, and `sample` and its `height` are those of the apex that the plane touches.
    """

    centre: Array
    radius: Array
    slope: Array
    floor: Array
    lowest: Array
    sample: Array
    height: Array


def envelope(apexes: Array, heights: Array, places: Array) -> Array:
    """At each place, a hair less than the least of height + distance over all apexes.

    Coordinates are at most 1 in size, and heights at most 2. Each place descends a tree of boxes,
    into those that may hold a lower cone than the samples so far.
    """
    if len(places) <= _FEW_PLACES:
        return np.array([(norm(apexes - x) + heights).min() for x in places]) - _ROUNDING
    levels, least = _tree(apexes, heights), np.full(len(places), np.inf)
    pending = [(0, np.arange(len(places)), np.zeros(len(places), int))]
    while pending:
        depth, asking, numbers = pending.pop()
        if len(asking) > _PAIRS_AT_ONCE:
            pending.append((depth, asking[_PAIRS_AT_ONCE:], numbers[_PAIRS_AT_ONCE:]))
            asking, numbers = asking[:_PAIRS_AT_ONCE], numbers[:_PAIRS_AT_ONCE]
        spend(_WORK_PER_PAIR * len(asking), "the transport bound")
        boxes, here = (
            _Boxes(*(column[numbers] for column in levels[depth])),
            places[asking] @ [1, 1j],
        )
        np.minimum.at(least, asking, boxes.height + np.abs(here - boxes.sample))
        if depth + 1 < len(levels):
            hopeful = _least_possible(boxes, here) < least[asking] - _TIE
            inner = _BRANCHES * numbers[hopeful, None] + np.arange(_BRANCHES)
            pending.append((depth + 1, asking[hopeful].repeat(_BRANCHES), inner.ravel()))
    return least - _TIE - _ROUNDING


def _least_possible(boxes: _Boxes, places: Array) -> Array:
    """A value that no cone of a box falls below at a place.

    With u the direction from the centre to the place, a distance is at least its part along u. The
    plane's slope nearly cancels that where the cones nearly tie.
    """
    offsets = places - boxes.centre
    distances = np.abs(offsets)
    mismatch = np.abs(boxes.slope - offsets / distances.clip(EPS))
    rest = np.maximum(boxes.floor - mismatch * boxes.radius, boxes.lowest - boxes.radius)
    return np.where(distances < EPS, 0, distances) + rest


def _tree(apexes: Array, heights: Array) -> list[_Boxes]:
    """Boxes from one that holds all apexes down to single ones. Repeats fill up the last level."""
    size = _BRANCHES ** (((len(heights) - 1).bit_length() + 1) // 2)
    members = np.arange(size)[None] % len(heights)
    levels = [_boxes(apexes[members], heights[members])]
    while members.shape[1] > 1:
        for _ in range(2):
            spend(_WORK_PER_PAIR * size, "the transport bound")
            x, y = apexes[members, 0], apexes[members, 1]
            along = np.where((np.ptp(x, axis=1) >= np.ptp(y, axis=1))[:, None], x, y)
            members = np.take_along_axis(members, np.argsort(along), 1).reshape(2 * len(x), -1)
        levels.append(_boxes(apexes[members], heights[members]))
    return levels


def _boxes(apexes: Array, heights: Array) -> _Boxes:
    """The box of each row of apexes. Any slope would do, and that of least squares is taken."""
    places = apexes @ [1, 1j]
    centres = places.mean(axis=1)
    offsets, rises = places - centres[:, None], heights - heights.mean(axis=1, keepdims=True)
    # The normal equations come apart along the principal axes.
    axes = np.exp(0.5j * np.angle((offsets**2).sum(axis=1)))
    turned = offsets / axes[:, None]
    parts = np.stack([turned.real, turned.imag])
    variances = (parts**2).sum(axis=2)
    usable = variances > np.maximum(_FLAT * variances[0], EPS**2)
    fit = (parts * rises).sum(axis=2) / np.where(usable, variances, np.inf)
    slopes = (fit[0] + 1j * fit[1]) * axes / norm(fit.T).clip(1)
    residuals = heights - (offsets * slopes[:, None].conj()).real
    touching = np.arange(len(places)), residuals.argmin(axis=1)
    planes = slopes, residuals[touching], heights.min(axis=1)
    return _Boxes(
        centres, np.abs(offsets).max(axis=1), *planes, places[touching], heights[touching]
    )
