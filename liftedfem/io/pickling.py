"""A result as plain data, so that it can pass between processes. No stored file uses this."""

import copy
import pickle
from typing import Any

from liftedfem.io.results import storable_cost
from liftedfem.result import Result
from liftedfem.runtime.ranks import size_of


def packed(result: Result) -> dict[str, Any]:
    """The result's fields, with arrays in place of what belongs to MPI, PETSc and DOLFINx."""
    fields: dict[str, Any] = vars(result) | {"comm": None, "lifted": None}
    if result.lifted is not None and size_of(result.comm) == 1:
        fields["lifted"] = result.lifted.state()
    elif result.lifted is not None:
        note = "The lifted solution was not pickled, since it is spread over several ranks."
        fields["notes"] = [*result.notes, note]
    try:
        pickle.dumps(result.problem.cost)
    except (pickle.PicklingError, AttributeError, TypeError):
        # A lambda or a local function travels as the table that `save` would store.
        fields["problem"] = copy.copy(result.problem)
        fields["problem"].cost, share = storable_cost(result)
        fields["lower_bound"] = share * result.lower_bound
        if result.quantisation:
            points = copy.copy(result.quantisation.problem)
            points.cost = fields["problem"].cost
            fields["quantisation"] = result.quantisation._replace(problem=points)
    return fields


def unpacked(fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of a result that belongs to this process alone."""
    if fields["lifted"] is None:
        return fields
    from mpi4py import MPI

    from liftedfem.lifting import LiftedSolution

    lifted = LiftedSolution.from_state(fields["problem"], fields["lifted"], MPI.COMM_SELF)
    return fields | {"lifted": lifted, "comm": MPI.COMM_SELF}
