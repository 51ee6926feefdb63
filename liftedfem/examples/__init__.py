"""The problems that `liftedfem demo` solves: the paper's experiments, and some beyond them."""

import math
from collections.abc import Callable

import numpy as np

from liftedfem.examples.hills import pipeline
from liftedfem.examples.towns import town
from liftedfem.examples.towns import write_town as write_town
from liftedfem.model.costs import Branched, Concave, Cost
from liftedfem.model.problem import Problem

_SQUARE_ROOT = Branched(0.5)


def one_to_two(cost: Cost = _SQUARE_ROOT) -> Problem:
    """One source and two sinks, which meet in a triple junction."""
    return Problem([(0.5, 1, 1)], [(0, 0, 0.5), (1, 0, 0.5)], cost)


def four_to_four(cost: Cost = _SQUARE_ROOT) -> Problem:
    """Four evenly spaced sources opposite four sinks."""
    return _opposite([0.2, 0.4, 0.6, 0.8], 1 / 8, cost)


def sixteen_to_sixteen(cost: Cost = _SQUARE_ROOT) -> Problem:
    """Sixteen almost evenly spaced sources opposite sixteen sinks."""
    # Four spaces are wider, since even spacing would have many optimal networks.
    spaces = 57 + 10 * np.isin(np.arange(16), [1, 4, 8, 12])
    return _opposite((np.cumsum(spaces) / 1000).tolist(), 1 / 16, cost)


def wheel(cost: Cost = _SQUARE_ROOT, spokes: int = 32) -> Problem:
    """A central source and 32 sinks on a circle."""
    # Groups of four are drawn together, which leaves fewer networks tied than even spacing.
    group, place = np.divmod(np.arange(spokes), 4)
    angles = 2 * np.pi / spokes * (4 * group + 2 + 0.875 * (place - 1.5))
    rim = 0.5 + 0.45 * np.column_stack([np.cos(angles), np.sin(angles)])
    return Problem([(0.5, 0.5, 1)], np.column_stack([rim, np.full(spokes, 1 / spokes)]), cost)


def steiner() -> Problem:
    """The shortest network that connects seven points."""
    return Problem.steiner(
        [(0, 0.2), (0.15, 0), (0.85, 0), (1, 0.25), (0.7, 0.9), (0.35, 0.9), (0.5, 0.45)]
    )


def diffuse() -> Problem:
    """A line source opposite a line sink, under a cost for which no network forms."""
    return Problem(
        cost=Concave(_nearly_linear), line_sources=[(0, 0, 1, 0, 1)], line_sinks=[(0, 1, 1, 1, 1)]
    )


def scattered(cost: Cost = _SQUARE_ROOT, sinks: int = 120) -> Problem:
    """A plant, and houses of unequal demand in three villages and on the land between them."""
    # The legacy generator is the one whose numbers numpy promises to keep.
    random = np.random.RandomState(1)
    villages = np.array([(2.2, 5.0), (7.6, 5.4), (6.8, 1.6)])
    houses = villages[np.arange(sinks) % 3] + random.normal(0, 0.7, (sinks, 2))
    houses[::4] = random.uniform((0, 0), (10, 7), (len(houses[::4]), 2))
    demands = random.randint(1, 6, sinks)
    return Problem(
        [(3.0, 1.5, float(demands.sum()))], np.column_stack([houses.round(3), demands]), cost
    )


def terrain(cost: Cost = _SQUARE_ROOT) -> Problem:
    """Twelve sinks in a valley with a lake, a dear wood and a cheap road."""
    houses = [(1.2, 5.4), (2.2, 6.3), (4.6, 6.4), (6.9, 6.5), (8.9, 6.0), (9.3, 3.9)]
    houses += [(7.5, 4.2), (9.0, 0.7), (6.3, 2.6), (3.1, 2.6), (1.4, 2.7), (6.6, 0.6)]
    border = [(0, 0), (10, 0), (10, 7), (6.2, 7), (5.7, 5.4), (5.2, 7), (1.2, 7), (0, 5.5)]
    lake = [(0.5, 4.0), (2.2, 3.2), (4.6, 3.4), (4.9, 4.4), (3.6, 5.2), (1.6, 4.8)]
    wood = [(6.6, 2.2), (8.6, 2.0), (9.0, 3.4), (8.4, 5.4), (7.0, 5.2), (6.5, 3.8)]
    road = [(0, 1.3), (5.0, 1.6), (10, 1.1), (10, 1.4), (5.0, 1.9), (0, 1.6)]
    return Problem(
        [(0.6, 0.5, len(houses))],
        [(x, y, 1) for x, y in houses],
        cost,
        domain=border,
        obstacles=[lake],
        regions=[{"polygon": wood, "weight": 2.5}, {"polygon": road, "weight": 0.6}],
    )


def _nearly_linear(mass: float, beta: float = 2.0) -> float:
    """The least τ with τ'(0) = 1 that the paper's calibration of the diffuse flux allows."""
    root = math.sqrt(beta**2 - min(mass, 1) ** 2)
    return root * math.asinh(min(mass, 1) / root)


def _opposite(places: list[float], mass: float, cost: Cost) -> Problem:
    return Problem([(x, 1, mass) for x in places], [(x, 0, mass) for x in places], cost)


EXAMPLES: dict[str, Callable[[], Problem]] = {
    "one-to-two": one_to_two,
    "four-to-four": four_to_four,
    "sixteen-to-sixteen": sixteen_to_sixteen,
    "wheel": wheel,
    "steiner": steiner,
    "diffuse": diffuse,
    "scattered": scattered,
    "terrain": terrain,
    "town": town,
    "pipeline": pipeline,
}
