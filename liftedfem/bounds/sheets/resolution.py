"""The period and the modes that a problem needs, as far as its best network tells."""

import math
from dataclasses import replace

import numpy as np

from liftedfem.bounds.sheets.circle import Circle
from liftedfem.model.flows import Graph
from liftedfem.model.units import UnitProblem
from liftedfem.runtime.lanes import WIDTH

MOST_MODES = 512

_PERIOD_PER_FLOW, _LONGEST = 4.0, 2.5
"""The period over the heaviest flow, and over the total mass. A flow f costs as little as T − f."""
_SHORT_PER_FLOW, _SHORTEST = 2.0, 1.5
"""Likewise for a period that is shortened. Near the total mass, a road for all of it is free."""
_WORTH_SHORTENING = 0.5
"""The share of the gap that thin flows must lose under the fewest modes for that."""
_FEWEST_MODES, _MOST_FIRST_MODES, _SAMPLES_PER_MODE = 32, 128, 8
_MOST_SHEETS = 512
_WHOLE = 1e-10
"""The share of a unit by which all masses together may miss its multiples."""
_THIN = 1 / 32
"""The cost's exponent is measured between the heaviest flow and this share of it."""
_RESOLVED = 0.5
"""The thinnest flow that is charged in full, in wavelengths of the highest mode."""


def first_circle(unit: UnitProblem, network: Graph, allowed: float) -> Circle:
    """The circle to begin with.

    If all masses are multiples of a unit that is not too small, it has one sample per unit.
    Otherwise it has the fewest modes that resolve the network's thin flows. If those will need
    many, the period is as short as the heavy flows allow, since that makes all modes finer.

    Args:
        unit: The problem.
        network: The best one known.
        allowed: The cost that the bound may miss.
    """
    heaviest = float(network.masses.max())
    period = min(_PERIOD_PER_FLOW * heaviest, _LONGEST)
    exponent = np.log(unit.tau(_THIN * heaviest) / unit.tau(heaviest)) / np.log(_THIN)
    smoothness = (1 + float(exponent)) / 2
    counts = np.arange(1, int(_MOST_SHEETS / period) + 1)
    multiples = np.outer(counts, unit.masses)
    whole = np.abs(multiples - np.rint(multiples)).sum(axis=1) < _WHOLE
    if whole.any():
        count = int(counts[whole][0])
        modes = WIDTH * math.ceil(period * count / (2 * WIDTH))
        return Circle(2 * modes / count, 2 * modes, modes, smoothness)
    circle = Circle(period, _SAMPLES_PER_MODE * _FEWEST_MODES, _FEWEST_MODES, smoothness)
    shorten = unresolved(unit, network, circle) > _WORTH_SHORTENING * allowed
    while circle.modes < _MOST_FIRST_MODES and unresolved(unit, network, circle) > allowed:
        circle = circle.doubled()
    if shorten:
        circle = replace(circle, period=min(period, max(_SHORT_PER_FLOW * heaviest, _SHORTEST)))
    return circle


def unresolved(unit: UnitProblem, network: Graph, circle: Circle) -> float:
    """What the most modes would add to the bound on the network's thin flows.

    A flow below half the shortest wavelength is charged in proportion to its mass, not by τ.
    """
    thinnest = _RESOLVED * circle.period / np.array([[circle.modes], [MOST_MODES]])
    prices = np.minimum(unit.tau(network.masses), network.masses * unit.tau(thinnest) / thinnest)
    return 0.0 if circle.whole else float((prices[1] - prices[0]) @ network.lengths)
