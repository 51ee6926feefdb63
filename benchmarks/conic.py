"""The discrete lifted problem as a second-order cone programme, for Clarabel."""

import clarabel
import numpy as np
from scipy import sparse

from liftedfem.lifting.operator import assemble


def run_cones(columns, prices):
    """(A, b) with b − Aq in a product of cones of size 3 if and only if q is feasible."""
    sums, limits = [], []
    for count in np.unique(columns.counts):
        first, last = np.triu_indices(count)
        inside = (np.arange(count) >= first[:, None]) & (np.arange(count) <= last[:, None])
        intervals = columns.starts[:-1][columns.counts == count, None] + np.arange(count)
        pick = sparse.eye_array(columns.size, format="csr")[intervals.ravel()]
        sums.append(sparse.kron(sparse.eye_array(len(intervals)), inside, "csr") @ pick)
        limits.append(prices[columns.lower[intervals[:, first]], columns.upper[intervals[:, last]]])
    matrix = sparse.kron(sparse.vstack(sums), np.eye(3, 2, -1), "csc")
    matrix.eliminate_zeros()
    return matrix, np.kron(np.concatenate([part.ravel() for part in limits]), [1, 0, 0])


def minimise(quadratic, linear, matrix, right, cones, tolerance):
    """Clarabel's solution, on one thread."""
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    quadratic, matrix = sparse.csc_matrix(quadratic), sparse.csc_matrix(matrix)
    return clarabel.DefaultSolver(quadratic, linear, matrix, right, cones, settings).solve()


def energy(solution, tolerance):
    """The discrete optimum on a solution's grid, and Clarabel's seconds. One rank, and no cuts.

    It maximises f·q − Σ g_i over feasible q, where g_i is at least zero and at least every partial
    sum of column i of −Kᵀq.
    """
    space = solution._fields.space
    operator, columns = assemble(space), space.columns
    gradient = sparse.csr_array(operator.matrix.getValuesCSR()[::-1], operator.matrix.getSize())
    operator.matrix.destroy()
    nodes = len(columns)
    partial = sparse.block_diag(
        [sparse.coo_array(np.tri(count)) for count in columns.counts], "csr"
    )
    own = sparse.eye_array(nodes, format="csr")
    runs, limits = run_cones(space.dual_columns, space.prices)
    matrix = sparse.block_array(
        [
            [-partial @ gradient.T, -own[columns.spread(np.arange(nodes))]],
            [None, -own],
            [runs, None],
        ]
    )
    signs = columns.size + nodes
    found = minimise(
        (matrix.shape[1], matrix.shape[1]),
        np.concatenate([-operator.load.ravel(), np.ones(nodes)]),
        matrix,
        np.concatenate([np.zeros(signs), limits]),
        [clarabel.NonnegativeConeT(signs)] + [clarabel.SecondOrderConeT(3)] * (len(limits) // 3),
        tolerance,
    )
    return -found.obj_val * solution._unit.cost_scale, found.solve_time
