"""The trees of one search, and the steps that breed better ones from them.

Each step deals out tasks with seeds of their own, which the ranks take in turn, and fuses the
outcomes with the best tree so far. All ranks hold the same trees.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from liftedfem.model.arrays import Floats
from liftedfem.network.annealing import Annealer
from liftedfem.network.forest import forest_of, tree_of
from liftedfem.network.fusion import fused
from liftedfem.network.graph import Network
from liftedfem.network.nodes import Nodes
from liftedfem.network.ordered import best_round_hull
from liftedfem.network.pool import Entry, Pool
from liftedfem.network.shares import has_choice, supplied_by
from liftedfem.network.sweeps import straighten, top_down
from liftedfem.network.tree import Terminals, tree_of_flow
from liftedfem.runtime.ranks import Comm, size_of

COLD = 0.005
"""A heat at which a tree only descends."""

_DESCENT_MOVES = 100
"""The trial moves for each terminal that reach a local optimum."""

_MILD = (0.1, 0.45)
"""The range of the heats at which windows begin."""

_WINDOW, _HINTED_WINDOW = 100, 40
"""The terminals in a window round a terminal, and in one round a hint."""

_GROWING_WINDOWS_FROM = 1000
"""With more terminals the windows grow in proportion, since each costs a pass over the tree."""

_MOVES_IN_WINDOW = 250
"""The most trial moves for each terminal of a window."""

_WINDOWS_AT_ONCE = 8
"""Up to this many ranks share the same windows. More ranks anneal more of them."""

_HINTS_PER_WINDOW = 8
"""A hinted window lies round the farthest from the tree of this many hints."""

_ACCURACY = 1e-9
"""The relative accuracy of a fused forest's cost."""


