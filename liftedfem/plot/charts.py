"""Plane pictures, with matplotlib. They need no screen and no renderer."""

import textwrap
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from liftedfem.network.quantities import decimals
from liftedfem.plot.ground import FENCE, Backdrop, backdrop
from liftedfem.plot.pipes import Marks
from liftedfem.plot.pixels import Pixels, pixels_near, shades
from liftedfem.plot.scale import add_scale
from liftedfem.plot.sketch import sketch
from liftedfem.plot.style import SINK, SOURCE, headline, proven_gap, readable
from liftedfem.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_FIGURE: dict[str, Any] = {"figsize": (6.4, 6.0), "layout": "constrained"}
_FRAME = (0.14, 0.14, 0.82, 0.76)
"""The axes of network.png: left, bottom, width and height, as shares of the picture."""
_MAP_SIZE, _MAP_FRAME = (11.0, 9.0), (0.085, 0.07, 0.74, 0.86)
"""The same for a map, or with sizes. The legend then stands at the side."""
_BAR_FRAME, _BAR_TICKS = (1.03, 0.0, 0.025, 0.35), 5
"""A raster's colour bar, in shares of the axes."""
_LABEL_WIDTH = 18
_CROWD = 3000
"""With more terminals, network.png has twice the resolution."""


def network(result: Result, ax: "Axes | None" = None) -> "Axes":
    """Draw the network, with widths that grow like the root of the mass.

    Args:
        result: What to draw.
        ax: Where to. The default is a new pyplot figure. The legend and the title can be removed
            from the returned axes, which suits small panels.
    """
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    ax = ax or new_axes()
    picture = sketch(result, min(ax.bbox.size) / ax.figure.dpi)
    patches = _paint(ax, backdrop(result.problem.ground))
    if (grid := result.problem.ground.grid) is not None:
        # Equal scales widen the view beyond the box, in the direction of the longer side.
        _paint_pixels(ax, pixels_near(grid, picture.box, float(np.ptp(picture.box, axis=0).max())))
    for marks in picture.layers:
        if marks.shape == "-":
            look: dict[str, Any] = {"linewidths": marks.sizes, "colors": marks.colour}
            strokes = LineCollection(list(marks.places), capstyle="round", **look)
            ax.add_collection(strokes, autolim=False)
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
    ax.autoscale_view()
    ax.locator_params(nbins=5)
    _write_numbers(ax.xaxis, ax.yaxis)
    if picture.is_map:
        add_scale(ax, float(np.ptp(picture.box, axis=0).max()), result.problem.crs)
        for label in ax.get_yticklabels():
            label.set(rotation=90, verticalalignment="center")
    key = [
        Line2D([], [], label=textwrap.fill(text, _LABEL_WIDTH), **_look(mark, 5))
        for text, mark in picture.key.items()
    ]
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    if not _is_wide(result):
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 2}
        place["ncols"] = 4 if ax.bbox.width / ax.figure.dpi > 4.5 else 2
    legend = ax.legend(handles=key + patches, frameon=False, columnspacing=1.2, **place)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return ax


def bounds(result: Result, ax: "Axes | None" = None) -> "Axes":
    """Draw the upper and the lower bound against time. The optimum lies between them."""
    ax = ax or new_axes()
    rows = result.history or [
        (sum(result.seconds.values()), result.lower_bound, result.upper_bound)
    ]
    seconds, lower, upper = np.array(rows).T
    ax.fill_between(seconds, lower, upper, step="post", color="#EEEEEE")
    ax.step(seconds, upper, "v-", where="post", color=SOURCE, label="upper bound: best network")
    ax.step(seconds, lower, "^--", where="post", color=SINK, label="lower bound: proven")
    ax.set(xlabel="seconds since the start", ylabel="cost")
    ax.set_title(headline(result), fontsize=11)
    _write_numbers(ax.xaxis, ax.yaxis)
    ax.legend(loc="best")
    return ax


def write_network(path: Path, result: Result) -> None:
    """Draw the network, or a design beside the best, into a PNG file, without pyplot."""
    from matplotlib.figure import Figure

    # Every run draws this picture, and fixed margins spare it the layout's trial drawing.
    wide, verdict = _is_wide(result), result.comparison
    (width, height), frame = (_MAP_SIZE, _MAP_FRAME) if wide else (_FIGURE["figsize"], _FRAME)
    panels = {"": result}
    if verdict is not None:
        panels = {"Design: ": result.with_network(verdict.design)}
        panels["Best network: "] = result.with_network(verdict.best)
    count = len(panels)
    figure = Figure(figsize=(count * width, height))
    for k, (name, shown) in enumerate(panels.items()):
        place = ((frame[0] + k) / count, frame[1], frame[2] / count, frame[3])
        ax = network(shown, figure.add_axes(place))
        title = name + ax.get_title()
        if verdict is not None and k == 0 and not verdict.covered:
            title = title.replace(proven_gap(shown), "not covered by the bound")
        ax.set_title(title, fontsize=11, y=1)
    dpi = 288 if len(result.problem.points) > _CROWD else 144
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A name in a script the font lacks.
        figure.savefig(path, format="png", dpi=dpi, pil_kwargs={"compress_level": 1})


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


def _paint_pixels(ax: "Axes", pixels: Pixels) -> None:
    """Draw a raster, without widening the view to it, and its colour bar below the legend."""
    from matplotlib.colors import LogNorm
    from matplotlib.image import AxesImage

    look: dict[str, Any] = {"cmap": shades(), "norm": LogNorm(*pixels.limits), "zorder": -1}
    (left, bottom), (right, top) = pixels.box.tolist()
    image = AxesImage(ax, origin="lower", extent=(left, right, bottom, top), **look)
    image.set_data(pixels.weights)
    ax.add_image(image).set_clip_path(ax.patch)
    bar = ax.figure.colorbar(image, ax.inset_axes(_BAR_FRAME), label="weight", format="{x:.3g}")
    bar.set_ticks(np.geomspace(*pixels.limits, _BAR_TICKS).tolist())
    bar.minorticks_off()


def new_axes() -> "Axes":
    """The axes of a new pyplot figure."""
    from matplotlib import pyplot

    return pyplot.subplots(**_FIGURE)[1]


def _is_wide(result: Result) -> bool:
    problem = result.problem
    is_map = problem.crs or len(problem.ground.street_lines) or problem.ground.grid
    return bool(is_map or not problem.cost.concave)


def _write_numbers(*axes: "Axis") -> None:
    for axis in axes:

        def text(value: float, _: float, axis: "Axis" = axis) -> str:
            """To the digit in which ticks differ, which hides their rounding errors."""
            places = decimals(float(np.ptp(axis.get_view_interval())), 4)
            return readable(round(value, places), 15)

        axis.set_major_formatter(text)


def _look(marks: Marks, smallest: float = 0.0) -> dict[str, Any]:
    """The properties of a line that looks like the first of the marks."""
    if marks.shape == "-":
        return {"color": marks.colour, "linewidth": marks.sizes[0]}
    size = max(marks.sizes[0], smallest)
    shape = {"color": marks.colour, "linestyle": "", "marker": marks.shape, "markersize": size}
    if marks.shape == "x":
        return shape | {"markeredgewidth": size / 5}
    # A wider rim would hide the edges in a crowd.
    return shape | {"markeredgecolor": "white", "markeredgewidth": size / 10}
