"""Where to build the plant: scipy.optimize moves it down the gradient of the network's cost.

Land costs more near the town's centre, so the plant trades its rent against its pipes. Each solve
starts from the last network. The cost is not convex in the plant's place, so the optimum is local.
"""

import figures
import numpy as np
from scipy.optimize import minimize

import liftedfem as lf

CENTRE, RENT, RADIUS = np.array([6.0, 4.0]), 16.0, 2.5


def rent(place):
    """The price of the land at a place, and its gradient."""
    offset = (place - CENTRE) / RADIUS
    price = RENT * np.exp(-offset @ offset)
    return price, -2 * price * offset / RADIUS


def solved(place, houses, start=None):
    """The network from a plant there. A wide gap and a coarse grid do for a step on the way."""
    return lf.solve(lf.Problem(place, houses, lf.Branched(0.6)), start=start, gap=0.2, resolution=4)


def main(folder="out", houses=30):
    sinks, results = lf.examples.scattered(sinks=houses).sinks, []

    def objective(place):
        results.append(result := solved(place, sinks, results[-1].network if results else None))
        price, slope = rent(place)
        return result.cost + price, result.gradient()[0, :2] + slope

    path = [np.array([0.0, 0.0])]
    best = minimize(objective, path[0], jac=True, method="L-BFGS-B", callback=path.append, tol=1e-5)
    final = lf.solve(lf.Problem(best.x, sinks, lf.Branched(0.6)), start=results[-1].network)

    figure, (left, right) = figures.panels(1, 2, width=6, height=4.8)
    figures.network(left, results[0], f"At first: {results[0].cost + rent(path[0])[0]:.2f}")
    figures.network(right, final, f"After {best.nfev} solves: {final.cost + rent(best.x)[0]:.2f}")
    right.plot(*np.transpose(path), ".:", color="#D55E00")
    figures.save(figure, folder, "plant")
    return results[0], final


if __name__ == "__main__":
    main()
