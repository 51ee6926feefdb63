"""A transport network as a directed graph in the plane."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.catalogue import FIT


@dataclass(frozen=True, eq=False)
class Network:
    """Straight edges that carry mass between points.

    Attributes:
        points: Positions (N, 2): the problem's terminals in order, then the branch points and
            bends.
        edges: Pairs (E, 2) of point indices, from and to.
        masses: The positive mass on each edge.
        weights: The ground's mean weight along each edge, or None in the open plane.
        streets: Along streets, the edge of the problem's plan that each edge is. Otherwise None.
        spans: There, each edge's length, which a plan may state to differ from its chord's.
        existing: There, the capacity of the pipe that already lies along each edge.
    """

    points: Floats
    edges: Ints
    masses: Floats
    weights: Floats | None = None
    streets: Ints | None = None
    spans: Floats | None = None
    existing: Floats | None = None

    @property
    def lengths(self) -> Floats:
        """The length of each edge."""
        tails, heads = self.points[self.edges.T]
        return np.hypot(*(heads - tails).T) if self.spans is None else self.spans

    @property
    def bought(self) -> Floats:
        """The mass that each edge needs a new pipe for: none if an existing one holds it all."""
        if self.existing is None:
            return self.masses
        return np.where(self.masses > self.existing * (1 + FIT), self.masses, 0.0)

    @property
    def outflow(self) -> Floats:
        """The net mass that leaves each point: what a source gives, and minus what a sink takes."""
        leaving, arriving = (
            np.bincount(end, self.masses, len(self.points)) for end in self.edges.T
        )
        return np.asarray(leaving - arriving, dtype=float)

    def cost(self, tau: Callable[[Floats], Floats]) -> float:
        """Σ τ(mass) · weighted length over the edges."""
        return math.fsum(tau(self.bought) * self.weighted_lengths)

    @property
    def weighted_lengths(self) -> Floats:
        """The integral of the ground's weight along each edge."""
        return self.lengths if self.weights is None else self.lengths * self.weights

    def to_networkx(self) -> Any:
        """A `networkx.DiGraph` with `pos` on its nodes, and `mass` and `length` on its edges."""
        try:
            import networkx
        except ImportError as error:
            raise ImportError("to_networkx needs networkx: pip install networkx") from error
        graph = networkx.DiGraph()
        graph.add_nodes_from((k, {"pos": tuple(xy)}) for k, xy in enumerate(self.points.tolist()))
        for (tail, head), mass, length in zip(
            self.edges.tolist(), self.masses.tolist(), self.lengths.tolist(), strict=True
        ):
            mass += graph.get_edge_data(tail, head, {"mass": 0.0})["mass"]
            graph.add_edge(tail, head, mass=mass, length=length)
        return graph
