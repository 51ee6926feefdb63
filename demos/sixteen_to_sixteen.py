"""Sixteen sources and sixteen sinks: the lifted flux, and the network."""

import figures

import liftedfem as lf

COSTS = (lf.Branched(0.5), lf.Branched(0.8), lf.UrbanPlanning(5, 0.05))


def main(resolution=128, folder="out", costs=COSTS):
    results = [lf.solve(lf.examples.sixteen_to_sixteen(c), resolution=resolution) for c in costs]

    figure, axes = figures.panels(2, len(costs), height=4.6)
    for result, (above, below) in zip(results, axes.reshape(2, -1).T, strict=True):
        figures.branches(above, result.lifted, f"The lifted flux\n{result.problem.cost}")
        figures.network(below, result)
    figures.save(figure, folder, "sixteen_to_sixteen")
    return results


if __name__ == "__main__":
    main()
