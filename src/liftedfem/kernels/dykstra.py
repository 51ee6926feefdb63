"""The dual step of the lifted solve: Dykstra's projection onto the constraints on runs.

A column of q is feasible if |Σ_{b∈I} q_b| ≤ τ(|I|) for every run I of its intervals. Dykstra's
method is coordinate ascent on the multipliers λ_I, so they are kept from one step to the next.
Few of them are non-zero, and each column lists only those.
"""

import numpy as np

from liftedfem.arrays import Floats, Ints
from liftedfem.kernels.jit import inlined, kernel
from liftedfem.kernels.overlaps import Partitions

SLOTS = 3
"""The room in a column's list, per interval."""

Listed = tuple[Ints, Floats, Ints, Floats]
"""Per column, the length of its list and how far q has moved since the last search for violated
runs. Then per slot, a run's first and last interval, and (λ_x, λ_y, τ, the sum of its steps)."""


@inlined
def _sweep(ends: Ints, runs: Floats, begin: int, end: int, steps: Floats, z: Floats) -> float:
    """Project onto each listed run in turn. Returns the largest squared move, relative to τ."""
    largest = 0.0
    for k in range(np.uint64(begin), np.uint64(end)):
        first, last = np.uint64(ends[k, 0]), np.uint64(ends[k, 1])
        old_x, old_y, price, weight = runs[k, 0], runs[k, 1], runs[k, 2], runs[k, 3]
        x, y, b = weight * old_x, weight * old_y, first
        while b <= last:
            x += z[b, 0]
            y += z[b, 1]
            b += np.uint64(1)
        square = x * x + y * y
        share = (1 - price / np.sqrt(square)) / weight if square > price * price else 0.0
        runs[k, 0], runs[k, 1] = share * x, share * y
        x, y, b = share * x - old_x, share * y - old_y, first
        while b <= last:
            z[b, 0] -= steps[b] * x
            z[b, 1] -= steps[b] * y
            b += np.uint64(1)
        largest = max(largest, (x * x + y * y) * (weight / price) ** 2)
    return largest


@inlined
def _accumulate(z: Floats, count: int, xs: Floats, ys: Floats) -> None:
    """The running sums of a column, which give any run's sum in one subtraction."""
    xs[0] = ys[0] = 0.0
    for b in range(np.uint64(count)):
        xs[b + np.uint64(1)], ys[b + np.uint64(1)] = xs[b] + z[b, 0], ys[b] + z[b, 1]


@inlined
def _worst(
    xs: Floats, ys: Floats, first: int, count: int, upper: Ints, inverse_squares: Floats
) -> tuple[float, int]:
    """Of the runs that start at ``first``: the largest squared ratio to τ, and where it ends."""
    worst, where = 0.0, np.uint64(0)
    x, y = xs[np.uint64(first)], ys[np.uint64(first)]
    for b in range(np.uint64(first), np.uint64(count)):
        dx, dy = xs[b + np.uint64(1)] - x, ys[b + np.uint64(1)] - y
        ratio = (dx * dx + dy * dy) * inverse_squares[upper[b]]
        where = b if ratio > worst else where
        worst = ratio if ratio > worst else worst
    return worst, int(where)


