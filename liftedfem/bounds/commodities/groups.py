"""The groups of terminals that share a potential on a cell, and the worst load among them.

An *entry* is one of the cell's wavelets, and a *slot* one of their parts, with the index
2·entry + part. The groups are the slots that no other wavelet of the cell splits.
"""

from typing import Any, NamedTuple

import numpy as np

from liftedfem.bounds.commodities.columns import EMPTY
from liftedfem.bounds.commodities.wavelets import Wavelets
from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.units import UnitProblem
from liftedfem.runtime.jit import helper, inlined
from liftedfem.runtime.lanes import WIDTH, load, spread, store, where_greater, zeros
from liftedfem.runtime.prices import price, price_table

ACCURACY = 2e-5
"""The share by which `largest_ratio` may be too high."""
_FIRST_ARCS, _MOST_ARCS = 8, 4096
_TIES = 2**16 - 1
"""The last bits of a slope, which give way to its place so that no two keys are equal."""
_COSINES, _SINES = (f(np.linspace(0, 2 * np.pi, _FIRST_ARCS + 1)) for f in (np.cos, np.sin))


class Groups(NamedTuple):
    """Room for the kernels' work on one cell.

    Attributes:
        parents, masses, heights, minor: As in `Wavelets`.
        capacities, prices: A catalogue's sizes, rising. Or none, and a `price_table` of τ.
        layers: The wavelet in each of the cell's layers.
        entries: Per wavelet, its entry in the cell.
        counts: The number of the cell's entries, of its major groups, and of all its groups.
        links: Per entry, its wavelet, the slot that it splits, and its layer (3, ·).
        slots: The groups' slots, the major side first.
        sums: Per slot, the two components of its gradient, and its amount in a load (3, ·).
        groups: Per group, the two components of its gradient, and its mass (3, ·).
        queue, slopes: Groups in the order in which they join a load, and their slopes.
        unsorted, keys, ranks: For sorting them.
        stack: Directions, with the largest ratio along each.
    """

    parents: Ints
    masses: Floats
    heights: Floats
    minor: Ints
    capacities: Floats
    prices: Floats
    layers: Ints
    entries: Ints
    counts: Ints
    links: Ints
    slots: Ints
    sums: Floats
    groups: Floats
    queue: Ints
    slopes: Floats
    unsorted: Ints
    keys: Floats
    ranks: Floats
    stack: Floats


def limiting_sizes(unit: UnitProblem) -> tuple[Floats, Floats]:
    """The capacities and prices of those steps of a catalogue that limit the loads.

    A load can be spread evenly over smaller pipes. So a step says nothing new unless it has a lower
    price per capacity than all smaller ones, which no set of several pipes has.
    """
    capacities, prices = unit.steps()
    rates = prices / capacities.clip(max=1)
    cheaper = (
        rates < (1 - 1e-12) * np.minimum.accumulate(np.append(np.inf, rates[:-1]))[: len(rates)]
    )
    return capacities[cheaper], prices[cheaper]


