"""The paper's uniform grid beside its adaptive one, for four sources and four sinks.

Both reach the same cell size along the network, and nearly the same energy. The adaptive run starts
from the uniform grid 4/2, whose four layers cannot yet represent the masses.
"""

import figures

import liftedfem as lf
from liftedfem import lifting


def main(level=6, folder="out"):
    problem = lf.examples.four_to_four().with_domain([(0, 0), (1, 0), (1, 1), (0, 1)])
    first = lifting.uniform(problem, 4, 2, margin=0.25, local=True)
    solutions = {
        f"Uniform {level}/{level - 2}": lifting.solve(
            lifting.uniform(problem, level, level - 2, margin=0.25)
        ),
        "Adaptive, from 4/2": lifting.adapt(first, 2**level),
    }

    figure, axes = figures.panels(1, 2, width=5.4, height=4.8)
    for ax, (name, solution) in zip(axes, solutions.items(), strict=True):
        title = f"{name}\n{solution.grid_size()[0]:,} prisms, energy {solution.energy:.5f}"
        figures.shade(ax, solution.image(), title, label="u", grid=True)
    figures.save(figure, folder, "grids")
    return list(solutions.values())


if __name__ == "__main__":
    main()
