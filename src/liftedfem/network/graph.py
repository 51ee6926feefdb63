"""A transport network as a directed graph in the plane."""

from dataclasses import dataclass

import numpy as np

from liftedfem.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Network:
    """Straight edges that carry mass between points.

    Attributes:
        points: Positions (N, 2): the problem's terminals in order, then the branch points.
        edges: Pairs (E, 2) of point indices, from and to.
        masses: The positive mass on each edge.
    """

    points: Floats
    edges: Ints
    masses: Floats

    @property
    def lengths(self) -> Floats:
        """The length of each edge."""
        tails, heads = self.points[self.edges.T]
        return np.linalg.norm(heads - tails, axis=1)
