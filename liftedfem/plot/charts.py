"""Plane pictures, with matplotlib. They need no screen and no renderer."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from liftedfem.plot.ground import FENCE, Backdrop, backdrop
from liftedfem.plot.sketch import Marks, sketch
from liftedfem.plot.style import SINK, SOURCE, headline
from liftedfem.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FIGURE: dict[str, Any] = {"figsize": (6.4, 6.0), "layout": "constrained"}
_FRAME = (0.14, 0.14, 0.82, 0.76)
"""The axes of network.png: left, bottom, width and height, as shares of the picture."""


def network(result: Result, ax: "Axes | None" = None) -> "Axes":
    """Draw the network, with widths that grow like the root of the mass.

    Args:
        result: What to draw.
        ax: Where to. The default is a new pyplot figure. The legend and the title can be removed
            from the returned axes, which suits small panels.
    """
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    ax = ax or _new_axes()
    picture = sketch(result, min(ax.bbox.size) / ax.figure.dpi)
    patches = _paint(ax, backdrop(result.problem.ground))
    for marks in picture.layers:
        if marks.shape == "-":
            look: dict[str, Any] = {"linewidths": marks.sizes, "colors": marks.colour}
            ax.add_collection(LineCollection(list(marks.places), capstyle="round", **look))
        elif len(marks.places):
            ax.plot(*marks.places.T, zorder=3, **_look(marks))
    for name, point, above in picture.names:
        ax.annotate(
            name,
            tuple(point),
            xytext=(0, 8 if above else -8),
            textcoords="offset points",
            horizontalalignment="center",
            verticalalignment="bottom" if above else "top",
            fontsize=9,
            parse_math=False,
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.5},
        )

    ax.set_title(picture.title, fontsize=11, y=1)
    ax.set_aspect("equal", adjustable="datalim")
    ax.update_datalim(picture.box)
    ax.margins(0)
    ax.ticklabel_format(useOffset=False, scilimits=(-4, 8))
    ax.locator_params(nbins=5)
    strokes = [Line2D([], [], label=text, **_look(mark)) for text, mark in picture.key.items()]
    ax.legend(
        handles=strokes + patches,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=2,
        ncols=4 if ax.bbox.width / ax.figure.dpi > 4.5 else 2,
        frameon=False,
        columnspacing=1.2,
    )
    return ax


def bounds(result: Result, ax: "Axes | None" = None) -> "Axes":
    """Draw the upper and the lower bound against time. The optimum lies between them."""
    ax = ax or _new_axes()
    rows = result.history or [
        (sum(result.seconds.values()), result.lower_bound, result.upper_bound)
    ]
    seconds, lower, upper = np.array(rows).T
    ax.fill_between(seconds, lower, upper, step="post", color="#EEEEEE")
    ax.step(seconds, upper, "v-", where="post", color=SOURCE, label="upper bound: best network")
    ax.step(seconds, lower, "^--", where="post", color=SINK, label="lower bound: proven")
    ax.set(xlabel="seconds since the start", ylabel="cost")
    ax.set_title(headline(result), fontsize=11)
    ax.ticklabel_format(useOffset=False)
    ax.legend(loc="best")
    return ax


def write_network(path: Path, result: Result) -> None:
    """Draw the network into a PNG file, without pyplot and its windows."""
    from matplotlib.figure import Figure

    # Every run draws this picture, and fixed margins spare it the layout's trial drawing.
    figure = Figure(figsize=_FIGURE["figsize"])
    network(result, figure.add_axes(_FRAME))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A name in a script the font lacks.
        figure.savefig(path, format="png", dpi=144, pil_kwargs={"compress_level": 1})


def write_bounds(path: Path, result: Result) -> None:
    """Draw the bounds into a PNG file, without pyplot and its windows."""
    from matplotlib.figure import Figure

    figure = Figure(**_FIGURE)
    bounds(result, figure.subplots())
    figure.savefig(path, format="png", dpi=144)


def _paint(ax: "Axes", ground: Backdrop) -> list[Any]:
    """Draw the ground, without widening the view to it. Returns its entries for the legend."""
    from matplotlib.collections import LineCollection, PolyCollection
    from matplotlib.patches import Patch

    if len(ground.borders):
        # Edges in the triangles' own colours close the seams between them.
        look: dict[str, Any] = {"color": ground.colours, "linewidths": 0.3, "zorder": 0}
        ax.add_collection(PolyCollection(list(ground.triangles), **look), autolim=False)
        fences = LineCollection(list(ground.borders), colors=FENCE, linewidths=0.8, zorder=0.5)
        ax.add_collection(fences, autolim=False)
    return [Patch(fc=colour, ec=FENCE, label=text) for text, colour in ground.key.items()]


def _new_axes() -> "Axes":
    from matplotlib import pyplot

    return pyplot.subplots(**_FIGURE)[1]


def _look(marks: Marks) -> dict[str, Any]:
    """The properties of a line that looks like the first of the marks."""
    if marks.shape == "-":
        return {"color": marks.colour, "linewidth": marks.sizes[0]}
    shape = {"marker": marks.shape, "markersize": marks.sizes[0], "markeredgecolor": "white"}
    shape["markeredgewidth"] = marks.sizes[0] / 10  # A wider rim would hide the edges in a crowd.
    return {"color": marks.colour, "linestyle": "", **shape}
