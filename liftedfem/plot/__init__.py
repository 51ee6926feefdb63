"""Pictures of a result.

`network` and `bounds` draw with matplotlib and return its axes. The functions `view_…` need
pyvista and a renderer, and return a plotter to ``show()`` or take a ``screenshot()`` of.
"""

from liftedfem.plot.charts import bounds, network
from liftedfem.plot.renderer import NoRenderer
from liftedfem.plot.views import (
    view_flux,
    view_image,
    view_network,
    view_potential,
    view_surface,
    view_tightness,
)

__all__ = [
    "NoRenderer",
    "bounds",
    "network",
    "view_flux",
    "view_image",
    "view_network",
    "view_potential",
    "view_surface",
    "view_tightness",
]
