"""What the picture of a network shows. Sizes are in points."""

from typing import Literal, NamedTuple

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.plot.ground import corners_in_view
from liftedfem.plot.pipes import Marks, pipes
from liftedfem.plot.style import SINK, SOURCE, STREET, UNSERVED, headline
from liftedfem.result import Result, point_problem

_MAX_NAMES = 40
_TOWN = 300
"""With more terminals than this, sinks and thin edges shrink further."""


class Sketch(NamedTuple):
    """A picture in the user's coordinates.

    Attributes:
        title: Two lines.
        box: The lower left and the upper right corner of what has to be in view.
        layers: From the bottom up.
        key: One mark for each label of the legend.
        names: Texts at points, and whether each goes above its point or below.
        is_map: Whether it shows a real place, and so needs a scale.
    """

    title: str
    box: Floats
    layers: list[Marks]
    key: dict[str, Marks]
    names: list[tuple[str, Floats, bool]]
    is_map: bool


def sketch(result: Result, inches: float) -> Sketch:
    """The network, with widths that grow like the root of the mass, for a panel of this size."""
    problem, graph = point_problem(result), result.network
    # Marks shrink with small panels and with crowds of terminals.
    crowd = min(1.0, 20 / max(len(problem.points), 1))
    scale = min(1.0, inches / 4) ** 0.6 * max(0.3, crowd**0.3)

    def alike(
        shape: Literal["^", "o", "x", "-"], places: Floats, size: float, colour: str
    ) -> Marks:
        return Marks(shape, places, np.full(len(places), size * scale), colour)

    banks = [
        alike("-", lines[:, :4].reshape(-1, 2, 2), 4, colour)
        for lines, colour in (
            (result.problem.line_sources, SOURCE),
            (result.problem.line_sinks, SINK),
        )
    ]
    streets = problem.ground.street_lines
    fine = min(1.0, _TOWN / max(len(problem.points), 1) * (inches / 5) ** 2) ** 0.4
    dot, widest, thinnest = 10 * min(1.0, 10 * crowd) ** 0.3, 7 * scale, 0.0
    if len(streets):
        dot, widest, thinnest = 14 * fine * crowd**0.1, 6 * fine**0.4, 1.5 * fine**0.7
    edges, widths = pipes(result, widest, thinnest)
    served = result.served
    terminals = {
        "source": alike("^", problem.sources[:, :2], max(13, 9 / scale), SOURCE),
        "sink" if served.all() else "sink, served": alike(
            "o", problem.sinks[served, :2], dot, SINK
        ),
        "not served": alike("x", problem.sinks[~served, :2], 1.2 * dot, UNSERVED),
    }
    plan = Marks("-", streets, np.full(len(streets), 1.4 * fine**0.7), STREET)
    key = {
        label: marks for label, marks in (terminals | {"street": plan}).items() if len(marks.places)
    }

    title = f"{headline(result)}\n{problem.cost}"
    if result.quantisation:
        title += f"; {problem.pieces} pieces per line"
    shown = np.vstack([graph.points, result.problem.lines[:, :4].reshape(-1, 2)])
    shown = np.vstack([shown, corners_in_view(result.problem.ground, shown)])
    box = np.array(
        [shown.min(axis=0), shown.max(axis=0)] if len(shown) else [(0, 0), (1, 1)], float
    )
    box += (0.05 if len(streets) else 0.1) * np.ptp(box, axis=0).max() * np.array([[-1], [1]])

    names = []
    if problem.names and len(problem.names) <= _MAX_NAMES:
        for name, point in zip(problem.names, problem.points, strict=True):
            text = " ".join(name.split())
            text = text if len(text) <= 24 else text[:23] + "…"
            names.append((text, point, bool(point[1] >= box[:, 1].mean())))
    layers = [plan, *banks, *edges, *terminals.values()]
    return Sketch(title, box, layers, key | widths, names, bool(problem.crs or len(streets)))
