"""The best places for the branch points of a tree."""

import math

from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.runtime.jit import helper, leaf_kernel

# The columns of the work array. Per edge: its vector, dual vector, step and Hessian over price.
# Per node: the Hessian and gradient of its subtree, and its step.
_DX, _DY, _YX, _YY, _EX, _EY, _HXX, _HXY, _HYY, _INVERSE = range(10)
_SXX, _SXY, _SYY, _GX, _GY, _PX, _PY = range(10, 17)
WORK_COLUMNS, STEP = 17, _PX

_MAX_STEPS = 200
_LEAST_PRICE = 1e-40
"""Stands in for a price of zero, so that a node without mass still has a place."""

_FIRST_ERROR, _FASTEST_FALL = 0.3, 0.03
"""The relative error that is assumed at first, and the least share of it that a step leaves."""

_SMOOTHING = 0.1
"""The share of the present error that ε may add to the cost."""

_DAMPING, _LEAST_DAMPING = 0.01, 1e-10
"""The stiffness along an edge over that across it: per relative error, and at least."""

_ARMIJO, _SHORTEST_STEP, _ROUNDING = 0.1, 1e-9, 1e-15
"""A step is halved until it brings this share of the predicted decrease, up to rounding."""

_RAIL, _RAIL_DAMPING = 1e7, 1e-3
"""In `newton_step`: the stiffness across a rail over that of an edge, and the damping."""


@leaf_kernel
def relax(
    points: Floats,
    parents: Ints,
    prices: Floats,
    free: Bools,
    count: int,
    accuracy: float,
    work: Floats,
) -> float:
    """Minimise Σ prices[i] |points[i] − points[parents[i]]| over the free points, in place.

    The method is Newton's on the primal-dual equations y √(|d|² + ε²) = d for each edge vector d,
    with ε driven to zero along with the duality gap. Unlike the primal iteration it keeps its pace
    when edges shrink to nothing or open again. A step is O(count), eliminating leaves first.

    Args:
        points: Positions. Node 0 is the root, and parents come before their children.
        parents: The node above each node.
        prices: The price per length of the edge above each node.
        free: Which nodes may move.
        count: How many rows of these arrays are in use.
        accuracy: The relative error in the cost at which to stop.
        work: Scratch space with `WORK_COLUMNS` columns.

    Returns:
        The cost that was reached.
    """
    cost = total_price = 0.0
    for i in range(1, count):
        dx, dy = points[i, 0] - points[parents[i], 0], points[i, 1] - points[parents[i], 1]
        work[i, _DX], work[i, _DY], work[i, _YX], work[i, _YY] = dx, dy, 0.0, 0.0
        cost += prices[i] * math.sqrt(dx * dx + dy * dy)
        total_price += prices[i]
    if cost == 0:
        return cost
    error = _FIRST_ERROR * cost
    for _ in range(_MAX_STEPS):
        epsilon2 = (_SMOOTHING * error / total_price) ** 2
        damping = max(_DAMPING * error / cost, _LEAST_DAMPING)
        for i in range(count):
            for column in range(_SXX, WORK_COLUMNS):
                work[i, column] = 0.0
        smoothed = _eliminate(parents, prices, free, count, epsilon2, damping, work)
        decrease = _substitute(parents, prices, free, count, work)

        step = 2.0
        trial = math.inf
        while (
            trial > smoothed * (1 + _ROUNDING) - _ARMIJO * step * decrease and step > _SHORTEST_STEP
        ):
            step *= 0.5
            trial = 0.0
            for i in range(1, count):
                dx, dy = work[i, _DX] + step * work[i, _EX], work[i, _DY] + step * work[i, _EY]
                trial += prices[i] * math.sqrt(dx * dx + dy * dy + epsilon2)

        cost = gap = 0.0
        for i in range(count):
            points[i, 0] += step * work[i, _PX]
            points[i, 1] += step * work[i, _PY]
        for i in range(1, count):
            dx, dy = work[i, _DX] + step * work[i, _EX], work[i, _DY] + step * work[i, _EY]
            work[i, _DX], work[i, _DY] = dx, dy
            length = math.sqrt(dx * dx + dy * dy)
            cost += prices[i] * length
            yx, yy = work[i, _YX], work[i, _YY]
            size = yx * yx + yy * yy
            if size > 1:
                size = math.sqrt(size)
                yx, yy = yx / size, yy / size
                work[i, _YX], work[i, _YY] = yx, yy
                # An edge that pulls harder than it can is about to open, by an unknown length.
                gap += prices[i] * min(size - 1, 1.0) ** 2 * (smoothed / total_price)
            gap += prices[i] * (length - yx * dx - yy * dy)
        error = max(min(error, gap + decrease), _FASTEST_FALL * error)
        if gap + decrease <= accuracy * cost:
            break
    return cost


