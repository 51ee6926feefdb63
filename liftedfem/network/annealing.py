"""Cooling schedules: for a whole forest, and for a window of it."""

import math
from collections.abc import Callable
from itertools import product

import numpy as np

from liftedfem.model.arrays import Floats, Ints
from liftedfem.model.proximity import neighbourhoods
from liftedfem.model.terminals import MASS_TOLERANCE
from liftedfem.network.customers import switch
from liftedfem.network.exchanges import exchange
from liftedfem.network.forest import Forests
from liftedfem.network.metrics import Metric
from liftedfem.network.nodes import Nodes
from liftedfem.network.sweeps import places, spans, straighten

_STAGES = 30
"""How many temperatures a schedule has, before the two that quench it."""

_FROZEN = 0.02
"""The heat at which hardly a move is accepted that adds to the cost."""

_QUENCH = (_FROZEN / 4, _FROZEN / 200)

_LEAST_COOLING = 0.25
"""A schedule that begins nearly frozen still falls to this share of its first heat."""

_STAGES_PER_NEWTON = 8
"""How often all branch points are optimised at once, which frees those that block each other."""

_ROUGH = 1e-6
"""The relative accuracy of the cost when they are."""

_MOST_MOVES_PER_CALL = 100_000
"""About a twentieth of a second, after which the clock is read."""

_PATCH = 2048
"""The moves of one call begin at so many neighbouring nodes at most, which fit into the cache."""

_REACH, _REACH_AT_CONSTANT_COST = 8, 40
"""How many edges a move may reverse. Where τ is constant, reversing them is free."""

_OUTLIERS = 0.03
"""The share of the edges that are too long to tell the spacing, such as those between clusters."""

_SPARE_QUEUE = 64
"""Room for the branch points of a small forest to settle several times in one move."""

_SWITCHES = 0.25
"""With optional sinks, the moves that change who is served, for each exchange."""

_PREMIUM, _PREMIUM_SPREAD, _PREMIUM_STAGES = 0.3, 0.7, 16
"""At first the revenues are multiplied by a random premium, with this mean and spread of its
logarithm. Sinks that only pay together can then be served one by one."""

_MOLTEN = 0.1
"""A schedule that begins colder has less of a premium."""

_HINTS_PER_WINDOW = 8
"""A hinted window lies round the farthest from the forest of this many hints."""


