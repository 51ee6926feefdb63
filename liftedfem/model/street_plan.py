"""A street plan as checked arrays, and the edits that fit it to terminals and polygons."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from liftedfem.model.arrays import Bools, Floats, Ints, components
from liftedfem.model.cleaning import MAGNITUDE, as_rows
from liftedfem.model.errors import InputError
from liftedfem.model.ground_polygons import place_name

MOST_STREETS = 500_000
"""The most edges, and the most points, of a street plan."""

MOST_NAMED = 5
"""A message names at most so many things of one kind."""

_KEYS = ("points", "edges", "existing", "ids", "weights", "closed", "applied")


class Plan(NamedTuple):
    """A graph in the plane whose edges meet only at their ends.

    Attributes:
        points: Rows (x, y).
        edges: Rows of two point indices.
        charged: Per edge, the length that is paid for.
        weights: The factor by which that exceeds its true length.
        existing: What it carries for nothing.
        ids: The user's name for its street, or None for a service line.
        closed: Whether service lines avoid it, as they do a bridge or a tunnel.
    """

    points: Floats
    edges: Ints
    charged: Floats
    weights: Floats
    existing: Floats
    ids: np.ndarray
    closed: Bools

    @property
    def ends(self) -> Floats:
        """The edges' first points, and their second ones."""
        return self.points[self.edges.T]

    @property
    def chords(self) -> Floats:
        """The distance between the ends of each edge."""
        return np.hypot(*np.subtract(*self.ends).T)

    def statement(self) -> dict[str, Any]:
        """The key `streets` of a problem's document that states this plan."""
        laid = np.flatnonzero(self.existing)
        edges = zip(self.edges.tolist(), self.charged.tolist(), strict=True)
        pipes = zip(laid.tolist(), self.existing[laid].tolist(), strict=True)
        streets = {
            "points": self.points.tolist(),
            "edges": [[*pair, length] for pair, length in edges],
            "existing": list(map(list, pipes)),
            "ids": self.ids.tolist(),
            "weights": self.weights.tolist() if (self.weights != 1).any() else [],
            "closed": np.flatnonzero(self.closed).tolist(),
        }
        return {key: value for key, value in streets.items() if value}

    def parts(self, chosen: Bools, shortest: float = 0.0) -> str:
        """The number and length of the connected parts of some edges, and the longest by name."""
        edges = np.flatnonzero(chosen)
        part = components(len(self.points), self.edges[edges])[self.edges[edges, 0]]
        lengths = np.bincount(part, self.chords[edges])
        order = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths > shortest)]
        names = []
        for k in order[:MOST_NAMED]:
            lines = list(dict.fromkeys(map(str, self.ids[own := edges[part == k]])))
            place = place_name(self.points[self.edges[own[0]]].mean(axis=0))
            names.append(f"line {listed(lines[:2], len(lines))} at {place}, {lengths[k]:.4g} long")
        more = [f"and {len(order) - len(names):,} more"] * (len(order) > len(names))
        total = f"{len(order):,}, with a length of {lengths[order].sum():.6g}. "
        return f"{total}The longest: {'; '.join(names + more)}" if names else ""

    def name(self, edge: int) -> str:
        """An edge as messages give it."""
        tail, head = map(place_name, self.points[self.edges[edge]])
        what = "the service line" if self.ids[edge] is None else f"street {self.ids[edge]}"
        return f"{what} from {tail} to {head}"

    def pieces(self) -> Ints:
        """For each point, the number of the connected piece that it lies on."""
        return components(len(self.points), self.edges)

    def only(self, kept: Bools) -> "Plan":
        """Some of the edges, with the points that they use."""
        used, edges = np.unique(self.edges[kept], return_inverse=True)
        return Plan(self.points[used], edges.reshape(-1, 2), *self._columns(kept))

    def split(self, edge: Ints, share: Floats) -> tuple["Plan", Ints]:
        """Cut edges at these shares of their length. The first piece keeps an edge's number.

        Returns:
            The finer plan, and the point at each cut. Shares of 0 and 1 give an edge's ends.
        """
        inner = (share > 0) & (share < 1)
        cuts, which = np.unique(edge[inner] + 1j * share[inner], return_inverse=True)
        parent, start = cuts.real.astype(np.int64), cuts.imag
        new = len(self.points) + np.arange(len(cuts))
        first, last = np.diff(parent, prepend=-1) != 0, np.diff(parent, append=-1) != 0
        following = np.where(last, self.edges[parent, 1], new + 1)
        edges = np.vstack([self.edges, np.column_stack([new, following])])
        edges[parent[first], 1] = new[first]
        shares = np.append(np.ones(len(self.edges)), np.where(last, 1, np.roll(start, -1)) - start)
        shares[parent[first]] = start[first]

        tails, heads = self.ends[:, parent]
        points = np.vstack([self.points, tails + start[:, None] * (heads - tails)])
        origin = np.append(np.arange(len(self.edges)), parent)
        charged, *columns = self._columns(origin)
        at = self.edges[edge, (share >= 1).astype(int)]
        at[inner] = new[which]
        return Plan(points, edges, charged * shares, *columns), at

    def _columns(self, edges: Ints | Bools) -> list[np.ndarray]:
        """The fields that follow `edges`, for some of them."""
        return [column[edges] for column in self[2:]]

    def rounded(self, edge: Ints, share: Floats, margin: float) -> Floats:
        """Shares of edges' lengths, with those within a distance of an end put on that end."""
        spans = np.hypot(*np.subtract(*self.points[self.edges[edge].T]).T)
        return np.where(np.minimum(share, 1 - share) * spans <= margin, share.round(), share)

    def with_edges(self, *columns: np.ndarray) -> "Plan":
        """With further edges, given by all the fields that follow `points`."""
        return Plan(self.points, *map(np.concatenate, zip(self[1:], columns, strict=True)))

    def with_services(self, nodes: Ints, places: Floats) -> "Plan":
        """With a straight service line from each of these points to a new one."""
        count = len(nodes)
        lines = np.column_stack([nodes, len(self.points) + np.arange(count)])
        lengths = np.hypot(*(places - self.points[nodes]).T)
        added = lines, lengths, np.ones(count), np.zeros(count), np.full(count, None)
        longer = self._replace(points=np.vstack([self.points, places]))
        return longer.with_edges(*added, np.zeros(count, bool))


