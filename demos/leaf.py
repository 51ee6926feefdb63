"""The veins of a leaf: water enters at the stalk, and evaporates all over the blade.

The evaporation is a UFL expression on a dolfinx mesh. `lf.quantise` turns it into sinks of equal
mass, and the bound is proven for those sinks.
"""

from mpi4py import MPI

import dolfinx
import figures
import numpy as np
import ufl
from matplotlib.collections import LineCollection

import liftedfem as lf


def blade(cells=40):
    """A mesh of the blade, from its base at the origin to its tip at (1, 0)."""
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [(0, -1), (1, 1)], (cells, cells // 2))
    x = mesh.geometry.x
    x[:, 1] *= 0.002 + 0.3 * np.sin(np.pi * x[:, 0].clip(0, 1) ** 0.75)
    return mesh


def main(gap=0.03, folder="out", count=1000, alpha=0.8):
    mesh = blade()
    x = ufl.SpatialCoordinate(mesh)
    evaporation = 1 + x[0] + 8 * x[1] ** 2  # The tip and the margins lose most.
    sinks = lf.quantise(evaporation, count)
    result = lf.solve(lf.Problem((-0.15, 0), sinks, lf.Branched(alpha)), gap=gap, time_limit=120)

    figure, (left, right) = figures.panels(1, 2, width=6.5, height=3.8)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    density = dolfinx.fem.Function(space)
    density.interpolate(dolfinx.fem.Expression(evaporation, space.element.interpolation_points))
    figures.shade(left, density, f"The evaporation, and its {count:,} points", cmap="YlGn")
    left.plot(*sinks[:, :2].T, "k.", markersize=2)
    network = result.network
    widths = 0.3 + 4 * np.sqrt(network.masses / network.masses.max())
    veins = network.points[network.edges]
    right.add_collection(LineCollection(veins, lw=widths, color="#1B5E20", capstyle="round"))
    right.autoscale_view()
    proven = np.ceil(1000 * result.gap) / 10
    right.set(title=f"α = {alpha:g}, within {proven:g} % of the optimum", aspect="equal")
    figures.save(figure, folder, "leaf")
    return result


if __name__ == "__main__":
    print(main())
