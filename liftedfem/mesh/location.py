"""Which cell of a distributed mesh holds a place."""

from typing import NamedTuple

import dolfinx
import numpy as np
from scipy.spatial import KDTree

from liftedfem.mesh.triangulation import Triangulation
from liftedfem.model.arrays import Floats, Ints
from liftedfem.verify.sites import barycentric

_PADDING = 1e-9
"""A place may miss a cell's box by this share of the mesh's extent."""
_BLOCK = 2**16


class Location(NamedTuple):
    """For each place, its cell or one near it.

    Attributes:
        cells, nodes: The global indices of the cell, and of its three corners.
        shares: The barycentric coordinates of the cell's nearest point.
    """

    cells: Ints
    nodes: Ints
    shares: Floats


def locate(mesh: Triangulation, places: Floats) -> Location:
    """Find this rank's places, by asking the ranks whose parts they may lie in. Collective."""
    comm, points = mesh.comm, mesh.points
    box = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
    lows, highs = np.array(comm.allgather(box)).transpose(1, 0, 2)
    padding = _PADDING * (highs.max(axis=0) - lows.min(axis=0)).max()
    inside = np.array(
        [
            ((low - padding <= places) & (places <= high + padding)).all(axis=1)
            for low, high in zip(lows, highs, strict=True)
        ]
    )
    inside[np.isfinite(lows[:, 0])] |= ~inside.any(axis=0)
    asked = [np.flatnonzero(row) for row in inside]
    questions = comm.alltoall([places[which] for which in asked])
    cells, shares, misses = _nearest_cells(mesh, np.vstack(questions), padding)
    first = comm.exscan(len(mesh.cells)) or 0
    found = cells + first, mesh.nodes[mesh.cells[cells]], shares, misses
    cuts = np.cumsum([len(question) for question in questions])[:-1]
    answers = comm.alltoall(list(zip(*(np.split(rows, cuts) for rows in found), strict=True)))
    *location, misses = map(np.concatenate, zip(*answers, strict=True))
    best = _least_of_each(np.concatenate(asked), misses)
    return Location(*(rows[best] for rows in location))


def _nearest_cells(
    mesh: Triangulation, places: Floats, padding: float
) -> tuple[Ints, Floats, Floats]:
    """Of this rank's cells the best for each place, its shares, and by how much it misses."""
    geometry, own = dolfinx.geometry, np.arange(len(mesh.cells), dtype=np.int32)
    boxes = geometry.bb_tree(mesh.mesh, 2, padding=padding, entities=own)
    found = [(np.zeros(0, np.int64), np.zeros((0, 3)), np.zeros(0))]
    for block in filter(len, np.split(places, range(_BLOCK, len(places), _BLOCK))):
        hits = geometry.compute_collisions_points(boxes, np.pad(block, ((0, 0), (0, 1))))
        counts = np.diff(hits.offsets)
        place, cell = np.arange(len(block)).repeat(counts), hits.array
        if len(outside := np.flatnonzero(counts == 0)):
            near = KDTree(mesh.points[mesh.cells].mean(axis=1)).query(block[outside])[1]
            place, cell = np.append(place, outside), np.append(cell, near)
        offsets = mesh.points[mesh.cells[cell]] - block[place, None]
        shares = barycentric(offsets)
        misses = np.hypot(*np.einsum("ci,cid->dc", shares, offsets))
        best = _least_of_each(place, misses)
        found.append((cell[best].astype(np.int64), shares[best], misses[best]))
    cells, shares, misses = map(np.concatenate, zip(*found, strict=True))
    return cells, shares, misses


def _least_of_each(keys: Ints, values: Floats) -> Ints:
    """For each key in rising order, the index of its least value."""
    order = np.lexsort((values, keys))
    return order[np.diff(keys[order], prepend=-1) > 0]
