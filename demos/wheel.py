"""A central source and 32 sinks on a circle.

Round the source the image u has no single value: it changes by the whole mass with each turn. In
periodic colours the cut that picks one sheet disappears, and only the network's jumps remain.
"""

import figures
import numpy as np

import liftedfem as lf

COSTS = (lf.Branched(0.5), lf.Branched(0.8), lf.UrbanPlanning(5, 0.05))


def main(resolution=128, folder="out", costs=COSTS, spokes=32):
    results = [lf.solve(lf.examples.wheel(cost, spokes), resolution=resolution) for cost in costs]

    figure, axes = figures.panels(3, len(costs), height=4.2)
    for result, (above, middle, below) in zip(results, axes.reshape(3, -1).T, strict=True):
        triangles, u = figures.on_cells(result.lifted.image())
        # The mean of angles is also right in a cell whose corners lie on different sheets.
        turns = np.angle(np.exp(2j * np.pi * u[..., 0]).sum(axis=1)) / (2 * np.pi) % 1
        title = f"{result.problem.cost}\nImage u modulo the total mass"
        figures.paint(above, triangles, turns, title, cmap="twilight", vmin=0, vmax=1)
        above.set_axis_off()
        figures.branches(middle, result.lifted, "The lifted flux")
        figures.network(below, result)
    figures.save(figure, folder, "wheel")
    return results


if __name__ == "__main__":
    main()
