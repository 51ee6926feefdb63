"""The two values that enclose the discrete optimum, from an iterate that is only nearly feasible.

The arguments are those of `dykstra`. The results are in double precision, whatever the iterate's.
"""

from liftedfem.lifting.dykstra import Active, distance_squared, draw_together
from liftedfem.model.arrays import Floats, Ints
from liftedfem.runtime.gathers import load_pairs, store_pairs
from liftedfem.runtime.jit import leaf_kernel
from liftedfem.runtime.lanes import (
    any_greater,
    hypot,
    load,
    maximum,
    root,
    spread,
    store,
    total,
    where_greater,
)

_TINY, _HUGE = 1e-100, 1e30
_SWEEPS = 4
"""Of `support`. More would lower its bound by only a few per cent of the discrete gap."""


@leaf_kernel
def make_feasible(starts: Ints, levels: Ints, prices: Floats, z: Floats, q: Floats) -> None:
    """Move a nearly feasible Q into the feasible set, and put zero in its unused slots.

    Each row is drawn within reach of those below it, the nearest last, so that the thinnest
    intervals do not decide the factor by which the node's Q then has to shrink. ``z`` is scratch.
    """
    for block in range(len(starts) - 1):
        start, count = starts[block], starts[block + 1] - starts[block]
        worst = spread(1.0)
        for b in range(count):
            x, y = load_pairs(q, start + b)
            level, moved = levels[start + b], False
            for a in range(b):
                square, limit = distance_squared(z, a, x, y), prices[level, levels[start + a]]
                if any_greater(square, limit * limit):
                    moved, excess = True, 1 - limit / root(square)
                    x = x + where_greater(excess, 0.0, excess * (load(z, 2 * a) - x))
                    y = y + where_greater(excess, 0.0, excess * (load(z, 2 * a + 1) - y))
            for a in range(b if moved else 0):
                limit = prices[level, levels[start + a]]
                worst = maximum(distance_squared(z, a, x, y) * (1 / (limit**2 + _TINY)), worst)
            store(z, 2 * b, x)
            store(z, 2 * b + 1, y)
        factor = 1 / root(worst)
        for b in range(count):
            x, y = factor * load(z, 2 * b), factor * load(z, 2 * b + 1)
            store_pairs(q, start + b, where_greater(x * x, 0.0, x), where_greater(y * y, 0.0, y))


@leaf_kernel
def support(
    starts: Ints,
    levels: Ints,
    prices: Floats,
    active: Active,
    steps: Floats,
    gradient: Floats,
    flows: Floats,
    rest: Floats,
    bounds: Floats,
) -> None:
    """Per block and lane, bound the largest Q·gradient over feasible Q from above.

    Σ τ·|λ| is such a bound for any flow λ between the levels whose divergence is the gradient.
    The multipliers of the last ascent are nearly one. What they leave is mostly at right angles to
    them, so it costs next to nothing once a few sweeps have added it to the pairs that carry a
    flow. The rest goes from each level to the next, or straight to the middle one if that is
    cheaper. ``flows`` and ``rest`` are scratch.
    """
    begins, lengths, pairs, _, multipliers = active
    for block in range(len(starts) - 1):
        start, count, begin = starts[block], starts[block + 1] - starts[block], begins[block]
        for k in range(count):
            x, y = load_pairs(gradient, start + k)
            store(rest, 2 * k, x)
            store(rest, 2 * k + 1, y)
        inverse = spread(1.0) / load(steps, block)
        for sweep in range(_SWEEPS + 1):
            bound = chain = star = sum_x = sum_y = spread(0.0)
            for k in range(lengths[block]):
                a, b = pairs[begin + k, 0], pairs[begin + k, 1]
                if sweep == 0:
                    new_x = x = inverse * load(multipliers, 2 * (begin + k))
                    new_y = y = inverse * load(multipliers, 2 * (begin + k) + 1)
                else:
                    new_x, new_y = load(flows, 2 * k), load(flows, 2 * k + 1)
                    x = 0.5 * (load(rest, 2 * b) - load(rest, 2 * a))
                    y = 0.5 * (load(rest, 2 * b + 1) - load(rest, 2 * a + 1))
                    size = new_x * new_x + new_y * new_y
                    share = size / (size + x * x + y * y + _TINY)
                    x, y = share * x, share * y
                    new_x, new_y = new_x + x, new_y + y
                store(flows, 2 * k, new_x)
                store(flows, 2 * k + 1, new_y)
                draw_together(rest, a, b, x, y)
                if sweep == _SWEEPS:
                    price = prices[levels[start + a], levels[start + b]]
                    bound = bound + price * hypot(new_x, new_y)
        middle = levels[start + count // 2]
        for k in range(count):
            x, y, level = load(rest, 2 * k), load(rest, 2 * k + 1), levels[start + k]
            chain = chain + prices[levels[start + max(k - 1, 0)], level] * hypot(sum_x, sum_y)
            star = star + prices[middle, level] * hypot(x, y)
            sum_x, sum_y = sum_x + x, sum_y + y
        store(bounds, block, bound + chain - maximum(chain - star, 0.0))


@leaf_kernel
def normalise(starts: Ints, mu: Floats) -> None:
    """Scale each node's μ ≥ 0 to the sum 1, and put zero in its unused slots."""
    for block in range(len(starts) - 1):
        mass = spread(_TINY)
        for row in range(starts[block], starts[block + 1]):
            mass = mass + maximum(load(mu, row), 0.0)
        for row in range(starts[block], starts[block + 1]):
            store(mu, row, maximum(load(mu, row), 0.0) / mass)


@leaf_kernel
def least_pairing(starts: Ints, mu: Floats, adjoint: Floats) -> float:
    """The least μ·adjoint over admissible μ: the sum of each node's least entry in a used slot."""
    value = 0.0
    for block in range(len(starts) - 1):
        gain = spread(-_HUGE)
        for row in range(starts[block], starts[block + 1]):
            # The NaN in an unused slot of μ makes `maximum` pass it over.
            gain = maximum(spread(0.0) * load(mu, row) - load(adjoint, row), gain)
        value -= total(where_greater(gain, -_HUGE, gain))
    return value
