"""What the picture of a network shows. Sizes are in points."""

from typing import Literal, NamedTuple

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.plot.ground import corners_in_view
from liftedfem.plot.style import EDGE, SINK, SOURCE, headline, relative_widths
from liftedfem.result import Result, point_problem

_MAX_NAMES = 40


class Marks(NamedTuple):
    """Triangles or discs at points (K, 2), or strokes along segments (K, 2, 2)."""

    shape: Literal["^", "o", "-"]
    places: Floats
    sizes: Floats
    colour: str


class Sketch(NamedTuple):
    """A picture in the user's coordinates.

    Attributes:
        title: Two lines.
        box: The lower left and the upper right corner of what has to be in view.
        layers: From the bottom up.
        key: One mark for each label of the legend.
        names: Texts at points, and whether each goes above its point or below.
    """

    title: str
    box: Floats
    layers: list[Marks]
    key: dict[str, Marks]
    names: list[tuple[str, Floats, bool]]


def sketch(result: Result, inches: float) -> Sketch:
    """The network, with widths that grow like the root of the mass, for a panel of this size."""
    problem, graph = point_problem(result), result.network
    # Marks shrink with small panels and with crowds of terminals.
    crowd = min(1.0, 20 / max(len(problem.points), 1))
    scale = min(1.0, inches / 4) ** 0.6 * max(0.3, crowd**0.3)

    def alike(shape: Literal["^", "o", "-"], places: Floats, size: float, colour: str) -> Marks:
        return Marks(shape, places, np.full(len(places), size * scale), colour)

    banks = [
        alike("-", lines[:, :4].reshape(-1, 2, 2), 4, colour)
        for lines, colour in (
            (result.problem.line_sources, SOURCE),
            (result.problem.line_sinks, SINK),
        )
    ]
    edges = Marks("-", graph.points[graph.edges], 7 * scale * relative_widths(result), EDGE)
    terminals = {
        "source": alike("^", problem.sources[:, :2], 13, SOURCE),
        "sink": alike("o", problem.sinks[:, :2], 10 * min(1.0, 10 * crowd) ** 0.3, SINK),
    }
    key = {label: marks for label, marks in terminals.items() if len(marks.places)}
    for k in (graph.masses.argmax(), graph.masses.argmin()) if len(graph.masses) else ():
        key[f"mass {graph.masses[k]:.3g}"] = edges._replace(sizes=edges.sizes[k:])

    title = f"{headline(result)}\n{problem.cost}"
    if result.quantisation:
        title += f"; {problem.pieces} pieces per line"
    shown = np.vstack([graph.points, result.problem.lines[:, :4].reshape(-1, 2)])
    shown = np.vstack([shown, corners_in_view(result.problem.ground, shown)])
    box = np.array(
        [shown.min(axis=0), shown.max(axis=0)] if len(shown) else [(0, 0), (1, 1)], float
    )
    box += 0.1 * np.ptp(box, axis=0).max() * np.array([[-1], [1]])

    names = []
    if problem.names and len(problem.names) <= _MAX_NAMES:
        for name, point in zip(problem.names, problem.points, strict=True):
            text = " ".join(name.split())
            text = text if len(text) <= 24 else text[:23] + "…"
            names.append((text, point, bool(point[1] >= box[:, 1].mean())))
    return Sketch(title, box, [*banks, edges, *terminals.values()], key, names)
