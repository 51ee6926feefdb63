"""The phases of the commodity bound's rounds, and the reach of its wavelets."""

import numpy as np

from liftedfem.bounds.commodities.meshing import MANY_TERMINALS, VERY_MANY, Rung
from liftedfem.bounds.kind import Schedule
from liftedfem.model.units import UnitProblem

_FOR_FEW = Schedule(
    cold=((0.04, 2), (0.12, 5)),
    warm=((0.3, 5), (1.0, 4), (3.0, 3), (10.0, 2)),
    closing=((50.0, 2), (500.0, 2), (5000.0, 2)),
)
_FOR_MANY = Schedule(
    cold=((0.04, 3), (0.1, 3)),
    warm=((0.2, 3), (0.8, 3), (3.0, 2), (12.0, 1), (50.0, 1)),
    closing=((400.0, 2), (3000.0, 2), (20000.0, 2)),
)
_HASTY_CLOSING = 40.0
_GROWTH = 0.25
"""The cold penalties fall with this power of the terminals, as the potentials have more to grow."""
_LEAST_FOR_PATCHES = 0.7
"""Lower ones list many loads, which patches are not worth."""
_LONGER = 0.45
"""Among very many, the warm phases lengthen with this power, as news has more cells to cross."""
_REACH, _WIDER = 0.8, (1.0, 1.6, 2.6)
"""How far the discs reach, and its multiples for when refining cannot close the gap."""
_LEAST_REACH, _MOST_REACH = 0.45, 1.1
"""Among many terminals: under Steiner's cost, and under m^0.5 or any steeper one."""


def schedule_for(unit: UnitProblem) -> Schedule:
    """The phases, before they are `fitted` to a rung."""
    return _FOR_FEW if len(unit.points) <= MANY_TERMINALS else _FOR_MANY


def fitted(schedule: Schedule, rung: Rung, terminals: int) -> Schedule:
    """The phases on a rung. A coarse one loses far more than an unfinished iteration does."""
    factor = max(rung.patches / MANY_TERMINALS, 1) ** -_GROWTH
    if rung.patches < terminals:
        factor = max(factor, _LEAST_FOR_PATCHES)
    schedule = schedule._replace(cold=tuple((factor * p, count) for p, count in schedule.cold))
    if not rung.coarse:
        longer = max(rung.patches / VERY_MANY, 1) ** _LONGER
        return schedule._replace(warm=tuple((p, round(longer * n)) for p, n in schedule.warm))
    (first, batches), *others = schedule.warm
    warm = ((first, batches // 2 + 1), *((penalty, 1) for penalty, _ in others[:2]))
    return schedule._replace(warm=warm, closing=((_HASTY_CLOSING, 1),))


def reaches_for(unit: UnitProblem) -> list[float]:
    """The reaches in turn. The less a flow's price depends on its mass, the nearer paths merge."""
    count, reach = len(unit.points), _REACH
    if count > MANY_TERMINALS:
        exponent = -np.log(unit.tau(1 / count)) / np.log(count)
        reach = float(np.interp(exponent, (0, 0.5), (_LEAST_REACH, _MOST_REACH)))
    return [reach * factor for factor in _WIDER]
