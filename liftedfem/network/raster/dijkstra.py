"""Shortest paths between the corners of pixels, each of which has sixteen neighbours.

A node has the number of the pixel to its north-east. The links are not stored, since each runs
through one or two pixels, or between two.
"""

import math
from typing import NamedTuple

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.network.raster.walking import PAD, Pixels, cross, home_of, length
from liftedfem.runtime.jit import inlined, leaf_kernel

_HALF = np.array([[1, 0], [0, 1], [1, 1], [-1, 1], [2, 1], [1, 2], [-1, 2], [-2, 1]])
STEPS = np.stack([_HALF, -_HALF], axis=1).reshape(-1, 2)
"""The links in columns and rows. Each is followed by its opposite."""
_ALONG_LINES = 4
"""The first so many run between two pixels, of which the cheaper counts."""


class Graph(NamedTuple):
    """The lattice, and further nodes on the fences, which are numbered after its own.

    Attributes:
        offsets: Per link, from a node to the other end and to its two pixels (16, 3).
        spans: The plain length of each link.
        blocked: Per node, a bit for each link that the fences forbid.
        places: Those of the further nodes.
        starts, heads, lengths: The links to and from those, in compressed rows.
    """

    offsets: Ints
    spans: Floats
    blocked: Ints
    places: Floats
    starts: Ints
    heads: Ints
    lengths: Floats


class Scratch(NamedTuple):
    """A number for each node in each array. Between two searches all `slots` are zero.

    Attributes:
        slots: A node's place in the heap, counted from 1, or −1 once it is settled.
        heap, keys: The nodes that are reached and not settled, and their distances.
        before: For a reached node, the rank of its predecessor, or −1 − the number of its seed.
        order, values, seeds: By rank, the settled nodes, their distances and their seeds.
    """

    slots: Ints
    heap: Ints
    keys: Floats
    before: Ints
    order: Ints
    values: Floats
    seeds: Ints


class Limits(NamedTuple):
    """Where a search ends.

    Attributes:
        ax, ay, bx, by, string: It stays in the ellipse with these foci and this sum of distances.
        goal, room: Once it has settled that node, it goes on by this distance.
        farthest: No distance exceeds this, plus the node's entry in the `ceilings`, if any.
    """

    ax: float = 0.0
    ay: float = 0.0
    bx: float = 0.0
    by: float = 0.0
    string: float = math.inf
    goal: int = -1
    room: float = 0.0
    farthest: float = math.inf


def links(pixels: Pixels) -> tuple[Ints, Floats]:
    """The `offsets` and `spans` of a `Graph`."""
    stride = np.array([1, pixels.weights.shape[1]])
    # Nudged to either side, the points at a quarter and at three quarters lie in the two pixels.
    aside = STEPS[:, ::-1] * [0.01, -0.01]
    sides = [np.floor(STEPS / 4 + aside), np.floor(3 * STEPS / 4 - aside)]
    offsets = np.column_stack([part @ stride for part in (STEPS, *sides)]).astype(np.int64)
    return offsets, np.hypot(*(STEPS * [pixels.width, pixels.height]).T)


@leaf_kernel
def block(pixels: Pixels, graph: Graph) -> None:
    """Mark the links that the fences forbid, or keep from the cheaper side of a grid line."""
    (rows, columns), home = pixels.weights.shape, 0.0
    for row in range(PAD, rows - PAD + 1):
        for column in range(PAD, columns - PAD + 1):
            node = row * columns + column
            x, y = _place(pixels, graph, node)
            found = home_of(pixels, home, x, y)
            home = float(found) if found >= 0 else home
            for k in range(0, len(graph.spans), 2):
                other = node + graph.offsets[k, 0]
                qx, qy = _place(pixels, graph, other)
                plain = cross(pixels, x, y, qx, qy, 0.0, graph.spans[:0])[0]
                if found < 0 or length(pixels, home, x, y, qx, qy) > plain:
                    graph.blocked[node] |= 1 << k
                    graph.blocked[other] |= 2 << k


