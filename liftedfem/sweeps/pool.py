"""The networks that a sweep has found, and the cheapest of them under any cost."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from liftedfem.model.problem import Problem
from liftedfem.model.units import UnitProblem
from liftedfem.network.graph import Network
from liftedfem.network.stage import Networks
from liftedfem.network.tidying import total_price
from liftedfem.runtime.control import Control

TIE = 1e-10
"""Prices that differ by less than this share count as equal."""

_REACH = 0.03
"""A network is given a new geometry only if it is within this share of the cheapest without one."""
_PATIENCE = 3
"""Nor is it once so many that were cheaper without one have all failed to win."""
_LABELS = 2**30
"""Terminals get random labels below this, whose sums are exact and tell sets of them apart."""


class Found(NamedTuple):
    """A network, its `topology`, and its `total_price` under the cost that it was last made for."""

    network: Network
    topology: int
    price: float


def topology(network: Network, terminals: int) -> int:
    """A hash of the sets of terminals upstream and downstream of each edge.

    Neither bends nor the places and numbers of the branch points change it.
    """
    if not len(network.edges):
        return 0
    size, (tails, heads) = len(network.points), network.edges.T
    labels = np.zeros(size)
    labels[:terminals] = np.random.default_rng(0).integers(1, _LABELS, terminals)
    links = sparse.csc_array((np.ones(len(tails)), (tails, heads)), (size, size))
    paths = splu((sparse.eye_array(size) - links).tocsc())
    sums = paths.solve(labels, "T")[tails], paths.solve(labels)[heads]
    return hash(frozenset(zip(*(x.round().tolist() for x in sums), strict=True)))


class Pool:
    """Networks for one site. All is collective.

    Args:
        control: The ranks, and whether a signal has come.
    """

    def __init__(self, control: Control) -> None:
        self._control = control
        self._found: list[Found] = []
        self._fitted: dict[tuple[Problem, int], Found] = {}
        self._last: tuple[Problem, Networks] | None = None

    def add(self, problem: Problem, network: Network) -> Found:
        """Take a network that was made for the site under some cost."""
        self._found.append(found := self._described(problem, network))
        self._fitted[problem, found.topology] = found
        return found

    def search(self, problem: Problem, starts: Iterable[Network], control: Control) -> Found:
        """Add what a brief search from the starts finds, or a full search if there are none."""
        networks = Networks(UnitProblem(problem), control)
        for start in starts:
            networks.start_from(start)
        networks.search()
        return self.add(problem, networks.best())

    def cheapest(self, problem: Problem, most: int | None = None) -> Found | None:
        """The best network under a problem's cost, or None if none can carry the masses.

        Args:
            problem: The site under that cost.
            most: How many topologies are given a new geometry, the most promising first.
        """
        priced = [x._replace(price=total_price(problem, x.network)) for x in self._found]
        ranked: dict[int, Found] = {}
        for found in sorted(priced, key=lambda found: found.price):
            ranked.setdefault(found.topology, found)
        least = min((found.price for found in priced), default=math.inf)
        if math.isinf(least):
            return None
        near: list[Found] = []
        for found in [x for x in ranked.values() if x.price <= least * (1 + _REACH)][:most]:
            near.append(self.fitted(problem, found))
            if len(near) > _PATIENCE + np.argmin([x.price for x in near]):
                break
        # Of networks that tie, such as mirror images, all costs take the one that was found first.
        least, seen = min(found.price for found in near), [found.topology for found in priced]
        tied = [found for found in near if found.price <= least * (1 + TIE)]
        return min(tied, key=lambda found: [*seen, found.topology].index(found.topology))

    def fitted(self, problem: Problem, found: Found) -> Found:
        """A network with its branch points and bends in their best places under a cost."""
        found = found._replace(price=total_price(problem, found.network))
        known = self._fitted.get((problem, found.topology))
        if known is not None and known.price <= found.price * (1 + TIE):
            return known
        if not self._control.expired():
            network = self._networks(problem).reshaped(found.network)
            found = min(self._described(problem, network), found, key=lambda x: x.price)
        self._fitted[problem, found.topology] = found
        return found

    def _described(self, problem: Problem, network: Network) -> Found:
        terminals = len(self._networks(problem).unit.points)
        return Found(network, topology(network, terminals), total_price(problem, network))

    def _networks(self, problem: Problem) -> Networks:
        """The moves under a cost. They can be large, so only the last are kept."""
        if self._last is None or self._last[0] is not problem:
            self._last = problem, Networks(UnitProblem(problem), self._control)
        return self._last[1]
