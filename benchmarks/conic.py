"""The discrete lifted problem as a second-order cone programme, for Clarabel."""

import clarabel
import numpy as np
from scipy import sparse

from liftedfem.verify.ground.boxes import ranges


def pair_cones(columns, prices):
    """(A, b) with b − AQ in a product of cones of size 3 if and only if Q is feasible.

    Q has a row (x, y) for each breakpoint of each column.
    """
    node, level = np.nonzero(columns.breaks)
    rows = np.arange(len(node))
    low, high = ranges(rows + 1, (columns.starts[1:] + np.arange(len(columns)))[node] + 1)
    pick = sparse.eye_array(len(rows), format="csr")
    matrix = sparse.kron(pick[high] - pick[low], np.eye(3, 2, -1), "csc")
    matrix.eliminate_zeros()
    return matrix, np.kron(prices[level[low], level[high]], [1, 0, 0])


def minimise(quadratic, linear, matrix, right, cones, tolerance):
    """Clarabel's solution, on one thread."""
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    quadratic, matrix = sparse.csc_matrix(quadratic), sparse.csc_matrix(matrix)
    return clarabel.DefaultSolver(quadratic, linear, matrix, right, cones, settings).solve()


def energy(solution, tolerance):
    """The discrete optimum on a solution's grid. For one rank, and no cuts.

    It maximises f·Q + Σ g_i over feasible Q that vanish on the lowest level, where g_i is at most
    each entry of KᵀQ at node i. K is assembled here, as the plane matrix on each level.
    """
    space = solution._fields.space
    base, duals, nodes = space.base, space.dual_columns, len(space.columns)
    patches, v_breaks, q_breaks = base.patches, space.columns.breaks, duals.breaks
    planes = (
        sparse.coo_array((-part, (patches.nodes, patches.neighbours)), (nodes, nodes))
        for part in patches.couplings.T
    )
    levels = sparse.eye_array(len(space.levels))
    gradient = sum(
        sparse.kron(sparse.kron(plane, levels, "coo"), np.eye(2, 1, -d), "csr")
        for d, plane in enumerate(planes)
    )[q_breaks.repeat(2)][:, v_breaks.ravel()]
    f = base.boundary.term(duals) * base.node_weights[q_breaks.nonzero()[0], None]
    pairs, limits = pair_cones(duals, space.prices)
    free = q_breaks.nonzero()[1].repeat(2) > 0
    own = sparse.eye_array(nodes, format="csr")[v_breaks.nonzero()[0]]
    matrix = sparse.block_array([[-gradient[free].T, own], [pairs[:, free], None]])
    signs = own.shape[0]
    found = minimise(
        (matrix.shape[1], matrix.shape[1]),
        -np.concatenate([f.ravel()[free], np.ones(nodes)]),
        matrix,
        np.concatenate([np.zeros(signs), limits]),
        [clarabel.NonnegativeConeT(signs)] + [clarabel.SecondOrderConeT(3)] * (len(limits) // 3),
        tolerance,
    )
    return -found.obj_val * solution._unit.cost_scale
