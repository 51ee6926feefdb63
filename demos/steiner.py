"""The shortest network through seven points, one of them inside the hull.

Any one point may send a unit of mass to each of the others, at the price τ(m) = 1. Edges then meet
at 120 degrees wherever they branch.
"""

import figures

import liftedfem as lf


def main(resolution=128, folder="out"):
    result = lf.solve(lf.examples.steiner(), resolution=resolution, gap=1e-3)

    figure, (flux, network) = figures.panels(1, 2, width=5.4, height=5)
    figures.branches(flux, result.lifted, "The lifted flux")
    figures.network(network, result)
    figures.save(figure, folder, "steiner")
    return result


if __name__ == "__main__":
    main()
