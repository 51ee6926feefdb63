"""The rooted forests of a problem, on which all annealing in the plane works.

With exact supplies a forest is one tree, hung from its heaviest terminal. Parts that balance are
joined by edges without mass, which cost nothing.

With spare capacity each source is a leaf that gives all it has, and two more nodes lie on it. One
is a root, which takes back what is not needed. The other is a leaf without mass, so that the root
keeps a child when the source is used up and hangs in another root's tree. The annealing then
chooses the shares with the same moves as the topology. Nothing is lost by this form: a concave cost
has an optimal network with at most one partly used source in each connected part.

Optional sinks give the forest that form too, and one more root and leaf for the tree of those that
are left out.
"""

from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.model.terminals import MASS_TOLERANCE
from liftedfem.network.cycles import acyclic
from liftedfem.network.graph import Network
from liftedfem.network.nodes import NODE, Nodes
from liftedfem.network.pricing import staircase
from liftedfem.network.rooting import rooted
from liftedfem.network.spanning import neighbours, shortest_links
from liftedfem.network.splitting import split
from liftedfem.network.sweeps import add_masses, links, places, spans, straighten, top_down
from liftedfem.network.tidying import tidied
from liftedfem.runtime.prices import price_table

_ACCURACY = 1e-13
"""The relative accuracy of the cost of a forest whose branch points have been optimised."""

_SERVED = 1e-6
"""A flow serves an optional sink if that takes this share of its mass."""


class Form(Protocol):
    """Terminals and a cost at about unit size, mass and price: a `UnitProblem`, for example."""

    points: Floats
    masses: Floats

    def tau(self, mass: ArrayLike) -> Floats:
        """τ(|mass|), which is zero for a mass that is zero up to rounding."""

    def steps(self) -> tuple[Floats, Floats]:
        """The largest flow and the price of each step of a catalogue."""


