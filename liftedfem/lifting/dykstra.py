"""The dual step of the lifted solve: Dykstra's projection onto the constraints on runs.

A column of q is feasible if |Σ_{b∈I} q_b| ≤ τ(|I|) for every run I of its intervals. Dykstra's
method is coordinate ascent on the multipliers λ_I, so they are kept from one step to the next.

Columns with the same partition are treated eight at a time, one in each vector lane. Few
multipliers are non-zero, and such a block lists only the runs that one of its columns needs. The
arguments that recur are:

- ``blocks``: per block, where its columns start in q (B, 8), with repeats to fill the lanes, and
  which partition they have. Then where each partition starts in a list of level indices, and that
  list.
- ``prices``: τ between each two levels.
- ``listed``: where each block's list starts and how long it is. Then per slot, the first and last
  interval of a run, its τ and the sum of its intervals' τ, and its multipliers (2, 8).
"""

from typing import Any

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.jit import inlined, kernel
from liftedfem.runtime.lanes import WIDTH, any_greater, hypot, load, maximum, store

Blocks = tuple[Ints, Ints, Ints, Ints]
Listed = tuple[Ints, Ints, Ints, Floats, Floats]

_TINY = 1e-300


@inlined
def _tabulate(
    blocks: Blocks, block: int, prices: Floats, singles: Floats, inverse_squares: Floats
) -> int:
    """τ of each interval and 1/τ² of each run, unless the block before left them in place.

    Returns the number of intervals.
    """
    _, kinds, offsets, marks = blocks
    first = offsets[kinds[block]]
    count = offsets[kinds[block] + 1] - first - 1
    if block == 0 or kinds[block] != kinds[block - 1]:
        for a in range(count):
            row = marks[first + a]
            singles[a] = prices[row, marks[first + a + 1]]
            for b in range(a, count):
                inverse_squares[a, b] = 1 / prices[row, marks[first + b + 1]] ** 2
    return count


@inlined
def _subtract(z: Floats, singles: Floats, first: int, last: int, x: Any, y: Any) -> None:
    """Apply a change of one run's multiplier."""
    for b in range(np.uint64(first), np.uint64(last + 1)):
        store(z, 2 * np.int64(b), load(z, 2 * np.int64(b)) - singles[b] * x)
        store(z, 2 * np.int64(b) + 1, load(z, 2 * np.int64(b) + 1) - singles[b] * y)


@inlined
def _worst(z: Floats, first: int, count: int, inverse_squares: Floats) -> Any:
    """The largest squared ratio to τ among the runs that start at ``first``."""
    x = y = worst = 0 * load(z, 0)
    for b in range(first, count):
        x, y = x + load(z, 2 * b), y + load(z, 2 * b + 1)
        worst = maximum(worst, (x * x + y * y) * inverse_squares[np.uint64(first), np.uint64(b)])
    return worst


@kernel
def _relist(
    z: Floats,
    count: int,
    singles: Floats,
    inverse_squares: Floats,
    listed: Listed,
    block: int,
    limit: float,
) -> bool:
    """Drop a block's idle runs, and list the worst unlisted one for each column and first interval.

    Returns whether any run's squared ratio to τ was above the limit.
    """
    begins, lengths, ends, sizes, multipliers = listed
    kept = begins[block]
    for k in range(kept, kept + lengths[block]):
        x, y = load(multipliers, 2 * k), load(multipliers, 2 * k + 1)
        if any_greater(x * x + y * y, 0.0):
            store(multipliers, 2 * kept, x)
            store(multipliers, 2 * kept + 1, y)
            for d in range(2):
                ends[kept, d], sizes[kept, d] = ends[k, d], sizes[k, d]
            inverse_squares[ends[k, 0], ends[k, 1]] *= -1
            kept += 1
    end = kept
    for first in range(count):
        worst = _worst(z, first, count, inverse_squares)
        if not any_greater(worst, limit):
            continue
        bar = maximum(worst * (1 - 1e-12), limit)
        x = y = 0 * worst
        weight = 0.0
        for last in range(first, count):
            x, y, weight = x + load(z, 2 * last), y + load(z, 2 * last + 1), weight + singles[last]
            ratio = (x * x + y * y) * inverse_squares[first, last]
            if any_greater(ratio, bar) and end < begins[block + 1]:
                ends[end, 0], ends[end, 1] = first, last
                sizes[end, 0], sizes[end, 1] = 1 / np.sqrt(inverse_squares[first, last]), weight
                store(multipliers, 2 * end, 0.0)
                store(multipliers, 2 * end + 1, 0.0)
                end += 1
    for k in range(begins[block], kept):
        inverse_squares[ends[k, 0], ends[k, 1]] *= -1
    lengths[block] = end - begins[block]
    return end > kept


