"""A result as plain data, so that it can pass between processes. No stored file uses this."""

import pickle
from functools import partial
from typing import TYPE_CHECKING, Any

from liftedfem.io.results import storable_cost, table_notes
from liftedfem.model.arrays import State
from liftedfem.model.costs import Cost
from liftedfem.model.problem import Problem
from liftedfem.result import Result
from liftedfem.runtime.ranks import size_of
from liftedfem.runtime.stack import require_dolfinx

if TYPE_CHECKING:
    from liftedfem.lifting import LiftedSolution


def packed(result: Result) -> dict[str, Any]:
    """The result's fields, with arrays in place of what belongs to MPI, PETSc and DOLFINx."""
    cost, share = result.problem.cost, 1.0
    try:
        pickle.dumps(cost)
    except (pickle.PicklingError, AttributeError, TypeError):
        # A lambda or a local function travels as the table that `save` would store.
        cost, share = storable_cost(result)
    problem, lifted = _plain(result.problem, cost), vars(result)["lifted"]
    fields: dict[str, Any] = vars(result) | {"problem": problem, "comm": None}
    notes = result.notes + table_notes(share)
    fields |= {"lower_bound": share * result.lower_bound, "notes": notes}
    if points := result.quantisation:
        fields["quantisation"] = points._replace(problem=_plain(points.problem, cost))
    if lifted is not None and size_of(result.comm) > 1:
        note = "The lifted solution was not pickled, since it is spread over several ranks."
        fields |= {"lifted": None, "notes": [*notes, note]}
    elif lifted is not None and not isinstance(lifted, partial):
        # A pool unpickles in a thread of its own, where no mesh may be built.
        fields["lifted"] = partial(_restored, problem, lifted.state())
    return fields


def _plain(problem: Problem, cost: Cost) -> Problem:
    problem = problem.without_mesh()
    problem.cost = cost
    return problem


def _restored(problem: Problem, state: State) -> "LiftedSolution":
    require_dolfinx()
    from liftedfem.lifting import LiftedSolution

    return LiftedSolution.from_state(problem, state, None)
