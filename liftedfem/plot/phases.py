"""The phase diagram of a sweep."""

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from liftedfem.network.graph import Network
from liftedfem.plot.charts import new_axes
from liftedfem.plot.style import EDGE, SINK, SOURCE
from liftedfem.sweeps.outcome import Sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEADROOM = 0.3
"""The share of the axes' height that the phases' networks take, above the curves."""
_NARROWEST = 0.04
"""A phase shows its network if it takes this share of the axes' width."""
_MOST_LABELS = 8


def phases(sweep: Sweep, ax: "Axes | None" = None) -> "Axes":
    """Draw both bounds against the parameter, with a band and a network for each topology.

    A solid line marks a transition where two costs cross, and a dotted one a gradual transition.
    """
    ax = ax or new_axes()
    order = np.argsort(sweep.values, kind="stable")
    values = sweep.values[order]
    lower, upper = np.array([(sweep[k].lower_bound, sweep[k].upper_bound) for k in order]).T
    ax.fill_between(values, lower, upper, color=SINK, alpha=0.25, linewidth=0)
    ax.plot(values, upper, "v-", ms=5, color=SOURCE, label="upper bound: best network")
    ax.plot(values, lower, "^--", ms=5, color=SINK, label="lower bound: proven")
    ax.set(xlabel={"alpha": "α", None: "index of the cost"}.get(sweep.parameter, sweep.parameter))
    ax.set(ylabel="cost")
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom, bottom + (top - bottom) / (1 - _HEADROOM))
    left, right = ax.set_xlim(ax.get_xlim())

    changes = [transition.value for transition in sweep.transitions]
    for k, (low, high) in enumerate(pairwise([left, *changes, right])):
        ax.axvspan(low, high, color="#EEEEEE" if k % 2 else "white", linewidth=0, zorder=0)
        start, width = (low - left) / (right - left), (high - low) / (right - left)
        if width >= _NARROWEST:
            inside = order[(values >= low) & (values <= high)]
            shown = sweep[inside[len(inside) // 2]].network if len(inside) else None
            place = (start + 0.05 * width, 1.02 - _HEADROOM, 0.9 * width, _HEADROOM - 0.04)
            _thumbnail(ax.inset_axes(place), shown or sweep.transitions[k].before)
    if len(changes) <= _MOST_LABELS:
        for change in sweep.transitions:
            ax.axvline(change.value, color=EDGE, linewidth=0.7, ls="-" if change.abrupt else ":")
    if 0 < len(changes) <= _MOST_LABELS:
        labels = [f"{value:.4g}" for value in changes]
        ax.secondary_xaxis("top").set_xticks(changes, labels, rotation=90, fontsize=9)
    ax.legend(loc="best", bbox_to_anchor=(0, 0, 1, 1 - _HEADROOM))
    return ax


def _thumbnail(ax: "Axes", network: Network) -> None:
    from matplotlib.collections import LineCollection

    widths = 0.4 + 1.6 * np.sqrt(network.masses / network.masses.max(initial=0))
    strokes = list(network.points[network.edges])
    ax.add_collection(LineCollection(strokes, linewidths=widths, colors=EDGE, capstyle="round"))
    ax.autoscale_view()
    ax.set_aspect("equal")
    ax.set_axis_off()
