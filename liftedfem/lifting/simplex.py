"""The primal step of the lifted solve: each node's μ is projected onto the probability simplex.

The arrays are laid out in `Blocks`, and μ is NaN in the slots that a node must leave empty.
"""

from liftedfem.lifting.stencils import AHEAD, Stencil, adjoint_row
from liftedfem.model.arrays import Floats
from liftedfem.runtime.gathers import prefetch
from liftedfem.runtime.jit import leaf_kernel
from liftedfem.runtime.lanes import WIDTH, any_greater, load, maximum, store, where_greater

_NEGLIGIBLE = 1e-9
"""A smaller μ becomes zero, before it decays into the slow subnormal numbers."""

_OCCUPIED = 1e-3
"""The slots in which μ was larger are the first guess at the support of the new one."""

_HUGE = 1e30


@leaf_kernel
def descend(
    stencil: Stencil,
    extra: Floats,
    steps: Floats,
    q: Floats,
    relaxation: float,
    scratch: Floats,
    mu: Floats,
    reflected: Floats,
) -> None:
    """Find the w ≥ 0 with Σw = 1 at each node that is nearest to μ − step·(KᵀQ + extra).

    Then ``reflected`` = 2w − μ, and μ moves ``relaxation`` times its way to w. ``extra`` covers
    only the first blocks. With y the point to project, w = max(y − θ, 0), and Michelot's method
    finds θ: it is Newton's method for Σw = 1, and rises to the root in a few passes.
    """
    starts, entries, tables, table, terms = stencil
    for block in range(len(starts) - 1):
        first, last, start = entries[block], entries[block + 1], starts[block]
        count, step = starts[block + 1] - start, load(steps, block)
        sums = members = 0 * step
        for k in range(count):
            adjoint = adjoint_row(first, last, tables[block] + k * (last - first), table, terms, q)
            prefetch(mu, start + k + 4 * AHEAD)
            prefetch(reflected, start + k)
            if WIDTH * start < len(extra):
                adjoint = adjoint + load(extra, start + k)
            old = load(mu, start + k)
            y = old - step * adjoint
            store(scratch, k, y)
            sums = sums + where_greater(old, _OCCUPIED, y)
            members = members + where_greater(old, _OCCUPIED, 1.0)

        # Any set of slots gives a θ that is not too high, and the old support is often the new.
        theta = maximum((sums - 1) / members, -_HUGE)
        members = 0 * step + _HUGE
        while True:
            before, sums, members = members, 0 * step, 0 * step
            for k in range(count):
                y = load(scratch, k)
                sums = sums + where_greater(y, theta, y)
                members = members + where_greater(y, theta, 1.0)
            lower, theta = theta, maximum((sums - 1) / maximum(members, 1.0), theta)
            if not any_greater(theta, lower) or not any_greater(before, members):
                break

        for k in range(count):
            old, y = load(mu, start + k), load(scratch, k)
            change = maximum(y - theta, 0.0) - old
            store(reflected, start + k, where_greater(old, -_HUGE, old + 2 * change))
            new = old + relaxation * change
            store(mu, start + k, new - where_greater(0 * step + _NEGLIGIBLE**2, new * new, new))
