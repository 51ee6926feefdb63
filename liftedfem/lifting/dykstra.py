"""The dual step of the lifted solve: Dykstra's projection onto the constraints on Q.

A node's Q is feasible if |Q_b − Q_a| ≤ τ(s_b − s_a) for each pair of its breakpoints. Dykstra's
method is coordinate ascent on the pairs' multipliers λ, so they are kept from one step to the next.
Few of them are non-zero, and each block lists only the pairs that one of its nodes needs.

The arrays are laid out in `Blocks`. Q is NaN in unused slots, so that their pairs never count as
violated. The arguments that recur are:

- ``levels``: per row, the index of its level.
- ``prices``: τ between each two levels.
- ``active``: where each block's list starts and how long it is. Then for each listed pair its two
  rows, counted from the block's first, its τ, and its multipliers (2, 8).
"""

from typing import Any

import numpy as np

from liftedfem.lifting.stencils import AHEAD, Stencil, gradient_row
from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.gathers import load_pairs, prefetch, store_pairs
from liftedfem.runtime.jit import inlined, leaf_kernel
from liftedfem.runtime.lanes import (
    WIDTH,
    any_greater,
    hypot,
    load,
    maximum,
    store,
    where_greater,
)

Active = tuple[Ints, Ints, Ints, Floats, Floats]
State = tuple[Ints, Floats, Floats, Active, Ints]
"""The levels, the prices, 1/τ² between each two levels, the active pairs, and for each block the
steps until its next search for violated pairs and the whole length of that pause."""

_SWEEPS_PER_SEARCH = 8
_FIRST_SEARCH = 3
"""Sweeps that do not settle are followed by a search for violated pairs after this one too."""

_SHORT_PAUSE = 8
"""After a search that found a pair, the pause is this many times shorter than the longest."""

_TIE = 1e-6
"""Violations that differ by a smaller share count as equal."""


@inlined
def draw_together(z: Floats, a: Any, b: Any, x: Any, y: Any) -> None:
    """Apply a change (x, y) of one pair's multiplier to its two rows."""
    store(z, 2 * a, load(z, 2 * a) + x)
    store(z, 2 * a + 1, load(z, 2 * a + 1) + y)
    store(z, 2 * b, load(z, 2 * b) - x)
    store(z, 2 * b + 1, load(z, 2 * b + 1) - y)


@inlined
def distance_squared(z: Floats, b: Any, x: Any, y: Any) -> Any:
    """Of row b from (x, y)."""
    x, y = load(z, 2 * b) - x, load(z, 2 * b + 1) - y
    return x * x + y * y


@inlined
def _relist(z: Floats, start: int, count: int, block: int, constraints: State, bar: float) -> bool:
    """Drop a block's idle pairs, and list the worst unlisted one for each node and lower row.

    Returns whether any unlisted pair's squared ratio to τ was above the bar.
    """
    levels, prices, scales, (begins, lengths, pairs, limits, multipliers), _ = constraints
    kept = begins[block]
    for k in range(kept, kept + lengths[block]):
        x, y = load(multipliers, 2 * k), load(multipliers, 2 * k + 1)
        if any_greater(x * x + y * y, 0.0):
            store(multipliers, 2 * kept, x)
            store(multipliers, 2 * kept + 1, y)
            pairs[kept, 0], pairs[kept, 1], limits[kept] = pairs[k, 0], pairs[k, 1], limits[k]
            # The sign hides the pairs that are listed already.
            scales[levels[start + pairs[k, 0]], levels[start + pairs[k, 1]]] *= -1
            kept += 1
    end = kept
    none = where_greater(load(z, 0), np.inf, 0.0)  # Zero, also in lanes that hold NaN.
    for a in range(count - 1):
        x, y, level, worst = load(z, 2 * a), load(z, 2 * a + 1), levels[start + a], none
        for b in range(np.uint64(a + 1), np.uint64(count)):
            scale = scales[level, levels[np.uint64(start) + b]]
            worst = maximum(distance_squared(z, np.int64(b), x, y) * scale, worst)
        if not any_greater(worst, bar):
            continue
        worst = maximum(worst * (1 - _TIE), bar)
        for b in range(a + 1, count):
            ratio = distance_squared(z, b, x, y) * scales[level, levels[start + b]]
            if any_greater(ratio, worst) and end < begins[block + 1]:
                pairs[end, 0], pairs[end, 1], limits[end] = a, b, prices[level, levels[start + b]]
                store(multipliers, 2 * end, 0.0)
                store(multipliers, 2 * end + 1, 0.0)
                end += 1
    for k in range(begins[block], kept):
        scales[levels[start + pairs[k, 0]], levels[start + pairs[k, 1]]] *= -1
    lengths[block] = end - begins[block]
    return end > kept


