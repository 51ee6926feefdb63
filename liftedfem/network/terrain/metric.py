"""The weighted distances between all pairs of a set of sites."""

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.network.metrics import UNREACHABLE, Singles
from liftedfem.network.terrain.walking import walk
from liftedfem.runtime.jit import helper, kernel, leaf_kernel
from liftedfem.runtime.lanes import WIDTH, load, minimum, store


@leaf_kernel
def straight_rows(
    cells: Floats, sites: Floats, homes: Ints, first: int, last: int, most: int, lengths: Singles
) -> None:
    """Fill in the straight weighted lengths from some of the sites to all earlier ones, and back.

    A segment through more than `most` cells counts as blocked. Paths over portals stand in for it.
    """
    nothing = cells[:0]
    for a in range(first, last):
        for b in range(a + 1):
            length = walk(
                cells, homes[a], sites[a, 0], sites[a, 1], sites[b, 0], sites[b, 1], most, nothing
            )[0]
            lengths[a, b] = lengths[b, a] = min(length, UNREACHABLE)


@kernel
def close_over(lengths: Singles, portals: Ints) -> None:
    """Turn straight lengths into those of the shortest paths that bend at portals only, in place.

    The portals' own rows come first, by Floyd and Warshall's method. Any other site then needs
    only the portals to which the straight way is the shortest.
    """
    count = len(lengths)
    rows = np.empty((len(portals), count), np.float32)
    for k in range(len(portals)):
        for site in range(count):
            rows[k, site] = lengths[portals[k], site]
    between = np.empty((len(portals), len(portals)), np.float32)
    for k in range(len(portals)):
        for other in range(len(portals)):
            between[k, other] = rows[k, portals[other]]
    for via in range(len(portals)):
        for k in range(len(portals)):
            if k != via and between[k, via] < UNREACHABLE:
                _lower(between[k], between[via], between[k, via])

    reach = np.empty(len(portals), np.float32)
    for site in range(count):
        for k in range(len(portals)):
            reach[k] = lengths[site, portals[k]]
        for k in range(len(portals)):
            if reach[k] == lengths[site, portals[k]] < UNREACHABLE:
                _lower(reach, between[k], reach[k])
        for k in range(len(portals)):
            rows[k, site] = reach[k]
    for site in range(count):
        row = lengths[site]
        for k in range(len(portals)):
            direct = row[portals[k]]
            reach[k] = direct if direct <= rows[k, site] * (1 + 1e-6) else UNREACHABLE
        for k in range(len(portals)):
            if reach[k] < UNREACHABLE:
                _lower(row[: site + 1], rows[k], reach[k])
    for site in range(count):
        for other in range(site):
            lengths[other, site] = lengths[site, other]


@helper
def _lower(row: Singles, through: Singles, step: np.float32) -> None:
    """row = min(row, step + through)."""
    for k in range(len(row) // WIDTH):
        store(row, k, minimum(load(row, k), step + load(through, k)))
    for k in range(len(row) - len(row) % WIDTH, len(row)):
        row[k] = min(row[k], step + through[k])


@kernel
def block_minima(lengths: Singles, block: int) -> Singles:
    """The least entry of each row within each run of `block` columns."""
    count = len(lengths)
    minima = np.empty((count, (count + block - 1) // block), np.float32)
    for site in range(count):
        for k in range(minima.shape[1]):
            least = lengths[site, k * block]
            for other in range(k * block + 1, min((k + 1) * block, count)):
                least = min(least, lengths[site, other])
            minima[site, k] = least
    return minima
