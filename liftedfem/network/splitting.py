"""From any forest to a full binary one, whose terminals are leaves.

Every forest is such a one, once edges may have no length.
"""

import cmath
from typing import NamedTuple

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.terminals import MASS_TOLERANCE
from liftedfem.network.pricing import price
from liftedfem.network.rooting import rooted, summed


class _Arm(NamedTuple):
    """An edge as one of its nodes sees it: its direction times its price, and the mass sent out."""

    pull: complex
    mass: float
    edge: int


def split(
    points: Floats, edges: Ints, masses: Floats, roots: Ints, table: Floats
) -> tuple[Floats, Ints]:
    """Let crowded nodes come apart into branch points with three edges, joined by empty lengths.

    Of the edges that are next to each other round a node, the pair that pulls hardest against a
    shared stem goes first.

    Args:
        points: The terminals, then points with at least three edges.
        edges: Pairs of them, which make up a forest.
        masses: What each terminal supplies.
        roots: A terminal of each tree, which takes up what the others leave.
        table: The cost, as a `price_table`.

    Returns:
        The new points and edges.
    """
    terminals = len(masses)
    order, parents = rooted(len(points), edges, roots)
    upward = summed(order, parents, np.pad(masses, (0, len(points) - terminals)))
    upward[np.abs(upward) <= MASS_TOLERANCE] = 0
    children, places = order[parents[order] >= 0], (points @ [1, 1j]).tolist()
    # Each edge is a pair of ends, which are filled in as the nodes come apart.
    ends: list[list[int]] = [[] for _ in children]
    arms: list[list[_Arm]] = [[] for _ in places]
    for edge, (a, b, mass) in enumerate(
        zip(children.tolist(), parents[children].tolist(), upward[children].tolist(), strict=True)
    ):
        offset = places[b] - places[a]
        pull = price(table, mass) * offset / (abs(offset) or 1)
        arms[a].append(_Arm(pull, mass, edge))
        arms[b].append(_Arm(-pull, -mass, edge))

    def gain(a: _Arm, b: _Arm) -> float:
        return abs(a.pull + b.pull) - price(table, a.mass + b.mass)

    origins = list(range(terminals))
    for node, ring in enumerate(arms):
        ring.sort(key=lambda arm: (arm.pull == 0, cmath.phase(arm.pull)))
        gains = [gain(ring[k - 1], ring[k]) for k in range(len(ring))]
        while len(ring) > (1 if node < terminals else 3):
            second = gains.index(max(gains))
            a, b = ring[second - 1], ring[second]
            ends[a.edge].append(len(origins))
            ends[b.edge].append(len(origins))
            pull, mass = a.pull + b.pull, a.mass + b.mass
            ring[second - 1] = _Arm(price(table, mass) * pull / (abs(pull) or 1), mass, len(ends))
            ends.append([len(origins)])
            origins.append(node)
            del ring[second], gains[second]
            for k in (second - 1, second % len(ring)):
                gains[k] = gain(ring[k - 1], ring[k]) if len(ring) > 1 else 0.0
        for arm in ring:
            ends[arm.edge].append(node if node < terminals else len(origins))
        if node >= terminals:
            origins.append(node)
    return points[origins], np.array(ends)