@kernel
def ascend(
    blocks: Blocks,
    prices: Floats,
    listed: Listed,
    scales: Floats,
    force: Floats,
    relaxation: float,
    inexactness: float,
    tolerance: float,
    most_sweeps: int,
    q: Floats,
) -> None:
    """Move q_b ``relaxation`` times its way to the projection of q_b + scale·τ(|b|)·force_b.

    Distances are weighted by 1/τ(|b|), and ``scales`` (B, 8) has one entry per column. A block is
    swept until a sweep moves no column by more than ``inexactness`` times its whole step, or by
    more than ``tolerance`` times τ.
    """
    starts = blocks[0]
    begins, lengths, ends, sizes, multipliers = listed
    most = len(prices)
    z, old = np.empty((most, 2, WIDTH)), np.empty((most, 2, WIDTH))
    singles, inverse_squares = np.empty(most), np.empty((most, most))
    for block in range(len(starts)):
        count = _tabulate(blocks, block, prices, singles, inverse_squares)
        for lane in range(WIDTH):
            start = np.uint64(starts[block, lane])
            for b in range(np.uint64(count)):
                for d in range(2):
                    old[b, d, lane], z[b, d, lane] = q[start + b, d], force[start + b, d]
        for at in range(2 * count):
            store(z, at, load(old, at) + singles[at // 2] * load(scales, block) * load(z, at))
        begin = begins[block]
        for k in range(begin, begin + lengths[block]):
            x, y = load(multipliers, 2 * k), load(multipliers, 2 * k + 1)
            _subtract(z, singles, ends[k, 0], ends[k, 1], x, y)

        enough, searched = 0 * load(z, 0), False
        for sweep in range(most_sweeps):
            change = 0 * enough
            for k in range(begin, begin + lengths[block]):
                price, step = sizes[k, 0], 1 / sizes[k, 1]
                x = y = 0 * enough
                for b in range(ends[k, 0], ends[k, 1] + 1):
                    x, y = x + load(z, 2 * b), y + load(z, 2 * b + 1)
                old_x, old_y = load(multipliers, 2 * k), load(multipliers, 2 * k + 1)
                x, y = old_x + step * x, old_y + step * y
                kept = maximum(1 - step * price / maximum(hypot(x, y), _TINY), 0.0)
                store(multipliers, 2 * k, kept * x)
                store(multipliers, 2 * k + 1, kept * y)
                x, y = kept * x - old_x, kept * y - old_y
                _subtract(z, singles, ends[k, 0], ends[k, 1], x, y)
                change = maximum(change, (x * x + y * y) * (1 / (step * price) ** 2))
            if sweep == 0:
                for at in range(2 * count):
                    moved = (load(z, at) - load(old, at)) * (inexactness / singles[at // 2])
                    enough = enough + moved * moved
                enough = maximum(enough, tolerance**2)
            settled = not any_greater(change, enough)
            if settled and searched:
                break
            if settled or sweep % 8 == 3:
                found = _relist(
                    z, count, singles, inverse_squares, listed, block, 1 + 2 * tolerance
                )
                searched = inexactness > 0 or not found
                if settled and not found:
                    break

        for at in range(2 * count):
            store(z, at, load(old, at) + relaxation * (load(z, at) - load(old, at)))
        for lane in range(WIDTH):
            start = np.uint64(starts[block, lane])
            for b in range(np.uint64(count)):
                for d in range(2):
                    q[start + b, d] = z[b, d, lane]


@kernel
def settle(
    blocks: Blocks, prices: Floats, listed: Listed, scales: Floats, force: Floats, q: Floats
) -> Floats:
    """Scale each column of q into the feasible set, and bound its largest q·force from above.

    The bound (B, 8) is Σ τ(|I|)·|λ_I| for a way of writing the force as a sum of vectors that are
    constant on runs: the multipliers of the last ascent, and the remainder on single intervals.
    """
    starts = blocks[0]
    begins, lengths, ends, sizes, multipliers = listed
    most = len(prices)
    z, rest = np.empty((most, 2, WIDTH)), np.empty((most, 2, WIDTH))
    singles, inverse_squares, ones = np.empty(most), np.empty((most, most)), np.ones(most)
    supports, highest = np.empty((len(starts), WIDTH)), np.empty(WIDTH)
    for block in range(len(starts)):
        count = _tabulate(blocks, block, prices, singles, inverse_squares)
        for lane in range(WIDTH):
            for b in range(count):
                for d in range(2):
                    z[b, d, lane] = q[starts[block, lane] + b, d]
                    rest[b, d, lane] = force[starts[block, lane] + b, d]
        store(highest, 0, 1.0)
        for first in range(count):
            store(highest, 0, maximum(load(highest, 0), _worst(z, first, count, inverse_squares)))
        for lane in range(WIDTH):
            factor = 1 / np.sqrt(highest[lane])
            for b in range(count):
                for d in range(2):
                    q[starts[block, lane] + b, d] = factor * z[b, d, lane]

        support, inverse = 0 * load(z, 0), 1 / load(scales, block)
        for k in range(begins[block], begins[block] + lengths[block]):
            x, y = inverse * load(multipliers, 2 * k), inverse * load(multipliers, 2 * k + 1)
            support = support + sizes[k, 0] * hypot(x, y)
            _subtract(rest, ones, ends[k, 0], ends[k, 1], x, y)
        for b in range(count):
            support = support + singles[b] * hypot(load(rest, 2 * b), load(rest, 2 * b + 1))
        store(supports, block, support)
    return supports
