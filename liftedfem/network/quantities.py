"""The bill of quantities: how much of each size a network takes."""

import math

import numpy as np

from liftedfem.model.catalogue import Catalogue
from liftedfem.network.graph import Network

KEPT = "existing"
"""What the bill calls the pipes in the ground that go on serving."""


def quantities(network: Network, catalogue: Catalogue) -> dict[str, np.ndarray]:
    """A row for each size that is bought, the smallest first, and one for pipes that are kept.

    Pipes that lie side by side each count. The costs include the ground's weights, and add up to
    the network's.
    """
    sizes = catalogue.sizes(network.bought)
    edge = np.arange(len(sizes)).repeat([len(own) for own in sizes])
    size, count = np.array([k for own in sizes for k in own], np.int64), len(catalogue.prices)
    order = np.argsort(catalogue.capacities, kind="stable")
    rows = order[np.isin(order, size)]
    weighted = np.bincount(size, network.weighted_lengths[edge], count)
    bill = {
        "size": np.array(catalogue.names, object)[rows],
        "capacity": catalogue.capacities[rows],
        "price": catalogue.prices[rows],
        "length": np.bincount(size, network.lengths[edge], count)[rows],
        "cost": (catalogue.prices * weighted)[rows],
    }
    if (kept := network.bought == 0).any():
        last = KEPT, None, 0.0, network.lengths[kept].sum(), 0.0
        bill = {name: np.append(bill[name], [x]) for name, x in zip(bill, last, strict=True)}
    return bill


def bill_lines(bill: dict[str, np.ndarray] | None) -> list[str]:
    """A bill of quantities as aligned lines of text, or none."""
    if bill is None or not len(bill["size"]):
        return []
    columns = [["size", *bill["size"], "total"]]
    for name in ("length", "cost"):
        total = bill[name].sum()
        digits = decimals(total)
        columns.append([name, *(f"{x:,.{digits}f}" for x in (*bill[name], total))])
    a, b, c = (max(map(len, column)) for column in columns)
    return [f"{x:<{a}}  {y:>{b}}  {z:>{c}}" for x, y, z in zip(*columns, strict=True)]


def decimals(value: float, digits: int = 6) -> int:
    """The decimal places that show a number to so many digits."""
    return max(0, digits - 1 - math.floor(math.log10(abs(value)))) if value else 0
