"""A heating network for 120 houses, proven by the commodity bound.

No list of splits could be made for so many terminals inside their hull. Each house has a potential
instead, which it shares with its neighbours far from home. On the right is the relaxed flux that
the bound finds.
"""

import figures
import numpy as np

import liftedfem as lf


def main(gap=0.01, folder="out", sinks=120):
    result = lf.solve(lf.examples.scattered(sinks=sinks), gap=gap)

    figure, (left, right) = figures.panels(1, 2, width=6, height=4.8)
    figures.network(left, result)
    certificate = result.certificate
    density = np.hypot(*certificate.flux.T).clip(1)
    triangles = figures.Triangulation(*certificate.points.T, certificate.cells)
    figures.paint(right, triangles, density, "The relaxed flux", cmap="GnBu", norm="log")
    right.set(xlim=left.get_xlim(), ylim=left.get_ylim())
    right.set_axis_off()
    figures.save(figure, folder, "scattered")
    return result


if __name__ == "__main__":
    main()
