"""What each source gives, where the sources' masses are capacities.

The cost of a tree is concave in the shares as long as no edge changes direction. So an optimal
network has, in each connected part, at most one source that is neither idle nor used up.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.problem import MASS_TOLERANCE
from liftedfem.network.graph import Network
from liftedfem.network.tree import Terminals, Tree


@dataclass(frozen=True)
class Supplied:
    """Terminals whose masses balance: each source has the share that it gives, which may be 0."""

    points: Floats
    masses: Floats
    cost: Callable[[ArrayLike], Floats]

    def tau(self, mass: ArrayLike) -> Floats:
        """τ(|mass|), which is zero for a mass that is zero up to rounding."""
        return self.cost(mass)


def capacities(terminals: Terminals) -> Floats:
    """The most that each source can be asked for. The sources come first among the terminals."""
    masses = terminals.masses
    return np.minimum(masses[masses > 0], -masses[masses < 0].sum())


def has_choice(terminals: Terminals) -> bool:
    """Whether there are several sources, with more than the sinks need."""
    masses = terminals.masses
    return bool((masses > 0).sum() > 1 and masses.sum() > MASS_TOLERANCE)


def supplied(terminals: Terminals, wanted: Floats | None = None) -> Terminals:
    """The terminals with balanced masses, and with shares as near to the wanted ones as can be.

    By default the shares are in proportion to the capacities.
    """
    if terminals.masses.sum() <= MASS_TOLERANCE:
        return terminals
    limits = capacities(terminals)
    masses = terminals.masses.copy()
    shares = np.clip(limits if wanted is None else wanted[: len(limits)], 0, limits)
    shares = np.where(shares > limits - MASS_TOLERANCE, limits, shares * (shares > MASS_TOLERANCE))
    missing = -masses[len(limits) :].sum() - shares.sum()
    room = limits - shares if missing > 0 else shares
    # Sources that are idle or used up stay so, if the others can make up the difference.
    partial = room * ((shares > 0) & (shares < limits))
    room = partial if partial.sum() >= abs(missing) else room
    if room.any() and (room is partial or abs(missing) > MASS_TOLERANCE):
        shares += missing * room / room.sum()
    masses[: len(limits)] = shares
    return Supplied(terminals.points, masses, terminals.tau)


def supplied_by(terminals: Terminals, flow: Network) -> Terminals:
    """The terminals with the shares that a flow draws from the sources."""
    return supplied(terminals, flow.outflow) if len(flow.edges) else supplied(terminals)


def extreme_shares(tree: Tree, terminals: Terminals, limits: Floats) -> Terminals:
    """Shares that cost no more on a tree, with at most one partly used source in each part.

    Supply is shifted between two such sources, the cheaper way, until an edge between them is
    empty or one of them is idle or used up.
    """
    masses = terminals.masses.copy()
    shares = masses[: len(limits)]
    while True:
        flow = tree.as_flow(masses)
        partial = np.flatnonzero((shares > MASS_TOLERANCE) & (shares < limits - MASS_TOLERANCE))
        if (found := _connected_pair(flow, partial)) is None:
            return Supplied(terminals.points, masses, terminals.tau)
        a, b, path, signs = found
        along = signs * flow.masses[path]
        shifts = np.array(
            [
                -along[along > 0].min(initial=min(shares[a], limits[b] - shares[b])),
                (-along[along < 0]).min(initial=min(shares[b], limits[a] - shares[a])),
            ]
        )
        shift = shifts[(terminals.tau(along + shifts[:, None]) @ flow.lengths[path]).argmin()]
        shares[a] += shift
        shares[b] -= shift


def _connected_pair(flow: Network, sources: Ints) -> tuple[int, int, Ints, Floats] | None:
    """Two of the sources that loaded edges join, those edges, and +1 for each that leads from a.

    Each edge of the flow leads from a node to its parent.
    """
    edge_of = np.full(len(flow.points), -1)
    loaded = np.flatnonzero(flow.masses)
    edge_of[flow.edges[loaded, 0]] = loaded
    upward, parents = edge_of.tolist(), flow.edges[:, 1].tolist()
    by_top: dict[int, tuple[int, set[int]]] = {}
    for source in sources.tolist():
        node, path = source, set()
        while upward[node] >= 0:
            path.add(upward[node])
            node = parents[upward[node]]
        if node in by_top:
            first, other = by_top[node]
            rising, falling = sorted(other - path), sorted(path - other)
            signs = np.repeat([1.0, -1.0], [len(rising), len(falling)])
            return first, source, np.array(rising + falling), signs
        by_top[node] = source, path
    return None
