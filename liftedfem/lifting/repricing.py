"""The fields of a solution as the start for the same site under another cost."""

import copy

from liftedfem.lifting.fields import Fields
from liftedfem.lifting.handle import Handle
from liftedfem.lifting.solution import LiftedSolution
from liftedfem.model.costs import Cost
from liftedfem.model.units import UnitProblem


def repriced(solution: LiftedSolution, cost: Cost) -> LiftedSolution:
    """The same grid and iterate, not yet solved. The mesh is shared, since none is ever changed."""
    fields, handle = solution._fields, solution._handle
    space = copy.copy(fields.space)
    space.base = base = copy.copy(space.base)
    base.datum = datum = copy.copy(base.datum)
    datum.unit, datum._priced = UnitProblem(handle.unit.problem.with_cost(cost)), None
    start = Fields(space, fields.v.copy(), fields.q.copy())
    return LiftedSolution(Handle(start, handle.local, handle.exactness))
