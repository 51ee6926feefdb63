"""Where the potentials of a mesh are read for each terminal, and the price of the way there.

A terminal's *site* is an exact convex combination of the corners of one cell. Rounding keeps it
from being the terminal itself, so the bound pays for a road between the two.
"""

from typing import NamedTuple

import numpy as np

from .exact import EPS, orientation
from .ground.borders import FOOT_ERROR
from .ground.boxes import Boxes, foot
from .ground.cells import MOST_STRETCH
from .measure import Measure, cross, norm
from .mesh import Mesh
from .reading import Array, integers, require

_HEAVIEST = 1e100
_FORBIDDEN = 1e3
"""Where a road may enter a forbidden cell, that weighs this many times the heaviest free one."""


class Sites(NamedTuple):
    """The terminals on a mesh.

    Attributes:
        corners, shares: Per terminal three nodes, and their shares, which add up to exactly 1.
        moves: At least the weighted length of the road from each terminal to its site.
        weights: At most each cell's weight.
    """

    corners: Array
    shares: Array
    moves: Array
    weights: Array


def at_nodes(measure: Measure, mesh: Mesh) -> Sites:
    """The sites of terminals that are all nodes."""
    nodes, ground = mesh.nodes_at(measure.points), measure.ground
    places = mesh.points[nodes]
    moves = measure.lengths(measure.points, places)
    if ground is None:
        moves, weights = moves + mesh.retreat(places), np.ones(len(mesh.cells))
    else:
        require(
            _are_terminals(measure, mesh, nodes, ground.node_shifts(mesh)),
            "a terminal has moved: on such ground it must be a node of the mesh to the last digit",
        )
        weights = ground.cell_weights(mesh).clip(max=_HEAVIEST)
    return Sites(*sites_of_nodes(nodes), moves, weights)


def sites_of_nodes(nodes: Array) -> tuple[Array, Array]:
    """The corners and the shares of sites that are nodes."""
    return nodes[:, None].repeat(3, axis=1), np.tile([1.0, 0.0, 0.0], (len(nodes), 1))


def in_cells(measure: Measure, mesh: Mesh, hosts: Array) -> Sites:
    """The sites of terminals that are said to lie in the cells with the indices `hosts`."""
    hosts, places = integers(hosts, "`hosts`"), measure.points
    require(hosts.shape == (len(places),), "`hosts` needs an entry per terminal")
    require((hosts >= 0) & (hosts < len(mesh.cells)), "`hosts` has a cell that does not exist")
    corners = mesh.cells[hosts]
    offsets = (mesh.points[corners] - places[:, None]) / mesh.unit
    shares = barycentric(offsets)
    rounding = 4 * EPS * (shares * norm(offsets)).sum(axis=1)
    moves = mesh.unit * (_miss(shares, offsets) + rounding)
    # The far corners of a large cell cost digits that are no fault of the certificate.
    for x, y in places[~(moves <= mesh.reach + 16 * mesh.unit * rounding)][:1]:
        require(False, f"the terminal at ({x:.9g}, {y:.9g}) lies outside its cell in `hosts`")
    if measure.ground is None:
        moves += mesh.retreat(places, moves.max())
        return Sites(corners, shares, moves, np.ones(len(mesh.cells)))
    weights, shifts = measure.ground.cell_weights(mesh), measure.ground.node_shifts(mesh)
    return _on_ground(measure, mesh, hosts, Sites(corners, shares, moves, weights), shifts)


def barycentric(offsets: Array) -> Array:
    """The corners' shares in the point of each triangle that is nearest to the origin.

    They are multiples of EPS, so that they add up to exactly 1.
    """
    following = np.roll(offsets, -1, axis=1)
    areas = np.roll(cross(offsets, following), -1, axis=1)
    areas = (areas * np.sign(areas.sum(axis=1, keepdims=True))).clip(0)
    shares = areas / areas.sum(axis=1, keepdims=True).clip(np.finfo(float).tiny)
    misses = np.where(areas.any(axis=1), _miss(shares, offsets), np.inf)
    for side, first in enumerate(np.eye(3)):
        along, gaps = foot(np.zeros(2), offsets[:, side], following[:, side])
        nearer = gaps <= misses
        shares[nearer] = first + along[nearer, None] * (np.roll(first, 1) - first)
        misses = np.minimum(misses, gaps)
    sums = np.rint(shares[:, :2].cumsum(axis=1).clip(0, 1) / EPS) * EPS
    return np.diff(sums, prepend=0, append=1)