class Population:
    """The state of a search. All methods are collective.

    Attributes:
        problem, stop: As given to `search`.
        annealer: Anneals the problem's forests.
        pool: The distinct trees so far.
    """

    def __init__(
        self,
        problem: Terminals,
        stop: Callable[[], bool],
        seed: int,
        good_enough: float,
        comm: Comm,
    ) -> None:
        self.problem, self.stop, self._good_enough, self._comm = problem, stop, good_enough, comm
        self.annealer, self.pool = Annealer(problem, stop), Pool()
        self._count, self._random = len(problem.points), np.random.default_rng(seed)

    def networks(self) -> list[Network]:
        """The best network, and those that nearly tie."""
        if not self.pool.entries:
            self.add_spanning_tree()
        leaders = self.pool.leaders()
        return self._shared([lambda: [best.tree.network(best.terminals) for best in leaders]])[0]

    def finished(self, cost: float = math.inf) -> bool:
        """Whether any rank wants to stop, a tree is good enough, or there is no other tree."""
        if self.pool.entries:
            cost = min(cost, self.pool.entries[0].cost)
        only_tree = self._count <= 3 and not has_choice(self.problem)
        done = only_tree or cost <= self._good_enough or self.stop()
        return done if self._comm is None else any(self._comm.allgather(done))

    def add_flow(self, flow: Network) -> Entry:
        """Take in a tree that costs no more than a flow."""
        terminals = supplied_by(self.problem, flow)
        return self.pool.add(tree_of_flow(terminals, flow, self.annealer.table), terminals)

    def add_spanning_tree(self) -> Entry:
        """Take in the minimum spanning tree, with branch points wherever they help."""
        return self.add_flow(Network(self.problem.points, np.empty((0, 2), np.int64), np.empty(0)))

    def add_ordered(self, hints: Floats) -> None:
        """Take in the best tree in the hull's order, where that applies, and descend from it."""
        if self.finished():
            return
        terminals = self.pool.entries[0].terminals
        known = np.vstack([entry.tree.points[self._count :] for entry in self.pool.entries])
        random = np.random.default_rng(self._seed())
        found = best_round_hull(terminals, known, hints, random, self.finished, self._comm)
        if tree := self._shared([lambda: found])[0]:
            entry = self.pool.add(tree, terminals)
            self.anneal([entry], np.array([COLD]), _DESCENT_MOVES * self._count)

    def anneal(self, starts: list[Entry], heats: Floats, moves: float) -> None:
        """Anneal whole trees with this many moves each. Take in the outcomes and their fusion."""
        if not moves or self.finished():
            return
        forests = self._shared(
            [
                partial(self.annealer.anneal, self._forest(start), heat, int(moves), self._seed())
                for start, heat in zip(starts, heats, strict=True)
            ]
        )
        fusion = fused([self._forest(self.pool.entries[0]), *forests], self.annealer.fixed)
        for nodes in (*forests, fusion):
            self.pool.add(*tree_of(self.problem, nodes, self.annealer.table))

    def anneal_windows(self, moves: float, hints: Floats) -> None:
        """Anneal windows of the best tree, a few at a time, and keep each change that pays."""
        if not moves or self.finished():
            return
        nodes, count = (
            self._forest(self.pool.entries[0]),
            max(_WINDOWS_AT_ONCE, size_of(self._comm)),
        )
        hinted = (np.arange(count) % 4 < 2) & bool(len(hints))
        growth = max(self._count / _GROWING_WINDOWS_FROM, 1)
        sizes = (growth * np.where(hinted, _HINTED_WINDOW, _WINDOW)).astype(int)
        sizes = np.minimum(sizes, self._count)
        moves /= _WINDOWS_AT_ONCE * sizes.mean()
        batches = math.ceil(moves / _MOVES_IN_WINDOW)
        for _ in range(batches):
            centres = self.problem.points[self._random.integers(self._count, size=count)]
            if len(hints):
                centres[hinted] = self._off_the_tree(nodes, hints, int(hinted.sum()))
            window = partial(self.annealer.anneal_window, nodes)
            tasks = [
                partial(window, centre, size, heat, int(size * moves / batches), self._seed())
                for centre, size, heat in zip(centres, sizes, self.heats(_MILD, count), strict=True)
            ]
            nodes = fused([nodes, *self._shared(tasks)], self.annealer.fixed)
            if self.finished(straighten(nodes, top_down(nodes), _ACCURACY)):
                break
        self.pool.add(*tree_of(self.problem, nodes, self.annealer.table))

    def heats(self, limits: tuple[float, float], count: int) -> Floats:
        """Heats drawn from a range, evenly in their logarithm."""
        return np.exp(self._random.uniform(math.log(limits[0]), math.log(limits[1]), count))

    def _off_the_tree(self, nodes: Nodes, hints: Floats, count: int) -> Floats:
        """Hints drawn at random, mostly where the relaxation and the forest disagree."""
        places = np.column_stack([nodes["x"], nodes["y"]])
        edges = np.flatnonzero(nodes["weight"] > 0)
        middles = (places[edges] + places[nodes["parent"][edges]]) / 2
        drawn = hints[self._random.integers(len(hints), size=(count, _HINTS_PER_WINDOW))]
        on_tree = np.vstack([places[:-1], middles]) @ [1, 1j]
        gaps = np.abs((drawn @ [1, 1j])[..., None] - on_tree).min(axis=2)
        return drawn[np.arange(count), gaps.argmax(axis=1)]

    def _forest(self, entry: Entry) -> Nodes:
        """A tree of the pool in the form that is annealed."""
        return forest_of(self.problem, entry.tree, entry.terminals, self.annealer.table)

    def _seed(self) -> int:
        """A seed for one task."""
        return int(self._random.integers(2**62))

    def _shared[T](self, tasks: Sequence[Callable[[], T]]) -> list[T]:
        """The outcomes of tasks, which the ranks take in turn."""
        if self._comm is None or (size := self._comm.size) == 1:
            return [task() for task in tasks]
        outcomes = self._comm.allgather([task() for task in tasks[self._comm.rank :: size]])
        return [outcomes[k % size][k // size] for k in range(len(tasks))]