class Annealer:
    """Anneals the forests of one problem.

    A *heat* is a temperature as a multiple of the terminals' spacing. Trunks melt at about 1/2.

    Attributes:
        forests: Those of the problem.
        stop: Whether to give up.
        constant_cost: Whether τ is the same for all masses, as for Steiner trees.
    """

    def __init__(self, forests: Forests, stop: Callable[[], bool]) -> None:
        self.forests, self.stop = forests, stop
        tails, self._neighbours = forests.neighbours.T.copy()
        self._starts = np.searchsorted(tails, np.arange(len(forests.homes) + 1))
        self.constant_cost = bool(np.ptp(forests.tau([2 * MASS_TOLERANCE, 1])) == 0)

    def anneal(self, start: Nodes, heat: float, moves: int, seed: int) -> Nodes:
        """Warm a copy of a forest and cool it again, with this many trial moves."""
        nodes, state, handles = start.copy(), np.array([seed]), self.handles(start)
        stages, patches = _schedule(heat, seed), _patches(nodes, handles)
        for block in np.split(stages, range(_STAGES_PER_NEWTON, len(stages), _STAGES_PER_NEWTON)):
            if self.stop():
                break
            length = spacing(nodes, spans(nodes), handles)
            self._run(nodes, None, patches, block, length, moves // len(stages) + 1, state)
            straighten(nodes, _ROUGH)
        return nodes

    def anneal_window(
        self, start: Nodes, centre: Floats, terminals: int, heat: float, moves: int, seed: int
    ) -> Nodes:
        """Like `anneal`, where moves begin only among about this many terminals round a point."""
        if terminals >= len(self.forests.points):
            return self.anneal(start, heat, moves, seed)
        nodes, handles = start.copy(), self.handles(start)
        gaps = (nodes["x"][handles] - centre[0]) ** 2 + (nodes["y"][handles] - centre[1]) ** 2
        handles = handles[gaps <= np.partition(gaps, 2 * terminals - 1)[2 * terminals - 1]]
        self.cool(nodes, None, handles, heat, spacing(nodes, spans(nodes), handles), moves, seed)
        return nodes

    def cool(
        self, nodes: Nodes, metric: Metric, handles: Ints, heat: float, length: float, moves: int,
        seed: int,
    ) -> None:  # fmt: skip
        """Anneal in place, with moves that begin at the handles, given their `spacing`."""
        stages, patches = _schedule(heat, seed), _patches(nodes, handles)
        self._run(nodes, metric, patches, stages, length, moves // len(stages), np.array([seed]))

    def handles(self, nodes: Nodes) -> Ints:
        """The terminals and the branch points."""
        count, fixed = len(self.forests.points), len(self.forests.homes)
        return np.append(np.arange(count), np.arange(fixed, len(nodes) - 1))

    def _run(
        self, nodes: Nodes, metric: Metric, patches: list[Ints], stages: Floats, length: float,
        moves: int, state: Ints,
    ) -> None:  # fmt: skip
        """Go through some rows of a `_schedule`, with so many moves in each."""
        forests = self.forests
        given = nodes, nodes.copy(), metric, forests.table, self._starts, self._neighbours
        work = np.zeros((4, 2 * len(nodes) + _SPARE_QUEUE), np.int64)
        reach = _REACH_AT_CONSTANT_COST if self.constant_cost else _REACH
        calls = patches * (moves // (len(patches) * _MOST_MOVES_PER_CALL) + 1)
        each = moves / len(calls)
        for (heat, premium), patch in product(stages.tolist(), calls):
            if self.stop():
                break
            exchange(*given, patch, heat * length, int(each), reach, state, work)
            if forests.park:
                choice = forests.supplies, premium * forests.revenues, forests.park
                switches = math.ceil(_SWITCHES * each)
                switch(*given, patch, *choice, heat * length, switches, state, work)


def _patches(nodes: Nodes, handles: Ints) -> list[Ints]:
    """The handles in equal groups of neighbours."""
    points = np.column_stack([nodes["x"][handles], nodes["y"][handles]])
    return [handles[group] for group in neighbourhoods(points, _PATCH)]


def _schedule(heat: float, seed: int) -> Floats:
    """Rows (heat, premium). The heats fall geometrically, then are quenched."""
    stages = np.arange(_STAGES + len(_QUENCH))
    falling = heat * min(_FROZEN / heat, _LEAST_COOLING) ** (stages[:_STAGES] / (_STAGES - 1))
    heats = np.append(falling, np.minimum(_QUENCH, falling[-1]))
    boost = np.random.default_rng(seed).laplace(_PREMIUM, _PREMIUM_SPREAD) * min(heat / _MOLTEN, 1)
    premiums = np.exp(boost * (1 - stages / _PREMIUM_STAGES).clip(0))
    return np.column_stack([heats, premiums])


def off_the_forest(nodes: Nodes, hints: Floats, count: int, random: np.random.Generator) -> Floats:
    """Hints drawn at random, mostly where the relaxation and the forest disagree."""
    points, edges = places(nodes) @ [1, 1j], np.flatnonzero(nodes["price"] > 0)
    on_forest = np.append(points[:-1], (points[edges] + points[nodes["parent"][edges]]) / 2)
    drawn = hints[random.integers(len(hints), size=(count, _HINTS_PER_WINDOW))]
    gaps = np.abs((drawn @ [1, 1j])[..., None] - on_forest).min(axis=2)
    return drawn[np.arange(count), gaps.argmax(axis=1)]


def spacing(nodes: Nodes, lengths: Floats, handles: Ints) -> float:
    """The length of network for each terminal among some nodes, given the lengths of all edges."""
    lengths = np.sort(lengths[handles[nodes["price"][handles] > 0]])
    if not len(lengths):
        return 0.0
    return 2 * float(np.minimum(lengths, lengths[-1 - int(_OUTLIERS * len(lengths))]).mean())
