"""The search over topologies and routes on real ground.

The work is counted in sites and trial moves, so the outcome does not depend on the machine's speed.
Each rank searches with a seed of its own, and after each phase all go on from the best tree.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.spatial import KDTree

from liftedfem.model.arrays import Floats
from liftedfem.model.units import UnitProblem
from liftedfem.network import search as plain
from liftedfem.network.graph import Network
from liftedfem.network.terrain.layout import Layout
from liftedfem.network.terrain.output import network_of
from liftedfem.network.terrain.rounds import CORNERS, WINDOW, Rounds
from liftedfem.network.terrain.routes import first_layout
from liftedfem.network.terrain.setting import Terrain, weight_unit
from liftedfem.network.tidying import to_unit, to_user
from liftedfem.runtime.ranks import Comm

_ROUGH, _FINE = 1e-3, 1e-10
"""The last step of a polish before the search and after it, over the mean length of an edge."""

_WHOLE_ROUNDS = 24
"""The most rounds in which all branch points move, at effort 1. Few terminals need fewer."""

_PAIRS_IN_WHOLE_ROUNDS = 12_000
"""The work of such a round grows with the pairs of terminals, so a large tree has few or none."""

_FEWEST_SWEEPS, _TERMINALS_IN_SWEEPS = 3, 300
"""How often windows pass over the tree at effort 1, and how many terminals they cover at least."""

_CROWDED_PASSES = 3
"""Both numbers where obstacles have more corners than one round can take."""

_CELLS = 4000
"""On ground of more cells, edges have more bends and rounds take longer, so there are fewer."""

_RIVALS, _MOST_TERMINALS_FOR_RIVALS = 3, 250
"""How many searches of open ground give first trees, and up to how many terminals."""

_SUSPECTS = 2
"""How many windows go to places where a start or the hints differ from the best tree."""

_MOST_MARKS = 6
"""So few hints mark where a site has changed. A brief search looks there, and not everywhere."""

_MOST_HINTS = 2000
"""Of more hints, a random choice is used."""


def search(
    unit: UnitProblem,
    starts: Sequence[Network],
    hints: Floats,
    stop: Callable[[], bool],
    *,
    effort: float = 1.0,
    seed: int = 0,
    good_enough: float = 0.0,
    comm: Comm = None,
) -> list[Network]:
    """Minimise Σ τ(mass) · weighted length over networks on free ground, by a heuristic.

    The search is collective if given ranks. For a given number of them it is deterministic unless
    stopped. However early it is stopped, its network is valid.

    Args:
        unit: The problem, with point masses only.
        starts: Flows to begin from, if there are any. They may cross forbidden ground. The outcome
            is no dearer than a valid start that has `Network.weights`.
        hints: Points (m, 2) where a relaxation has flow, if there are any.
        stop: Asked often. Once it says yes on any rank, the best so far is returned.
        effort: Scales the number of rounds.
        seed: Another seed gives an independent search.
        good_enough: A cost at which to stop.
        comm: The ranks. All return the same.

    Returns:
        The cheapest network found, as the only entry.
    """
    flows: list[Network | None] = [*starts, None]
    if (count := len(unit.points)) > WINDOW:
        flows += _from_open_ground(unit, stop, effort, seed, comm)
    state = _Search(unit, flows, hints, stop, seed, good_enough, comm)
    wholes = min(_WHOLE_ROUNDS, 2 * count, _PAIRS_IN_WHOLE_ROUNDS // count**2)
    sweeps = max(_FEWEST_SWEEPS, _TERMINALS_IN_SWEEPS // count) if count > WINDOW else 0
    if state.crowded:
        wholes, sweeps = min(wholes, _CROWDED_PASSES), _CROWDED_PASSES
    effort *= min(1, _CELLS / len(state.terrain.plane.cells)) ** 0.5
    for _ in range(math.ceil(effort * wholes)):
        state.phase(state.rounds.whole)
    for _ in range(math.ceil(effort * sweeps)):
        state.phase(state.rounds.sweep)
    return state.networks()


def improve(
    unit: UnitProblem,
    starts: Sequence[Network],
    hints: Floats,
    stop: Callable[[], bool],
    *,
    effort: float = 1.0,
    seed: int = 0,
    good_enough: float = 0.0,
    comm: Comm = None,
) -> list[Network]:
    """Like `search`, but briefly, and above all where the starts or hints lie off the best tree."""
    state = _Search(unit, starts, hints, stop, seed, good_enough, comm)
    for _ in range(math.ceil(effort)):
        state.phase(state.probe)
        if len(unit.points) > WINDOW and not len(state.marked):
            state.phase(lambda: state.rounds.sweep(chains=1))
    return state.networks()


def _from_open_ground(
    unit: UnitProblem, stop: Callable[[], bool], effort: float, seed: int, comm: Comm
) -> list[Network]:
    """Good networks for open ground, whose trunks are right wherever the ground matters little.

    Windows hardly move trunks. So if other seeds give other networks, each is fitted to the ground
    by a brief search, which shows the one to go on from.
    """
    nowhere, found = np.empty((0, 2)), dict[float, Network]()
    for k in range(_RIVALS if len(unit.points) <= _MOST_TERMINALS_FOR_RIVALS else 1):
        own = _RIVALS * seed + k
        network = plain.search(unit, [], nowhere, stop, effort=effort, seed=own, comm=comm)[0]
        found[float(np.float32(network.cost(unit.tau)))] = network
        if len(found) <= k:
            break
    if len(found) == 1:
        return [network]
    return [
        improve(unit, [rival], nowhere, stop, seed=seed, comm=comm)[0] for rival in found.values()
    ]


class _Search:
    """What the phases of one search share."""

    def __init__(
        self,
        unit: UnitProblem,
        flows: Sequence[Network | None],
        hints: Floats,
        stop: Callable[[], bool],
        seed: int,
        good_enough: float,
        comm: Comm,
    ) -> None:
        self.unit, self.stop, self.comm = unit, stop, comm
        self.terrain = terrain = Terrain.of(unit)
        self.good_enough = good_enough / weight_unit(unit)
        self.random = np.random.default_rng([seed, 0 if comm is None else comm.rank])
        self.crowded = int(terrain.plane.solid.sum()) > CORNERS
        self.starts = [flow for flow in flows if flow is not None]
        self.hints = self.random.permutation(np.reshape(hints, (-1, 2)))[:_MOST_HINTS]
        self.marked = self.hints if len(self.hints) <= _MOST_MARKS else self.hints[:0]

        layouts = [layout for flow in flows if (layout := first_layout(terrain, flow))]
        if not layouts and (forest := first_layout(terrain, None)):
            layouts = [forest]
        if not layouts:
            raise RuntimeError("the search found no path between terminals that are connected")
        self.first = network_of(layouts[0])
        for layout in layouts:
            layout.polish_all(_ROUGH, stop)
        layouts.sort(key=lambda layout: layout.cost)
        self.rounds = Rounds(layouts[0], self.random, stop)
        self.rounds.remember(self.hints, 1.0)
        for layout in layouts:
            self.rounds.remember(layout.points[len(terrain.points) :], 0.0)

    def phase(self, work: Callable[[], object]) -> None:
        """Let each rank work on the best tree, unless the search is over."""
        if not any(self._from_all(self.rounds.best.cost <= self.good_enough or self.stop())):
            work()
            self._agree()

    def probe(self) -> None:
        """Try windows at the marks, and where the starts and hints lie farthest from the tree."""
        for centre in self.marked:
            self.rounds.near(centre, WINDOW)
        tree = network_of(self.rounds.best)
        tails, heads = tree.points[tree.edges.T]
        along = tails + np.linspace(0, 1, 5)[:, None, None] * (heads - tails)
        suspects = np.vstack([tree.points, *(flow.points for flow in self.starts), self.hints])
        gaps = KDTree(tree.points).query(suspects)[0]
        if len(self.hints):
            gaps[-len(self.hints) :] = KDTree(along.reshape(-1, 2)).query(self.hints)[0]
        for _ in range(_SUSPECTS):
            centre = suspects[(gaps * self.random.uniform(0.5, 1, len(gaps))).argmax()]
            self.rounds.near(centre, WINDOW)
            distances = np.hypot(*(suspects - centre).T)
            gaps[distances <= np.sort(distances[: len(tree.points)])[:WINDOW][-1]] = 0

    def networks(self) -> list[Network]:
        """The best network, as the problem's own ground measures it in the user's coordinates."""
        self.rounds.best.polish_all(_FINE, self.stop)
        self._agree()
        valid = [flow for flow in self.starts if flow.weights is not None]
        found = [
            to_unit(self.unit, to_user(self.unit, network))
            for network in (network_of(self.rounds.best), *valid, self.first)
        ]
        best = min(found, key=lambda network: network.cost(self.unit.tau))
        if best.cost(self.unit.tau) == math.inf:
            raise RuntimeError("rounding has put every network that was found on forbidden ground")
        return [best]

    def _agree(self) -> None:
        """Go on from the best tree of any rank, and remember the branch points of the others."""
        own = self.rounds.best
        trees = self._from_all((own.cost, own.points, own.links, own.lengths, own.bends))
        if len(trees) > 1:
            _, points, links, lengths, bends = min(trees, key=lambda tree: tree[0])
            self.rounds.best = best = Layout(self.terrain, points, links)
            best.lengths, best.bends = lengths, bends
            for _, others, *_ in trees:
                self.rounds.remember(others[len(self.terrain.points) :], 0.0)

    def _from_all[T](self, value: T) -> list[T]:
        return [value] if self.comm is None else self.comm.allgather(value)
