"""First layouts, by shortest paths in a sparse graph that reaches all free ground."""

import heapq
import math

import numpy as np
from scipy.sparse import csgraph, csr_array
from scipy.spatial import KDTree

from liftedfem.model.arrays import Floats, Ints
from liftedfem.network.forest import Forests
from liftedfem.network.graph import Network
from liftedfem.network.nodes import Nodes
from liftedfem.network.spanning import shortest_links
from liftedfem.network.sweeps import places
from liftedfem.network.terrain.cells import Terrain
from liftedfem.network.terrain.layout import Layout
from liftedfem.network.terrain.sites import along_borders
from liftedfem.runtime.jit import kernel

_NEIGHBOURS = 12
_BORDER_POINTS = 400
_TINY = 1e-300
"""Stands in for a length of zero, which a sparse matrix would take for a missing link."""


def first_layout(terrain: Terrain, forests: Forests, flow: Network | None) -> Layout | None:
    """A valid layout with the topology of a flow, or else of the minimum spanning forest.

    The flow may have cycles and cross forbidden ground. None is returned if it carries mass between
    places that no path joins.
    """
    routes = _Routes(terrain, flow)
    if flow is None:
        forest = forests.of_flow(routes.spanning_forest(), forests.masses.clip(max=0))
    else:
        forest = forests.of_flow(flow)
    return routes.layout(forests, forest)


class _Routes:
    """A graph of the terminals, a flow's points, the ground's corners and points on its borders.

    It has the sides of the free cells among its links, so it joins all that a network can join.
    The flow's own edges are links too, where they are valid.
    """

    def __init__(self, terrain: Terrain, flow: Network | None) -> None:
        self.terrain, self.terminals, count = terrain, terrain.terminals, len(terrain.terminals)
        own = self.terminals if flow is None else np.vstack([self.terminals, flow.points[count:]])
        box = np.array([self.terminals.min(axis=0) - 1, self.terminals.max(axis=0) + 1])
        self.points = np.vstack(
            [own, terrain.points, along_borders(terrain, box, _BORDER_POINTS, 0.5)]
        )
        homes = terrain.homes(self.points)
        homes[:count] = terrain.locate(self.terminals)
        free = np.flatnonzero(homes >= 0)
        self.free, self.nearest = free, KDTree(self.points[free])
        near = self.nearest.query(self.points[free], min(_NEIGHBOURS + 1, len(free)))[1]
        corners = terrain.triangles + len(own)
        links = [
            np.column_stack([corners.ravel(), corners[:, [1, 2, 0]].ravel()]),
            np.column_stack([np.repeat(free, 3), corners[homes[free]].ravel()]),
            np.column_stack([np.repeat(free, near.shape[1]), free[near].ravel()]),
        ]
        pairs = np.sort(np.vstack(links if flow is None else [*links, flow.edges]))
        pairs = np.column_stack(np.divmod(np.unique(pairs @ [len(homes), 1]), len(homes)))
        lengths = terrain.lengths(self.points, homes, pairs)
        valid = np.isfinite(lengths) & (pairs[:, 0] != pairs[:, 1])
        upper = csr_array((lengths[valid] + _TINY, tuple(pairs[valid].T)), (len(homes),) * 2)
        self.graph, self.homes = (upper + upper.T).tocsr(), homes

    def spanning_forest(self) -> Network:
        """The terminals' minimum spanning forest in the graph's distances, by Mehlhorn's method.

        Its edges are pairs of terminals, and its masses have no meaning.
        """
        count = len(self.terminals)
        gaps, _, owners = csgraph.dijkstra(
            self.graph, indices=np.arange(count), min_only=True, return_predecessors=True
        )
        links = self.graph.tocoo()
        between = (owners[links.row] >= 0) & (owners[links.row] < owners[links.col])
        a, b = links.row[between], links.col[between]
        pairs = np.column_stack([owners[a], owners[b]]).astype(np.int64)
        edges = pairs[shortest_links(pairs, gaps[a] + links.data[between] + gaps[b])]
        return Network(self.terminals, edges, np.ones(len(edges)))

    def layout(self, forests: Forests, forest: Nodes) -> Layout | None:
        """A forest with each edge on its shortest path, or None if some edge has no path.

        A branch point on forbidden ground goes to the nearest free point.
        """
        terrain = self.terrain
        nodes = self.free[self.nearest.query(places(forest))[1]]
        nodes[: len(forests.homes)] = forests.homes
        forest["x"], forest["y"] = self.points[nodes].T
        layout = Layout(forest, forests.prices(forest), forests.forgone(forest))

        edges = np.flatnonzero(layout.prices > 0)
        pairs = nodes[np.column_stack([forest["parent"][edges], edges])]
        layout.lengths[edges] = terrain.lengths(self.points, self.homes, pairs)
        graph = self.graph.indptr.astype(np.int64), self.graph.indices.astype(np.int64)
        gaps, previous = np.full(len(self.points), np.inf), np.empty(len(self.points), np.int64)
        for edge, (upper, lower) in zip(edges.tolist(), pairs.tolist(), strict=True):
            length = _shortest_path(
                *graph, self.graph.data, self.points, terrain.least,
                lower, upper, layout.lengths[edge], gaps, previous,
            )  # fmt: skip
            if length < layout.lengths[edge]:
                path = [upper]
                while path[-1] != lower:
                    path.append(previous[path[-1]])
                layout.lengths[edge], layout.bends[edge] = length, self.points[path[1:-1]]
        return layout if layout.cost < math.inf else None


@kernel
def _shortest_path(
    starts: Ints,
    neighbours: Ints,
    lengths: Floats,
    points: Floats,
    least: float,
    origin: int,
    goal: int,
    limit: float,
    gaps: Floats,
    previous: Ints,
) -> float:
    """The length of the shortest path in a graph if it is below a limit, or else infinity.

    This is A*, with the least weight times the plain distance as its estimate. `gaps` is infinite
    before and after, and `previous` leads back from the goal.
    """
    heap, reached = [(0.0, 0.0, origin)], [origin]
    gaps[origin] = 0.0
    while len(heap):
        _, gap, node = heapq.heappop(heap)
        if node == goal:
            break
        for k in range(starts[node], starts[node + 1] if gap == gaps[node] else 0):
            other, further = neighbours[k], gap + lengths[k]
            dx, dy = points[other, 0] - points[goal, 0], points[other, 1] - points[goal, 1]
            estimate = further + least * math.sqrt(dx * dx + dy * dy)
            if further < gaps[other] and estimate < limit:
                gaps[other], previous[other] = further, node
                reached.append(other)
                heapq.heappush(heap, (estimate, further, other))
    length = gaps[goal]
    for node in reached:
        gaps[node] = math.inf
    return length
