"""The products with the part of K that stays within one rank and one sheet, without a matrix.

That part applies the plane matrix to each level by itself. A **stencil** holds it for `Blocks`:

- the blocks' first rows, their first entries, and their first rows of the index table;
- the index table: per row and entry, the eight neighbours' slots on the same level;
- per entry, the x and the y of eight coefficients.

An entry of a block is one neighbour of each of its nodes. K and Kᵀ share all but the coefficients.
"""

from typing import Any

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.gathers import gather, gather_pairs, prefetch, store_pairs
from liftedfem.runtime.jit import inlined, leaf_kernel
from liftedfem.runtime.lanes import WIDTH, load, store

Stencil = tuple[Ints, Ints, Ints, Ints, Floats]

AHEAD = 8
"""A pass asks for its data at least so many rows ahead, since the processor guesses too late."""

_ENTRIES = 6
"""The neighbours of a typical node. Two rows of the index table fill a cache line."""


@inlined
def _look_ahead(table: Ints, at: int) -> None:
    for entry in range(0, _ENTRIES, 2):
        prefetch(table, at + AHEAD * _ENTRIES + entry)


@inlined
def gradient_row(first: int, last: int, at: int, table: Ints, terms: Floats, mu: Any) -> Any:
    """One row of Kμ, from the entries ``first`` to ``last`` and the table's rows from ``at``."""
    x = y = 0 * load(terms, 0)
    _look_ahead(table, at)
    for entry in range(first, last):
        values = gather(mu, table, at + entry - first)
        x, y = x + load(terms, 2 * entry) * values, y + load(terms, 2 * entry + 1) * values
    return x, y


@inlined
def adjoint_row(first: int, last: int, at: int, table: Ints, terms: Floats, q: Any) -> Any:
    """One row of KᵀQ. The arguments are those of `gradient_row`."""
    along_x = along_y = 0 * load(terms, 0)
    _look_ahead(table, at)
    for entry in range(first, last):
        x, y = gather_pairs(q, table, at + entry - first)
        along_x = along_x + load(terms, 2 * entry) * x
        along_y = along_y + load(terms, 2 * entry + 1) * y
    return along_x + along_y


@leaf_kernel
def multiply(stencil: Stencil, mu: Floats, gradient: Floats) -> None:
    """Set ``gradient`` to Kμ."""
    starts, entries, tables, table, terms = stencil
    for block in range(len(starts) - 1):
        first, last = entries[block], entries[block + 1]
        for row in range(starts[block], starts[block + 1]):
            at = tables[block] + (row - starts[block]) * (last - first)
            x, y = gradient_row(first, last, at, table, terms, mu)
            store_pairs(gradient, row, x, y)


@leaf_kernel
def multiply_transposed(stencil: Stencil, q: Floats, adjoint: Floats) -> None:
    """Set ``adjoint`` to KᵀQ."""
    starts, entries, tables, table, terms = stencil
    for block in range(len(starts) - 1):
        first, last = entries[block], entries[block + 1]
        for row in range(starts[block], starts[block + 1]):
            at = tables[block] + (row - starts[block]) * (last - first)
            store(adjoint, row, adjoint_row(first, last, at, table, terms, q))


@leaf_kernel
def tabulate(
    starts: Ints,
    entries: Ints,
    levels: Ints,
    neighbours: Ints,
    firsts: Ints,
    slots: Ints,
    table: Ints,
) -> None:
    """Enter each neighbour's slot in the index table, on the levels where it has one.

    ``neighbours`` has a node, or −1, for each entry and lane. Node i has the slots from
    ``slots[firsts[i]]`` on, up to one on the highest level.
    """
    at = 0
    for block in range(len(starts) - 1):
        degree = entries[block + 1] - entries[block]
        for entry in range(degree):
            for lane in range(WIDTH):
                node = neighbours[entries[block] + entry, lane]
                if node < 0:
                    continue
                k = np.int64(firsts[node])
                for row in range(starts[block], starts[block + 1]):
                    while levels[slots[k] // WIDTH] < levels[row]:
                        k += 1
                    if levels[slots[k] // WIDTH] == levels[row]:
                        table[at + (row - starts[block]) * degree + entry, lane] = slots[k]
        at += degree * (starts[block + 1] - starts[block])
