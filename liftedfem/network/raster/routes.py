"""The best routes and branch points on the lattice, for a forest whose topology is given.

From the leaves up, each edge gets a distance field: the least cost of its subtree if its upper end
lay at a node. The fields of a branch point's two edges add up to the seeds of the edge above it.
"""

import math
from collections.abc import Callable

import numpy as np

from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.network.forest import Forests
from liftedfem.network.graph import Network
from liftedfem.network.raster.dijkstra import Limits
from liftedfem.network.raster.lattice import Field
from liftedfem.network.raster.terrain import PixelTerrain
from liftedfem.network.spanning import neighbours, shortest_links
from liftedfem.network.sweeps import places, top_down
from liftedfem.network.terrain.chains import FREE, LABEL, PARENT
from liftedfem.network.terrain.layout import Layout

_ROOM, _WIDE_ROOM = 0.15, 0.5
"""How far a branch point may move, over the mean length of an edge: near a path, and without."""
_DETOUR = 0.1
"""The share by which the way through any point of a route may be longer than the present path."""
_LEAST_ROOM = 4
"""In pixels."""


def first_layout(
    terrain: PixelTerrain, forests: Forests, parts: Ints, flow: Network | None,
    stop: Callable[[], bool],
) -> Layout | None:  # fmt: skip
    """A valid layout with the topology of a flow, or else of each part's minimum spanning tree.

    None is returned if the flow carries mass between places that no path joins.
    """
    if flow is None:
        nodes = forests.of_flow(_spanning_forest(forests.points, parts), forests.masses.clip(max=0))
    else:
        nodes = forests.of_flow(flow)
    fixed = len(forests.homes)
    nodes["x"][:fixed], nodes["y"][:fixed] = forests.points[forests.homes].T
    layout = Layout(nodes, forests.prices(nodes), forests.forgone(nodes))
    # A branch point on forbidden ground joins a child that has mass.
    lost = np.isinf(terrain.lattice.access(places(nodes)[:-1])[1]).all(axis=1)
    rising = top_down(nodes)[:0:-1]
    for node in rising[lost[rising] & (rising >= fixed)]:
        child = max(nodes["left"][node], nodes["right"][node], key=layout.prices.__getitem__)
        nodes["x"][node], nodes["y"][node] = nodes["x"][child], nodes["y"][child]
    return layout if reroute(terrain, layout, layout.prices > 0, stop, guided=False) else None


def reroute(
    terrain: PixelTerrain, layout: Layout, edges: Bools, stop: Callable[[], bool], *, guided: bool
) -> bool:
    """Lay some edges and the branch points among them anew, in place. Returns whether it could.

    Args:
        terrain, layout, edges: The ground, the layout, and the edges with mass that may change.
        stop: Whether to hurry. Branch points then stay about where they are.
        guided: Whether each route is looked for only round the edge's present path, which need not
            be valid. Otherwise the whole raster is searched.
    """
    if not edges.any():
        return True
    lattice, tree = terrain.lattice, layout.table(terrain, edges)
    rows = tree[tree[:, LABEL] >= 0]
    order, free = rows[:, LABEL].astype(int), rows[:, FREE] > 0
    uppers = np.full(len(layout.prices), -1)
    uppers[order] = np.arange(len(order))
    uppers = np.where(rows[:, PARENT] >= 0, uppers[layout.nodes["parent"][order]], -1)
    points, lower = rows[:, :2], np.flatnonzero(uppers >= 0)
    gates, ways = lattice.access(points)
    room = (_ROOM if guided else _WIDE_ROOM) * np.hypot(*(points - points[uppers])[lower].T).mean()
    pixel = max(terrain.pixels.width, terrain.pixels.height)

    # For each free branch point the nodes at which it may lie, and the cost below it there.
    below: dict[int, tuple[Ints, Floats]] = {}
    fields: dict[int, Field] = {}
    for k in lower[::-1].tolist():
        upper, price = uppers[k], layout.prices[order[k]]
        seeds, costs = below.get(k, (gates[k], price * ways[k]))
        if not len(seeds) or np.isinf(ways[upper].min()) or np.isinf(costs.min()):
            return False
        reach = max(room * (free[upper] and not stop()), _LEAST_ROOM * pixel)
        a, b, string = points[k], points[upper], math.inf
        if guided:
            path = np.vstack([a, layout.bends[order[k]]])
            longest = (np.hypot(*(path - a).T) + np.hypot(*(path - b).T)).max()
            string = (1 + _DETOUR) * longest + 2 * max(room, reach)
        goal, weight = _best_gate(gates[upper], ways[upper], points[upper], terrain)
        limits = Limits(a[0], a[1], b[0], b[1], string, goal, reach * weight)
        fields[k] = field = lattice.field(seeds, (costs - costs.min()) / price, limits)
        nodes, costs = field.nodes, price * field.values
        if not len(nodes):
            return False
        if free[upper]:
            below[upper] = _added(*below[upper], nodes, costs) if upper in below else (nodes, costs)

    # From the roots down, each edge's path ends where its lower branch point is to lie.
    chosen: dict[int, int] = {}
    for k in lower.tolist():
        upper, field = uppers[k], fields[k]
        if upper not in chosen or not free[upper]:
            offers = _added(gates[upper], ways[upper], field.nodes, field.values)
            nodes, costs = below.get(upper, offers)
            if not len(nodes):
                return False
            chosen[upper] = nodes[costs.argmin()]
        path = field.path(chosen[upper])
        chosen[k], layout.bends[order[k]] = path[-1], lattice.places(path)
    moved = list(below)
    joints = lattice.places(np.array([chosen[k] for k in moved], np.int64))
    layout.nodes["x"][order[moved]], layout.nodes["y"][order[moved]] = joints.T
    return True


def _best_gate(
    gates: Ints, ways: Floats, point: Floats, terrain: PixelTerrain
) -> tuple[int, float]:
    """The node that is cheapest to reach from a point, and a typical weight round it."""
    spans = np.hypot(*(terrain.lattice.places(gates) - point).T)
    usable = np.isfinite(ways)
    return int(gates[ways.argmin()]), float(ways[usable].sum() / (spans[usable].sum() or 1))


def _added(nodes: Ints, values: Floats, others: Ints, more: Floats) -> tuple[Ints, Floats]:
    """The sum of two fields, on the nodes that both have."""
    first, last = min(nodes.min(), others.min()), max(nodes.max(), others.max())
    dense = np.full(last + 1 - first, np.inf)
    dense[nodes - first] = values
    sums = dense[others - first] + more
    return others[sums < np.inf], sums[sums < np.inf]


def _spanning_forest(points: Floats, parts: Ints) -> Network:
    """The straight minimum spanning tree of each part. Its masses have no meaning."""
    members = np.split(np.argsort(parts, kind="stable"), np.cumsum(np.bincount(parts))[:-1])
    pairs = np.vstack([some[neighbours(points[some])] for some in members])
    edges = pairs[shortest_links(pairs, np.hypot(*np.subtract(*points[pairs.T]).T))]
    return Network(points, edges, np.ones(len(edges)))