@leaf_kernel
def ascend(
    stencil: Stencil,
    extra: Floats,
    steps: Floats,
    mu: Floats,
    constraints: State,
    relaxation: float,
    accuracy: tuple[float, float, int, float],
    z: Floats,
    q: Floats,
) -> None:
    """Move Q ``relaxation`` times its way to the projection of Q + step·(Kμ + extra).

    ``extra`` covers only the first blocks, and ``z`` is scratch. See `constraints.Accuracy` for
    when the sweeps over a block end.
    """
    starts, entries, tables, table, terms = stencil
    _, _, _, (begins, lengths, pairs, limits, multipliers), pauses = constraints
    share, tolerance, most_sweeps, pause_per_row = accuracy
    for block in range(len(starts) - 1):
        first, last, start = entries[block], entries[block + 1], starts[block]
        count, step, begin = starts[block + 1] - start, load(steps, block), begins[block]
        for k in range(count):
            x, y = gradient_row(first, last, tables[block] + k * (last - first), table, terms, mu)
            prefetch(q, 2 * (start + k + 2 * AHEAD))
            if WIDTH * start < len(extra):
                more_x, more_y = load_pairs(extra, start + k)
                x, y = x + more_x, y + more_y
            old_x, old_y = load_pairs(q, start + k)
            store(z, 2 * k, old_x + step * x)
            store(z, 2 * k + 1, old_y + step * y)
        for k in range(begin, begin + lengths[block]):
            x, y = load(multipliers, 2 * k), load(multipliers, 2 * k + 1)
            draw_together(z, pairs[k, 0], pairs[k, 1], x, y)

        pauses[block, 0] -= 1
        enough, searched = 0 * step, share > 0 and pauses[block, 0] >= 0
        for sweep in range(most_sweeps):
            change = 0 * step
            for k in range(begin, begin + lengths[block]):
                a, b = pairs[k, 0], pairs[k, 1]
                old_x, old_y = load(multipliers, 2 * k), load(multipliers, 2 * k + 1)
                x = old_x + 0.5 * (load(z, 2 * b) - load(z, 2 * a))
                y = old_y + 0.5 * (load(z, 2 * b + 1) - load(z, 2 * a + 1))
                kept = 1 - 0.5 * limits[k] / hypot(x, y)
                x, y = where_greater(kept, 0.0, kept * x), where_greater(kept, 0.0, kept * y)
                store(multipliers, 2 * k, x)
                store(multipliers, 2 * k + 1, y)
                x, y = x - old_x, y - old_y
                draw_together(z, a, b, x, y)
                change = maximum(x * x + y * y, change)
            if sweep == 0:
                for k in range(count):
                    old_x, old_y = load_pairs(q, start + k)
                    enough = enough + maximum(distance_squared(z, k, old_x, old_y), 0.0)
                enough = maximum(enough * (share * share), tolerance * tolerance)
            settled = not any_greater(change, enough)
            if settled and searched:
                break
            if settled or sweep % _SWEEPS_PER_SEARCH == _FIRST_SEARCH:
                found = _relist(z, start, count, block, constraints, 1 + 2 * tolerance)
                searched = share > 0 or not found
                # Each search that finds nothing doubles the pause before the next.
                longest = int(pause_per_row * count)
                pause = longest // _SHORT_PAUSE if found else min(2 * pauses[block, 1] + 1, longest)
                pauses[block, 0] = pauses[block, 1] = pause
                if settled and not found:
                    break

        for k in range(count):
            x, y = load_pairs(q, start + k)
            x, y = x + relaxation * (load(z, 2 * k) - x), y + relaxation * (load(z, 2 * k + 1) - y)
            store_pairs(q, start + k, x, y)
