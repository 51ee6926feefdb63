"""One source and two sinks: the lifted surface, the adaptive grid, the network and φ.

A mass of 1 goes from (0.5, 1) to (0, 0) and (1, 0) at the price √m. The branches meet at a right
angle, and the network costs 3/2. The dual field φ crosses each branch at a right angle, and is as
large there as its constraints allow.
"""

import figures
import numpy as np

import liftedfem as lf


def draw_phi(axes, lifted, tau):
    """For each layer and for both together, ∫ φˣ ds as arrows, and its length over its limit."""
    masses = np.diff(lifted.levels)
    triangles, _ = figures.on_cells(lifted.image())
    parts = [mass * figures.on_cells(lifted.phi(k))[1][..., :2] for k, mass in enumerate(masses)]
    corners = np.column_stack([triangles.x, triangles.y]) @ [1, 1j]
    places = (np.linspace(0.04, 0.96, 13)[:, None] + 1j * np.linspace(0.04, 0.96, 13)).ravel()
    nearest = np.abs(places[:, None] - corners).argmin(axis=1)
    names = "lower layer", "upper layer", "both layers"
    for ax, name, part, mass in zip(
        axes, names, [*parts, sum(parts)], [*masses, masses.sum()], strict=True
    ):
        field = part.reshape(-1, 2) / tau(mass)
        look = {"shading": "gouraud", "cmap": "Wistia", "vmin": 0.5, "vmax": 1}
        colours = figures.paint(ax, triangles, np.hypot(*field.T), f"∫ φ ds, {name}", **look)
        ax.quiver(places.real, places.imag, *field[nearest].T, pivot="middle", scale=18)
    ax.figure.colorbar(colours, label="share of the limit τ", shrink=0.8, extend="min")


def main(resolution=64, folder="out"):
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    result = lf.solve(lf.examples.one_to_two(), domain=square, resolution=resolution, gap=1e-4)

    figure, ((surface, image, network), below) = figures.panels(2, 3, width=4.6)
    try:
        view = lf.plot.view_surface(result, off_screen=True, window_size=(900, 900))
        surface.imshow(view.screenshot())
    except lf.plot.NoRenderer as cause:
        surface.text(0.5, 0.5, f"No surface, since {cause}", ha="center", wrap=True)
    surface.set_axis_off()
    figures.shade(image, result.lifted.image(), "Image u and the base grid", grid=True)
    figures.network(network, result)
    draw_phi(below, result.lifted, result.problem.cost)
    figures.save(figure, folder, "one_to_two")
    return result


if __name__ == "__main__":
    main()
