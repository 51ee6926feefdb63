"""Where line measures may lie: on the boundary of the hull of all sources and sinks."""

from typing import Any

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.model.errors import InputError
from liftedfem.model.ground_polygons import place_name
from liftedfem.model.hull import boundary_tolerance, convex_hull, is_flat, locate, side_lengths


def check_lines(lines: Floats, points: Floats) -> None:
    """Refuse line measures unless all support lies on its hull's boundary, without overlap."""
    if not len(lines):
        return
    starts, ends = lines[:, :2], lines[:, 2:4]
    support = np.vstack([starts, ends, points])
    hull = support[convex_hull(support)]
    if is_flat(hull):
        raise InputError(
            "the line measures and terminals all lie on one line: give point masses instead"
        )

    def line(k: Any) -> str:
        return f"from {place_name(starts[k])} to {place_name(ends[k])}"

    slack = boundary_tolerance(hull)
    lengths = np.linalg.norm(ends - starts, axis=1)
    if lengths.min() <= slack:
        raise InputError(f"the line {line(lengths.argmin())} has no length: give it as a point")
    # Depth is concave along a line, so it vanishes everywhere if it does in the middle.
    arcs, depths = locate(hull, (starts + ends) / 2)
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
    depths = locate(hull, points)[1]
    if (depths > slack).any():
        raise InputError(
            f"the terminal at {place_name(points[depths.argmax()])} lies inside the convex hull, "
            "but beside line measures all terminals must lie on its boundary"
        )