def _miss(shares: Array, offsets: Array) -> Array:
    return norm((shares[..., None] * offsets).sum(axis=1))


def _are_terminals(measure: Measure, mesh: Mesh, nodes: Array, shifts: Array) -> Array:
    """Whether each node is some terminal to the last digit, also in the ideal mesh."""
    return np.isin(mesh.points[nodes] @ [1, 1j], measure.points @ [1, 1j]) & (shifts[nodes] == 0)


def _on_ground(measure: Measure, mesh: Mesh, hosts: Array, sites: Sites, shifts: Array) -> Sites:
    """Price the roads to the sites, which must not leave the ideal mesh.

    Its nodes are at most `shifts` from the given ones, and the sites move with them.
    """
    (corners, shares, moves, weights), places = sites, measure.points
    triangles, weights = mesh.points[corners], weights.clip(max=_HEAVIEST)
    moves = moves + (shares * shifts[corners]).sum(axis=1)

    # A terminal may take the node of another one, and pays for the way there on the ground itself.
    nearest = norm(triangles - places[:, None]).argmin(axis=1)
    nodes = corners[np.arange(len(places)), nearest]
    at_node = norm(mesh.points[nodes] - places) <= mesh.reach
    at_node &= _are_terminals(measure, mesh, nodes, shifts)
    shares = np.where(at_node[:, None], np.eye(3)[nearest], shares)

    sides = orientation(triangles, np.roll(triangles, -1, axis=1), places[:, None])
    inside = (sides >= 0).all(axis=1) & ~shifts[corners].any(axis=1)
    which, cells = np.flatnonzero(inside & ~at_node), hosts[inside & ~at_node]
    if len(doubtful := np.flatnonzero(~inside & ~at_node)):
        k, near = _surroundings(mesh, places[doubtful], moves[doubtful], shifts)
        which, cells = np.append(which, doubtful[k]), np.append(cells, near)
    # Any lesser weight is as good for the proof, and keeps the roads' price finite.
    heaviest = weights.max(where=weights < _HEAVIEST, initial=measure.least_weight)
    weights[cells] = weights[cells].clip(max=_FORBIDDEN * heaviest)
    prices = np.zeros(len(places))
    np.maximum.at(prices, which, weights[cells])
    # The roads lie in the ideal mesh, where the potentials are steeper than the weights allow.
    prices /= 1 - MOST_STRETCH
    moves *= prices
    moves[at_node] = measure.lengths(places[at_node], mesh.points[nodes[at_node]])
    return Sites(corners, shares, moves, weights)


def _surroundings(mesh: Mesh, places: Array, radii: Array, shifts: Array) -> tuple[Array, Array]:
    """Pairs of a disc and a cell, among them all that meet. No disc may reach the boundary."""
    error = 2 * FOOT_ERROR * float(np.spacing(np.abs(mesh.points).max()))
    reach, ends = radii.max() + shifts.max() + error, mesh.points[mesh.free]
    k, edge = Boxes(ends).near(places, places, reach)
    gaps = foot(places[k], ends[edge, 0], ends[edge, 1])[1]
    clear = gaps > radii[k] + shifts[mesh.free[edge]].max(axis=1) + error
    for x, y in places[k[~clear]][:1]:
        require(
            False,
            f"the terminal at ({x:.9g}, {y:.9g}) may lie outside the mesh: "
            "so near its boundary it must be a node",
        )
    return Boxes(mesh.points[mesh.cells]).near(places, places, reach)