@leaf_kernel
def spread(
    pixels: Pixels, graph: Graph, seeds: Ints, values: Floats, limits: Limits, ceilings: Floats,
    work: Scratch,
) -> int:  # fmt: skip
    """Settle nodes in the order of min (seed's value + distance from it). Returns their number."""
    weights, offsets, farthest = pixels.weights.reshape(-1), graph.offsets, limits.farthest
    size = count = 0
    for k in range(len(seeds)):
        size = _reach(work, size, seeds[k], values[k], -1 - k)
    while size > 0:
        node, value = work.heap[1], work.keys[1]
        if value > farthest + (ceilings[node] if len(ceilings) else 0.0) or (
            limits.string < math.inf and _string(pixels, graph, limits, node) > limits.string
        ):
            work.slots[node], size = 0, _pop(work, size)
            continue
        work.slots[node], size = -1, _pop(work, size)
        before = work.before[node]
        work.order[count], work.values[count] = node, value
        work.seeds[count] = -1 - before if before < 0 else work.seeds[before]
        if node == limits.goal:
            farthest = value + limits.room
        blocked = graph.blocked[node]
        for k in range(len(offsets) if node < len(weights) else 0):
            other = node + offsets[k, 0]
            if work.slots[other] >= 0 and not (blocked >> k) & 1:
                a, b = weights[node + offsets[k, 1]], weights[node + offsets[k, 2]]
                weight = min(a, b) if k < _ALONG_LINES else 0.5 * (a + b)
                size = _reach(work, size, other, value + weight * graph.spans[k], count)
        if len(graph.heads):
            for k in range(graph.starts[node], graph.starts[node + 1]):
                size = _reach(work, size, graph.heads[k], value + graph.lengths[k], count)
        count += 1
    for k in range(count):
        work.slots[work.order[k]] = 0
    return count


@inlined
def _place(pixels: Pixels, graph: Graph, node: int) -> tuple[float, float]:
    further = node - pixels.weights.size
    if further >= 0:
        return graph.places[further, 0], graph.places[further, 1]
    row, column = divmod(node, pixels.weights.shape[1])
    return pixels.left + column * pixels.width, pixels.bottom + row * pixels.height


@inlined
def _string(pixels: Pixels, graph: Graph, limits: Limits, node: int) -> float:
    x, y = _place(pixels, graph, node)
    to_a = math.sqrt((x - limits.ax) ** 2 + (y - limits.ay) ** 2)
    return to_a + math.sqrt((x - limits.bx) ** 2 + (y - limits.by) ** 2)


@inlined
def _reach(work: Scratch, size: int, node: int, value: float, before: int) -> int:
    """Put a node on the heap, or lower its distance there. Returns the heap's size."""
    slot = int(work.slots[node])
    if slot < 0 or not value < (work.keys[slot] if slot else math.inf):
        return size
    if slot == 0:
        size = slot = size + 1
    while slot > 1 and work.keys[slot >> 1] > value:
        _put(work, slot, work.heap[slot >> 1], work.keys[slot >> 1])
        slot >>= 1
    _put(work, slot, node, value)
    work.before[node] = before
    return size


@inlined
def _pop(work: Scratch, size: int) -> int:
    """Close the gap at the top of the heap. Returns its new size."""
    node, value, slot = work.heap[size], work.keys[size], 1
    while 2 * slot < size:
        child = 2 * slot + (work.keys[2 * slot + 1] < work.keys[2 * slot])
        if work.keys[child] >= value:
            break
        _put(work, slot, work.heap[child], work.keys[child])
        slot = child
    if size > 1:
        _put(work, slot, node, value)
    return size - 1


@inlined
def _put(work: Scratch, slot: int, node: int, value: float) -> None:
    work.heap[slot], work.keys[slot], work.slots[node] = node, value, slot


@leaf_kernel
def trace(before: Ints, rank: int, path: Ints) -> int:
    """List the ranks from a settled node back to its seed. Returns their number."""
    count = 0
    while rank >= 0:
        path[count], rank = rank, before[rank]
        count += 1
    return count
