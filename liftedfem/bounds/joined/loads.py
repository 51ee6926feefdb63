"""The projection on the constraints |φ(s) − φ(s + f) + Σ σ_k ∇V_k| ≤ τ(f) of one cell.

A cell's field (2, M) holds, for either axis, the coefficients of φ and then the scaled gradients
of V, with zeros up to a multiple of eight. A constraint is a row of that length. Masses are counted
in steps between samples, and all is in single precision.
"""

from typing import Any, NamedTuple

import numpy as np

from liftedfem.bounds.sheets.circle import Singles
from liftedfem.model.arrays import Ints
from liftedfem.runtime.jit import leaf_kernel
from liftedfem.runtime.lanes import WIDTH, load, spread, store, total


class Listed(NamedTuple):
    """The constraints that are projected on.

    Attributes:
        counts: How many each cell has.
        rows: Their rows (C, room, M).
        masses: Their f (C, room).
        multipliers: Their vectors λ (C, room, 2), and zero past the count.
    """

    counts: Ints
    rows: Singles
    masses: Ints
    multipliers: Singles

    def resized(self, room: int) -> "Listed":
        """A copy with room for so many in each cell, which no count may exceed."""
        kept = min(room, self.masses.shape[1])
        parts: list[Any] = []
        for part in self[1:]:
            parts.append(np.zeros((len(part), room, *part.shape[2:]), part.dtype))
            parts[-1][:, :kept] = part[:, :kept]
        return Listed(self.counts.copy(), *parts)


@leaf_kernel
def project(listed: Listed, limits: Singles, fields: Singles, sweeps: int) -> None:
    """Move z by the field less q, bring q towards z's projection, and set the field to 2q − z.

    `fields` holds these three. The projection is Dykstra's over the listed rows. It goes on from
    the multipliers that it had, which account for z − q.
    """
    counts, rows, masses, multipliers = listed
    field, q, z = fields[0], fields[1], fields[2]
    zero, one, room, lanes = np.float32(0), np.float32(1), rows.shape[1], rows.shape[2] // WIDTH
    for cell in range(len(counts)):
        x, y = 2 * cell * lanes, (2 * cell + 1) * lanes
        for i in range(x, y + lanes):
            store(z, i, load(z, i) + load(field, i) - load(q, i))
            store(q, i, load(field, i))
        for _ in range(sweeps if counts[cell] > 1 else 1):
            for t in range(counts[cell]):
                first = (cell * room + t) * lanes
                xs = ys = squares = spread(zero)
                for i in range(lanes):
                    row = load(rows, first + i)
                    xs, ys = xs + row * load(q, x + i), ys + row * load(q, y + i)
                    squares = squares + row * row
                norm, old_x, old_y = (
                    total(squares),
                    multipliers[cell, t, 0],
                    multipliers[cell, t, 1],
                )
                dx, dy = total(xs) + norm * old_x, total(ys) + norm * old_y
                excess = (
                    one - min(limits[masses[cell, t]] / np.sqrt(dx * dx + dy * dy), one)
                ) / norm
                multipliers[cell, t, 0], multipliers[cell, t, 1] = excess * dx, excess * dy
                dx, dy = excess * dx - old_x, excess * dy - old_y
                for i in range(lanes if dx != 0 or dy != 0 else 0):
                    store(q, x + i, load(q, x + i) - load(rows, first + i) * dx)
                    store(q, y + i, load(q, y + i) - load(rows, first + i) * dy)
        for i in range(x, y + lanes):
            store(field, i, load(q, i) * np.float32(2) - load(z, i))
