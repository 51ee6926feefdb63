"""A line source opposite a line sink, where a strictly concave cost forms no network.

The cost is τ(m) = √(4 − m²)·arsinh(m / √(4 − m²)), which meets the paper's condition with β = 2.
The optimal flux is (0, 1) on the whole unit square, and it costs τ'(0) = 1.
"""

import figures

import liftedfem as lf


def main(resolution=64, folder="out"):
    result = lf.solve(lf.examples.diffuse(), resolution=resolution)

    figure, (image, flux, network) = figures.panels(1, 3, width=4.8, height=4.8)
    figures.shade(image, result.lifted.image(), "Image u")
    figures.shade(
        flux, result.lifted.flux(), "Size of the flux, averaged at the nodes", vmin=0, vmax=2
    )
    figures.network(network, result)
    figures.save(figure, folder, "diffuse")
    return result


if __name__ == "__main__":
    main()