class Forests:
    """Makes forests of flows, and flows of forests.

    Args:
        form: The terminals and the cost. Unless the masses are settled, the sources come first.
        revenues: What leaving each terminal out costs, if any may be.
        parts: The connected piece of ground that each terminal lies on, if there are several.
        points: Other places for the terminals than the form's.

    Attributes:
        masses: The form's, with no source's more than it can be asked for.
        capacities: The sources' masses if there is anything to choose, and otherwise none.
        homes: The terminal on which each leaf and root lies. These nodes come first in a forest:
            the terminals, then the leaves without mass, then the roots.
        supplies, revenues: The mass and the revenue of each of those nodes.
        neighbours: The pairs of them that are neighbours in the plane.
        park: The root of the sinks that are left out, or 0 if all must be served.
        table: τ, as `price` reads it.
    """

    def __init__(
        self,
        form: Form,
        revenues: Floats | float = np.inf,
        parts: Ints | None = None,
        points: Floats | None = None,
    ) -> None:
        self.points, self.tau = form.points if points is None else points, form.tau
        self.steps = form.steps
        count, masses, steps = len(self.points), form.masses, form.steps()
        self.concave = not len(steps[0])
        self.table = price_table(self.tau) if self.concave else staircase(*steps)
        self._parts = np.zeros(count, np.int64) if parts is None else parts
        revenues = np.full(count, revenues)
        parks = int(np.isfinite(revenues).any())
        if parks or masses.sum() > MASS_TOLERANCE:
            masses = np.minimum(masses, self._per_part((-masses).clip(0)))
        choice = bool(parks or masses.sum() > MASS_TOLERANCE)
        self.masses, self.capacities = masses, masses[(form.masses > 0) & choice]

        hosts = np.append(np.arange(len(self.capacities)), np.zeros(parks, np.int64))
        self.homes = np.concatenate([np.arange(count), hosts, hosts])
        self.supplies = np.pad(masses, (0, 2 * len(hosts)))
        self.revenues = np.pad(revenues, (0, 2 * len(hosts)), constant_values=np.inf)
        self.neighbours = neighbours(self.points[self.homes])
        self._roots = np.arange(count + len(hosts), len(self.homes))
        self.park = parks * (len(self.homes) - 1)

    def balanced(self, wanted: Floats) -> Floats:
        """Masses of the terminals that balance, and are as near to the wanted outflows as can be.

        If nothing is wanted of the sources, their shares are in proportion to their capacities.
        """
        if not len(self.capacities):
            return self.masses
        limits = self.masses.clip(0)
        shares = np.clip(wanted, 0, limits)
        shares *= shares > MASS_TOLERANCE
        shares = np.where(shares > limits - MASS_TOLERANCE, limits, shares)
        masses = np.where(limits > 0, shares, self.masses * self._served(wanted))
        missing = -self._per_part(masses)
        room = np.where(missing > 0, limits - shares, shares)
        # Sources that are idle or used up stay so, if the others can make up the difference.
        partial = room * ((shares > 0) & (shares < limits))
        enough = (self._per_part(partial) >= abs(missing)) | (abs(missing) <= MASS_TOLERANCE)
        room = np.where(enough, partial, room)
        return masses + missing * room / self._per_part(room).clip(1e-300)

    def of_flow(self, flow: Network, wanted: Floats | None = None) -> Nodes:
        """The forest of a flow, which may have cycles and signed masses, and need not balance.

        Under a concave cost it is no dearer than a valid flow. Parts that the flow leaves apart are
        joined by the shortest links, so a flow without edges gives the minimum spanning tree.
        The shares and the served sinks follow the `wanted` outflows, by default the flow's own.
        """
        count = len(self.points)
        masses = self.balanced(flow.outflow[:count] if wanted is None else wanted)
        root = np.abs(masses).argmax(keepdims=True)
        nodes = self._binary(
            *acyclic(flow, count, self.table), masses, root, self.homes[self.neighbours]
        )
        return self._with_roots(nodes, masses) if len(self.capacities) else nodes

    def spanning(self, optional: bool = True) -> Nodes:
        """The minimum spanning tree, which serves as many optional sinks as it can, or none."""
        bare = Network(self.points, np.empty((0, 2), np.int64), np.empty(0))
        return self.of_flow(bare, self.masses.clip(max=0) * optional)

    def flow(self, nodes: Nodes) -> Network:
        """All edges of a forest as they stand, with signed masses, between the real terminals."""
        numbers, edges = np.append(self.homes, np.arange(len(self.homes), len(nodes))), links(nodes)
        edges, masses = numbers[edges], nodes["mass"][edges[:, 0]]
        return Network(places(nodes)[:-1], edges, masses * (np.abs(masses) > MASS_TOLERANCE))

    def prices(self, nodes: Nodes) -> Floats:
        """The exact price per length of the edge above each node."""
        return self.tau(nodes["mass"] * (nodes["parent"] % len(nodes) != len(nodes) - 1))

    def cost(self, nodes: Nodes) -> float:
        """Σ τ(mass) · length, with straight edges."""
        return float(self.prices(nodes) @ spans(nodes))

    def forgone(self, nodes: Nodes) -> float:
        """The revenue of the sinks that are left out."""
        count = len(self.points)
        return float(self.revenues[:count][nodes["parked"][:count] > 0].sum())

    def relaxed(self, nodes: Nodes) -> Nodes:
        """The same forest with its branch points in their best places, if edges are straight."""
        result = nodes.copy()
        result["price"] = self.prices(nodes)
        straighten(result, _ACCURACY)
        result["price"] = nodes["price"]
        return result

    def network(self, nodes: Nodes) -> Network:
        """A relaxed forest without its empty and collapsed edges."""
        flow, allowance = self.flow(nodes), 4 * _ACCURACY * self.cost(nodes)
        return tidied(flow, len(self.points), self.tau(flow.masses), allowance)

    def _served(self, wanted: Floats) -> Bools:
        """The terminals that are not left out. Where supply is short, the best payers get it."""
        revenues = self.revenues[: len(self.points)]
        served = np.isinf(revenues) | (wanted < _SERVED * self.masses)
        short = self._per_part(self.masses * served) < -MASS_TOLERANCE / 2
        doubtful = np.flatnonzero(served & short & np.isfinite(revenues))
        served[doubtful] = False
        room = np.bincount(self._parts, self.masses * served)
        for sink in doubtful[np.argsort(revenues[doubtful] / self.masses[doubtful])]:
            served[sink] = room[self._parts[sink]] + self.masses[sink] >= -MASS_TOLERANCE / 2
            room[self._parts[sink]] += self.masses[sink] * served[sink]
        return served

    def _with_roots(self, tree: Nodes, masses: Floats) -> Nodes:
        """Hang each part of a tree with balanced masses from a source that has some to spare.

        What the sources keep flows to one more terminal, for nothing. Cancelling the cycles through
        it shifts supply between sources, until each part has at most one that is partly used.
        """
        count, fixed, roots = len(self.points), len(self.homes), self._roots[: len(self.capacities)]
        # The tree gets copies of the terminals, so that the edge to its copy is a source's share.
        points = np.vstack([self.points[self.homes], [np.inf, np.inf], places(tree)[:-1]])
        own, terminals, sources = links(tree), np.arange(count), self.homes[roots]
        tails = np.concatenate([fixed + 1 + own[:, 0], terminals, sources, roots])
        heads = [fixed + 1 + own[:, 1], fixed + 1 + terminals, roots, np.full(len(roots), fixed)]
        spare = self.capacities - masses[sources]
        amounts = np.concatenate([tree["mass"][own[:, 0]], masses, spare, spare])
        flow = Network(points, np.column_stack([tails, np.concatenate(heads)]), amounts)
        points, edges = acyclic(flow, fixed + 1, self.table)

        edges = edges[(edges != fixed).all(axis=1)]
        empty = self._roots - len(self._roots)
        edges = np.vstack([edges - (edges > fixed), np.column_stack([empty, self._roots])])
        # A part without a root hangs from that of a source in it. The sinks left out form a chain.
        left_out = np.isfinite(self.revenues[:count]) & (masses == 0)
        chain = np.append(empty[-1], terminals[left_out])
        hooks = np.column_stack([terminals, empty[terminals.clip(max=len(roots) - 1)]])
        hooks[left_out, 1] = chain[:-1]
        supplies = self.supplies * np.pad(~left_out, (0, fixed - count))
        nodes = self._binary(np.delete(points, fixed, axis=0), edges, supplies, self._roots, hooks)
        nodes["capacity"][roots] = self.capacities
        if self.park:
            order = top_down(nodes)
            nodes["parked"][order[np.flatnonzero(order == self.park)[0] :]] = 1
        return nodes

    def _binary(
        self, points: Floats, edges: Ints, masses: Floats, roots: Ints, pairs: Ints
    ) -> Nodes:
        """The full binary forest of any forest. The shortest of some pairs join rootless trees."""
        order, parents = rooted(len(points), edges, np.append(roots, range(len(masses))))
        trees = np.zeros(len(points), np.int64)
        trees[order] = np.cumsum(parents[order] < 0).clip(len(roots))
        gaps = np.hypot(*(points[pairs[:, 0]] - points[pairs[:, 1]]).T)
        edges = np.vstack([edges, pairs[shortest_links(trees[pairs], gaps)]])
        return self._planted(*split(points, edges, masses, roots, self.table), masses, roots)

    def _planted(self, points: Floats, edges: Ints, masses: Floats, roots: Ints) -> Nodes:
        """The nodes of a full binary forest, given the masses of its leaves."""
        order, parents = rooted(len(points), edges, roots)
        nodes, children = np.zeros(len(points) + 1, NODE), order[parents[order] >= 0]
        nodes["x"][:-1], nodes["y"][:-1] = points.T
        nodes["mass"][: len(masses)] = masses
        nodes["parent"] = np.append(np.where(parents < 0, len(points), parents), -1)
        nodes["left"] = nodes["right"] = -1
        nodes["left"][parents[children]] = children
        firsts = children[nodes["left"][parents[children]] != children]
        nodes["right"][parents[firsts]] = firsts
        add_masses(nodes, top_down(nodes), self.table)
        return nodes

    def _per_part(self, values: Floats) -> Floats:
        """For each terminal, the sum of the values over its piece of ground."""
        return np.asarray(np.bincount(self._parts, values), float)[self._parts]
