"""The certificate's mesh, and the objective on it.

The mesh is in the user's coordinates. So the terminals are nodes exactly, and the solver sees the
very cells that the verifier will see, however few digits the coordinates have left.
"""

import numpy as np

from liftedfem.bounds.levels.sites import Sites
from liftedfem.bounds.levels.splits import Splits
from liftedfem.mesh import Triangulation, triangulate
from liftedfem.mesh.fans import fan_mesh
from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.hull import enclosing_polygon

_SIZE = 0.12
_MARGIN = 0.04
_SIDES = 12
_MOST_RAYS = 500
_NARROW = 1e-3
"""A hull that is this thin, or has a terminal this close to its inside, gets a margin."""


def start_mesh(splits: Splits, gap: float) -> tuple[Floats, Ints]:
    """Cells that cover the hull and have the sites as nodes, for proving about that gap."""
    sites = splits.sites
    unit, on_hull = sites.unit, sites.on_hull
    places = sites.points[np.lexsort((sites.arcs, ~on_hull))]
    points = unit.to_unit(places)
    rim, inner = np.split(points, [on_hull.sum()])
    closest = min(np.hypot(*(points[:k] - points[k]).T).min() for k in range(1, len(points)))
    clearance = sites.depths[~on_hull].min(initial=sites.width)
    rays = int(min(np.clip(2 / np.sqrt(max(gap, 1e-9)), 24, 96), _MOST_RAYS / len(points)))
    if splits.levels is None and clearance < _NARROW:
        frame = enclosing_polygon(sites.hull, _SIDES, _MARGIN)
        nodes, cells = triangulate(frame, points, _SIZE, shortest=closest / 2)
    elif len(unit.lines) or min(closest, clearance) < _NARROW or rays < 12:
        # Two close sites need cells as small as their distance.
        nodes, cells = triangulate(rim, inner, _SIZE, shortest=closest / 2)
    else:
        nodes, cells = fan_mesh(rim, inner, rays, min(4 / rays, _SIZE))
    node, site = matches(nodes, points)
    nodes = unit.to_user(nodes)
    nodes[node] = places[site]
    return nodes, cells


def matches(nodes: Floats, sites: Floats) -> tuple[Ints, Ints]:
    """The pairs of a node and a site that are at the very same place."""
    nodes, sites = nodes @ [1, 1j], sites @ [1, 1j]
    candidates = np.flatnonzero(np.isin(nodes, sites))
    found, site = np.nonzero(nodes[candidates, None] == sites)
    return candidates[found], site


def objective(mesh: Triangulation, splits: Splits) -> tuple[Ints, Floats]:
    """This rank's share of the bound as a function of Ψ: local nodes, and weights for their rows.

    Collective.
    """
    sites = splits.sites
    nodes, terminal = matches(mesh.points[: mesh.owned], sites.points[sites.site])
    weights = splits.basis[terminal]
    if splits.levels is not None and len(sites.unit.lines):
        ends, shares = _line_objective(mesh, sites, splits.levels)
        nodes, weights = np.append(nodes, ends), np.vstack([weights, shares])
    nodes, rows = np.unique(nodes, return_inverse=True)
    summed = np.zeros((len(nodes), splits.count))
    np.add.at(summed, rows, weights)
    return nodes, summed


def _line_objective(mesh: Triangulation, sites: Sites, levels: Floats) -> tuple[Ints, Floats]:
    """Each layer's slope in Ψ, integrated against the mass that the lines have in that layer."""
    edges = mesh.boundary
    tails, heads = sites.unit.to_unit(mesh.points[edges.T])
    before, after = sites.image(sites.locate((tails + heads) / 2)[0], np.hypot(*(heads - tails).T))
    loaded = before != after
    before, after = before[loaded, None], after[loaded, None]
    low, high = (u.clip(levels[:-1], levels[1:]) for u in (before, after))
    place = ((low + high) / 2 - before) / (after - before)
    shares = (high - low) / np.diff(levels)
    shares = np.vstack([shares * (1 - place), shares * place])
    return edges[loaded].T.ravel(), -np.diff(shares, prepend=0, append=0)
