"""Drawing that the demos share. Under mpirun, all ranks draw and rank 0 saves."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

COMM = MPI.COMM_WORLD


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


def shade(ax, function, title, grid=False, **look):
    """Colour each cell by a function's mean there, or by its length if it is a vector."""
    triangles, values = on_cells(function)
    means = values.mean(axis=1)
    colours = means[:, 0] if means.shape[1] == 1 else np.linalg.norm(means, axis=1)
    edges = {"edgecolors": "#999999", "linewidth": 0.2} if grid else {"edgecolors": "face"}
    if means.shape[1] > 1 and "vmax" not in look:
        # The few tiny cells at the terminals would use up the whole scale.
        look["norm"] = PowerNorm(0.5, 0, np.quantile(colours, 0.95))
    ax.figure.colorbar(
        ax.tripcolor(
            triangles, colours, **{"cmap": "cividis", "antialiased": True, **edges, **look}
        )
    )
    ax.set(title=title, aspect="equal")


def network(ax, result, title):
    """A small picture of a network, without key and axes."""
    result.plot(ax)
    ax.get_legend().remove()
    ax.set_title(title, fontsize=11)
    ax.set_axis_off()


def save(figure, folder, name):
    """Write ``folder/name.png``."""
    if COMM.rank == 0:
        Path(folder).mkdir(parents=True, exist_ok=True)
        figure.savefig(Path(folder) / f"{name}.png", dpi=110)
        print(f"drew {Path(folder) / name}.png")
