"""The one place that chooses among the kinds of bound."""

from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import numpy as np

from liftedfem.bounds import levels
from liftedfem.bounds.commodities import Commodities, covers
from liftedfem.bounds.kind import Kind
from liftedfem.bounds.proof import Proof
from liftedfem.bounds.sheets import Sheets
from liftedfem.model.arrays import State

_FEW_INSIDE = 4
"""With more terminals inside the hull, listing their splits is slower than commodities."""


def candidates(proof: Proof) -> Iterator[Kind[Any]]:
    """The kinds to try, the most promising first. Each is chosen once the last one has stalled."""
    unit = proof.unit
    listable = unit.problem.ground.plain and unit.problem.supply == "exact"
    inside = levels.inside(proof) if listable else np.inf
    if inside <= _FEW_INSIDE:
        yield from levels.candidates(proof)
    # Levels are as tight as any bound if all terminals lie on the hull.
    untried = not any(isinstance(kind, Commodities) for kind in proof.tried)
    if (inside or not proof.tried) and untried and covers(unit):
        yield Commodities(proof)
    if listable and inside > _FEW_INSIDE:
        yield from levels.candidates(proof)


def named(share: State, kind: Kind[Any], comm: MPI.Intracomm) -> State:
    """A share of a certificate for a checkpoint, in which rank 0 holds the name of its kind."""
    return share | {"kind": np.frombuffer(b"" if comm.rank else kind.name.encode(), np.uint8)}


def resumed(proof: Proof, state: State) -> Kind[Any] | None:
    """The kind that a checkpoint names. The name is taken out of it. Collective."""
    letters = np.concatenate(proof.control.comm.allgather(state.pop("kind", np.zeros(0, np.uint8))))
    # Checkpoints without a name date from when there was one kind.
    name = letters.tobytes().decode() or "levels"
    return Commodities(proof) if name == Commodities.name else levels.resumed(proof, state)
