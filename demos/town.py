"""Heat pipes along the streets of a town, under a concave cost and as they are bought, in sizes.

The streets are a mesh of intervals. The bound holds for every network along them, and under the
concave cost it is nearly exact.
"""

import figures

import liftedfem as lf

PIPES = lf.Catalogue([35, 350, 3100], [700, 900, 1350], ["DN25", "DN65", "DN150"])


def main(gap=0.03, folder="out", houses=120):
    problem = lf.examples.town(houses=houses)
    results = lf.solve(problem), lf.solve(problem.with_cost(PIPES), gap=gap)

    figure, axes = figures.panels(1, 2, width=7, height=5.4)
    for result, ax in zip(results, axes, strict=True):
        result.plot(ax)
    figures.save(figure, folder, "town")
    return results


if __name__ == "__main__":
    main()
