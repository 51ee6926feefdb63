"""What is asked: sources, sinks and a transport cost."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from liftedfem.arrays import Floats
from liftedfem.costs import Cost

MASS_TOLERANCE = 1e-12
"""Sums of masses that differ by less than this share of the total mass count as equal."""


class Problem:
    """Sources and sinks of equal total mass, and the cost of transport between them."""

    def __init__(
        self,
        sources: ArrayLike = (),
        sinks: ArrayLike = (),
        cost: Cost | None = None,
        *,
        line_sources: ArrayLike = (),
        line_sinks: ArrayLike = (),
        domain: Any = None,
    ) -> None:
        assert cost is not None
        self.sources = np.array(sources, float).reshape(-1, 3)
        self.sinks = np.array(sinks, float).reshape(-1, 3)
        self.line_sources = np.array(line_sources, float).reshape(-1, 5)
        self.line_sinks = np.array(line_sinks, float).reshape(-1, 5)
        self.cost = cost
        self.domain = domain
        self.notes: list[str] = []

    @property
    def points(self) -> Floats:
        """The terminals' positions: the sources, then the sinks."""
        return np.vstack([self.sources[:, :2], self.sinks[:, :2]])

    @property
    def masses(self) -> Floats:
        """The terminals' masses, positive at sources and negative at sinks."""
        return np.concatenate([self.sources[:, 2], -self.sinks[:, 2]])

    @property
    def lines(self) -> Floats:
        """The line measures as rows (x0, y0, x1, y1, signed mass)."""
        return np.vstack([self.line_sources, self.line_sinks * [1, 1, 1, 1, -1]])

    @property
    def total_mass(self) -> float:
        """The mass that leaves the sources."""
        return float(self.sources[:, 2].sum() + self.line_sources[:, 4].sum())
