"""Where the cheapest network changes its topology, between the costs of a sweep."""

import math
from collections import deque
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from liftedfem.model.problem import Problem
from liftedfem.network.graph import Network
from liftedfem.sweeps.family import Family
from liftedfem.sweeps.pool import Found, Pool

_RESOLVED = 1 / 150
"""The share of the parameter's range down to which a transition is bracketed."""
_FEW_CHANGES, _COSTS_PER_CHANGE = 6, 2
"""A sweep resolves its phases if it has so few changes, or so many costs for each."""
_HALVINGS_PER_CHANGE = 10
"""The most halvings for each change between neighbouring costs, which may hide several."""
_TRIED = 2
"""The most topologies that are tried in the middle of a bracket."""
_SAME = 1e-8
"""Two networks whose prices differ by less at both ends of a bracket are equally good."""


class Transition(NamedTuple):
    """A change of the cheapest network's topology.

    Attributes:
        value: The parameter at which the two networks cost the same.
        abrupt: Whether the costs of two networks cross. Otherwise one turns into the other, as
            when a branch point runs into a terminal.
        low, high: The change lies between these values.
        before, after: The cheapest networks there.
    """

    value: float
    abrupt: bool
    low: float
    high: float
    before: Network
    after: Network

    def __repr__(self) -> str:
        return f"<Transition at {self.value:.6g}, {'abrupt' if self.abrupt else 'gradual'}>"


class Sample(NamedTuple):
    """The cheapest network at one value of the parameter."""

    value: float
    problem: Problem
    found: Found


def resolved(samples: Sequence[Sample]) -> bool:
    """Whether it is worth looking between the samples. A large network changes all the time."""
    return _changes(samples) <= max(_FEW_CHANGES, len(samples) / _COSTS_PER_CHANGE)


def crossings(samples: Sequence[Sample], pool: Pool) -> list[Transition]:
    """The transitions between neighbouring samples, by linear interpolation. Collective."""
    found = (_crossing(low, high, pool) for low, high in pairwise(samples) if _differ(low, high))
    return [transition for transition in found if transition is not None]


def transitions(samples: Sequence[Sample], family: Family, pool: Pool) -> list[Transition]:
    """The `crossings`, once their brackets are narrowed by bisection. Collective.

    Bisection also finds where a branch point runs into a terminal, although no costs cross there.
    """
    width = _RESOLVED * (samples[-1].value - samples[0].value)
    brackets, refined = deque(pairwise(samples)), list(samples)
    most = len(samples) + _HALVINGS_PER_CHANGE * _changes(samples) * resolved(samples)
    while brackets and len(refined) < most:
        low, high = brackets.popleft()
        value = (low.value + high.value) / 2
        wide = _differ(low, high) and high.value - low.value > width
        if wide and (problem := family.at(value)) and (found := pool.cheapest(problem, _TRIED)):
            ends = [pool.fitted(problem, end.found) for end in (low, high)]
            found = next((x for x in ends if x.price <= found.price * (1 + _SAME)), found)
            refined.append(middle := Sample(value, problem, found))
            brackets += [(low, middle), (middle, high)]
    return crossings(sorted(refined, key=lambda sample: sample.value), pool)


def _changes(samples: Sequence[Sample]) -> int:
    return sum(_differ(low, high) for low, high in pairwise(samples))


def _differ(low: Sample, high: Sample) -> bool:
    return low.found.topology != high.found.topology


def _crossing(low: Sample, high: Sample, pool: Pool) -> Transition | None:
    """Where the excess of each end's network over the other's vanishes, unless they tie."""
    pairs = (low, high), (high, low)
    rivals = [pool.fitted(end.problem, other.found) for end, other in pairs]
    excess = [max(x.price - end.found.price, 0) for x, (end, _) in zip(rivals, pairs, strict=True)]
    # Where one network turns into the other, a rival with a new geometry is the end's own.
    abrupt = rivals[0].topology != low.found.topology and rivals[1].topology != high.found.topology
    if abrupt and max(excess) <= _SAME * low.found.price:
        return None
    share = excess[0] / sum(excess) if abrupt and sum(excess) < math.inf else 0.5
    value = low.value + share * (high.value - low.value)
    return Transition(value, abrupt, low.value, high.value, low.found.network, high.found.network)
