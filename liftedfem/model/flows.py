"""What the search and the bounds tell one another, in unit coordinates."""

from typing import NamedTuple, Protocol

import numpy as np

from liftedfem.model.arrays import Floats, Ints


class RelaxedFlow(NamedTuple):
    """The flow that a relaxation has in mind, which may mix several networks.

    Attributes:
        hints: Points (m, 2) along the flow.
        segments: Tails and heads (k, 2, 2), or none. Ends that meet or lie on a terminal are equal.
        masses: The signed mass from each tail to its head. Together they carry the terminals'.
        along: On streets, the signed mass on each edge of the ground.
        use: On streets, how far each edge is built, from 0 to 1.
        served: How far each terminal is served, from 0 to 1, if the relaxation chooses that.
    """

    hints: Floats
    segments: Floats = np.empty((0, 2, 2))
    masses: Floats = np.empty(0)
    along: Floats = np.empty(0)
    use: Floats = np.empty(0)
    served: Floats = np.empty(0)


class Graph(Protocol):
    """A network, as far as a bound looks at it."""

    @property
    def points(self) -> Floats:
        """The terminals, then the other points."""

    @property
    def edges(self) -> Ints:
        """Rows (from, to)."""

    @property
    def masses(self) -> Floats:
        """What each edge carries."""

    @property
    def lengths(self) -> Floats:
        """The length of each edge."""

    @property
    def streets(self) -> Ints | None:
        """Along streets, the edge of the ground that each one is."""


class Incumbent(Protocol):
    """The best network so far, and the search that may improve it."""

    @property
    def network(self) -> Graph:
        """The network."""

    @property
    def upper_bound(self) -> float:
        """Its cost in the user's units, with forgone revenue and the gathering of any lines."""

    def improve(self, flow: RelaxedFlow, good_enough: float) -> bool:
        """Search along a flow, at most until that upper bound. Say if it fell. Collective."""
