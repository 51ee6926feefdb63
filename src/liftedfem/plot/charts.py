"""Plane pictures, with matplotlib. They need no screen and no renderer."""

import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from liftedfem.plot.style import EDGE, SINK, SOURCE, headline, relative_widths
from liftedfem.result import Result, served

_SIZE = (6.4, 6.0)
_MAX_NAMES = 40


def network(result: Result, ax: Axes | None = None) -> Axes:
    """Draw the network, with widths that grow like the root of the mass.

    Args:
        result: What to draw.
        ax: Where to. The default is a new pyplot figure. The legend and the title can be removed
            from the returned axes, which suits small panels.
    """
    ax = ax or _new_axes()
    problem, graph = served(result), result.network
    # Strokes shrink with small panels and with crowds of terminals.
    inches = min(ax.bbox.size) / ax.figure.dpi
    scale = min(1.0, inches / 4) ** 0.6 * max(
        0.3, min(1.0, 20 / max(len(problem.points), 1)) ** 0.3
    )
    widths = 7 * scale * relative_widths(graph.masses)
    segments = list(graph.points[graph.edges])
    ax.add_collection(LineCollection(segments, linewidths=widths, colors=EDGE, capstyle="round"))

    handles = []
    for label, terminals, lines, colour, marker in (
        ("source", problem.sources, result.problem.line_sources, SOURCE, "^"),
        ("sink", problem.sinks, result.problem.line_sinks, SINK, "o"),
    ):
        look: dict = {
            "marker": marker,
            "color": colour,
            "markeredgecolor": "white",
            "linestyle": "",
        }
        size = (12 if marker == "^" else 10) * scale
        handles += ax.plot(*terminals[:, :2].T, label=label, markersize=size, zorder=3, **look)
        for row in lines:
            ax.plot(row[0:4:2], row[1:4:2], color=colour, linewidth=4 * scale, zorder=1)
    if len(widths):
        for k in dict.fromkeys([graph.masses.argmax(), graph.masses.argmin()]):
            label = f"mass {graph.masses[k]:.3g}"
            handles.append(Line2D([], [], linewidth=widths[k], color=EDGE, label=label))
    if isinstance(domain := result.problem.domain, np.ndarray):
        ax.fill(*domain.T, facecolor="#F4F4F4", edgecolor="#BBBBBB", zorder=0)
    if problem.names and len(problem.names) <= _MAX_NAMES:
        _write_names(ax, problem.names, problem.points)

    title = f"{headline(result)}\n{problem.cost}"
    if result.quantisation:
        title += f"; lines quantised into {problem.pieces} pieces each"
    ax.set_title(title, fontsize=11, y=1)
    ax.set_aspect("equal", adjustable="datalim")
    if len(graph.points):
        room = 0.08 * np.ptp(graph.points, axis=0).max()
        ax.update_datalim([graph.points.min(axis=0) - room, graph.points.max(axis=0) + room])
    ax.margins(0.02)
    ax.ticklabel_format(useOffset=False, scilimits=(-4, 8))
    ax.locator_params(nbins=5)
    ax.legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=2,
        ncols=4,
        frameon=False,
        columnspacing=1.2,
    )
    return ax


def bounds(result: Result, ax: Axes | None = None) -> Axes:
    """Draw the upper and the lower bound against time. The optimum lies between them."""
    ax = ax or _new_axes()
    rows = result.history or [
        (sum(result.seconds.values()), result.lower_bound, result.upper_bound)
    ]
    seconds, lower, upper = np.array(rows).T
    ax.fill_between(seconds, lower, upper, step="post", color="#EEEEEE")
    ax.step(seconds, upper, "v-", where="post", color=SOURCE, label="upper bound: best network")
    ax.step(seconds, lower, "^--", where="post", color=SINK, label="lower bound: proven")
    ax.set(xlabel="seconds", ylabel="cost", xlim=(0, None))
    ax.set_title(headline(result), fontsize=11)
    ax.ticklabel_format(useOffset=False)
    ax.legend(loc="best")
    return ax


def write_png(path: Path, draw: Callable[[Result, Axes], Axes], result: Result) -> None:
    """Draw into a file. A fixed layout and no pyplot keep that quick."""
    figure = Figure(_SIZE, dpi=130)
    draw(result, figure.add_axes((0.14, 0.12, 0.82, 0.78)))
    with warnings.catch_warnings():
        # A name in a script that the font lacks shows as boxes, which says enough.
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(path, format="png", pil_kwargs={"compress_level": 1})


def _new_axes() -> Axes:
    from matplotlib import pyplot

    return pyplot.subplots(figsize=_SIZE, layout="constrained")[1]


def _write_names(ax: Axes, names: list[str], points: np.ndarray) -> None:
    """Each name goes above or below its terminal, whichever is away from the middle."""
    for name, (x, y) in zip(names, points, strict=True):
        up = y >= points[:, 1].mean()
        ax.annotate(
            name if len(name) <= 24 else name[:23] + "…",
            (x, y),
            xytext=(0, 8 if up else -8),
            textcoords="offset points",
            horizontalalignment="center",
            verticalalignment="bottom" if up else "top",
            fontsize=9,
            parse_math=False,
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.5},
        )
