"""The one place that chooses among the kinds of bound.

Commodities and sheets are imported on demand, since that takes a fifth of a small solve.
"""

from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import numpy as np

from liftedfem.bounds import levels
from liftedfem.bounds.kind import Kind
from liftedfem.bounds.proof import Proof
from liftedfem.model.arrays import State

_FEW_INSIDE = 4
"""With more terminals inside the hull, listing their splits is slower than commodities."""
_TIGHT = 0.005
"""Below this gap sheets take long enough for the splits to be worth trying before them."""
_SMALL, _MEDIUM, _LARGE = 16, 48, 160
"""The most terminals for which sheets always come first, are always tried, and are ever tried."""
_EVEN = 1 / 5
"""If sources and sinks each make this share of the terminals, commodities are loose."""


def candidates(proof: Proof) -> Iterator[Kind[Any]]:
    """The kinds to try, the most promising first. Each is chosen once the last one has stalled."""
    unit = proof.unit
    plain = unit.problem.ground.plain and unit.problem.supply == "exact"
    inside = levels.inside(proof) if plain else np.inf
    count, fewer = len(unit.masses), min(sum(unit.masses > 0), sum(unit.masses < 0))
    mixed = count <= _SMALL or fewer >= _EVEN * count
    sheets = plain and fewer > 1 and count <= (_LARGE if mixed else _MEDIUM)

    levels_first = not inside or (inside <= _FEW_INSIDE and (not sheets or proof.gap < _TIGHT))
    if levels_first:
        yield from levels.candidates(proof)
    # Levels are as tight as any bound if all terminals lie on the hull.
    if inside or not proof.tried:
        from liftedfem.bounds.commodities import Commodities, covers

        kinds: list[type[Any]] = [Commodities] if covers(proof) else []
        if kinds and sheets:
            from liftedfem.bounds.sheets import Sheets

            kinds.insert(0 if mixed else 1, Sheets)
        yield from (kind(proof) for kind in kinds if kind not in map(type, proof.tried))
    if plain and not levels_first:
        yield from levels.candidates(proof)


def named(share: State, kind: Kind[Any], comm: MPI.Intracomm) -> State:
    """A share of a certificate for a checkpoint, in which rank 0 holds the name of its kind."""
    return share | {"kind": np.frombuffer(b"" if comm.rank else kind.name.encode(), np.uint8)}


def resumed(proof: Proof, state: State) -> Kind[Any] | None:
    """The kind that a checkpoint names. The name is taken out of it. Collective."""
    letters = np.concatenate(proof.control.comm.allgather(state.pop("kind", np.zeros(0, np.uint8))))
    # Checkpoints without a name date from when there was one kind.
    name = letters.tobytes().decode() or "levels"
    if name == "levels":
        return levels.resumed(proof, state)
    from liftedfem.bounds.commodities import Commodities
    from liftedfem.bounds.sheets import Sheets

    return Sheets(proof) if name == Sheets.name else Commodities(proof)
