"""Which of very many obstacles a mesh for the bound follows.

A mesh may cover forbidden ground, which can only lower the bound. It loses nothing by that where no
flux runs. So the obstacles that matter are those nearest to the best network, for their size.
"""

import numpy as np
import shapely

from liftedfem.model.arrays import Floats
from liftedfem.model.ground import Ground
from liftedfem.model.ground_polygons import blocks_of

MOST_FOLLOWED = 30_000
"""The number of the obstacles' corners from which on no further block is followed."""

_APART = 1e-5
"""Obstacles are one block unless they are this share of the terminals' extent apart."""


def nearer_obstacles(ground: Ground, network: Floats) -> Ground:
    """The same ground, less the obstacles that matter least to a network's segments (E, 2, 2).

    Obstacles that touch stay or go together, and those at the domain's border stay. So the borders
    of the holes in a mesh are borders of the true ground too.
    """
    counts = np.array([len(ring) for ring in ground.obstacles])
    if counts.sum() <= MOST_FOLLOWED or not len(network):
        return ground
    shapes = np.fromiter(map(shapely.Polygon, ground.obstacles), object)
    apart = _APART * float(np.ptp(ground.terminals, axis=0).max()) + 2 * ground.rounding
    block = blocks_of(shapes, apart)
    lines = shapely.STRtree(shapely.linestrings(network))
    distances = lines.query_nearest(shapes, return_distance=True, all_matches=False)[1]
    gaps = np.full(block.max() + 1, np.inf)
    np.minimum.at(gaps, block, distances)
    order = np.argsort(gaps / np.sqrt(np.bincount(block, shapely.area(shapes))), kind="stable")
    corners = np.bincount(block, counts)[order]
    kept = np.isin(block, order[np.cumsum(corners) - corners < MOST_FOLLOWED])
    if ground.outline is not None:
        rim = shapely.STRtree(shapes).query(shapely.LinearRing(ground.outline), "dwithin", apart)
        kept |= np.isin(block, block[rim])
    obstacles = [ground.obstacles[k] for k in np.flatnonzero(kept)]
    return Ground(ground.terminals, ground.shapes._replace(obstacles=obstacles, holes=0))
