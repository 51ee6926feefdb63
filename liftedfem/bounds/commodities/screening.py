"""The search for violated loads, which renews the cells' lists every few steps."""

import numpy as np

from liftedfem.bounds.admm import overshoot
from liftedfem.bounds.commodities.columns import Cells
from liftedfem.bounds.commodities.groups import Groups, expand, find_groups, steepest, write_load
from liftedfem.bounds.commodities.halfplanes import SCALES, climb, room_to_climb, tangents_of
from liftedfem.bounds.commodities.loads import (
    LIMIT,
    MULTIPLIER_X,
    MULTIPLIER_Y,
    Loads,
    add,
    combine,
    gradients,
    no_loads,
)
from liftedfem.model.arrays import Floats
from liftedfem.runtime.control import Control
from liftedfem.runtime.jit import inlined, leaf_kernel
from liftedfem.runtime.lanes import WIDTH, load, spread, store, total
from liftedfem.runtime.memory import release_rows

_SEARCHES = SCALES * WIDTH
"""The most loads that one screening adds to a cell. A list itself has no limit."""
_GOLDEN, _SILVER = (np.sqrt(5) - 1) / 2, np.sqrt(2) - 1
"""The shares of their spacing by which directions and masses shift from one turn to the next."""
_CLIMBS = 3
"""How often a search turns towards the sum of the load that it has found."""
_HOPELESS = 0.9
"""A search ends at once if its first load has a lower ratio."""
_JOINS, _KEPT = 1.00001, 0.999
"""The ratio from which a load is listed, and down to which one without a multiplier stays."""
_ROOM = 6
"""The new loads per cell that there is room for at first. Untouched room takes no memory."""
_BLOCK = 20_000
"""The cells between two looks at the clock."""
_SAME = 1e-10
"""The squared distance within which two loads are one."""


def screened(
    cells: Cells,
    old: Loads,
    field: Floats,
    work: Groups,
    scratch: Floats,
    turn: int,
    control: Control,
) -> Loads:
    """The loads that still matter, and violated ones. Each turn searches from other starts.

    The old loads are used up, so that the two lists never take their full memory together.
    Collective, as it looks at the clock.
    """
    shifts = turn * _GOLDEN + np.arange(SCALES)[:, None] / SCALES
    angles = (np.arange(WIDTH) + shifts) * (2 * np.pi / WIDTH)
    directions = np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32)
    starts = directions.reshape(-1, WIDTH), turn * _SILVER % 1
    count, done = len(cells.hats), 0
    new = no_loads(
        count, old.starts[-1] + _ROOM * count, old.blocks[-1] + _ROOM * cells.widths.sum()
    )
    searching = tangents_of(work), room_to_climb(), np.empty((2, _SEARCHES + 1))
    given = cells, old, field, work, scratch, searching, *starts
    while done < count and not (done and control.overdue_here()):
        last = min(done + _BLOCK, count)
        if (done := _screen(*given, done, last, new, new.coefficients.reshape(-1))) < last:
            room = SCALES * len(scratch[0]) + 3 * len(new.coefficients) // 2
            full, new = new, no_loads(count, _SEARCHES + 3 * len(new.rows) // 2, room)
            for source, target in zip(full, new, strict=True):
                target[: len(source)] = source
        release_rows(old.coefficients, old.blocks[done])
    control.check_ending(done < count)
    return new


@inlined
def _is_listed(coefficients: Floats, first: int, at: int, width: int) -> bool:
    for other in range(first, at, width):
        squares = spread(np.float32(0))
        for k in range(width):
            difference = load(coefficients, other + k) - load(coefficients, at + k)
            squares = squares + difference * difference
        if total(squares) < _SAME:
            return True
    return False


@leaf_kernel
def _screen(
    cells: Cells,
    old: Loads,
    field: Floats,
    work: Groups,
    scratch: Floats,
    searching: tuple[Floats, Floats, Floats],
    directions: Floats,
    phase: float,
    first: int,
    last: int,
    new: Loads,
    flat: Floats,
) -> int:
    """Fill the new lists of a range of cells. Returns its end, or where the room ran out.

    The searches see the gradients as projected on the loads so far. Otherwise they would all find
    much the same load. ``searching`` is their scratch, and ``flat`` views the new coefficients.
    """
    x, y, (tangents, lanes, found) = scratch[0], scratch[1], searching
    for cell in range(first, last):
        width, corners = cells.widths[cell], cells.corners[cell]
        row, at, source = new.starts[cell], new.blocks[cell], old.blocks[cell]
        most = old.starts[cell + 1] - old.starts[cell] + _SEARCHES
        if row + most > len(new.rows) or at + most * width > len(new.coefficients):
            return cell
        gradients(cells, cell, field, x, y)
        for k in range(old.starts[cell], old.starts[cell + 1]):
            limit = old.rows[k, LIMIT]
            old_u, old_v = old.rows[k, MULTIPLIER_X], old.rows[k, MULTIPLIER_Y]
            u, v = combine(old.coefficients, source, width, x, y)
            if old_u != 0 or old_v != 0 or u * u + v * v > (_KEPT * limit) ** 2:
                share = overshoot(u + old_u, v + old_v, limit)
                u, v = old_u - share * (u + old_u), old_v - share * (v + old_v)
                add(old.coefficients, source, width, u, v, x, y)
                for column in range(3):
                    new.rows[row, column] = old.rows[k, column]
                for lane in range(width):
                    store(new.coefficients, at + lane, load(old.coefficients, source + lane))
                row, at = row + 1, at + width
            source += width

        find_groups(work, cells.wavelets, corners[0], corners[1], corners[2])
        expand(work, x, y)
        # Climbing among half-planes needs a lone minor group, and the slope of a concave τ.
        if work.counts[2] == work.counts[1] + 1 and not len(work.capacities):
            searches, climbs = climb(work, tangents, directions, phase, _JOINS, lanes, found), 1
        else:
            searches, climbs = WIDTH, _CLIMBS
            for k in range(WIDTH):
                found[0, k], found[1, k] = directions[0, k], directions[1, k]
        for k in range(_SEARCHES):
            if k == searches:
                break
            dx, dy, ratio, mass = found[0, k], found[1, k], 0.0, 0.0
            for _ in range(climbs):
                along, mass, sum_x, sum_y = steepest(work, dx, dy)
                ratio = np.sqrt(sum_x * sum_x + sum_y * sum_y)
                if ratio < _HOPELESS or ratio < along * (1 + 1e-5):
                    break
                dx, dy = sum_x / ratio, sum_y / ratio
            if ratio > _JOINS:
                # Many sets of terminals nearly tie for filling a pipe, so the search is repeated.
                if len(work.capacities) and searches < _SEARCHES:
                    found[0, searches], found[1, searches], searches = dx, dy, searches + 1
                for lane in range(width):
                    store(new.coefficients, at + lane, 0.0)
                limit = np.float32(write_load(work, mass, flat[at * WIDTH :]))
                u, v = combine(new.coefficients, at, width, x, y)
                share = overshoot(u, v, limit)
                add(new.coefficients, at, width, -share * u, -share * v, x, y)
                expand(work, x, y)
                if not _is_listed(new.coefficients, new.blocks[cell], at, width):
                    new.rows[row, LIMIT] = limit
                    new.rows[row, MULTIPLIER_X] = new.rows[row, MULTIPLIER_Y] = 0
                    row, at = row + 1, at + width
        new.starts[cell + 1], new.blocks[cell + 1] = row, at
    return last
