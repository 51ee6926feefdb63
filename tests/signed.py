"""Problems from points with signed masses."""

import numpy as np

import liftedfem as lf


def problem_of(points, masses, cost):
    """Sources where the mass is positive, and sinks where it is negative."""
    rows = np.column_stack([points, np.abs(masses)])
    return lf.Problem(rows[masses > 0], rows[masses < 0], cost)