@kernel
def ascend(
    columns: Partitions,
    inverse_squares: Floats,
    steps: Floats,
    listed: Listed,
    scale: float,
    force: Floats,
    relaxation: float,
    tolerance: float,
    inexactness: float,
    most_sweeps: int,
    q: Floats,
) -> None:
    """Move q ``relaxation`` times its way to the feasible point nearest to q + scale·steps·force.

    Distances are weighted by 1/steps, and ``inverse_squares`` is 1/τ² between two levels. A column
    is swept until a sweep moves it by less than ``inexactness`` times the whole step. It is
    searched for violated runs once it has drifted by ``tolerance``, relative to τ.
    """
    starts, lower, upper = columns
    counts, drifts, ends, runs = listed
    z = np.empty((len(inverse_squares), 2))
    xs, ys = np.empty(len(z) + 1), np.empty(len(z) + 1)
    limit = (1 + 0.1 * tolerance) ** 2
    for i in range(len(counts)):
        start, stop = np.uint64(starts[i]), np.uint64(starts[i + 1])
        count, own = np.int64(stop - start), steps[start:stop]
        begin = SLOTS * np.int64(start)
        end = begin + counts[i]
        for a in range(start, stop):
            z[a - start, 0] = q[a, 0] + scale * steps[a] * force[a, 0]
            z[a - start, 1] = q[a, 1] + scale * steps[a] * force[a, 1]
        for k in range(np.uint64(begin), np.uint64(end)):
            b = np.uint64(ends[k, 0])
            while b <= ends[k, 1]:
                z[b, 0] -= own[b] * runs[k, 0]
                z[b, 1] -= own[b] * runs[k, 1]
                b += np.uint64(1)

        change = _sweep(ends, runs, begin, end, own, z)
        moved = 0.0
        for a in range(start, stop):
            dx, dy = z[a - start, 0] - q[a, 0], z[a - start, 1] - q[a, 1]
            moved += (dx * dx + dy * dy) * inverse_squares[lower[a], upper[a]]
        enough = max(inexactness**2 * moved, (0.02 * tolerance) ** 2)
        drifts[i] += np.sqrt(moved)
        due = drifts[i] >= tolerance
        for _ in range(most_sweeps):
            if change <= enough or (due and _ == most_sweeps // 2):
                if not due:
                    break
                due, kept = False, begin
                for k in range(begin, end):
                    if runs[k, 0] != 0 or runs[k, 1] != 0:
                        ends[kept, 0], ends[kept, 1] = ends[k, 0], ends[k, 1]
                        for d in range(4):
                            runs[kept, d] = runs[k, d]
                        kept += 1
                end, highest = kept, 0.0
                _accumulate(z, count, xs, ys)
                for first in range(count):
                    row = inverse_squares[lower[start + np.uint64(first)]]
                    worst, last = _worst(xs, ys, first, count, upper[start:stop], row)
                    highest = max(highest, worst)
                    if worst > limit and end < begin + SLOTS * count:
                        fresh = True
                        for k in range(begin, kept):
                            fresh &= (ends[k, 0] != first) | (ends[k, 1] != last)
                        if fresh:
                            ends[end, 0], ends[end, 1] = first, last
                            runs[end, 0] = runs[end, 1] = runs[end, 3] = 0.0
                            runs[end, 2] = 1 / np.sqrt(row[upper[np.int64(start) + last]])
                            for c in range(first, last + 1):
                                runs[end, 3] += own[c]
                            end += 1
                # A column with room to spare may drift further before its next search.
                drifts[i] = min(0.0, np.sqrt(highest) - 1) / 2
                if end == kept:
                    break
                drifts[i] = tolerance
            change = _sweep(ends, runs, begin, end, own, z)
        counts[i] = end - begin
        for a in range(start, stop):
            q[a, 0] += relaxation * (z[a - start, 0] - q[a, 0])
            q[a, 1] += relaxation * (z[a - start, 1] - q[a, 1])


@kernel
def settle(
    columns: Partitions,
    inverse_squares: Floats,
    listed: Listed,
    scale: float,
    force: Floats,
    q: Floats,
) -> Floats:
    """Scale each column of q into the feasible set, and bound its largest q·force from above.

    The bound is Σ τ(|I|)·|λ_I| for a way of writing the force as a sum of vectors that are constant
    on runs: the multipliers of the last ascent, and the remainder on single intervals.
    """
    starts, lower, upper = columns
    counts, _, ends, runs = listed
    rest = np.empty((len(inverse_squares), 2))
    xs, ys = np.empty(len(rest) + 1), np.empty(len(rest) + 1)
    supports = np.zeros(len(counts))
    for i in range(len(counts)):
        start, stop = np.int64(starts[i]), np.int64(starts[i + 1])
        _accumulate(q[start:stop], stop - start, xs, ys)
        highest = 1.0
        for a in range(start, stop):
            row = inverse_squares[lower[a]]
            worst, _last = _worst(xs, ys, a - start, stop - start, upper[start:stop], row)
            highest = max(highest, worst)
        for a in range(start, stop):
            for d in range(2):
                q[a, d] /= np.sqrt(highest)
                rest[a - start, d] = force[a, d]
        for k in range(SLOTS * start, SLOTS * start + counts[i]):
            x, y = runs[k, 0] / scale, runs[k, 1] / scale
            supports[i] += runs[k, 2] * np.sqrt(x * x + y * y)
            for b in range(ends[k, 0], ends[k, 1] + 1):
                rest[b, 0] -= x
                rest[b, 1] -= y
        for a in range(start, stop):
            x, y = rest[a - start, 0], rest[a - start, 1]
            supports[i] += np.sqrt((x * x + y * y) / inverse_squares[lower[a], upper[a]])
    return supports
