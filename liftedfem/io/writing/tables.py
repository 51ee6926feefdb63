"""A result as tables: its edges and its terminals."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from liftedfem.model.catalogue import Catalogue
from liftedfem.result import Result, point_problem

type Columns = dict[str, np.ndarray]
"""Columns by name. Those of objects may hold None where a row has no value."""

type Look = Callable[[], None]
"""Called between the steps of writing, which it may end by raising `Stopped`."""

_GEOPACKAGE_FIELDS = ("fid", "geom")
_BLOCK = 20_000
"""The rows that are written between two looks."""


def edge_table(result: Result) -> Columns:
    """The columns of network.csv."""
    network, problem = result.network, point_problem(result)
    (tails, heads), (starts, ends) = network.edges.T, network.points[network.edges.T]
    columns = {"from": tails, "to": heads}
    columns |= dict(zip(("x0", "y0", "x1", "y1"), (*starts.T, *ends.T), strict=True))
    columns |= {"mass": network.masses, "length": network.lengths}
    columns["cost"] = problem.cost(network.bought) * network.weighted_lengths
    ids = (problem.attributes or {}).get("id")
    for what, labels, blank in (("name", problem.names, ""), ("id", ids, None)):
        if labels:
            padded = _objects(labels + [blank] * (len(network.points) - len(labels)))
            columns |= {f"from_{what}": padded[tails], f"to_{what}": padded[heads]}
    if (
        (plan := problem.ground.plan)
        and network.streets is not None
        and network.existing is not None
    ):
        names = np.append(plan.ids, [None])[network.streets]
        along = np.where(np.equal(names, np.array(None)), "service line", "street")
        renewed = np.where(network.existing > 0, "replaced", "new")
        columns["street"] = names
        columns["along"] = np.where(network.streets < 0, "no street", along).astype(object)
        columns["state"] = np.where(network.bought > 0, renewed, "kept").astype(object)
    if isinstance(cost := problem.cost, Catalogue):
        sizes = cost.sizes(network.bought)
        columns["size"] = _objects([_set_name(own, cost.names) for own in sizes])
        held = np.array([cost.capacities[own].sum() for own in sizes])
        existing = 0.0 if network.existing is None else network.existing
        columns["capacity"] = np.where(held > 0, held, existing)
    return columns


def terminal_table(result: Result) -> Columns:
    """The columns of network-terminals.csv: ours, and then the user's attributes."""
    problem = point_problem(result)
    sources: list[Any] = [None] * len(problem.sources)
    columns = {
        "index": np.arange(len(problem.points)),
        "type": np.where(problem.masses >= 0, "source", "sink").astype(object),
        "mass": np.abs(problem.masses),
    }
    if problem.names:
        columns["name"] = _objects(problem.names)
    attributes = dict(problem.attributes or {})
    if "id" in attributes:
        columns["id"] = _objects(attributes.pop("id"))
    columns |= {"x": problem.points[:, 0], "y": problem.points[:, 1]}
    if problem.revenues is not None or result.network.streets is not None:
        columns["served"] = _objects(sources + result.served.tolist())
    if problem.supply == "capacity":
        columns["supplied"] = _objects(result.supplied.tolist() + [None] * len(problem.sinks))
    if problem.revenues is not None:
        revenues = _objects(problem.revenues.tolist())
        revenues[np.isinf(problem.revenues)] = None
        columns["revenue"] = _objects([*sources, *revenues])
    if result.certificate is not None:
        shares, excess = result.certificate.divided(result.problem, result.lower_bound)
        if shares is not None:
            columns["share"] = _objects(sources + shares.tolist())
            if excess:
                columns["excess_of_shares"] = _objects(sources + [excess] * len(shares))
    taken = {*columns, *_GEOPACKAGE_FIELDS}
    for name, values in attributes.items():
        while not name or name.casefold() in taken:
            name = f"input_{name}"
        taken.add(name.casefold())
        columns[name] = _objects(values)
    return columns


def blocks(table: Columns, look: Look) -> Iterator[Columns]:
    """A table's rows, some at a time."""
    for first in range(0, len(next(iter(table.values()))), _BLOCK):
        look()
        yield {name: column[first : first + _BLOCK] for name, column in table.items()}


def _set_name(sizes: list[int], names: list[str]) -> str:
    """The pipes on one edge, such as "2 x large + small"."""
    return " + ".join(f"{n} x " * (n > 1) + names[k] for k, n in Counter(sizes).items())


def _objects(values: list[Any]) -> np.ndarray:
    return np.array(values, dtype=object)
