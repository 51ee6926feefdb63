"""The problems of the paper's experiments, which `liftedfem demo` solves."""

import math
from collections.abc import Callable

import numpy as np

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
}
