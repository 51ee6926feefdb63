"""The pairs of a source and a sink that a plan holds."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from liftedfem.model.arrays import Bools, Floats, Ints

_FEWEST_NEIGHBOURS, _FEW_PAIRS = 12, 20_000
"""Each terminal is paired with so many of the other side, or more if that makes so few pairs."""


class Pairs(NamedTuple):
    """Some pairs, with each terminal counted within its side.

    Attributes:
        sources, sinks: The terminals.
        density: The mass of each pair, over the product of its terminals' masses.
        lasting: Whether a pair stays when it has no mass.
    """

    sources: Ints
    sinks: Ints
    density: Floats
    lasting: Bools

    @staticmethod
    def empty(sources: Ints, sinks: Ints, lasting: bool) -> "Pairs":
        """Pairs without mass."""
        ends = sources.astype(np.int64), sinks.astype(np.int64)
        return Pairs(*ends, np.zeros(len(sinks)), np.full(len(sinks), lasting))

    @staticmethod
    def joined(*parts: "Pairs") -> "Pairs":
        """All pairs, ordered by their sinks. Of one that is listed twice, the first counts."""
        pairs = Pairs(*map(np.concatenate, zip(*parts, strict=True)))
        keys = pairs.sinks * (pairs.sources.max(initial=0) + 1) + pairs.sources
        return pairs.chosen(np.unique(keys, return_index=True)[1])

    def chosen(self, which: Ints | Bools) -> "Pairs":
        """Some of the pairs."""
        return Pairs._make(column[which] for column in self)

    def sent(self, comm: MPI.Intracomm, owners: Ints) -> "Pairs":
        """The pairs of all ranks whose sinks this one owns. Collective."""
        parts = [self.chosen(owners[self.sinks] == rank) for rank in range(comm.size)]
        return Pairs.joined(*comm.alltoall(parts))


def first_pairs(comm: MPI.Intracomm, places: list[Floats], masses: list[Floats]) -> Pairs:
    """This rank's share of the pairs of near terminals, and of a plan that serves all sinks.

    Args:
        comm: The ranks.
        places, masses: Those of the sources, and those of the sinks.
    """
    count = max(_FEWEST_NEIGHBOURS, _FEW_PAIRS // sum(map(len, places)))
    # If the smaller side is all among the neighbours, the larger one's lists have every pair.
    larger = int(len(places[0]) < len(places[1]))
    complete, parts = len(places[1 - larger]) <= count, []
    for side in [larger] if complete else [0, 1]:
        mine, others = np.arange(comm.rank, len(places[side]), comm.size), places[1 - side]
        ranks = np.arange(min(count, len(others))) + 1
        near = KDTree(others).query(places[side][mine], ranks)[1].ravel()
        ends = mine.repeat(len(ranks)), near
        parts.append(Pairs.empty(ends[side], ends[1 - side], lasting=True))
    # The north-west corner rule, from west to east.
    orders = [np.argsort(side[:, 0], kind="stable") for side in places]
    sums = [np.cumsum(side[order]) / side.sum() for side, order in zip(masses, orders, strict=True)]
    cuts = np.concatenate([[0], sums[0][:-1], sums[1][:-1]])[comm.rank :: comm.size]
    sources, sinks = (
        order[np.searchsorted(side[:-1], cuts, "right")]
        for side, order in zip(sums, orders, strict=True)
    )
    return Pairs.joined(*parts, Pairs.empty(sources, sinks, lasting=True))
