"""The scale bar of a map, and the unit of its axes."""

import math
from typing import TYPE_CHECKING

from liftedfem.model.errors import geo_module
from liftedfem.plot.style import readable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SYMBOLS = {"metre": "m", "kilometre": "km", "foot": "ft", "US survey foot": "US ft"}


def add_scale(ax: "Axes", width: float, crs: str | None) -> None:
    """Label the axes, and add a bar of a round length, up to a quarter of the given width."""
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    unit = _unit(crs)
    decade = 10.0 ** math.floor(math.log10(width / 4))
    length = max(k * decade for k in (1, 2, 5) if k == 1 or k * decade <= width / 4)
    text = f"{readable(length)} {unit or 'units'}"
    bar = AnchoredSizeBar(ax.transData, length, text, "lower right", 0.4, 0.5, 3, label_top=True)
    bar.size_bar.get_children()[0].set_linewidth(3)
    bar.patch.set(edgecolor="none", alpha=0.8)
    ax.add_artist(bar)
    system = f", {crs}" if crs and len(crs) < 20 else ""
    for axis, name in ((ax.xaxis, "x"), (ax.yaxis, "y")):
        axis.set_label_text(f"{name} ({unit}{system})" if unit else f"{name} (units of the input)")


def _unit(crs: str | None) -> str | None:
    if crs is None:
        return None
    try:
        name = geo_module("pyproj", "a unit").CRS.from_user_input(crs).axis_info[0].unit_name
    except (ValueError, RuntimeError):  # Without pyproj, or if it does not know the system.
        return None
    return str(_SYMBOLS.get(name, name))
