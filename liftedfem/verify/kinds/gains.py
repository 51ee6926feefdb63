"""The value of potentials per terminal, from each sink's least gain, without listing all pairs.

The gain of source i and sink j is c_ij = V_j(x_j) + V_i(x_j) − V_j(x_i) − V_i(x_i). The second term
is constant on runs of sources, and the third on runs of sinks.
"""

import math
from typing import NamedTuple

import numpy as np

from ..effort import spend
from ..exact import EPS
from ..reading import Array
from .columns import Columns

_ROUNDING = 6 * EPS
"""The share of each term of a gain that covers up to ten roundings, each of half an EPS."""


class _Runs(NamedTuple):
    """At the terminals `where`, the potential of the other side's from `first` up to `last`."""

    where: Array
    first: Array
    last: Array
    values: Array


def least_gains(
    columns: Columns, corners: Array, shares: Array, rents: Array | None = None
) -> tuple[Array, Array]:
    """At most min_i (c_ij + r_i) for each sink, and at least the rents r_i.

    Args:
        columns: The potentials.
        corners, shares: The terminals' sites, in the order of the columns.
        rents: The normalised r_i. The default is V_i(x_i).
    """
    own, at_sources, at_sinks = _sampled(columns, corners, shares)
    home, own = np.split(own, [columns.sources])
    if rents is None:
        rents, extra = home, np.zeros(len(home))
    else:
        allowance = _ROUNDING * np.abs(rents)
        rents, extra = rents + allowance, rents - home - allowance
    terms = at_sources._replace(values=extra[at_sources.where] - at_sources.values)
    least = np.full(columns.terminals, np.inf)
    np.minimum.at(least, at_sinks.where, at_sinks.values + _minima(terms, at_sinks, len(least)))
    return own + least[columns.sources :], rents


def plan_value(
    gains: Array, rents: Array, masses: Array, capacity: bool, imbalance: float, free_mass: float
) -> float:
    """At most Σ_j m_j g_j − Σ_i m_i r_i, for the sinks' least gains and the sources' rents."""
    rents = rents.clip(min=0) if capacity else rents
    # Mass that the totals differ by, or that a network may leave unmoved, earns nothing.
    unmoved = imbalance * max(gains.max(), -rents.min(), 0)
    unmoved += free_mass * max(gains.max() - (0 if capacity else rents.min()), 0)
    return math.fsum(-masses * np.append(rents, gains)) - unmoved


def _sampled(columns: Columns, corners: Array, shares: Array) -> tuple[Array, _Runs, _Runs]:
    """Each terminal's own potential at its site, and the other side's at sources and at sinks.

    All are rounded up at a source and down at a sink, which lowers every gain.
    """
    own, found = np.zeros(len(corners)), []
    for side, terminals in enumerate(np.split(np.arange(len(corners)), [columns.sources])):
        runs = []
        for block, *groups in columns.blocks(corners[terminals]):
            where, values = terminals[block], []
            for each in groups:
                terms = shares[where].T[..., None] * each.values
                allowance = _ROUNDING * np.abs(terms).sum(axis=0)
                values.append(terms.sum(axis=0) + (-allowance if side else allowance))
            holding = (groups[side].edges <= where[:, None]).sum(axis=1) - 1
            own[where] = values[side][np.arange(len(where)), holding]
            edges = groups[1 - side].edges
            row, k = np.nonzero(np.diff(edges))
            runs.append((where[row], edges[row, k], edges[row, k + 1], values[1 - side][row, k]))
            spend(0, "the gains", 16 * sum(len(run[0]) for run in runs))
        found.append(_Runs(*map(np.concatenate, zip(*runs, strict=True))))
    return own, found[0], found[1]


def _minima(terms: _Runs, wanted: _Runs, count: int) -> Array:
    """For each wanted sink and run of sources, the least of those sources' terms for that sink.

    A source's term is a step function of the sink. Pairs of neighbours are merged into their lower
    envelope, then pairs of those, and so on, and each run takes at most two from each tier.
    """
    keys, values = terms.where * count + terms.first, terms.values
    least, open_runs = np.full(len(wanted.where), np.inf), np.arange(len(wanted.where))
    sinks, first, last = wanted[:3]

    def term(row: Array, sink: Array) -> Array:
        return values[np.searchsorted(keys, row * count + sink, "right") - 1]

    while len(open_runs):
        spend(200 * (len(keys) + len(open_runs)), "the gains")
        for odd, row in ((first % 2 == 1, first), (last % 2 == 1, last - 1)):
            runs = open_runs[odd]
            least[runs] = np.minimum(least[runs], term(row[odd], sinks[runs]))
        first, last = (first + 1) // 2, last // 2
        open_runs, first, last = (each[first < last] for each in (open_runs, first, last))
        # A last row without a neighbour is in no run that is still open.
        row, sink = np.divmod(keys, count)
        merged = np.sort((row // 2 * count + sink)[row < (row[-1] + 1) // 2 * 2], kind="stable")
        merged = merged[np.diff(merged, prepend=-1) > 0]
        row, sink = np.divmod(merged, count)
        keys, values = merged, np.minimum(term(2 * row, sink), term(2 * row + 1, sink))
    return least