@helper
def newton_step(
    points: Floats, parents: Ints, prices: Floats, free: Bools, rails: Floats, blur: float,
    work: Floats,
) -> None:  # fmt: skip
    """One primal Newton step for the cost of `relax`, with ε = `blur`, where nodes may be on rails.

    A stiff spring holds each node along its row of `rails`, a unit normal or zeros. `work` must be
    zeros, and gets the steps in its two columns from `STEP`.
    """
    for i in range(1, len(parents)):
        dx, dy = points[i, 0] - points[parents[i], 0], points[i, 1] - points[parents[i], 1]
        length = math.sqrt(dx * dx + dy * dy + blur * blur)
        work[i, _DX], work[i, _DY], work[i, _YX], work[i, _YY] = dx, dy, dx / length, dy / length
        for end in (i, parents[i]):
            nx, ny, spring = rails[end, 0], rails[end, 1], _RAIL * prices[i] / length
            work[end, _SXX] += spring * nx * nx
            work[end, _SXY] += spring * nx * ny
            work[end, _SYY] += spring * ny * ny
    _eliminate(parents, prices, free, len(parents), blur * blur, _RAIL_DAMPING, work)
    _substitute(parents, prices, free, len(parents), work)


@helper
def _eliminate(
    parents: Ints,
    prices: Floats,
    free: Bools,
    count: int,
    epsilon2: float,
    damping: float,
    work: Floats,
) -> float:
    """Condense each subtree's Newton system onto its top node. Returns the smoothed cost."""
    smoothed = 0.0
    for i in range(count - 1, 0, -1):
        length = math.sqrt(work[i, _DX] ** 2 + work[i, _DY] ** 2 + epsilon2)
        smoothed += prices[i] * length
        inverse = 1 / length
        ux, uy = work[i, _DX] * inverse, work[i, _DY] * inverse
        yx, yy = (work[i, _YX], work[i, _YY]) if prices[i] > 0 else (0.0, 0.0)
        hxx = (1 + damping - yx * ux) * inverse
        hxy = -0.5 * (yx * uy + yy * ux) * inverse
        hyy = (1 + damping - yy * uy) * inverse
        work[i, _HXX], work[i, _HXY], work[i, _HYY], work[i, _INVERSE] = hxx, hxy, hyy, inverse
        price = max(prices[i], _LEAST_PRICE)
        hxx, hxy, hyy = price * hxx, price * hxy, price * hyy
        gx, gy = -price * ux, -price * uy
        if free[i]:
            sxx, sxy, syy = work[i, _SXX], work[i, _SXY], work[i, _SYY]
            axx, axy, ayy = sxx + hxx, sxy + hxy, syy + hyy
            scale = 1 / (axx * ayy - axy * axy)
            rx, ry = work[i, _GX] - gx, work[i, _GY] - gy
            rx, ry = (ayy * rx - axy * ry) * scale, (axx * ry - axy * rx) * scale
            gx += hxx * rx + hxy * ry
            gy += hxy * rx + hyy * ry
            # Two springs in series, in a form that subtracts nothing when one is far stiffer.
            of_s, of_h = (hxx * hyy - hxy * hxy) * scale, (sxx * syy - sxy * sxy) * scale
            work[i, _GX], work[i, _GY] = rx, ry
            work[i, _EX] = scale
            hxx, hxy, hyy = (
                of_s * sxx + of_h * hxx,
                of_s * sxy + of_h * hxy,
                of_s * syy + of_h * hyy,
            )
        above = parents[i]
        work[above, _SXX] += hxx
        work[above, _SXY] += hxy
        work[above, _SYY] += hyy
        work[above, _GX] += gx
        work[above, _GY] += gy
    return smoothed


@helper
def _substitute(parents: Ints, prices: Floats, free: Bools, count: int, work: Floats) -> float:
    """Find the steps from the root down, and the new duals. Returns the rate of decrease."""
    if free[0]:
        sxx, sxy, syy = work[0, _SXX], work[0, _SXY], work[0, _SYY]
        scale = 1 / (sxx * syy - sxy * sxy)
        work[0, _PX] = (sxy * work[0, _GY] - syy * work[0, _GX]) * scale
        work[0, _PY] = (sxy * work[0, _GX] - sxx * work[0, _GY]) * scale
    decrease = 0.0
    for i in range(1, count):
        px, py = work[parents[i], _PX], work[parents[i], _PY]
        hxx, hxy, hyy = work[i, _HXX], work[i, _HXY], work[i, _HYY]
        ex, ey = -px, -py
        if free[i]:
            price = max(prices[i], _LEAST_PRICE)
            sxx, sxy, syy = work[i, _SXX], work[i, _SXY], work[i, _SYY]
            axx, axy, ayy = sxx + price * hxx, sxy + price * hxy, syy + price * hyy
            rx, ry = sxx * px + sxy * py, sxy * px + syy * py
            ex = (axy * ry - ayy * rx) * work[i, _EX] - work[i, _GX]
            ey = (axy * rx - axx * ry) * work[i, _EX] - work[i, _GY]
            work[i, _PX], work[i, _PY] = px + ex, py + ey
        ux, uy = work[i, _DX] * work[i, _INVERSE], work[i, _DY] * work[i, _INVERSE]
        work[i, _EX], work[i, _EY] = ex, ey
        work[i, _YX], work[i, _YY] = ux + hxx * ex + hxy * ey, uy + hxy * ex + hyy * ey
        decrease -= prices[i] * (ux * ex + uy * ey)
    return decrease
