"""The optimal cost of a small problem by brute force. It shares no code with the solver."""

import clarabel
import numpy as np
from scipy import sparse


def optimum(points, signed_masses, tau):
    """The least Σ tau(mass) · length over all networks, to about 1e-9 of its size.

    Every forest is a full binary tree whose edges may have no length or no mass. There are
    (2n − 5)!! of those, 105 for six terminals, and each is one second-order cone programme.
    `tau` is called with one positive mass at a time.
    """
    points, masses = np.asarray(points, float), np.asarray(signed_masses, float)
    return min(tree_cost(points, masses, tau, edges) for edges in topologies(len(points)))


def topologies(terminals):
    """All full binary trees as lists of edges, with branch points numbered after the terminals."""
    trees = [[(0, 1)]]
    for leaf in range(2, terminals):
        joint = terminals + leaf - 2
        trees = [
            [*edges[:k], *edges[k + 1 :], (a, joint), (joint, b), (joint, leaf)]
            for edges in trees
            for k, (a, b) in enumerate(edges)
        ]
    return trees


def tree_cost(points, masses, tau, edges):
    """The cost of one tree with its branch points in their best places."""
    terminals, count = len(points), len(edges)
    incidence = np.zeros((count, count + 1))
    for k, (a, b) in enumerate(edges):
        incidence[k, a], incidence[k, b] = 1, -1
    supply = np.pad(masses, (0, count + 1 - terminals))
    # The inverse has integer entries, so each flow is a plain sum of masses.
    flows = np.abs(np.rint(np.linalg.inv(incidence.T[1:])) @ supply[1:])
    negligible = 1e-12 * masses[masses > 0].sum()
    weights = np.array([float(tau(flow)) if flow > negligible else 0.0 for flow in flows])

    size = np.ptp(points, axis=0).max()
    offsets = incidence[:, :terminals] @ ((points - points[0]) / size)
    free = incidence[:, terminals:]
    # Unknowns: a bound on each edge's length, then the branch points' coordinates.
    matrix = -np.hstack([np.kron(np.eye(count), [[1], [0], [0]]), np.kron(free, np.eye(3, 2, -1))])
    unknowns = matrix.shape[1]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix((unknowns, unknowns)),
        np.pad(weights / weights.max(), (0, unknowns - count)),
        sparse.csc_matrix(matrix),
        np.column_stack([np.zeros(count), offsets]).ravel(),
        [clarabel.SecondOrderConeT(3)] * count,
        settings,
    ).solve()
    branches = np.reshape(solution.x[count:], (-1, 2))
    return size * float(weights @ np.linalg.norm(offsets + free @ branches, axis=1))
