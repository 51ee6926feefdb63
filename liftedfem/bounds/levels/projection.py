"""The cell-wise work of the certificate's solver, on blocks of eight cells.

All cells share the set K = {q : |Σ_p a_sp q_p| ≤ r_s for every split s}, where q_p is a plane
vector per potential. The arguments that recur are:

- ``mesh``: the cells' nodes (B, 8, 3) and their hat functions' gradients (B, 8, 3, 2).
- ``splits``: the columns (S, k) and entries (S, k) of a, the radii r, and 1/|a_s|².
- ``active``: where each block's list starts (B + 1), the splits in those lists, and their
  multipliers (·, 2, 8).
- Nodal arrays (N, P), with P a multiple of eight, and cell fields (B, p, 2, 8), with p ≤ P.
"""

from typing import Any

from liftedfem.bounds.admm import update_multiplier
from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import helper, inlined, leaf_kernel
from liftedfem.runtime.lanes import WIDTH, any_greater, hypot, load, maximum, store, transpose

Blocks = tuple[Ints, Floats]
Rows = tuple[Ints, Floats, Floats, Floats]
Active = tuple[Ints, Ints, Floats]

_TINY = 1e-300


@helper
def _gradients(mesh: Blocks, block: int, w: Floats, tile: Floats, x: Floats, y: Floats) -> None:
    """Write the components of ∇w on one block to x and y."""
    nodes, hats = mesh
    width = w.shape[1] // WIDTH
    for part in range(width):
        for cell in range(WIDTH):
            first = load(w, nodes[block, cell, 0] * width + part)
            u = load(w, nodes[block, cell, 1] * width + part) - first
            v = load(w, nodes[block, cell, 2] * width + part) - first
            store(tile, cell, hats[block, cell, 1, 0] * u + hats[block, cell, 2, 0] * v)
            store(tile, WIDTH + cell, hats[block, cell, 1, 1] * u + hats[block, cell, 2, 1] * v)
        transpose(tile, 0, x, part * WIDTH)
        transpose(tile, WIDTH, y, part * WIDTH)


@inlined
def _combine(columns: Ints, entries: Floats, s: int, x: Floats, y: Floats) -> Any:
    """The vector Σ_p a_sp q_p."""
    u, v = entries[s, 0] * load(x, columns[s, 0]), entries[s, 0] * load(y, columns[s, 0])
    for k in range(1, columns.shape[1]):
        u = u + entries[s, k] * load(x, columns[s, k])
        v = v + entries[s, k] * load(y, columns[s, k])
    return u, v


@inlined
def _subtract(columns: Ints, entries: Floats, s: int, u: Any, v: Any, x: Floats, y: Floats) -> None:
    """Take a_sp (u, v) from every q_p."""
    for k in range(columns.shape[1]):
        store(x, columns[s, k], load(x, columns[s, k]) - entries[s, k] * u)
        store(y, columns[s, k], load(y, columns[s, k]) - entries[s, k] * v)


