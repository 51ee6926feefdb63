"""Images u whose graphs are binary lifted fields: one value for each owned node."""

import numpy as np

from liftedfem.lifting.datum import SNAP_DISTANCE
from liftedfem.lifting.fields import Fields
from liftedfem.model.arrays import Floats
from liftedfem.model.hull import point_at

_INWARD, _OUTWARD = 1 - 4 * SNAP_DISTANCE, 2.0
"""Factors on the distance from the domain's centre, which take a point clear of its boundary."""


def thresholded(fields: Fields, threshold: float = 0.5) -> Floats:
    """The image that takes the level at which v falls below a threshold."""
    columns = fields.space.columns
    tops = np.where(fields.v > threshold, columns.levels[columns.upper], columns.levels[0])
    return columns.reduce(tops, np.maximum)


def of_network(fields: Fields, segments: Floats, masses: Floats) -> Floats:
    """The image that jumps across each edge of a network by its mass.

    The angle under which a point sees an edge jumps by a full turn across that edge. Summed over
    the network with the masses, all else cancels but the angles round the terminals. These are
    taken away again, with their own jumps on the cuts or outside the domain.

    Args:
        fields: Its mesh and its cuts are used.
        segments: The edges' tails and heads (k, 2, 2), in unit coordinates.
        masses: What they carry.
    """
    base = fields.space.base
    datum, nodes = base.datum, base.triangulation.points[: base.triangulation.owned]
    centre, piece = datum.polygon.mean(axis=0), np.diff(datum.knots).argmax()
    rim = point_at(datum.polygon, datum.knots[piece : piece + 2].mean(keepdims=True))
    # The first place lies outside, where the image is the boundary data.
    places = centre + np.vstack([_OUTWARD * (rim - centre), _INWARD * (nodes - centre)])
    z, terminals = places @ [1, 1j], datum.unit.points @ [1, 1j]
    rays = terminals - centre @ [1, 1j]
    rays[datum.interior] = np.exp(1j * datum.directions)
    turns = np.zeros(len(z))
    for (tail, head), mass in zip(segments @ [1, 1j], masses, strict=True):
        turns -= mass * np.angle((head - z) * np.conj(tail - z))
    for terminal, ray, mass in zip(terminals, rays, datum.unit.masses, strict=True):
        turns -= mass * np.angle((terminal - z) * np.conj(ray))
    u = turns / (2 * np.pi) + datum.shifts(np.vstack([rim, nodes]), places)
    return u[1:] - u[0] + datum.heights[piece, 0] + datum.passed(rim)
