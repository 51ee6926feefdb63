"""A parameter study on the 4-to-4 problem, against the costs of its possible topologies."""

from functools import cache

import figures
import numpy as np
from scipy.optimize import minimize

import liftedfem as lf

MASS, SPACING = 1 / 8, 0.2

TOPOLOGIES = {
    (1, 1, 1, 1): ("four lines", ":"),
    (1, 2, 1): ("a tree between two lines", "-."),
    (2, 2): ("two trees", "--"),
    (3, 1): ("a tree beside a line", (0, (6, 2, 1, 2, 1, 2))),
    (4,): ("one tree", "-"),
}
"""By the sizes of the groups in which the sources merge: a name and a line type."""


def topology_costs(tau):
    """The least cost of each topology, among the networks whose lower half mirrors the upper one.

    Neighbouring sources merge in groups, and each group's trunk runs straight down.
    """

    @cache
    def half(count):
        return min(_half_tree(tau, shape, count) for shape in _shapes(0, count))

    return [2 * sum(map(half, groups)) for groups in TOPOLOGIES]


def _shapes(first, last):
    """The binary trees over consecutive sources, as nested pairs."""
    if last - first == 1:
        return [first]
    splits = range(first + 1, last)
    return [(a, b) for k in splits for a in _shapes(first, k) for b in _shapes(k, last)]


def _half_tree(tau, shape, count):
    """The least cost of a tree from the sources to the middle line, 1/2 below them."""
    prices = tau(MASS * np.arange(count + 1))

    def cost(free):
        places = iter(free.view(complex))

        def join(part):
            if isinstance(part, int):
                return SPACING * part, 1, 0.0
            here, branches = next(places), [join(branch) for branch in part]
            # The tiny term smooths the kink where an edge shrinks to nothing.
            total = sum(c + prices[n] * np.hypot(abs(z - here), 1e-9) for z, n, c in branches)
            return here, sum(n for _, n, _ in branches), total

        top, _, total = join(shape)
        return total + prices[count] * np.hypot(0.5 - np.imag(top), 1e-9)

    guess = np.tile([SPACING * (count - 1) / 2, 0.2], count - 1) - 0.01 * np.arange(2 * count - 2)
    return minimize(cost, guess, method="SLSQP", tol=1e-12).fun if count > 1 else cost(guess)


def run(cost_for, name, values, resolution, folder, stem):
    """Sweep the parameter, and draw its transitions too. Returns the sweep and the exact costs."""
    site = lf.examples.four_to_four()
    results = lf.sweep(site, map(cost_for, values), resolution=resolution, gap=1e-3)

    figure = figures.Figure(figsize=(max(7, 1.5 * len(values)), 8), layout="constrained")
    grid = figure.add_gridspec(3, len(values), height_ratios=(2, 1, 1))
    ax = figure.add_subplot(grid[0, :])
    dense = np.linspace(min(values), max(values), 8 * len(values))
    costs = np.array([topology_costs(cost_for(value)) for value in dense])
    for k, (label, line) in enumerate(TOPOLOGIES.values()):
        if len(optimal := np.flatnonzero(costs.argmin(axis=1) == k)):
            shown = slice(optimal[0], optimal[-1] + 2)
            ax.plot(dense[shown], costs.min(axis=1)[shown], color="k", linestyle=line, label=label)
    energies, bounds = zip(*((r.lifted.energy, r.lower_bound) for r in results), strict=True)
    ax.plot(values, energies, "o", ms=10, mfc="none", color="#D55E00", label="lifted energy")
    ax.plot(values, bounds, "+", ms=8, color="#0072B2", label="proven lower bound")
    for transition in results.transitions:
        if transition.abrupt:
            ax.axvline(transition.value, color="#BBBBBB", linewidth=0.8, zorder=0)
    ax.set(xlabel=name, ylabel="optimal cost")
    ax.legend(handlelength=3.5)
    for k, (value, result) in enumerate(zip(values, results, strict=True)):
        figures.branches(figure.add_subplot(grid[1, k]), result.lifted, f"{name} = {value:g}")
        figures.network(figure.add_subplot(grid[2, k]), result, "")
    figures.save(figure, folder, stem)
    return results, [min(topology_costs(cost_for(value))) for value in values]
