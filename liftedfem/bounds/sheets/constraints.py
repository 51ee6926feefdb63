"""The projection on the constraints |φ(s) − φ(s + f) + Σ σ_k ∇V_k| ≤ τ(f) of one cell.

Only the joined bound has potentials V, so their arrays have no columns for the sheets alone. All is
in single precision, and s and f are counted in samples. A field φ is given by its coefficients
(C, 2, G, 2, 8), or its samples (C, 2, P). Row s of `waves` takes the coefficients to sample s.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftedfem.bounds.admm import overshoot, update_multiplier
from liftedfem.bounds.sheets.circle import Singles
from liftedfem.model.arrays import Ints
from liftedfem.runtime.jit import helper, inlined, leaf_kernel
from liftedfem.runtime.lanes import WIDTH, load, spread, store, total


class Active(NamedTuple):
    """The constraints that are projected on.

    Attributes:
        counts: How many each cell has.
        pairs: The s and the f of each (C, room, 2).
        loads: Their σ, as factors on the scaled gradients (C, room, ·).
        multipliers: Their vectors λ (C, room, 2), and zero past the count.
    """

    counts: Ints
    pairs: NDArray[np.int32]
    loads: Singles
    multipliers: Singles

    def resized(self, room: int) -> "Active":
        """A copy with room for so many in each cell, which no count may exceed."""
        widths = (0, 0), (0, max(room - self.pairs.shape[1], 0)), (0, 0)
        lists: list[Any] = [np.pad(part[:, :room], widths) for part in self[1:]]
        return Active(self.counts.copy(), *lists)


@inlined
def _add_row(
    active: Active, waves: Singles, cell: int, t: int, x: float, y: float, q: Singles, p: Singles
) -> None:
    """Add a constraint's row times the vector (x, y) to the coefficients q and the gradients p."""
    lanes, more = waves.size // len(waves) // WIDTH, active.loads.shape[2] // WIDTH
    s, f = active.pairs[cell, t, 0], active.pairs[cell, t, 1]
    a, b, first = s * lanes, (s + f) % len(waves) * lanes, (cell * active.loads.shape[1] + t) * more
    for i in range(lanes):
        row, at = load(waves, a + i) - load(waves, b + i), 2 * cell * lanes + i
        store(q, at, load(q, at) + row * x)
        store(q, at + lanes, load(q, at + lanes) + row * y)
    for i in range(more):
        row, at = load(active.loads, first + i), 2 * cell * more + i
        store(p, at, load(p, at) + row * x)
        store(p, at + more, load(p, at + more) + row * y)


@inlined
def _begin(fields: Singles, cell: int, lanes: int) -> None:
    """Start q from z less the old multipliers, which is the field."""
    field, q = fields[0], fields[1]
    for i in range(2 * cell * lanes, 2 * (cell + 1) * lanes):
        store(q, i, load(field, i))


@inlined
def _end(fields: Singles, cell: int, lanes: int) -> None:
    field, q, u = fields[0], fields[1], fields[2]
    for i in range(2 * cell * lanes, 2 * (cell + 1) * lanes):
        store(field, i, update_multiplier(u, i, load(field, i) + load(u, i), load(q, i)))


@leaf_kernel
def project(
    active: Active,
    waves: Singles,
    prices: Singles,
    sheets: Singles,
    gradients: Singles,
    sweeps: int,
) -> None:
    """Project z = field + u on the active constraints, update u, and set the field to q − u.

    `sheets` and `gradients` each hold the field, q and u. The projection is Dykstra's, and goes on
    from the multipliers that it had, which add up to u. `prices` is τ(f).
    """
    counts, pairs, loads, multipliers = active
    q, p = sheets[1], gradients[1]
    lanes, more = waves.size // len(waves) // WIDTH, loads.shape[2] // WIDTH
    for cell in range(len(counts)):
        _begin(sheets, cell, lanes)
        _begin(gradients, cell, more)
        for _ in range(sweeps if counts[cell] > 1 else 1):
            for t in range(counts[cell]):
                s, f = pairs[cell, t, 0], pairs[cell, t, 1]
                a, b = s * lanes, (s + f) % len(waves) * lanes
                xs = ys = squares = spread(np.float32(0))
                for i in range(lanes):
                    row, at = load(waves, a + i) - load(waves, b + i), 2 * cell * lanes + i
                    xs, ys = xs + row * load(q, at), ys + row * load(q, at + lanes)
                    squares = squares + row * row
                for i in range(more):
                    row, at = (
                        load(loads, (cell * loads.shape[1] + t) * more + i),
                        2 * cell * more + i,
                    )
                    xs, ys = xs + row * load(p, at), ys + row * load(p, at + more)
                    squares = squares + row * row
                norm, old_x, old_y = (
                    total(squares),
                    multipliers[cell, t, 0],
                    multipliers[cell, t, 1],
                )
                x, y = total(xs) + norm * old_x, total(ys) + norm * old_y
                share = overshoot(x, y, prices[f]) / norm
                multipliers[cell, t, 0], multipliers[cell, t, 1] = share * x, share * y
                if share > 0 or old_x != 0 or old_y != 0:
                    _add_row(active, waves, cell, t, old_x - share * x, old_y - share * y, q, p)
        _end(sheets, cell, lanes)
        _end(gradients, cell, more)


@leaf_kernel
def add_rows(active: Active, waves: Singles, sheets: Singles, gradients: Singles) -> None:
    """Add each active constraint's row, times its multiplier."""
    for cell in range(len(active.counts)):
        for t in range(active.counts[cell]):
            x, y = active.multipliers[cell, t, 0], active.multipliers[cell, t, 1]
            _add_row(active, waves, cell, t, x, y, sheets, gradients)


@helper
def drop_idle(active: Active, cell: int) -> None:
    """Keep only those of a cell's constraints that have a multiplier."""
    counts, pairs, loads, multipliers = active
    size = 0
    for t in range(counts[cell]):
        if multipliers[cell, t, 0] != 0 or multipliers[cell, t, 1] != 0:
            for k in range(2):
                value, multipliers[cell, t, k] = multipliers[cell, t, k], 0
                pairs[cell, size, k], multipliers[cell, size, k] = pairs[cell, t, k], value
            for k in range(loads.shape[2]):
                loads[cell, size, k] = loads[cell, t, k]
            size += 1
    counts[cell] = size


@helper
def add_new(active: Active, cell: int, s: int, f: Any) -> None:
    """List a constraint whose load stands just past the count, unless it is listed already."""
    counts, pairs, loads, _ = active
    size = counts[cell]
    for t in range(size):
        same = pairs[cell, t, 0] == s and pairs[cell, t, 1] == f
        for k in range(loads.shape[2] if same else 0):
            same &= loads[cell, t, k] == loads[cell, size, k]
        if same:
            return
    pairs[cell, size, 0], pairs[cell, size, 1], counts[cell] = s, f, size + 1
