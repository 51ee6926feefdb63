"""The streets of a stored problem, and which of them a network follows."""

from typing import Any, NamedTuple

import numpy as np

from ..reading import Array, keys, numbers, require, rows

MAX_STREETS = 2_000_000
_MAGNITUDE = 1e110
"""Above all coordinates, lengths and capacities, and small enough for their products."""


class Plan(NamedTuple):
    """A graph, of which a network may use each edge once.

    Attributes:
        points, edges: The nodes' positions, and the two nodes of each street.
        charged, existing: The length that is paid for on each, and the capacity that is free.
        nodes: The node of each terminal.
    """

    points: Array
    edges: Array
    charged: Array
    existing: Array
    nodes: Array

    def follow(self, points: Array, ends: Array, stated: Any) -> tuple[Array, Array]:
        """Each network edge's street, and its tail and head as nodes. Others are rejected.

        Args:
            points, ends: The network's points, and the two of them that each edge joins.
            stated: The streets that the edges name. With None, each is the shortest that fits.
        """
        places = _first_equal(self.points, self.points)
        pairs = np.sort(places[self.edges], axis=1)
        wanted = np.sort(_first_equal(self.points, points)[ends], axis=1)
        if stated is None:
            order = np.lexsort((-self.existing, self.charged))
            streets = np.append(order, -1)[_first_equal(pairs[order], wanted)]
        else:
            streets = _indices(stated, len(self.edges), "the network's streets")
            require(streets.shape == (len(ends),), "the network should name one street per edge")
        fitting = (np.vstack([pairs, [-2, -2]])[streets] == wanted).all(axis=1)
        for edge in np.flatnonzero(~fitting)[:1]:
            what = "no street" if stated is None else f"not the street {streets[edge]}"
            require(False, f"the network's edge {edge} is {what}: their ends differ")

        nodes = self.edges[streets]
        along, against = (self._agreement(points, ends, nodes, way) for way in (1, -1))
        return streets, np.where((along >= against)[:, None], nodes, nodes[:, ::-1])

    def _agreement(self, points: Array, ends: Array, nodes: Array, way: int) -> Array:
        """How well each edge fits its street, if it runs along it (1) or against it (−1).

        Two nodes may share their place. A point of the network is then its terminal's node, or
        the one at which most of its streets end. A wrong choice shows as a leak.
        """
        count, tried = len(self.points), nodes[:, ::way]
        met = np.sort((ends[:, :, None] * count + nodes[:, None, :]).ravel())
        asked = ends * count + tried
        votes = np.searchsorted(met, asked, "right") - np.searchsorted(met, asked)
        own = np.append(self.nodes, -1)[ends.clip(max=len(self.nodes))] == tried
        in_place = (points[ends] == self.points[tried]).all(axis=(1, 2))
        return np.where(in_place, (votes + own * len(met)).sum(axis=1), -1)


def read_streets(stated: Any, terminals: Array) -> Plan:
    """The graph under the key `streets` of a problem with these terminals."""
    keys(stated, [], ["points", "edges", "existing", "ids", "weights", "applied"], "`streets`")
    points = rows(stated.get("points", []), 2, "the streets' points", _MAGNITUDE)
    table = rows(stated.get("edges", []), 3, "the streets' edges", _MAGNITUDE)
    require(max(len(points), len(table)) <= MAX_STREETS, "there are too many streets")
    edges = _indices(table[:, :2], len(points), "the streets' ends")
    require(table[:, 2] >= 0, "a street has a negative length")

    pipes = rows(stated.get("existing", []), 2, "the existing pipes", _MAGNITUDE)
    laid = _indices(pipes[:, 0], len(edges), "the existing pipes' streets")
    require(len(np.unique(laid)) == len(laid), "a street has two existing pipes")
    require(pipes[:, 1] >= 0, "an existing pipe has a negative capacity")
    existing = np.zeros(len(edges))
    existing[laid] = pipes[:, 1]

    nodes = _first_equal(points, terminals)
    for terminal in np.flatnonzero(nodes < 0)[:1]:
        require(False, f"terminal {terminal} is no point of the streets")
    return Plan(points, edges, table[:, 2], existing, nodes)


def _indices(given: Any, count: int, what: str) -> Array:
    values = numbers(given, what)
    require(
        (values >= 0) & (values < count) & (values % 1 == 0),
        f"{what} should be whole numbers from 0 to {count - 1}",
    )
    return values.astype(np.int64)


def _first_equal(known: Array, wanted: Array) -> Array:
    """For each wanted pair of numbers, the first known row that equals it, or −1."""
    distinct, firsts = np.unique(known[:, 0] + 1j * known[:, 1], return_index=True)
    asked = wanted[:, 0] + 1j * wanted[:, 1]
    at = np.searchsorted(distinct, asked)
    return np.where(np.append(distinct, np.nan)[at] == asked, np.append(firsts, -1)[at], -1)