def workspace(basis: Wavelets, unit: UnitProblem, count: int) -> Groups:
    """Room for any cell with that many layers."""
    capacities, prices = limiting_sizes(unit)
    prices = prices if len(capacities) else price_table(unit.tau)
    # Unsigned indices spare the kernels a test for negative ones.
    index = np.uint32
    slots, queue, unsorted = np.zeros((3, count + WIDTH), index)
    slopes, keys, ranks = zeros(3, (count // WIDTH + 2) * WIDTH)
    return Groups(
        parents=basis.parents.astype(index),
        masses=basis.masses,
        heights=basis.heights,
        minor=basis.minor.astype(index),
        capacities=capacities,
        prices=prices,
        layers=np.full(count, EMPTY, np.int32),
        entries=np.zeros(len(basis.parents), index),
        counts=np.zeros(3, index),
        links=np.zeros((3, count + 1), index),
        slots=slots,
        sums=np.zeros((3, 2 * count)),
        groups=np.zeros((3, count + 1)),
        queue=queue,
        slopes=slopes,
        unsorted=unsorted,
        keys=keys,
        ranks=ranks,
        stack=np.zeros((_MOST_ARCS, 3)),
    )


@helper
def find_groups(work: Groups, wavelets: Ints, a: int, b: int, c: int) -> None:
    """Begin on the cell that has these corners, or on one node, given the layers' wavelets."""
    links, whole, layers, changes = work.links, work.sums[2], work.layers, 0
    for layer in range(len(layers)):
        k = max(wavelets[a, layer], wavelets[b, layer], wavelets[c, layer])
        changes, layers[layer] = changes | (k ^ layers[layer]), k
    if not changes:
        return
    # What is not wanted is written too, and then overwritten, as no branch could be foreseen.
    length = np.uint32(0)
    for layer in range(len(layers)):
        links[0, length], links[2, length] = layers[layer], layer
        length += np.uint32(layers[layer] != EMPTY)
    for e in range(length):
        k = links[0, e]
        work.entries[k] = e
        links[1, e] = 2 * work.entries[work.parents[k] >> 1] + (work.parents[k] & 1)
        whole[links[1, e]] = 0
        whole[2 * e] = whole[2 * e + 1] = 1
    major, minor = np.uint32(0), length
    for slot in range(2 * length):
        part, counted = 2 * links[0, slot >> 1] + (slot & 1), np.uint32(whole[slot] > 0)
        side = work.minor[part]
        group = minor if side else major
        work.slots[group], work.groups[2, group] = slot, work.masses[part]
        major, minor = major + (counted & ~side), minor - (counted & side)
    work.counts[0], work.counts[1], work.counts[2] = length, major, length + 1


@helper
def expand(work: Groups, x: Floats, y: Floats) -> None:
    """Find the groups' gradients from the layers'."""
    sums, links, heights = work.sums, work.links, work.heights
    for e in range(work.counts[0]):
        u, v = (sums[0, links[1, e]], sums[1, links[1, e]]) if e else (0.0, 0.0)
        for part in range(2):
            height = heights[2 * links[0, e] + part]
            sums[0, 2 * e + part] = u + height * x[links[2, e]]
            sums[1, 2 * e + part] = v + height * y[links[2, e]]
    for group in range(work.counts[2]):
        work.groups[0, group] = sums[0, work.slots[group]]
        work.groups[1, group] = sums[1, work.slots[group]]


@inlined
def _line_up(work: Groups, first: Any, last: Any, dx: float, dy: float, least: float) -> Any:
    """Sort those of some groups whose slope exceeds the least, steepest first. Returns the end.

    Each one's place is the number of steeper ones. Counting those needs no branches.
    """
    groups, unsorted, keys, ranks = work.groups, work.unsorted, work.keys, work.ranks
    count = np.uint32(0)
    for group in range(np.uint32(first), np.uint32(last)):
        slope = dx * groups[0, group] + dy * groups[1, group]
        bits = np.float64(slope).view(np.int64) & ~_TIES | np.int64(group)
        keys[count], unsorted[count] = np.int64(bits).view(np.float64), group
        count += np.uint32(slope > least)
    for lane in range((count + WIDTH - 1) // WIDTH):
        own, steeper = load(keys, lane), spread(np.float64(first))
        for other in range(count):
            steeper = steeper + where_greater(spread(keys[other]), own, 1.0)
        store(ranks, lane, steeper)
    for k in range(count):
        place, group = np.uint32(ranks[k]), unsorted[k]
        work.queue[place], work.slopes[place] = group, dx * groups[0, group] + dy * groups[1, group]
    return first + np.int64(count)


@helper
def steepest(work: Groups, dx: float, dy: float) -> tuple[float, float, float, float]:
    """The load with the largest ratio along a direction: that ratio, its mass, and its sum over τ.

    For any mass it is best to take the steepest groups of each side first. The ratio is then
    largest where a group has just been filled, or a size of a catalogue.
    """
    queue, slopes, groups, border = work.queue, work.slopes, work.groups, np.int64(work.counts[1])
    minor_end = _line_up(work, border, work.counts[2], dx, dy, -np.inf)
    major_end = _line_up(work, 0, border, dx, dy, -slopes[border])
    i, j, mass, u, v, used_i, used_j = 0, border, 0.0, 0.0, 0.0, 0.0, 0.0
    best, best_price, best_mass, best_u, best_v = 0.0, 1.0, 0.0, 0.0, 0.0
    capacities, size = work.capacities, 0
    while i < major_end and j < minor_end and slopes[i] + slopes[j] > 0:
        a, b = queue[i], queue[j]
        left_i, left_j = groups[2, a] - used_i, groups[2, b] - used_j
        room = capacities[size] - mass if len(capacities) else np.inf
        amount = min(left_i, left_j, room)
        mass += amount
        u += amount * (groups[0, a] + groups[0, b])
        v += amount * (groups[1, a] + groups[1, b])
        tau = work.prices[size] if len(capacities) else price(work.prices, mass)
        if (dx * u + dy * v) * best_price > best * tau and tau > 0:
            best, best_price, best_mass, best_u, best_v = dx * u + dy * v, tau, mass, u, v
        if room <= amount:
            size, used_i, used_j = size + 1, used_i + amount, used_j + amount
            if size == len(capacities):
                break
        elif left_i <= left_j:
            i, used_i, used_j = i + 1, 0.0, used_j + amount
        else:
            j, used_i, used_j = j + 1, used_i + amount, 0.0
    return best / best_price, best_mass, best_u / best_price, best_v / best_price


@helper
def write_load(work: Groups, mass: float, coefficients: Floats) -> float:
    """Write over zeros the s of the load that `steepest` has just found, and return its limit."""
    amounts, links, square = work.sums[2], work.links, 0.0
    for group in range(work.counts[2]):
        amounts[work.slots[group]] = 0
    for first, last in ((np.uint32(0), work.counts[1]), (work.counts[1], work.counts[2])):
        left, at = mass, np.int64(first)
        while left > 1e-13 * mass and at < last:
            amount = min(left, work.groups[2, work.queue[at]])
            amounts[work.slots[work.queue[at]]] = amount
            left, at = left - amount, at + 1
    for e in range(np.int64(work.counts[0]) - 1, -1, -1):
        a, b, k = amounts[2 * e], amounts[2 * e + 1], links[0, e]
        work.slopes[e] = a * work.heights[2 * k] + b * work.heights[2 * k + 1]
        square += work.slopes[e] ** 2
        amounts[links[1, e]] = a + b
    norm = np.sqrt(square)
    for e in range(work.counts[0]):
        coefficients[links[2, e]] = work.slopes[e] / norm
    size = 0
    while size + 1 < len(work.capacities) and work.capacities[size] < (1 - 1e-12) * mass:
        size += 1
    return (work.prices[size] if len(work.capacities) else price(work.prices, mass)) / norm


@helper
def largest_ratio(work: Groups, floor: float) -> Any:
    """At least the largest ratio of any load, sharp above a floor, and that load's direction.

    The loads' sums over their τ span a convex set. Its support lines in two directions cross in a
    point, and between those directions it reaches no farther. Arcs are split at that point.
    """
    stack, count, seen, seen_x, seen_y, bound = work.stack, 0, 0.0, 1.0, 0.0, 0.0
    ax, ay, a, sector = 1.0, 0.0, 0.0, 0
    # The arc in hand runs from direction a to the one on top of the stack.
    while count or sector <= _FIRST_ARCS:
        if count:
            bx, by, b = stack[count - 1, 0], stack[count - 1, 1], stack[count - 1, 2]
            sine, cosine = ax * by - ay * bx, ax * bx + ay * by
            x, y = (a * by - b * ay) / sine, (b * ax - a * bx) / sine
            reach = np.sqrt(x * x + y * y) if a * cosine < b and b * cosine < a else max(a, b)
            if not reach > max(floor, seen * (1 + ACCURACY)) or count == len(stack):
                bound, count, ax, ay, a = max(bound, reach), count - 1, bx, by, b
                continue
            dx, dy = x / reach, y / reach
        else:
            dx, dy, sector = _COSINES[sector], _SINES[sector], sector + 1
        height, _, u, v = steepest(work, dx, dy)
        length = np.sqrt(u * u + v * v)
        if length > seen:
            seen, seen_x, seen_y = length, u / length, v / length
        if sector == 1:
            a = height
        else:
            stack[count, 0], stack[count, 1], stack[count, 2] = dx, dy, height
            count += 1
    return bound, seen_x, seen_y
