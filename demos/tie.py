"""Two sources and two sinks, spaced so that two networks are optimal.

At the price √m, two straight lines cost 2, and a shared trunk costs √2·(1 + d) at spacing d. They
tie at d = √2 − 1. The lifted problem is convex, so every mixture of the two solves it, and v is
not binary at first. `lf.solve` then goes on from one of the two networks, and says so.
"""

import math

import figures

import liftedfem as lf
from liftedfem import lifting


def main(resolution=64, folder="out"):
    d = math.sqrt(2) - 1
    problem = lf.Problem([(0, 1, 1), (d, 1, 1)], [(0, 0, 1), (d, 0, 1)], lf.Branched(0.5))
    result = lf.solve(problem, resolution=resolution, gap=1e-3)
    mixed = lifting.adapt(lifting.start(problem), resolution)

    figure, (before, after, network) = figures.panels(1, 3, width=3.4, height=5)
    figures.shade(before, mixed.v(0), "v in the lower layer: mixed", vmin=0, vmax=1)
    figures.shade(after, result.lifted.v(0), "Sharpened", vmin=0, vmax=1)
    figures.network(network, result)
    figures.save(figure, folder, "tie")
    return result


if __name__ == "__main__":
    main()
