"""The usual mixed-integer model of a network along streets, in HiGHS.

Each direction of each street has a flow, and a binary variable for each kind of pipe. It gets the
graph without its dead ends and chains, as liftedfem does.
"""

import numpy as np
from scipy import optimize, sparse

from liftedfem.model.units import UnitProblem
from liftedfem.network.streets.layout import Layout


def solve(problem, pipes, slope, gap, seconds):
    """The cost of HiGHS's network and its bound, for one source and sinks that must be served.

    Args:
        problem: The problem, whose cost must be that of the next two arguments.
        pipes: Rows (capacity, price per length).
        slope: The further price per length and mass.
        gap, seconds: When HiGHS stops.
    """
    unit = UnitProblem(problem)
    layout = Layout(unit)
    graph, (capacities, prices) = layout.reduction, np.transpose(pipes)
    arcs, lengths = np.vstack([graph.edges, graph.edges[:, ::-1]]), np.tile(graph.lengths, 2)
    count, each = len(arcs), sparse.eye_array(len(arcs))
    incidence = sparse.coo_array(
        (np.tile([-1, 1], count), (arcs.ravel(), np.arange(count).repeat(2)))
    )
    demands = graph.demands.copy()
    demands[graph.hosts[problem.ground.nodes[0]]] -= demands.sum()
    held = sparse.kron(each, [np.minimum(capacities, problem.total_mass)])
    one_pipe = sparse.kron([[1, 1]], sparse.kron(sparse.eye_array(count // 2), [prices * 0 + 1]))
    rows = sparse.block_array([[incidence, None], [each, -held], [None, one_pipe]])
    upper = np.concatenate([demands, np.zeros(count), np.ones(count // 2)])
    lower = np.append(demands, np.full(count + count // 2, -np.inf))
    binary = np.arange(rows.shape[1]) >= count
    objective = np.append(slope * lengths, np.outer(lengths, prices))
    forced = layout.forced_price * unit.cost_scale
    # The dead ends enter as a variable that is fixed at 1, so that the gap is of the whole cost.
    found = optimize.milp(
        np.append(objective, forced),
        integrality=np.append(binary, False),
        bounds=optimize.Bounds(np.append(0 * binary, 1), np.append(np.where(binary, 1, np.inf), 1)),
        constraints=optimize.LinearConstraint(
            sparse.hstack([rows, sparse.coo_array((rows.shape[0], 1))]), lower, upper
        ),
        options={"time_limit": seconds, "mip_rel_gap": gap},
    )
    return found.fun or np.inf, found.mip_dual_bound or 0.0
