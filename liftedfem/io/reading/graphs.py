"""Streets that are a graph already: one of networkx, or a dolfinx mesh of intervals."""

from typing import Any, NamedTuple

import numpy as np

from liftedfem.io import reference
from liftedfem.io.reading.lines import UNMARKED
from liftedfem.io.reading.planes import Coordinates
from liftedfem.io.reference import Move
from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.cleaning import as_rows
from liftedfem.model.errors import InputError
from liftedfem.model.ground_cells import is_mesh
from liftedfem.model.street_plan import MOST_STREETS


class GraphStreets(NamedTuple):
    """Straight edges that meet only at their ends.

    Attributes:
        coordinates: The points.
        edges: Rows of two of them.
        lengths: The stated length of each, or NaN.
        weights, ids: As in a `Plan`.
        closed: The edges that are bridges or tunnels.
    """

    coordinates: Coordinates
    edges: Ints
    lengths: Floats
    weights: Floats
    ids: list[Any]
    closed: list[int]

    def keys(
        self, move: Move, terminals: Floats, document: dict[str, Any], notes: list[str]
    ) -> dict[str, Any]:
        """See `GroundFile`."""
        rows = zip(self.edges.tolist(), (self.lengths * self.weights).tolist(), strict=True)
        edges = [pair if length != length else [*pair, length] for pair, length in rows]
        if (self.weights != 1).any():
            notes.append("Took the graph's attribute 'weight' as a factor on each street's length.")
        points = move(self.coordinates.points).tolist()
        about = {"weights": self.weights, "ids": self.ids, "closed": self.closed}
        return {"streets": {"points": points, "edges": edges} | about}


def is_graph(given: Any) -> bool:
    """Whether `graph_streets` takes it."""
    return is_mesh(given) or hasattr(given, "is_multigraph")


def graph_streets(given: Any) -> GraphStreets:
    """The streets of a graph. Collective for a mesh."""
    return _from_mesh(given) if is_mesh(given) else _from_networkx(given)


def _from_mesh(mesh: Any) -> GraphStreets:
    """In the order in which the mesh was made, and so the same on any number of ranks."""
    nodes, cells = mesh.geometry.dofmaps[0], mesh.topology.index_map(mesh.topology.dim)
    if mesh.topology.cell_name() != "interval" or nodes.shape[1] != 2:
        raise InputError("a mesh of streets must consist of straight intervals")
    _check_count(cells.size_global)
    nodes = nodes[: cells.size_local]
    shares = (
        np.asarray(mesh.topology.original_cell_index)[: len(nodes)],
        np.asarray(mesh.geometry.input_global_indices)[nodes],
        mesh.geometry.x[nodes, :2].astype(float),
    )
    ids, ends, places = (np.concatenate(mesh.comm.allgather(share)) for share in shares)
    order = np.argsort(ids)
    _, first, edges = np.unique(ends, return_index=True, return_inverse=True)
    points, ones = Coordinates("the streets", places.reshape(-1, 2)[first]), np.ones(len(ids))
    edges = np.sort(edges.reshape(-1, 2)[order], axis=1)
    return GraphStreets(points, edges, np.nan * ones, ones, ids[order].tolist(), [])


def _from_networkx(graph: Any) -> GraphStreets:
    """An edge with a `geometry`, as OSMnx gives it, becomes a chain that shares its `length`."""
    _check_count(graph.number_of_edges())
    number = {node: k for k, node in enumerate(graph)}
    points = [_position(node, about) for node, about in graph.nodes(data=True)]
    points = as_rows(points, "the positions of the streets' nodes", ("x", "y")).tolist()
    rows, ids, seen = [], [], set()
    for k, (tail, head, about) in enumerate(graph.edges(data=True)):
        ends = number[tail], number[head]
        bends = [list(xy[:2]) for xy in getattr(about.get("geometry"), "coords", ())]
        if bends and np.argmin([np.hypot(*np.subtract(bends[0], points[end])) for end in ends]):
            bends.reverse()
        try:
            length, weight = float(about.get("length", np.nan)), float(about.get("weight", 1))
        except (TypeError, ValueError):
            raise InputError(
                f"the length or the weight of street {tail, head} is no number"
            ) from None
        # A directed graph holds a two-way street twice.
        if (
            street := (frozenset(ends), frozenset(map(tuple, bends)), f"{length:.9g}", weight)
        ) in seen:
            continue
        seen.add(street)
        marked = any(str(about.get(key)).casefold() not in UNMARKED for key in ("bridge", "tunnel"))
        chain = [ends[0], *range(len(points), len(points) + len(bends[1:-1])), ends[1]]
        points += bends[1:-1]
        shares = np.hypot(*np.diff(bends, axis=0).T) + 1e-300 if len(bends) > 2 else np.ones(1)
        for a, b, share in zip(chain, chain[1:], shares / shares.sum(), strict=False):
            rows.append((a, b, length * share, weight, marked))
            name = about.get("id", about.get("osmid", k))
            ids.append(int(name) if isinstance(name, int | np.integer) else str(name))
    crs, table = graph.graph.get("crs"), np.array(rows, float)
    places = Coordinates(
        "the streets", np.array(points), crs=reference.stated(str(crs)) if crs else None
    )
    edges, closed = table[:, :2].astype(np.int64), np.flatnonzero(table[:, 4]).tolist()
    return GraphStreets(places, edges, table[:, 2], table[:, 3], ids, closed)


def _position(node: Any, about: dict[str, Any]) -> Any:
    place = about.get("pos", (about["x"], about["y"]) if about.keys() >= {"x", "y"} else node)
    if isinstance(place, str) or not hasattr(place, "__len__"):
        raise InputError(
            f"the streets' node {node!r:.40} has no position: give it `pos`, or `x` and `y`"
        )
    return tuple(place)[:2]


def _check_count(count: int) -> None:
    if not count:
        raise InputError("the streets are empty: they have no edges")
    if count > MOST_STREETS:
        raise InputError(f"the streets have {count:,} edges, and the limit is {MOST_STREETS:,}")
