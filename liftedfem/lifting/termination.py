"""How long the iteration goes on, and how exact its projections are."""

import math
from typing import NamedTuple

import numpy as np

from liftedfem.lifting.datum import Unliftable
from liftedfem.lifting.fields import Fields
from liftedfem.lifting.limits import LARGE, SAVING, SURVEYING
from liftedfem.lifting.primal_dual import PrimalDual, Values
from liftedfem.model.errors import Stopped
from liftedfem.runtime.control import Control

_STEPS_PER_CHECK = 20

_FINEST_SINGLE_GAP = 2e-5
"""For a smaller discrete gap, the steps are taken in double precision."""

_SETTLED = 0.012
"""The dual value has settled once it gains less than this share of the wanted gap per check."""

_PROGRESS = 0.9
"""The gap has made progress once it is below this share of its record."""

_FAR = 0.02
_PATIENCE_FAR, _PATIENCE_NEAR = 2, 6
"""Checks without progress, above and below that gap, before the projections are made more exact."""

_MOST_EXACTNESS, _MOST_INHERITED_EXACTNESS = 16, 4
"""A stall far from the solution counts for later meshes too, and the second damps the steps."""

_SILENCE = 5.0
"""Seconds, after which a long solve reports how far it is."""


class Outcome(NamedTuple):
    """The last iterate, its values, the number of steps, and the exactness for the next mesh."""

    fields: Fields
    values: Values
    steps: int
    exactness: int


def converge(start: Fields, gap: float, most: int, exactness: int, control: Control) -> Outcome:
    """Iterate until the gap is met and the dual value has settled. Collective.

    Args:
        start: The first iterate.
        gap: The discrete gap to reach.
        most: The iteration also ends after so many steps, or when time is up.
        exactness: As in `PrimalDual.iterate`. It grows if the iteration stalls.
        control: The clock.

    Raises:
        Unliftable: If the values are not finite.
        Stopped: If the grid is large, and there is no time to set it up or to keep its fields.
    """
    unknowns = start.space.unknowns
    if large := unknowns > LARGE:
        control.check()
    method = PrimalDual(start, np.float32 if gap >= _FINEST_SINGLE_GAP else np.float64)
    done, idle, record, dual = 0, 0, math.inf, -math.inf
    inherited, spoke = exactness, control.elapsed
    if inherited == _MOST_INHERITED_EXACTNESS:
        method.damp()
    while True:
        count = min(_STEPS_PER_CHECK, most - done)
        values = method.iterate(count, exactness, lambda: large and control.expired())
        done += count
        finite = math.isfinite(values.primal + values.dual)
        settled, dual = values.dual - dual <= _SETTLED * gap * values.primal, values.dual
        if not finite or (values.gap <= gap and settled) or done >= most or control.expired():
            break
        record, idle = (values.gap, 0) if values.gap < _PROGRESS * record else (record, idle + 1)
        # Over-relaxed steps with inexact projections can circle round the solution for ever. Far
        # from it, that is the only reason for a pause. Near it, progress is slow in any case.
        far = values.gap > _FAR
        if values.gap > gap and idle >= (_PATIENCE_FAR if far else _PATIENCE_NEAR):
            exactness, idle = min(2 * exactness, _MOST_EXACTNESS), 0
            inherited = min(exactness, _MOST_INHERITED_EXACTNESS) if far else inherited
            if inherited == _MOST_INHERITED_EXACTNESS:
                method.damp()
        control.show(standing=f"discrete gap {100 * values.gap:.2g} %")
        if control.elapsed > spoke + _SILENCE:
            spoke = control.elapsed
            control.report(f"lifting: step {done:,}, discrete gap {100 * values.gap:.2g} %")
    method.destroy()
    if not finite:
        raise Unliftable("the iteration broke down, and its energy is not a finite number")
    if large and control.overdue(control.expected("lifting", (SURVEYING + SAVING) * unknowns)):
        raise Stopped
    return Outcome(method.fields, values, done, inherited)
