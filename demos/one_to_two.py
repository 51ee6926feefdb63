"""One source and two sinks: the lifted surface, the adaptive grid and the network.

A mass of 1 goes from (0.5, 1) to (0, 0) and (1, 0) at the price √m. The branches meet at a right
angle, and the network costs 3/2.
"""

import figures

import liftedfem as lf


def main(resolution=64, folder="out"):
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    result = lf.solve(lf.examples.one_to_two(), domain=square, resolution=resolution, gap=1e-4)

    figure, (surface, image, network) = figures.panels(1, 3, width=4.8)
    try:
        view = lf.plot.view_surface(result, off_screen=True, window_size=(600, 600))
        surface.imshow(view.screenshot())
    except lf.plot.NoRenderer as cause:
        surface.text(0.5, 0.5, f"No surface, since {cause}", ha="center", wrap=True)
    surface.set_axis_off()
    figures.shade(image, result.lifted.image(), "Image u and the base grid", grid=True)
    result.plot(network)
    figures.save(figure, folder, "one_to_two")
    return result


if __name__ == "__main__":
    main()