def listed(names: list[str], count: int) -> str:
    """The first names of so many, as in "a, b and 3 more"."""
    *first, last = names + [f"{count - len(names):,} more"] * (count > len(names))
    return f"{', '.join(first)} and {last}" if first else last


def first_match(places: Floats, wanted: Floats) -> Ints:
    """For each wanted row the first equal row among the places, or -1."""
    rows = np.vstack([places, wanted]) + 0.0
    order = np.lexsort(rows.T)
    fresh = np.append(True, (np.diff(rows[order], axis=0) != 0).any(axis=1))[: len(rows)]
    first = np.empty(len(rows), np.int64)
    first[order] = order[fresh][np.cumsum(fresh) - 1]
    return np.where(first < len(places), first, -1)[len(places) :]


def checked_plan(streets: Any) -> Plan:
    """The plan that the key `streets` of a problem states.

    Raises:
        InputError: If it is malformed, empty or too large.
    """
    form = '{"points": rows [x, y], "edges": rows [i, j]}'
    if not isinstance(streets, Mapping) or not {"points", "edges"} <= streets.keys():
        raise InputError(f"streets must be {form}, not {streets!r:.60}")
    for key in streets.keys() - set(_KEYS):
        raise InputError(f"streets: unknown key {key!r:.40}: the keys are {', '.join(_KEYS)}")
    for key in ("points", "edges"):
        if not hasattr(streets[key], "__len__"):
            raise InputError(f"streets must be {form}, but its {key} are {streets[key]!r:.40}")
        if not (count := len(streets[key])):
            raise InputError(f"the streets are empty: they have no {key}")
        if count > MOST_STREETS:
            raise InputError(f"the streets have {count:,} {key}, and the limit is {MOST_STREETS:,}")
    points = as_rows(streets["points"], "the streets' points", ("x", "y"))
    rows = _edge_rows(streets["edges"])
    edges, count = _indices(rows[:, :2], len(points), "edges", "points"), len(rows)
    ids = _per_edge(streets, "ids", np.arange(count), object)
    weights = _per_edge(streets, "weights", np.ones(count), float)
    lengths = weights * np.hypot(*(points[edges[:, 1]] - points[edges[:, 0]]).T)
    charged = np.where(np.isnan(rows[:, 2]), lengths, rows[:, 2]) + 0.0
    existing, closed = _existing(streets.get("existing"), count), _closed(streets, count)
    plan = Plan(points, edges, charged, weights, existing, ids, closed)
    for k in np.flatnonzero(~((weights > 0) & (weights <= MAGNITUDE)))[:1]:
        raise InputError(f"the weight of {plan.name(k)} must be positive, not {weights[k]:g}")
    for k in np.flatnonzero((charged < 0) | (charged > MAGNITUDE))[:1]:
        fault = "negative" if charged[k] < 0 else f"beyond the limit of {MAGNITUDE:g}"
        raise InputError(f"the length of {plan.name(k)} is {fault} ({charged[k]:g})")
    return plan


