"""Drawing that the demos share. Under mpirun, all ranks draw and rank 0 saves."""

from pathlib import Path

from mpi4py import MPI

import matplotlib
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

COMM = MPI.COMM_WORLD
MARKER_SIZE, EDGE_WIDTH = 3.5, 0.6
"""In points, and as a share of the usual width."""


def panels(rows, columns, width=4.2, height=4.4):
    """A figure and its axes."""
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def on_cells(function):
    """All ranks' triangles, each with its own corners, and a function's values per cell."""
    space = function.function_space
    geometry = space.mesh.geometry
    corners = np.vstack(COMM.allgather(geometry.x[geometry.dofmaps[0], :2].reshape(-1, 2)))
    values = function.x.array.reshape(-1, space.value_size)[space.dofmap.list]
    triangles = Triangulation(*corners.T, np.arange(len(corners)).reshape(-1, 3))
    return triangles, np.concatenate(COMM.allgather(values))


def shade(ax, function, title, label=None, grid=False, **look):
    """Colour the domain by a P1 function, or by the length of a DG0 vector's means at the nodes."""
    triangles, values = on_cells(function)
    colours = values.ravel()
    if values.shape[2] == 2:
        nodes = np.unique(triangles.x + 1j * triangles.y, return_inverse=True)[1]
        areas = _sizes(triangles).repeat(3) ** 2
        sums = [np.bincount(nodes, areas * part.repeat(3)) for part in values[:, 0].T]
        colours = (np.hypot(*sums) / np.bincount(nodes, areas))[nodes]
    if grid:
        ax.triplot(triangles, color="k", linewidth=0.15, zorder=3)
        look = {"cmap": "summer", **look}
    shades = paint(ax, triangles, colours, title, shading="gouraud", **look)
    ax.figure.colorbar(shades, label=label, shrink=0.8)


def _sizes(triangles):
    """√(2·area) of each triangle."""
    corners = np.column_stack([triangles.x, triangles.y]).reshape(-1, 3, 2)
    return np.sqrt(np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])))


def paint(ax, triangles, colours, title, **look):
    """Fill the cells. They are stored as pixels and not smoothed, or seams would show."""
    ax.set(title=title, aspect="equal")
    ax.margins(0)
    look = {"cmap": "cividis", "antialiased": False, "rasterized": True, **look}
    return ax.tripcolor(triangles, colours, **look)


def branches(ax, lifted, title=None):
    """The support of the image's gradient, as the paper shows it: the mass that crosses a cell."""
    triangles, flux = on_cells(lifted.flux())
    masses = np.linalg.norm(flux[:, 0], axis=1) * _sizes(triangles)
    # A trunk saturates the scale, so that the twigs show.
    scale = PowerNorm(0.7, 0, np.quantile(masses, 0.97))
    paint(ax, triangles, masses, title, cmap="Greys", norm=scale)
    ends, carried = (np.concatenate(COMM.allgather(part)) for part in lifted.boundary_flux())
    darkness = np.asarray(scale(np.abs(carried))).clip(0, 1)
    ax.add_collection(LineCollection(ends, colors="k", alpha=darkness, linewidths=1.2))
    ax.margins(0.04)
    ax.set_axis_off()


def network(ax, result, title=None):
    """A picture of a network without key and axes, whose markers leave the twigs in view."""
    result.plot(ax)
    ax.get_legend().remove()
    for markers in ax.lines:
        markers.set(markersize=MARKER_SIZE, markeredgewidth=0)
    for edges in ax.collections:
        if isinstance(edges, LineCollection):
            edges.set_linewidth(np.multiply(edges.get_linewidth(), EDGE_WIDTH))
    ax.set_aspect("equal", adjustable="box")
    ax.set_title(ax.get_title() if title is None else title, fontsize=11)
    ax.set_axis_off()


def save(figure, folder, name):
    """Write ``folder/name.png``, and ``folder/name.pdf`` for print."""
    if COMM.rank == 0:
        Path(folder).mkdir(parents=True, exist_ok=True)
        for kind, dpi in (("png", 110), ("pdf", 300)):
            with matplotlib.rc_context({"pdf.fonttype": 42}):  # Journals refuse bitmap fonts.
                figure.savefig(Path(folder) / f"{name}.{kind}", dpi=dpi)
        print(f"drew {Path(folder) / name}.png and .pdf")
