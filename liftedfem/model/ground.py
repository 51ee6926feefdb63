"""Where things may lie: inside a convex domain, and line measures on the hull's boundary."""

from typing import Any

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.model.cleaning import as_rows, check_count
from liftedfem.model.errors import InputError
from liftedfem.model.hull import convex_hull, locate, side_lengths


def checked_domain(domain: Any, support: Floats) -> Any:
    """A polygon's corners counter-clockwise, if it is convex and holds the support.

    None and dolfinx meshes are returned as they came.
    """
    if domain is None or hasattr(domain, "topology"):
        return domain
    given = as_rows(domain, "the domain's corners", ("x", "y"))
    check_count(len(given), "corners in the domain")
    polygon = given[convex_hull(given)]
    if _is_flat(polygon):
        raise InputError("the domain has no area: it needs three corners that are not on one line")
    slack = _slack(polygon)
    depths = _located(polygon, given)[1]
    if depths.max() > slack:
        raise InputError(f"the domain is not convex: it has a dent at {_at(given, depths)}")
    if side_lengths(given).sum() > side_lengths(polygon).sum() + len(given) * slack:
        raise InputError("the domain is not convex: its corners are not in order round it")
    depths = _located(polygon, support)[1]
    if (depths < -slack).any():
        raise InputError(f"the terminal at {_at(support, -depths)} lies outside the domain")
    return polygon


def check_lines(lines: Floats, points: Floats) -> None:
    """Refuse line measures unless all support lies on its hull's boundary, without overlap."""
    if not len(lines):
        return
    starts, ends = lines[:, :2], lines[:, 2:4]
    support = np.vstack([starts, ends, points])
    hull = support[convex_hull(support)]
    if _is_flat(hull):
        raise InputError(
            "the line measures and terminals all lie on one line: give point masses instead"
        )

    def line(k: Any) -> str:
        return "from ({:.12g}, {:.12g}) to ({:.12g}, {:.12g})".format(*lines[k, :4])

    slack = _slack(hull)
    lengths = np.linalg.norm(ends - starts, axis=1)
    if lengths.min() <= slack:
        raise InputError(f"the line {line(lengths.argmin())} has no length: give it as a point")
    # Depth is concave along a line, so it vanishes everywhere if it does in the middle.
    arcs, depths = _located(hull, (starts + ends) / 2)
    if depths.max() > slack:
        raise InputError(
            f"the line {line(depths.argmax())} does not lie on the boundary of the convex hull "
            "of all sources and sinks"
        )
    order = np.argsort(arcs)
    following = np.roll(order, -1)
    spacing = np.diff(arcs[order], append=arcs.min() + side_lengths(hull).sum())
    overlaps = (lengths[order] + lengths[following]) / 2 - spacing
    if overlaps.max() > slack:
        k = overlaps.argmax()
        raise InputError(f"the lines {line(order[k])} and {line(following[k])} overlap")
    depths = _located(hull, points)[1]
    if (depths > slack).any():
        raise InputError(
            f"the terminal at {_at(points, depths)} lies inside the convex hull, but beside line "
            "measures all terminals must lie on its boundary"
        )


def _slack(polygon: Floats) -> float:
    """A distance that counts as none: far from the origin, coordinates have fewer digits left."""
    return float(1e-9 * np.ptp(polygon, axis=0).max() + 4 * np.spacing(np.abs(polygon).max()))


def _is_flat(polygon: Floats) -> bool:
    if len(polygon) < 3:
        return True
    return bool(locate(polygon, polygon.mean(axis=0, keepdims=True))[1][0] <= _slack(polygon))


def _located(polygon: Floats, points: Floats) -> Floats:
    """`locate` in blocks, since it needs memory for every pair of a point and a side."""
    blocks = np.array_split(points, 1 + len(points) * len(polygon) // 2**20)
    return np.hstack([locate(polygon, block) for block in blocks])


def _at(points: Floats, scores: Floats) -> str:
    return "({:.12g}, {:.12g})".format(*points[scores.argmax()])
