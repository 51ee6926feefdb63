"""The one place that chooses among the kinds of bound."""

from collections.abc import Iterator
from pkgutil import resolve_name
from typing import Any

from mpi4py import MPI

import numpy as np

from liftedfem.bounds.kind import Kind
from liftedfem.bounds.levels.kind import Anchorings
from liftedfem.bounds.proof import Proof
from liftedfem.model.arrays import State

KINDS = {
    "levels": "liftedfem.bounds.levels.kind:Levels",
    "commodities": "liftedfem.bounds.commodities.kind:Commodities",
    "pixels": "liftedfem.bounds.pixels:Pixels",
    "sheets": "liftedfem.bounds.sheets.kind:Sheets",
    "joined": "liftedfem.bounds.joined.kind:Joined",
    "streets": "liftedfem.bounds.streets.kind:Streets",
}
"""Each is imported on demand, since all together take a fifth of a small solve."""

_FEW_INSIDE = 4
"""With more terminals inside the hull, listing their splits is slower than commodities."""
_TIGHT = 0.005
"""Below this gap sheets take long enough for the splits to be worth trying before them."""
_BEFORE_SHEETS = 10.0
"""The patience of those splits, since sheets are tighter."""
_THIN = 1 / 250
"""Sheets cannot resolve a flow below this share of the heaviest."""
_EVEN = 1 / 5
"""If sources and sinks each make this share of the terminals, commodities are loose."""
_SMALL = 16
"""So they are with two of each among this many terminals."""
_MOST_EVEN, _MOST_UNEVEN = 100, 48
"""The most terminals for sheets, alone or joined: if commodities are loose, and if they are not."""
_WORTH_JOINING = 0.01
"""The least gap that the joined bound is tried on. Its few modes rarely prove less."""


def candidates(proof: Proof) -> Iterator[Kind[Any]]:
    """The kinds to try, the most promising first. Each is chosen once the last one has stalled."""
    masses, levels = proof.unit.masses, Anchorings(proof)
    count, fewer = len(masses), min(sum(masses > 0), sum(masses < 0))
    even = count <= _SMALL or fewer >= _EVEN * count
    mixed = fewer > 1 and count <= (_MOST_EVEN if even else _MOST_UNEVEN)
    inside = levels.inside

    if not inside or (inside <= _FEW_INSIDE and (not (mixed and even) or _too_fine(proof))):
        for kind in levels:
            if inside and mixed and even:
                kind.patience = _BEFORE_SHEETS
            yield kind
    # Levels are as tight as any bound if all terminals lie on the hull.
    if not inside and proof.tried:
        return
    if mixed and even:
        yield from _untried(proof, "sheets")
    yield from _untried(proof, "commodities")
    if inside <= _FEW_INSIDE:
        yield from levels
    if mixed and proof.lower < (1 - _WORTH_JOINING) * proof.upper:
        yield from _untried(proof, "joined")
    if inside > _FEW_INSIDE:
        yield from levels
    yield from _untried(proof, "pixels")
    yield from _untried(proof, "streets")


def named(share: State, kind: Kind[Any], comm: MPI.Intracomm) -> State:
    """A share of a certificate for a checkpoint, in which rank 0 holds the name of its kind."""
    return share | {"kind": np.frombuffer(b"" if comm.rank else kind.name.encode(), np.uint8)}


def resumed(proof: Proof, state: State) -> Kind[Any] | None:
    """The kind that a checkpoint names. The name is taken out of it. Collective."""
    letters = np.concatenate(proof.control.comm.allgather(state.pop("kind", np.zeros(0, np.uint8))))
    # Checkpoints without a name date from when there was one kind.
    return _made(proof, letters.tobytes().decode() or "levels", state)


def _too_fine(proof: Proof) -> bool:
    """Whether sheets would be slow or stall: the gap is tight, or thin flows cost more than it."""
    network = proof.incumbent.network
    thin = network.masses < _THIN * network.masses.max()
    cost = proof.unit.tau(network.masses[thin]) @ network.lengths[thin]
    return bool(proof.gap < _TIGHT or cost > proof.gap * proof.upper)


def _untried(proof: Proof, name: str) -> Iterator[Kind[Any]]:
    if all(kind.name != name for kind in proof.tried) and (kind := _made(proof, name)):
        yield kind


def _made(proof: Proof, name: str, state: State | None = None) -> Kind[Any] | None:
    form: type[Kind[Any]] = resolve_name(KINDS[name])
    return form.made(proof, state) if form.covers(proof.unit.problem) else None
