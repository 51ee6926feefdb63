"""Results that are known in closed form, for testing what comes after the solver."""

import numpy as np

import liftedfem as lf

SOURCES = [(0.5, 1.0, 1.0)]
SINKS = [(0.0, 0.0, 0.5), (1.0, 0.0, 0.5)]


def junction(cost=None, names=None, status="stalled"):
    """The optimal network for the square root: a right angle at the centre, of cost 3/2."""
    problem = lf.Problem(SOURCES, SINKS, cost or lf.Branched(0.5), names=names)
    points = np.vstack([problem.points, (0.5, 0.5)])
    network = lf.Network(points, np.array([(0, 3), (3, 1), (3, 2)]), np.array([1.0, 0.5, 0.5]))
    bound = float(problem.cost(1.0) * np.hypot(0.5, 1))
    total = float(problem.cost(network.masses) @ network.lengths)
    return lf.Result(
        problem=problem,
        network=network,
        cost=total,
        lower_bound=bound,
        bound_method="transport",
        status=status,
        seconds={"network": 0.25},
        history=[(0.1, 0.0, 1.6), (0.25, bound, total)],
    )
