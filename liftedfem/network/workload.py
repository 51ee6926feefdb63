"""How much work a search in the open plane does.

The work is counted in trial moves, and the time grows about like their number.
"""

import math

import numpy as np

from liftedfem.model.arrays import Bools, Floats, Ints
from liftedfem.network.annealing import Annealer
from liftedfem.network.moves import NOWHERE, Plan, Team
from liftedfem.network.ordered import hull_order
from liftedfem.runtime.ranks import size_of

_CHAIN_MOVES, _WINDOW_MOVES = 1000, 10_000
"""The trial moves for each terminal in one chain, and in all windows together."""

_FEWEST_CHAINS, _MOST_CHAINS, _TERMINALS_IN_CHAINS = 4, 16, 3200
"""Large problems have fewer chains, so that together they hold about this many terminals."""

_SEVERAL, _MOST_MIXED_CHAINS = 3, 64
"""With masses to choose, a catalogue, or several sources and sinks, few chains find the best."""

_FULL_WORK_FROM, _FULL_WORK_UP_TO = 40, 10_000
"""With fewer terminals, the moves for each fall in proportion. With more, their sum stays."""

_WORK_AT_CONSTANT_COST = 0.4
"""A Steiner tree has no trunks to settle, and gets this share of the work."""

_START_MOVES, _HINTED_WINDOW_MOVES = 1000, 2000
"""In a brief search, the moves for each terminal from all starts together, and in all windows."""

_FULL_BRIEF_UP_TO = 300
"""With more terminals, the work of a brief search grows like the root of their number."""

_WINDOW, _HINTED_WINDOW = 100, 40
"""The terminals in a window round a terminal, and in one round a hint."""

_GROWING_WINDOWS_FROM, _WINDOW_GROWTH = 1000, 2 / 3
"""With more terminals the windows grow by this power, since each costs a pass over the tree."""

_MOVES_IN_WINDOW = 250
"""The most trial moves for each terminal of a window."""

_WIDTH = 8
"""The windows in a batch."""

_MANY = 500
"""With more terminals a problem is *large*. The constants below are for those alone."""

_TRIAL_MOVES, _TRIAL_SHARE = 80, 0.1
"""The moves for each terminal that try out a start, and their share of a short time."""

FEWEST_MOVES = 100_000
"""The moves from coarse to fine that give good trunks, and are made however short the time is."""

_ECONOMY = 0.2
"""In chains from coarse to fine, the moves for each terminal fall by this power of their number."""

_SHORT_CHAIN = 100
"""With fewer moves for each terminal, half as many chains of twice the length do better."""

_IDLE_PASSES = 4
"""The windows end once so many passes over the terminals have gained next to nothing."""

_MOVES_PER_SECOND, _CHAINS_SHARE = 8e5, 0.7
"""The speed of an idle core, and the share of a short time that goes to the chains."""


class Workload:
    """The plans for one problem's searches.

    Attributes:
        large: Whether chains may go from coarse to fine, and the work is fitted to the time.
    """

    def __init__(self, annealer: Annealer, team: Team) -> None:
        self._forests, self._team = annealer.forests, team
        self._count, self._steiner = len(self._forests.points), annealer.constant_cost
        self.large = self._count > _MANY

    def trial(self, effort: float) -> float:
        """The moves that try out one start of a large problem. Collective."""
        terminals = min(self._count, math.sqrt(_FULL_WORK_UP_TO * self._count))
        affordable = max(_TRIAL_SHARE * self._affordable(), FEWEST_MOVES)
        return min(effort * _TRIAL_MOVES * terminals, affordable)

    def full(self, effort: float, coarse_to_fine: bool) -> Plan:
        """The plan of a full search, given the way in which its chains go. Collective."""
        count, work, chains = self._count, self._unit_of_work(effort), self._chains()
        limited = work * min(_FULL_WORK_UP_TO / count, 1)
        each = work * (_MANY / count) ** _ECONOMY if coarse_to_fine else limited
        plan = self._plan(each * _CHAIN_MOVES * chains, limited * _WINDOW_MOVES, NOWHERE)
        pairs = math.ceil(chains * (_WORK_AT_CONSTANT_COST if self._steiner else 1) / 2)
        short = self.large and plan.chain_work < _SHORT_CHAIN * count * 2 * pairs
        return plan._replace(chains=pairs if short else 2 * pairs)

    def brief(self, effort: float, hints: Floats) -> Plan:
        """The plan of a search near its starts and hints. Collective."""
        work = self._unit_of_work(effort) * min(_FULL_BRIEF_UP_TO / self._count, 1) ** 0.5
        return self._plan(work * _START_MOVES, work * _HINTED_WINDOW_MOVES, hints)

    def windows(self, hints: Floats, count: int) -> tuple[Ints, Bools]:
        """The sizes of a batch's windows, and which lie round hints: half, if there are any."""
        hinted = (np.arange(count) % 4 < 2) & bool(len(hints))
        growth = max(self._count / _GROWING_WINDOWS_FROM, 1) ** _WINDOW_GROWTH
        sizes = (growth * np.where(hinted, _HINTED_WINDOW, _WINDOW)).astype(int)
        return np.minimum(sizes, self._count), hinted

    def _unit_of_work(self, effort: float) -> float:
        """The moves that count as one for each terminal."""
        share = _WORK_AT_CONSTANT_COST if self._steiner else 1.0
        return effort * share * self._count * min(self._count / _FULL_WORK_FROM, 1)

    def _plan(self, in_chains: float, in_windows: float, hints: Floats) -> Plan:
        """A plan for so many moves, or for as many as there is time for."""
        sizes, patience = self.windows(hints, max(_WIDTH, size_of(self._team.comm)))[0], 0
        if self.large:
            # A chain that the clock cuts short is still hot, so it is planned to fit.
            affordable = self._affordable()
            in_chains = min(in_chains, _CHAINS_SHARE * affordable)
            in_windows = min(in_windows, affordable - in_chains)
            # The last gains of a Steiner tree come in rare jumps, and are waited for.
            patience = 0 if self._steiner else math.ceil(_IDLE_PASSES * self._count / sizes.sum())
        each = in_windows / (_WIDTH * sizes.mean())
        batches = math.ceil(each / _MOVES_IN_WINDOW)
        return Plan(in_chains, 0, batches, _WIDTH, each / max(batches, 1), patience)

    def _affordable(self) -> float:
        """The moves that there is time for."""
        ranks = min(size_of(self._team.comm), _FEWEST_CHAINS)
        return self._team.seconds() * ranks * _MOVES_PER_SECOND

    def _chains(self) -> float:
        """How many chains the problem gets."""
        points, masses = self._forests.points, self._forests.masses
        chains = _TERMINALS_IN_CHAINS / len(points)
        if chains < _MOST_CHAINS:
            return max(chains, _FEWEST_CHAINS)
        several = min((masses > 0).sum(), (masses < 0).sum()) >= _SEVERAL
        rugged = len(self._forests.capacities) or not self._forests.concave
        if rugged or (several and hull_order(points)[1] > 1):
            return min(2 * chains, _MOST_MIXED_CHAINS)
        # On the hull, the order settles much of who serves whom.
        return min(2 * chains, _MOST_MIXED_CHAINS / 2) if several else _MOST_CHAINS
