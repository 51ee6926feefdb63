"""How edges are drawn: their widths, their colours by size, and what lay there before."""

from typing import Any, Literal, NamedTuple

import numpy as np

from liftedfem.model.arrays import Bools, Floats
from liftedfem.plot.style import ASTRAY, EDGE, KEPT, readable, relative_widths
from liftedfem.result import Result

_MOST_SIZES_IN_KEY = 20
_CASING = 4.8
"""By how many points the band beneath a marked edge is wider than the edge."""


class Marks(NamedTuple):
    """Triangles, discs or crosses at points (K, 2), or strokes along segments (K, 2, 2).

    Sizes are in points.
    """

    shape: Literal["^", "o", "x", "-"]
    places: Floats
    sizes: Floats
    colour: Any


def pipes(result: Result, widest: float, thinnest: float) -> tuple[list[Marks], dict[str, Marks]]:
    """The layers of strokes from the bottom up, and a mark for each label of the legend."""
    network = result.network
    segments = network.points[network.edges]
    widths = np.maximum(widest * relative_widths(result), thinnest)

    def some(chosen: Bools, colour: Any, wider: float = 0.0) -> Marks:
        return Marks("-", segments[chosen], widths[chosen] + wider, colour)

    new = network.bought > 0
    replaced = new & (False if network.existing is None else network.existing > 0)
    astray = np.zeros(len(new), bool) if network.streets is None else network.streets < 0
    marked = {
        "existing, kept": some(~new, KEPT),
        "existing, replaced": some(replaced, KEPT + "66", _CASING),
        "off the streets": some(astray, ASTRAY + "66", _CASING),
    }
    bought = [(f"mass {readable(network.masses[k], 3)}", k) for k in _extremes(network.bought)]
    layers = [some(new, EDGE)]
    key = {label: Marks("-", segments[k:], widths[k:], EDGE) for label, k in bought}
    if (groups := _by_size(result)) is not None:
        layers = [some(chosen, colour) for chosen, colour in groups.values()]
        shown = np.linspace(0, len(groups) - 1, min(len(groups), _MOST_SIZES_IN_KEY))
        entries = list(zip(groups, layers, strict=True))
        key = {label: _widest(marks) for label, marks in (entries[int(k)] for k in shown)}
    marked = {label: marks for label, marks in marked.items() if len(marks.places)}
    return [*marked.values(), *layers], key | {k: _widest(marks) for k, marks in marked.items()}


def _by_size(result: Result) -> dict[str, tuple[Bools, Any]] | None:
    """The edges and the colour of each size, or set of sizes, from the smallest up."""
    from matplotlib import colormaps

    if "size" not in (edges := result.edge_table()):
        return None
    labels, held = edges["size"], edges["capacity"]
    order = np.argsort(held, kind="stable")
    names = list(dict.fromkeys(labels[order[labels[order] != ""]]))
    colours = colormaps["plasma"](np.linspace(0.8, 0, len(names)))
    return {name: (labels == name, tuple(colours[k])) for k, name in enumerate(names)}


def _extremes(masses: Floats) -> list[int]:
    positive = np.flatnonzero(masses)
    return [positive[f(masses[positive])] for f in (np.argmax, np.argmin) if len(positive)]


def _widest(marks: Marks) -> Marks:
    return marks._replace(sizes=np.array([max(marks.sizes.max(), 1.5)]))
