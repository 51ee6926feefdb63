"""The moves on real ground: those of the open plane, on tables of shortest paths between sites.

The work is counted in windows, and in how often each is annealed on the same sites.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.flows import RelaxedFlow
from liftedfem.model.ground import Ground
from liftedfem.model.problem import Problem
from liftedfem.model.units import UnitProblem
from liftedfem.network.annealing import Annealer, off_the_forest
from liftedfem.network.driver import search
from liftedfem.network.forest import Forests
from liftedfem.network.fusion import fused
from liftedfem.network.graph import Network
from liftedfem.network.moves import NOWHERE, Fitted, Moves, Plan, Team, Window
from liftedfem.network.open_ground import PlaneMoves
from liftedfem.network.starts import as_graph, fitted_flows
from liftedfem.network.sweeps import places, spans
from liftedfem.network.terrain.cells import Terrain
from liftedfem.network.terrain.layout import Layout
from liftedfem.network.terrain.output import network_of
from liftedfem.network.terrain.routes import first_layout
from liftedfem.network.terrain.windows import CORNERS, Opening
from liftedfem.network.tidying import to_user

_ROUGH, _FINE = 1e-3, 1e-10
"""The last step of a polish during the search and after it, over the mean length of an edge."""

_WINDOW, _WINDOW_RANGE, _SMALLEST_WINDOW = 24, (0.7, 1.5), 4
"""The usual number of branch points in a window, its range as a multiple of that, and the least."""

_ANNEALS, _BRIEF_ANNEALS = 4, 2
"""How often a window is annealed on the same sites, and how often in a brief pass over a tree."""

_CHAINS, _PAIRS_IN_CHAINS = 24, 12_000
"""The work of a chain grows with the pairs of terminals, so a large tree has few or none."""

_FEWEST_PASSES, _TERMINALS_IN_PASSES = 3, 240
"""How often windows pass over each terminal without a change, and how many they cover at least."""

_MOST_VISITS = 4
"""The windows end at the latest after this many times those that the passes need."""

_CELLS = 4000
"""On ground of more cells, edges have more bends and windows take longer, so there are fewer."""

_RIVALS, _MOST_TERMINALS_FOR_RIVALS = 3, 250
"""How many searches of the open plane give first trees, and up to how many terminals."""

_MOST_MARKS, _SUSPECTS = 6, 2
"""So few hints mark where a site has changed, and each gets a window. More hints get this many."""

_EXACT = 0.5
"""The share of the windows in which present and known branch points are among the sites."""

_NEAR_MISS = 0.05
"""A tree is polished to the end if it may come within this many edges' costs of the best."""

_GAIN = 1e-4
"""The share of a window's cost that counts as a change, after which its place is visited again."""

_MEMORY, _MOST_HINTS = 40_000, 2000
"""The number of known places that are kept, and how many of them hints may add."""

_RESOLUTION = 0.02
"""Differences that do not matter among known places, in lengths and in costs of an edge."""


