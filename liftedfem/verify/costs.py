"""The price of a flow per unit of length: a concave function, or a catalogue of pipes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .exact import hull_of
from .reading import Array, keys, number, numbers, require

Cost = Callable[[Array], Array]

FIT = 1e-9
"""A pipe holds this share more than its capacity, so that rounding decides no size."""
MAX_PRICE = 1e150
"""Prices and a table's masses lie between this and its inverse, so that slopes are normal."""
MAX_DENT = 1e-12
"""The share by which a table may lie below its concave envelope. The bound pays for it."""
MAX_SIZES = 1000

_PARAMETERS = {
    "branched": ["alpha"],
    "steiner": [],
    "urban": ["a", "b"],
    "table": ["masses", "values"],
    "catalogue": ["capacities", "prices"],
}
_NOT_CONCAVE = "the transport cost is not concave and non-decreasing"


@dataclass(frozen=True, eq=False)
class Catalogue:
    """Sizes of pipe in the stated order. Some may never be worth buying.

    Attributes:
        holds: The most that a pipe of each size carries, with `FIT`.
        prices: Per unit of length.
        single: Whether an edge has room for one pipe only, as a street has.
    """

    holds: Array
    prices: Array
    single: bool = False

    def __call__(self, flows: Array) -> Array:
        """The price of the cheapest pipe, or row of equal pipes, that holds each flow.

        For single pipes that is the flow's price. Side by side, a mixed set may cost less, so this
        can pay for a detour, but cannot be the limit in a lower bound.
        """
        cheapest = np.full(np.shape(flows), np.inf)
        for holds, price in zip(self.holds, self.prices, strict=True):
            several = np.inf if self.single else np.floor(flows / holds) + 1
            cheapest = np.minimum(cheapest, np.where(flows <= holds, 1, several) * price)
        return cheapest

    def laid(self, sizes: Any, count: int) -> tuple[Array, Array]:
        """For a list of sizes on each of `count` edges, what they hold and what they cost."""
        require(
            isinstance(sizes, list) and [type(pipes) for pipes in sizes] == [list] * count,
            "`sizes` should have a list of pipes for each edge",
        )
        counts = np.array([len(pipes) for pipes in sizes], int)
        require(not self.single or (counts <= 1).all(), "a street holds more than one pipe")
        stated = numbers([size for pipes in sizes for size in pipes], "the sizes")
        require(np.isin(stated, np.arange(len(self.holds))), "a size is not in the catalogue")
        edge, size = np.arange(count).repeat(counts), stated.astype(int)
        holds, prices = (np.bincount(edge, x[size], count) for x in (self.holds, self.prices))
        return holds, prices


def read_cost(document: Any) -> tuple[Cost, float]:
    """The price of positive masses, and the share by which it may lie below a concave function."""
    require(isinstance(document, Mapping), "the cost should be an object with keys")
    kind = str(document.get("kind"))
    require(kind in _PARAMETERS, "the kind of transport cost is unknown")
    keys(document, ["kind", *_PARAMETERS[kind]], ["names"] * (kind == "catalogue"), "the cost")
    if kind == "catalogue":
        return read_catalogue(document["capacities"], document["prices"]), 0.0
    if kind == "table":
        return _read_table(document["masses"], document["values"])
    if kind == "urban":
        a, b = number(document["a"], "a"), number(document["b"], "b")
        require(a >= 1 and b >= 0, "urban planning needs a ≥ 1 and b ≥ 0")
        return (lambda m: np.minimum(a * m, m + b)), 0.0
    alpha = number(document.get("alpha", 0), "alpha")
    require(0 <= alpha <= 1, _NOT_CONCAVE)
    return (lambda m: m**alpha), 0.0


def read_catalogue(capacities: Any, prices: Any) -> Catalogue:
    """The catalogue with these columns, for pipes that may lie side by side."""
    capacities, prices = _columns(capacities, prices, "the catalogue")
    require(len(prices) <= MAX_SIZES, "the catalogue has too many sizes")
    return Catalogue(capacities * (1 + FIT), prices)


def _read_table(masses: Any, values: Any) -> tuple[Cost, float]:
    x, y = (np.append(0, column) for column in _columns(masses, values, "the cost table"))
    require(np.diff(x) > 0, "the masses of the cost table do not increase")
    require(np.diff(y) >= 0, _NOT_CONCAVE)
    # With a point below the last knot, the hull's other corners are those of the envelope.
    corners = hull_of(np.vstack([np.column_stack([x, y]), (x[-1], 0)]))
    envelope = np.interp(x, *np.vstack([corners[0], corners[:1:-1]]).T)
    dent = float((envelope[1:] / y[1:]).max() - 1)
    require(dent <= MAX_DENT, _NOT_CONCAVE)
    return (lambda m: np.interp(m, x, y)), dent


def _columns(masses: Any, prices: Any, what: str) -> tuple[Array, Array]:
    x, y = (numbers(column, f"{what}'s entries", MAX_PRICE) for column in (masses, prices))
    require(x.ndim == 1 and x.shape == y.shape and x.size, f"{what} is not two equal lists")
    require(np.append(x, y) >= 1 / MAX_PRICE, f"{what} has an entry that is too small")
    return x, y