def _edge_rows(edges: Any) -> Floats:
    """Rows (i, j, length), where NaN stands for a length that is not stated."""
    form = "the streets' edges must be rows of numbers [i, j] or [i, j, length]"
    try:
        stated = np.array([len(row) == 3 for row in edges])
        rows = np.array([row if len(row) == 3 else (*row, math.nan) for row in edges], float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{form}: {error}") from None
    if rows.shape[1:] != (3,):
        raise InputError(f"{form}, not such as {edges[0]!r:.40}")
    for k in np.flatnonzero(stated & np.isnan(rows[:, 2]))[:1]:
        raise InputError(f"the streets' edges, row {k + 1}: the length is not a number")
    return rows


def _indices(values: Floats, count: int, what: str, of: str) -> Ints:
    for k, side in np.argwhere(~np.isin(values, np.arange(count)))[:1]:
        raise InputError(
            f"the streets' {what}, row {k + 1}: {values[k, side]:g} is not the index of one of the "
            f"{of}, which are numbered 0 to {count - 1}"
        )
    return values.astype(np.int64)


def _per_edge(streets: Mapping[str, Any], key: str, default: np.ndarray, kind: type) -> np.ndarray:
    try:
        values: np.ndarray = np.array(default if streets.get(key) is None else streets[key], kind)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"the streets' {key} are not valid: {error}") from None
    if values.shape != default.shape:
        raise InputError(f"the streets' {key} must be a list with one for each of their edges")
    return values


def _closed(streets: Mapping[str, Any], count: int) -> Bools:
    try:
        listed = np.array(streets.get("closed", ()), float).reshape(-1, 1)
    except (TypeError, ValueError, OverflowError):
        raise InputError("the streets' key 'closed' must be a list of edges' indices") from None
    return np.isin(np.arange(count), _indices(listed, count, "closed edges", "edges"))


def _existing(rows: Any, count: int) -> Floats:
    """The capacity in the ground along each edge."""
    table = as_rows(() if rows is None else rows, "the existing pipes", ("edge", "capacity"))
    edges = _indices(table[:, :1], count, "existing pipes", "edges")[:, 0]
    for k in np.flatnonzero(table[:, 1] < 0)[:1]:
        raise InputError(f"the existing pipe on edge {edges[k]} has a negative capacity")
    for edge in np.flatnonzero(np.bincount(edges) > 1)[:1]:
        raise InputError(
            f"edge {edge} has more than one existing pipe: give one row with all that it carries"
        )
    return np.bincount(edges, table[:, 1], count).astype(float)