class GroundMoves(Moves[Layout]):
    """Exchanges of edges within an `Opening`. See `Moves` for the methods.

    The branch points of the good trees that were met become sites of later windows, which can
    thereby combine those trees' best parts without any error from rounding to sites.
    """

    terrain_type: type[Terrain] = Terrain
    opening_type: type[Opening] = Opening

    def __init__(self, unit: UnitProblem, team: Team) -> None:
        super().__init__(unit, team)
        self.terrain = terrain = self.terrain_type(unit)
        revenues = unit.terminals.revenues / terrain.unit_weight
        self.forests = Forests(unit, revenues, unit.problem.ground.parts, terrain.terminals)
        self._annealer, self._count = Annealer(self.forests, team.stop), len(unit.points)
        self._corners, self._known = terrain.corners[terrain.solid], np.empty((0, 3))
        # For each terminal, how many more windows are to hold it.
        self._owed: Ints = np.zeros(self._count, np.int64)
        self._probing = self._explored = False

    @staticmethod
    def covers(problem: Problem) -> bool:
        return type(problem.ground) is Ground

    def first_solutions(self, effort: float, seed: int) -> list[Layout]:
        """The spanning forest, and good networks for the open plane, whose trunks are often right.

        Windows hardly move trunks. So if other seeds give other networks, each is fitted to the
        ground by a brief search, which shows the one to go on from.
        """
        rivals, plane = dict[float, Network](), PlaneMoves(self.unit, self.team)
        tries = _RIVALS if self._count <= _MOST_TERMINALS_FOR_RIVALS else 1
        for k in range(
            tries
            if self._count > _WINDOW or not self.forests.concave or len(self.forests.capacities)
            else 0
        ):
            found = search(plane, effort=effort, seed=_RIVALS * seed + k)
            rivals[float(np.float32(plane.objective(found)))] = plane.forests.network(found)
            if len(rivals) <= k:
                break
        forest, *others = self.team.shared(
            [partial(self._laid, f) for f in (None, *rivals.values())]
        )
        if len(others) > 1:
            others = [search(self, [other], thorough=False, seed=seed) for other in others]
        return sorted([forest, *others], key=self.objective)

    def rounded(self, flow: RelaxedFlow) -> Layout:
        return self._laid(as_graph(self.unit, flow))

    def fitted(self, network: Network) -> Fitted[Layout]:
        flows, changes, valid = fitted_flows(self.unit, network)
        return Fitted(self.team.shared([partial(self._laid, f) for f in flows]), changes, valid)

    def objective(self, solution: Layout) -> float:
        return solution.cost * self.terrain.unit_weight

    def network(self, solution: Layout) -> Network:
        """The network as the problem's own ground measures it, in the user's coordinates."""
        (fine := solution.copy()).polish(self.terrain, _FINE, self.team.stop)
        for layout in (fine, solution, None):
            layout = layout or self._routed(None) or solution
            network = to_user(self.unit, network_of(self.terrain, self.forests, layout))
            if np.isfinite(network.weighted_lengths).all():
                return network
        raise RuntimeError("rounding has put every network that was found on forbidden ground")

    def plan(self, effort: float, thorough: bool, hints: Floats) -> Plan:
        count, crowded = self._count, len(self._corners) > CORNERS
        if thorough:
            effort *= (_CELLS / max(len(self.terrain.cells), _CELLS)) ** 0.5
            chains = min(_CHAINS, 2 * count, _PAIRS_IN_CHAINS // count**2)
            passes = max(_FEWEST_PASSES, _TERMINALS_IN_PASSES // count)
            if crowded:
                chains, passes = min(chains, _FEWEST_PASSES), _FEWEST_PASSES
            elif count <= _WINDOW:
                chains, passes = chains // 3, chains - chains // 3
            chains, passes = math.ceil(effort * chains), math.ceil(effort * passes)
        else:
            marked = 0 < len(hints) <= _MOST_MARKS
            chains, passes = 0, int(count > _WINDOW and not marked and not self._explored)
        self._owed[:], self._probing, self._explored = passes, not thorough, thorough
        width = int(np.clip(count // (2 * _WINDOW), 2, 8)) // 2 * 2
        batches = math.ceil(_MOST_VISITS * passes * max(count / _WINDOW, 1) / width) + self._probing
        anneals = _BRIEF_ANNEALS if passes and not thorough else _ANNEALS
        return Plan(chains * _ANNEALS, chains, batches, width, anneals)

    def chain(self, start: Layout, heat: float, work: float, seed: int) -> Layout:
        return self.window(start, Window(np.zeros(2), len(start.nodes)), heat / 2, work, seed)

    def windows(
        self, best: Layout, hints: Floats, count: int, random: np.random.Generator
    ) -> list[Window]:
        """The windows at the hints first, then those that are owed most, apart from each other."""
        if self._probing:
            self._probing = False
            if not 0 < len(hints) <= _MOST_MARKS:
                suspects = hints if len(hints) else self.forests.points
                hints = off_the_forest(best.nodes, suspects, _SUSPECTS, random)
            return [Window(centre, _WINDOW) for centre in hints]
        found, crowding = list[Window](), random.random(self._count)
        while len(found) < count and self._owed.max() > 0:
            urge = np.where(self._owed > 0, self._owed - crowding, -np.inf)
            centre = self.forests.points[urge.argmax()]
            size = int(_WINDOW * random.uniform(*_WINDOW_RANGE))
            gaps = np.hypot(*(self.forests.points - centre).T)
            if len(self._corners) > CORNERS:
                radius = np.sort(np.hypot(*(self._corners - centre).T))[CORNERS // 2]
                size = min(size, max(int((gaps < radius).sum()), _SMALLEST_WINDOW))
            elif self._count <= _WINDOW:
                size = len(best.nodes)
            found.append(Window(centre, size))
            self._owed[self._nearest(centre, 3 * size // 4)] -= 1
            crowding[self._nearest(centre, 3 * size)] += 1
        return found

    def window(self, start: Layout, window: Window, heat: float, work: float, seed: int) -> Layout:
        random, best = np.random.default_rng(seed), start.copy()
        opening = self.opening_type(self.terrain, self._annealer, start, window, random)
        exact = random.random() < _EXACT
        known = self._likely(places(start.nodes)[opening.ends], random) if exact else NOWHERE
        if opening.cost == 0 or not opening.prepare(known, exact, self.team.stop):
            return best
        edge, met = opening.cost / opening.size, [best.met]
        for factor in np.exp(random.uniform(-0.5, 0.5, round(work))):
            if self.team.stop():
                break
            if found := opening.anneal(heat * factor, best.cost + _NEAR_MISS * edge):
                excess = max(found.cost - best.cost, 0) / edge
                met.append(_rows(places(found.nodes)[opening.joints], excess))
                best = min(best, found, key=self.objective)
        best.met = np.vstack(met)
        if best.cost < start.cost - _GAIN * opening.cost:
            best.changed = self._nearest(window.centre, 3 * window.size // 4)
        return best

    def fused(self, solutions: Sequence[Layout]) -> Layout:
        for layout in solutions:
            self._remember(layout.met)
            self._owed[layout.changed] += self._count > _WINDOW
        forests = [layout.nodes for layout in solutions]
        lengths = np.concatenate([layout.lengths for layout in solutions])
        detours = lengths - np.concatenate([spans(nodes) for nodes in forests])
        forgone = [layout.forgone for layout in solutions]
        nodes, edges = fused(forests, len(self.forests.homes), forgone, detours)
        result = Layout(nodes, self.forests.prices(nodes), self.forests.forgone(nodes))
        result.lengths = lengths[edges]
        result.bends = np.concatenate([layout.bends for layout in solutions])[edges]
        return min(result, *solutions, key=self.objective).copy()

    def constructed(
        self, best: Layout, met: Sequence[Layout], hints: Floats, seed: int
    ) -> list[Layout]:
        """No new layout. The hints and the others' branch points become sites of the windows."""
        self._remember(_rows(np.random.default_rng(seed).permutation(hints)[:_MOST_HINTS], 1.0))
        for layout in met:
            self._remember(_rows(places(layout.nodes)[len(self.forests.homes) : -1], 0.0))
        return []

    def _laid(self, flow: Network | None) -> Layout:
        """The polished layout of a flow, or the spanning forest's if there is no way for it."""
        layout = self._routed(flow)
        if layout is None and flow is None:
            raise RuntimeError("the search found no path between terminals that are connected")
        if layout is None:
            return self._laid(None)
        layout.polish(self.terrain, _ROUGH, self.team.stop)
        return layout

    def _routed(self, flow: Network | None) -> Layout | None:
        return first_layout(self.terrain, self.forests, flow)

    def _nearest(self, centre: Floats, count: int) -> Ints:
        return np.argsort(np.hypot(*(self.forests.points - centre).T))[:count]

    def _remember(self, rows: Floats) -> None:
        self._known = np.vstack([rows, self._known[:_MEMORY]])

    def _likely(self, nodes: Floats, random: np.random.Generator) -> Floats:
        """The known places in the box round some nodes, the likeliest first, and no close pairs."""
        low, high, points = nodes.min(axis=0), nodes.max(axis=0), self._known[:, :2]
        known = self._known[((points >= low) & (points <= high)).all(axis=1)]
        chance = (known[:, 2] + _RESOLUTION) * random.standard_exponential(len(known))
        points = known[np.argsort(chance), :2]
        side = _RESOLUTION * (high - low).max() / len(nodes) ** 0.5
        squares = np.round((points - low) / (side or 1)) @ [1, 1j]
        return points[np.sort(np.unique(squares, return_index=True)[1])]


def _rows(points: Floats, excess: float) -> Floats:
    """Points as rows of `Layout.met`."""
    return np.column_stack([points, np.full(len(points), excess)])
