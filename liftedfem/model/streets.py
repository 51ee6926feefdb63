"""The kind of ground on which a network must follow the edges of a graph."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.model.catalogue import FIT
from liftedfem.model.costs import Cost
from liftedfem.model.errors import InputError
from liftedfem.model.ground import Ground, Shapes, mean_weights, open_ground, shapes_of
from liftedfem.model.ground_polygons import checked_obstacles, checked_regions
from liftedfem.model.hull import cross
from liftedfem.model.service_lines import connected
from liftedfem.model.street_plan import Plan, checked_plan, first_match

MOST_TERMINALS = 50_000


class Streets(Ground):
    """A street plan with a service line to each terminal, cut and weighted by the polygons.

    Args:
        terminals: Rows (x, y), the sources first.
        shapes: The polygons.
        streets: The key `streets` of a problem.
        sources: How many of the terminals are sources.
        name: A terminal as messages give it.

    Attributes:
        plan: The graph. Each edge of a network is one of its edges.
        points, edges, charged, weights, existing, ids: Those of the plan.
        nodes: The point of each terminal.
        notes: Sentences that say what was added to the given plan, and what was dropped.
    """

    format = 3
    pipes_per_edge = 1
    usual_gap = 1e-3
    least_weight = 0.0
    """A stated length need not be a distance, and an existing pipe is free."""

    def __init__(
        self,
        terminals: Floats,
        shapes: Shapes,
        streets: Mapping[str, Any],
        sources: int,
        name: Callable[[int], str],
    ) -> None:
        plan = checked_plan(streets)
        self._bare = shapes.outline is None and not shapes.obstacles and not shapes.regions
        super().__init__(terminals, shapes)
        plan = self._cut(plan)
        if len(terminals):
            plan, notes = connected(plan, terminals, sources, self._blocked, name)
            self.notes += notes
            plan = self._without_islands(plan)
        # All service lines are there now, and the stored plan need not say where none may start.
        self.plan: Plan = self._weighted(plan)._replace(closed=np.zeros(len(plan.edges), bool))
        self.points, self.edges, self.charged, self.weights, self.existing, self.ids, _ = self.plan
        self.nodes = first_match(self.points, terminals)
        self._drawn = shapes
        if self._bare and streets.get("applied") is not None:
            self._drawn = _applied(streets["applied"])

    @cached_property
    def surface(self) -> Ground:
        """See `Ground`."""
        return open_ground(self.terminals, self._drawn)

    @cached_property
    def parts(self) -> Ints:
        """For each terminal the connected piece of the plan that it lies on, numbered from 0."""
        return np.unique(self.plan.pieces()[self.nodes], return_inverse=True)[1]

    @property
    def street_lines(self) -> Floats:
        """See `Ground`."""
        return self.points[self.edges[np.not_equal(self.ids, np.array(None))]]

    @property
    def corners(self) -> Floats:
        """The plan's points."""
        return self.points

    def weight_at(self, points: ArrayLike) -> Floats:
        """The polygons' weight at each point."""
        return np.ones(np.size(points) // 2) if self._bare else super().weight_at(points)

    def lengths(self, starts: ArrayLike, ends: ArrayLike) -> Floats:
        """The charge for the cheapest street between each two points, or infinity."""
        streets = self._between(*(np.asarray(x, float).reshape(-1, 2) for x in (starts, ends)))
        return np.append(self.charged, np.inf)[streets]

    def survey(self, starts: Floats, ends: Floats, streets: Ints | None = None) -> dict[str, Any]:
        """See `Ground`. An edge that is no street has the number -1 and an infinite weight."""
        streets = self._between(starts, ends) if streets is None else streets
        stated = _unordered(*self.plan.ends)[streets % len(self.edges)]
        true = (stated == _unordered(starts, ends)).all(axis=1)
        streets = np.where(true & (streets >= 0) & (streets < len(self.edges)), streets, -1)
        spans = (self.charged / self.weights)[streets]
        return {
            "streets": streets,
            "weights": np.append(self.weights, np.inf)[streets],
            "spans": np.where(streets < 0, np.hypot(*(ends - starts).T), spans),
            "existing": np.append(self.existing, 0)[streets],
        }

    def price(self, cost: Cost, flows: Floats) -> float:
        """What a signed flow on each edge costs. One that the existing pipe holds is free."""
        sizes = np.abs(flows)
        paid = (sizes > self.existing * (1 + FIT)) & (self.charged > 0)
        return float(cost(sizes[paid]) @ self.charged[paid])

    def numbers(self) -> list[Floats]:
        """Arrays that tell this plan from any other."""
        return [self.points, self.edges.astype(float), self.charged, self.existing]

    def statement(self) -> dict[str, Any]:
        """The finished graph. The polygons have done their work, and are kept only to be drawn."""
        applied = self.surface.statement()
        return {"streets": self.plan.statement() | ({"applied": applied} if applied else {})}

    def _between(self, starts: Floats, ends: Floats) -> Ints:
        """The cheapest edge between each two points, or -1."""
        order = np.lexsort((-self.existing, self.charged))
        found = first_match(_unordered(*self.plan.ends)[order], _unordered(starts, ends))
        return np.append(order, -1)[found]

    def _blocked(self, starts: Floats, ends: Floats) -> Bools:
        if self._bare:
            return np.zeros(len(starts), bool)
        return np.isinf(self.borders.lengths(starts, ends))

    def _cut(self, plan: Plan) -> Plan:
        """The plan without what lies on forbidden ground. A street ends where it meets that."""
        blocked = np.flatnonzero(self._blocked(*plan.ends))
        if not len(blocked):
            return plan.only(np.ones(len(plan.edges), bool))
        borders = self.borders
        tails, heads = plan.ends[:, blocked]
        edge, segment = borders.lines.near(tails, heads, self.rounding)
        fences = np.isinf(borders.left + borders.right)[segment]
        edge, segment = blocked[edge[fences]], segment[fences]
        (tails, heads), (a, b) = plan.ends[:, edge], borders.ends(segment)
        with np.errstate(divide="ignore", invalid="ignore"):
            share = cross(a - tails, b - a) / cross(heads - tails, b - a)
        apart = cross(heads - tails, a - tails) * cross(heads - tails, b - tails) <= 0
        crossing = apart & (share > 0) & (share < 1)
        plan = plan.split(edge[crossing], share[crossing])[0]
        if (forbidden := self._blocked(*plan.ends)).all():
            raise InputError("all streets lie outside the domain, or inside obstacles")
        self.notes.append(
            f"Edges of the streets that obstacles or the domain cut, wholly or in part: "
            f"{len(blocked):,}."
        )
        return plan.only(~forbidden)

    def _without_islands(self, plan: Plan) -> Plan:
        pieces = plan.pieces()
        needed = np.unique(pieces[first_match(plan.points, self.terminals)])
        kept = np.isin(pieces[plan.edges[:, 0]], needed)
        if not kept.all():
            self.notes.append(
                f"Dropped pieces of the streets that no terminal needs: "
                f"{pieces.max() + 1 - len(needed):,}. Their edges: {np.count_nonzero(~kept):,}."
            )
        return plan.only(kept)

    def _weighted(self, plan: Plan) -> Plan:
        """The plan with each edge's charge multiplied by the regions' mean weight along it."""
        if not self.regions:
            return plan
        factors = mean_weights(self.borders.lengths, *plan.ends)
        # Rounding may put a piece of a street that grazes an obstacle just inside it.
        factors[np.isinf(factors)] = max(1.0, *(region["weight"] for region in self.regions))
        return plan._replace(charged=plan.charged * factors, weights=plan.weights * factors)


def _applied(polygons: Any) -> Shapes:
    """The polygons that a stored plan has already been cut and weighted by."""
    if not isinstance(polygons, Mapping):
        raise InputError("the streets' key 'applied' must hold a domain, obstacles or regions")
    obstacles = checked_obstacles(polygons.get("obstacles"))
    return shapes_of(polygons.get("domain"), obstacles, checked_regions(polygons.get("regions")))


def _unordered(starts: Floats, ends: Floats) -> Floats:
    """Rows (x0, y0, x1, y1) that do not depend on the segments' directions."""
    return np.sort(np.stack([starts, ends], axis=1) @ [1, 1j], axis=1).view(float)
