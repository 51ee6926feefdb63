"""Carrying the field and the loads over to another mesh, whose layers hold other wavelets."""

import numpy as np

from liftedfem.bounds.commodities.columns import EMPTY, Cells, Columns
from liftedfem.bounds.commodities.loads import LIMIT, MULTIPLIER_X, MULTIPLIER_Y, Loads
from liftedfem.bounds.ragged import pull_ragged
from liftedfem.mesh import Halo
from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import leaf_kernel
from liftedfem.runtime.lanes import WIDTH, zeros
from liftedfem.runtime.memory import paged_zeros


def interpolated(field: Floats, old: Columns, new: Columns, nodes: Ints, shares: Floats) -> Floats:
    """The field at the new local nodes. Collective.

    Args:
        field, old, new: The field, its columns, and the new ones.
        nodes, shares: For each new owned node, some old global nodes and their shares.
    """
    result = zeros(*new.cells.wavelets.shape)
    needed, places = np.unique(nodes, return_inverse=True)
    halo = Halo(old.mesh.comm, old.mesh.owned, needed)
    pulled = halo.pull(old.cells.wavelets), halo.pull(field)
    _add_layers(*pulled, places.reshape(nodes.shape), shares, new.layers, new.cells, result)
    new.mesh.ghosts.refresh(result)
    return result


def inherited(loads: Loads, old: Columns, new: Columns, parents: Ints) -> Loads:
    """The loads of an old global cell for each new one, with the same flux. Collective.

    They are loads under any columns. Dropping a wavelet's coefficient merges two parts, and a new
    zero spreads a share evenly.
    """
    comm, count = old.mesh.comm, len(old.weights)
    halo, places = Halo(comm, count, parents), parents - (comm.exscan(count) or 0)
    factors = halo.pull(flux_per_multiplier(old)) / flux_per_multiplier(new)
    counts = halo.pull(np.diff(loads.starts))
    starts, blocks = (np.append(0, np.cumsum(each)) for each in (counts, counts * new.cells.widths))
    rows = np.empty((starts[-1], 3), np.float32)
    result = Loads(starts, rows, blocks, paged_zeros((blocks[-1], WIDTH), np.float32))

    def copy(given: Loads, wavelets: Ints, cells: Ints, sources: Ints) -> None:
        flat = given.coefficients.reshape(-1), result.coefficients.reshape(-1)
        _copy_loads(given, wavelets, cells, sources, factors, new.layers, new.cells, result, *flat)

    # The loads are most of the memory, so only those of other ranks' cells are pulled.
    here, wavelets = (places >= 0) & (places < count), old.cells.of_cells(np.arange(count))
    copy(loads, wavelets, np.flatnonzero(here), places[here])
    needed, sources = np.unique(parents[~here], return_inverse=True)
    starts, rows = pull_ragged(comm, loads.starts, needed, loads.rows)
    pulled = Loads(starts, rows, *pull_ragged(comm, loads.blocks, needed, loads.coefficients))
    copy(pulled, Halo(comm, count, needed).pull(wavelets), np.flatnonzero(~here), sources)
    return result


def flux_per_multiplier(space: Columns) -> Floats:
    """Per cell, the density of flux that a multiplier of 1 stands for, times the unit's area."""
    return space.cells.conductances / (space.mesh.areas * space.weights)


@leaf_kernel
def _add_layers(
    wavelets: Ints,
    values: Floats,
    sources: Ints,
    shares: Floats,
    layers: Ints,
    cells: Cells,
    field: Floats,
) -> None:
    for node in range(len(sources)):
        for i in range(sources.shape[1]):
            for old in range(wavelets.shape[1]):
                k = wavelets[sources[node, i], old]
                if k != EMPTY and cells.wavelets[node, layers[k]] == k:
                    field[node, layers[k]] += shares[node, i] * values[sources[node, i], old]


@leaf_kernel
def _copy_loads(
    old: Loads,
    wavelets: Ints,
    which: Ints,
    parents: Ints,
    factors: Floats,
    layers: Ints,
    cells: Cells,
    new: Loads,
    source: Floats,
    target: Floats,
) -> None:
    """Copy the parents' lists to some cells. ``source`` and ``target`` view the coefficients."""
    for at in range(len(which)):
        cell, parent = which[at], parents[at]
        count = new.starts[cell + 1] - new.starts[cell]
        a, b, c = cells.corners[cell, 0], cells.corners[cell, 1], cells.corners[cell, 2]
        for load in range(count):
            length = (old.blocks[parent + 1] - old.blocks[parent]) // count * WIDTH
            there = old.blocks[parent] * WIDTH + load * length
            here, square = (new.blocks[cell] + load * cells.widths[cell]) * WIDTH, 0.0
            for e in range(length):
                k = wavelets[parent, e]
                if source[there + e] != 0:
                    layer, table = layers[k], cells.wavelets
                    if max(table[a, layer], table[b, layer], table[c, layer]) == k:
                        target[here + layer] = source[there + e]
                        square += source[there + e] ** 2
            norm = max(np.sqrt(square), 1e-20)
            for e in range(cells.widths[cell] * WIDTH):
                target[here + e] /= norm
            row, was = new.starts[cell] + load, old.starts[parent] + load
            new.rows[row, LIMIT] = old.rows[was, LIMIT] / norm
            for column in (MULTIPLIER_X, MULTIPLIER_Y):
                new.rows[row, column] = old.rows[was, column] * norm * factors[cell]