@leaf_kernel
def step(
    mesh: Blocks,
    conductances: Floats,
    splits: Rows,
    active: Active,
    w: Floats,
    scaled: Floats,
    q: Floats,
    relaxation: float,
    sweeps: int,
    scratch: Floats,
    right: Floats,
) -> None:
    """All of an ADMM iteration but its linear solve.

    Projects z = q + u + relaxation · (∇w − q) on K, where ``scaled`` is u, and adds ∇ᵀΩ(q − u) to
    ``right``. The projection is Dykstra's, over the active splits and from their last multipliers.
    """
    nodes, hats = mesh
    columns, entries, radii, steps = splits
    starts, listed, multipliers = active
    count, width = q.shape[1], w.shape[1] // WIDTH
    x, y, tile = scratch[0], scratch[1], scratch[2]
    for block in range(len(nodes)):
        _gradients(mesh, block, w, tile, x, y)
        for p in range(count):
            for d in range(2):
                at, here = 2 * (block * count + p) + d, d * scratch.shape[1] + p
                z = (
                    load(q, at)
                    + load(scaled, at)
                    + relaxation * (load(scratch, here) - load(q, at))
                )
                store(q, at, z)
                store(scratch, here, z)

        for k in range(starts[block], starts[block + 1]):
            u, v = load(multipliers, 2 * k), load(multipliers, 2 * k + 1)
            _subtract(columns, entries, listed[k], u, v, x, y)
        for _ in range(sweeps):
            for k in range(starts[block], starts[block + 1]):
                s = listed[k]
                old_u, old_v = load(multipliers, 2 * k), load(multipliers, 2 * k + 1)
                u, v = _combine(columns, entries, s, x, y)
                u, v = old_u + steps[s] * u, old_v + steps[s] * v
                kept = maximum(1 - steps[s] * radii[s] / maximum(hypot(u, v), _TINY), 0.0)
                u, v = kept * u, kept * v
                store(multipliers, 2 * k, u)
                store(multipliers, 2 * k + 1, v)
                _subtract(columns, entries, s, u - old_u, v - old_v, x, y)

        omega = load(conductances, block)
        for p in range(count):
            for d in range(2):
                at, here = 2 * (block * count + p) + d, d * scratch.shape[1] + p
                z, projected = load(q, at), load(scratch, here)
                store(q, at, projected)
                store(scratch, here, omega * update_multiplier(scaled, at, z, projected))
        for part in range(width):
            transpose(x, part * WIDTH, tile, 0)
            transpose(y, part * WIDTH, tile, WIDTH)
            for cell in range(WIDTH):
                u, v = load(tile, cell), load(tile, WIDTH + cell)
                for corner in range(3):
                    at = nodes[block, cell, corner] * width + part
                    share = hats[block, cell, corner, 0] * u + hats[block, cell, corner, 1] * v
                    store(right, at, load(right, at) + share)


@leaf_kernel
def screen(
    splits: Rows, active: Active, q: Floats, margin: float, scratch: Floats, renewed: Active
) -> int:
    """List the splits that have a multiplier, or that q brings within a margin of their radius.

    Returns:
        The length of the lists. If ``renewed`` has less room, its content is useless.
    """
    columns, entries, radii, steps = splits
    starts, listed, multipliers = active
    new_starts, new_listed, new_multipliers = renewed
    count = q.shape[1]
    x, y = scratch[0], scratch[1]
    total = 0
    for block in range(len(q)):
        for p in range(count):
            store(x, p, load(q, 2 * (block * count + p)))
            store(y, p, load(q, 2 * (block * count + p) + 1))
        k = starts[block]
        for s in range(len(radii)):
            known = k < starts[block + 1] and listed[k] == s
            k += known
            if known:
                u, v = load(multipliers, 2 * k - 2), load(multipliers, 2 * k - 1)
                if any_greater(u * u + v * v, 0.0):
                    if total < len(new_listed):
                        new_listed[total] = s
                        store(new_multipliers, 2 * total, u)
                        store(new_multipliers, 2 * total + 1, v)
                    total += 1
                    continue
            u, v = _combine(columns, entries, s, x, y)
            if any_greater(u * u + v * v, ((1 - margin) * radii[s]) ** 2):
                if total < len(new_listed):
                    new_listed[total] = s
                total += 1
                # Without this, a q far outside K would list nearly every split.
                excess = steps[s] * maximum(1 - radii[s] / maximum(hypot(u, v), _TINY), 0.0)
                _subtract(columns, entries, s, excess * u, excess * v, x, y)
        new_starts[block + 1] = total
    return total


@leaf_kernel
def ratios(mesh: Blocks, splits: Rows, w: Floats, scratch: Floats, squares: Floats) -> None:
    """Raise ``squares`` to the square of the largest |Σ_p a_sp ∇w_p| / r_s on each cell."""
    columns, entries, radii, _ = splits
    x, y, tile = scratch[0], scratch[1], scratch[2]
    for block in range(len(mesh[0])):
        _gradients(mesh, block, w, tile, x, y)
        worst = load(squares, block)
        for s in range(len(radii)):
            u, v = _combine(columns, entries, s, x, y)
            worst = maximum(worst, (u * u + v * v) * (1 / radii[s] ** 2))
        store(squares, block, worst)
