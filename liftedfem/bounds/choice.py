"""The one place that chooses among the kinds of bound."""

from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import numpy as np

from liftedfem.bounds import levels
from liftedfem.bounds.kind import Kind
from liftedfem.bounds.proof import Proof
from liftedfem.model.arrays import State


def candidates(proof: Proof) -> Iterator[Kind[Any]]:
    """The kinds to try, the most promising first. Each is chosen once the last one has stalled."""
    problem = proof.unit.problem
    if problem.ground.plain and problem.supply == "exact":
        yield from levels.candidates(proof)


def named(share: State, kind: Kind[Any], comm: MPI.Intracomm) -> State:
    """A share of a certificate for a checkpoint, in which rank 0 holds the name of its kind."""
    return share | {"kind": np.frombuffer(b"" if comm.rank else kind.name.encode(), np.uint8)}


def resumed(proof: Proof, state: State) -> Kind[Any] | None:
    """The kind that a checkpoint names. The name is taken out of it. Collective."""
    letters = np.concatenate(proof.control.comm.allgather(state.pop("kind", np.zeros(0, np.uint8))))
    # Checkpoints without a name date from when there was one kind.
    return {"levels": levels.resumed}[letters.tobytes().decode() or "levels"](proof, state)
