"""The bound along streets: what the sinks' potentials are worth, less every edge's excess.

docs/theory/streets.md proves it, and says what each allowance for rounding covers.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property

import numpy as np

from ..costs import FIT
from ..effort import spend
from ..exact import EPS, TINY, running_sums
from ..measure import Measure
from ..reading import Array, integers, numbers, require
from .excess import Tariff
from .reduction import spanning_forest
from .rooted import rooted

MAX_GROUPS_PER_VALUE, MIN_GROUPS = 64, 10**8
"""The edges may have so many groups for each stored value, beyond a number that takes seconds."""
_BLOCK = 2**16


class Potentials:
    """A certificate of the kind `streets`, on the graph that the problem itself reduces to."""

    def __init__(self, measure: Measure, arrays: Mapping[str, Array]) -> None:
        streets, pipes = measure.streets, measure.catalogue
        assert streets is not None
        reverse = np.asarray(arrays["reverse"])
        require(reverse.dtype == bool and reverse.ndim == 0, "`reverse` should be a truth value")
        require(not (reverse and measure.capacity), "only exact masses may be reversed")
        self._measure, self._streets = measure, streets
        self._masses = -measure.masses if reverse else measure.masses
        largest = math.inf if pipes is None else float(pipes.holds.max())
        self._graph = graph = rooted(
            streets, self._masses, measure.revenues, concave=pipes is None, largest_flow=largest
        )
        require(
            np.array_equal(arrays["points"], streets.points[graph.reduction.nodes])
            and np.array_equal(integers(arrays["cells"], "the cells"), graph.reduction.edges),
            "the certificate's graph is not what the streets reduce to",
        )
        self._read_columns(arrays)
        terms = len(streets.edges) + 4 * len(measure.masses) + 32
        self._tariff = Tariff(measure, 2 * terms * EPS)
        self._unmoved = measure.imbalance + measure.free_mass

    def _read_columns(self, arrays: Mapping[str, Array]) -> None:
        graph, count = self._graph, len(self._graph.hosts)
        order, starts, breaks, places = (
            integers(arrays[key], f"the {key}") for key in ("order", "starts", "breaks", "places")
        )
        values = numbers(arrays["values"], "the potentials")
        require(np.array_equal(np.sort(order), np.arange(count)), "`order` is no permutation")
        require(
            starts.shape == (graph.root + 1,) and breaks.ndim == 1 and breaks.shape == values.shape,
            "the potentials need a column for each node, with a value for each break",
        )
        require(
            starts[0] == 0 and starts[-1] == len(breaks) and all(starts[1:] > starts[:-1]),
            "the columns do not follow one another",
        )
        require((breaks >= 0) & (breaks < max(count, 1)), "a break is no place in the order")
        # The root has a column of its own, which is zero.
        self._starts, self._values = np.append(starts, len(breaks) + 1), np.append(values, 0)
        self._breaks, sizes = np.append(breaks, 0), np.diff(self._starts)
        keys = np.arange(len(sizes)).repeat(sizes) * (count + 1) + self._breaks
        require(
            all(np.diff(keys) > 0) and not self._breaks[self._starts[:-1]].any(),
            "a column's breaks do not rise from 0",
        )
        require(
            sizes[graph.edges].sum() <= MAX_GROUPS_PER_VALUE * len(values) + MIN_GROUPS,
            "the edges have too many groups to check",
        )
        ranks = np.argsort(order)
        require(
            np.array_equal(places, np.append(ranks, -1)[graph.commodities]),
            "`places` is not where the terminals stand in the order",
        )
        if "flux" in arrays:
            flux = numbers(arrays["flux"], "the figures for the flux")
            require(flux.shape == graph.reduction.edges.shape, "the flux does not fit the cells")
        self._own = values[np.searchsorted(keys, graph.hosts * (count + 1) + ranks, "right") - 1]
        self._sums = running_sums(graph.masses[order])

    def prove(
        self, claim: float, share: tuple[int, int], largest: Callable[[float], float]
    ) -> tuple[float, str]:
        """The lower bound, and the edge that takes most off it. Every rank does all the work."""
        graph, excess, rounding = self._graph, self._excess, self._tariff.rounding
        worth = np.minimum(graph.masses * self._own.clip(0), graph.revenues)
        gained = math.fsum([*worth, *self._dead_ends[1], graph.forgone]) * (1 - rounding)
        # Mass that a network may leave unmoved earns nothing, and an underflow loses very little.
        unearned = self._unmoved * self._own.max(initial=0)
        underflow = TINY * (len(self._streets.edges) + len(graph.edges) * (1 + len(worth)))
        bound = gained - (excess.sum() + unearned) * (1 + rounding) - underflow
        require(math.isfinite(bound), "the potentials are too large")
        worst = excess.argmax()
        where = f"cell {worst}" if np.isfinite(graph.lengths[worst]) else "a source"
        cause = f"the excesses sum to {excess.sum():.9g}, of which {excess[worst]:.9g} at {where}"
        return max(float(bound), 0.0), cause

    def tightness(self, cells: Array | slice) -> Array:
        """The excess of some cells."""
        return self._excess[: len(self._graph.reduction.edges)][cells]

    def shares(self) -> tuple[Array, float]:
        """Per terminal its share of the bound, and the excess by which a group may beat its shares.

        A dead end's price is divided among the sinks beyond it in proportion to their masses, as
        if their potentials rose evenly along it. All shares are then scaled to sum to the bound.
        """
        graph, streets = self._graph, self._streets
        forced, prices = self._dead_ends
        flows = np.abs(graph.reduction.forced[forced])
        slopes = prices / flows
        # A contracted edge is free, and may lie between two edges of a dead end.
        ways = np.append(forced, graph.reduction.contracted)
        forest = spanning_forest(len(streets.points), streets.edges[ways], graph.reduction.nodes)
        rises = forest.along(np.pad(slopes, (0, len(ways) - len(forced) + 1))[forest.links])
        potentials = np.append(self._own.clip(0), 0)[graph.commodities] + rises[streets.nodes]
        reached = graph.reduction.hosts[streets.nodes] >= 0
        worth = np.where(reached, -self._masses.clip(max=0) * potentials, np.inf)
        edges = streets.charged[forced], streets.existing[forced] * (1 + FIT)
        beyond = self._tariff.excess(*edges, flows[:, None], slopes[:, None], flows)
        worth, excess = np.minimum(worth, self._measure.revenues), self._excess.sum()
        scale = 1 - excess / worth.sum() if worth.sum() > excess else 0.0
        return scale * worth, float(scale * (excess + beyond.sum()))

    @cached_property
    def _dead_ends(self) -> tuple[Array, Array]:
        """The streets with a forced flow, and at most the price of each."""
        streets, flows = self._streets, np.abs(self._graph.reduction.forced)
        forced = np.flatnonzero(flows)
        least = flows[forced] * (1 - self._tariff.rounding) - self._unmoved
        edges = streets.charged[forced], streets.existing[forced] * (1 + FIT)
        return forced, self._tariff.prices(*edges, least)

    @cached_property
    def _excess(self) -> Array:
        """Per edge, at least its excess in either direction."""
        graph, excess = self._graph, np.zeros(len(self._graph.edges))
        pipes = self._measure.catalogue
        widths = np.diff(self._starts)[graph.edges].sum(axis=1)
        for block in _blocks(widths + (len(pipes.holds) if pipes else 0)):
            spend(0, "the edges")  # Their groups are limited already, but the solver watches here.
            masses, slopes = self._groups(graph.edges[block])
            rising = np.argsort(slopes, axis=1)
            masses, slopes = (np.take_along_axis(each, rising, 1) for each in (masses, slopes))
            edges, most = (graph.lengths[block], graph.existing[block]), graph.most[block]
            excess[block] = np.maximum(
                self._tariff.excess(*edges, masses[:, ::-1], slopes[:, ::-1].clip(0), most),
                self._tariff.excess(*edges, masses, (-slopes).clip(0), most),
            )
        return excess

    def _groups(self, edges: Array) -> tuple[Array, Array]:
        """The masses of the groups that share a rise along some edges, and those rises.

        Each edge has a row, with a group for each break at either end. Some are empty.
        """
        count, firsts = len(self._own), self._starts[edges]
        sizes = self._starts[edges + 1] - firsts
        slots = np.arange(sizes.sum(axis=1).max())
        at_head = slots >= sizes[:, :1]
        entries = slots + np.where(at_head, firsts[:, 1:] - sizes[:, :1], firsts[:, :1])
        present = slots < sizes.sum(axis=1, keepdims=True)
        breaks = np.where(present, self._breaks[entries * present], count)
        order = np.argsort(breaks, axis=1, kind="stable")
        breaks = np.column_stack([np.take_along_axis(breaks, order, 1), np.full(len(edges), count)])
        values = []
        for end, there in enumerate((~at_head, at_head & present)):
            passed = np.take_along_axis(there, order, 1).cumsum(axis=1)
            values.append(self._values[firsts[:, [end]] + (passed - 1).clip(0)])
        high, low = (np.diff(sums[breaks], axis=1) for sums in self._sums)
        return high + low, values[1] - values[0]


def _blocks(widths: Array) -> Iterator[Array]:
    """All indices, in blocks of similar widths that fit in a processor's cache."""
    classes = np.ceil(2 * np.log2(widths))
    for width in np.unique(classes):
        alike = np.flatnonzero(classes == width)
        yield from np.array_split(alike, min(len(alike), 1 + widths[alike].sum() // _BLOCK))
