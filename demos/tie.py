"""Two sources and two sinks, spaced so that two networks are optimal.

At the price √m, two straight lines cost 2, and a shared trunk costs √2·(1 + d) at spacing d. They
tie at d = √2 − 1. The lifted problem is convex, so every mixture of the two solves it, and v is
not binary. The result says so, and holds one of the two networks.
"""

import math

import figures

import liftedfem as lf


def main(resolution=64, folder="out"):
    d = math.sqrt(2) - 1
    problem = lf.Problem([(0, 1, 1), (d, 1, 1)], [(0, 0, 1), (d, 0, 1)], lf.Branched(0.5))
    result = lf.solve(problem, resolution=resolution, gap=1e-3)

    figure, (*layers, network) = figures.panels(1, 3, width=3.8, height=5.4)
    for layer, ax in enumerate(layers):
        figures.shade(ax, result.lifted.v(layer), f"v in layer {layer}", vmin=0, vmax=1)
    result.plot(network)
    figure.suptitle(" ".join(result.notes), wrap=True)
    figures.save(figure, folder, "tie")
    return result


if __name__ == "__main__":
    main()
