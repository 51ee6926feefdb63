"""The certificate's mesh, and the objective on it.

The mesh is in the user's coordinates. So the terminals are nodes exactly, and the solver sees the
very cells that the verifier will see, however few digits the coordinates have left.
"""

import numpy as np
from scipy.spatial import KDTree

from liftedfem.bounds.levels.outline import Outline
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
    outline = splits.outline
    unit, on_hull = outline.unit, outline.on_hull
    places = outline.points[np.lexsort((outline.arcs, ~on_hull))]
    points = unit.to_unit(places)
    rim, inner = np.split(points, [on_hull.sum()])
    closest = KDTree(points).query(points, [2])[0].min()
    clearance = outline.depths[~on_hull].min(initial=outline.width)
    rays = int(min(np.clip(2 / np.sqrt(max(gap, 1e-9)), 24, 96), _MOST_RAYS / len(points)))
    if splits.levels is None and clearance < _NARROW:
        frame = enclosing_polygon(outline.hull, _SIDES, _MARGIN)
        nodes, cells = triangulate(frame, points, _SIZE, shortest=closest / 2)
    elif len(unit.lines) or min(closest, clearance) < _NARROW or rays < 12:
        # Two close sites need cells as small as their distance.
        nodes, cells = triangulate(rim, inner, _SIZE, shortest=closest / 2)
    else:
        nodes, cells = fan_mesh(rim, inner, rays, min(4 / rays, _SIZE))
    hosts, nodes = KDTree(nodes).query(points)[1], unit.to_user(nodes)
    nodes[hosts] = places
    return nodes, cells


def objective(mesh: Triangulation, splits: Splits) -> tuple[Ints, Floats]:
    """This rank's share of the bound as a function of Ψ: local nodes, and factors for their rows.

    Collective.
    """
    outline = splits.outline
    terminal, nodes = mesh.hosted(outline.points[outline.site])
    factors = splits.basis[terminal]
    if splits.levels is not None and len(outline.unit.lines):
        ends, shares = _line_objective(mesh, outline, splits.levels)
        nodes, factors = np.append(nodes, ends), np.vstack([factors, shares])
    nodes, rows = np.unique(nodes, return_inverse=True)
    summed = np.zeros((len(nodes), splits.count))
    np.add.at(summed, rows, factors)
    return nodes, summed


def _line_objective(mesh: Triangulation, outline: Outline, levels: Floats) -> tuple[Ints, Floats]:
    """Each layer's slope in Ψ, integrated against the mass that the lines have in that layer."""
    edges = mesh.boundary
    tails, heads = outline.unit.to_unit(mesh.points[edges.T])
    before, after = outline.image(
        outline.locate((tails + heads) / 2)[0], np.hypot(*(heads - tails).T)
    )
    massive = before != after
    before, after = before[massive, None], after[massive, None]
    low, high = (u.clip(levels[:-1], levels[1:]) for u in (before, after))
    place = ((low + high) / 2 - before) / (after - before)
    shares = (high - low) / np.diff(levels)
    shares = np.vstack([shares * (1 - place), shares * place])
    return edges[massive].T.ravel(), -np.diff(shares, prepend=0, append=0)
