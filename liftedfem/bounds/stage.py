"""The last stage: prove how far from optimal the best network can be."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial

from mpi4py import MPI

from liftedfem.bounds import transport
from liftedfem.bounds.adaptive import AdaptiveLoop
from liftedfem.bounds.choice import candidates, named, resumed
from liftedfem.bounds.confirming import Confirmer
from liftedfem.bounds.proof import Proof
from liftedfem.model.arrays import State
from liftedfem.model.errors import Stopped
from liftedfem.model.flows import Incumbent
from liftedfem.model.units import UnitProblem
from liftedfem.runtime.control import Control
from liftedfem.runtime.petsc import log_event

_THIN_FLOW = 1e-6
"""If so little mass costs no more per unit than all of it, the cost is as good as linear."""
_FEW_TERMINALS, _LITTLE_DETAIL = 300, 2000
"""The most terminals, and the most detail of the ground, for which a first round is short."""
_PATIENCE = 30.0
"""The seconds that a rank which has failed waits for the others to fail as well."""

type Guard = Callable[[str], AbstractContextManager[None]]


def prove(
    unit: UnitProblem,
    incumbent: Incumbent,
    gap: float,
    control: Control,
    state: State | None = None,
    on_round: Callable[[State], None] | None = None,
    neighbour: Proof | None = None,
) -> Proof:
    """Raise the lower bound until the gap is proven, the bound stalls or time is up. Collective.

    An error in a bound ends only that bound, with a note, unless some ranks do not have it.

    Args:
        unit: The problem.
        incumbent: The best network, which is handed the bounds' flows.
        gap: The relative gap to prove.
        control: The ranks, and when to stop.
        state: What `on_round` got in an earlier run.
        on_round: Gets this rank's share of the best certificate whenever that has changed.
        neighbour: A proof that has reached its gap for the same site under another cost.
    """
    proof = Proof(unit, incumbent, gap, control)
    # Ranks that have failed meet here, apart from any call that the others are waiting in.
    meeting = control.comm.Dup()
    guard = partial(_surviving, proof, meeting)
    # Under a nearly linear cost the transport bound is nearly exact, and needs no mesh.
    if unit.tau(_THIN_FLOW) <= _THIN_FLOW * (1 + gap):
        _take_transport_bound(proof, guard)
    kinds = iter(candidates(proof))
    if state is not None and not proof.reached:
        # A round is kept before the verifier has seen it.
        with guard("The checkpoint's bound was dropped"):
            with control.insisting(_is_quick(proof)):
                kind = resumed(proof, state)
                loop = kind and AdaptiveLoop(kind, state)
            if loop:
                _calibrate(proof, loop, guard, on_round)
    if neighbour is not None and neighbour.tried and _goes_on(proof):
        with guard("The bound could not go on from that of another cost"):
            with control.insisting(_is_quick(proof)):
                kind = neighbour.tried[-1].continued(proof)
            if kind:
                _calibrate(proof, AdaptiveLoop(kind, begun=True), guard, on_round)
        if not (proof.late or proof.reached or control.expired()):
            proof.tried.clear()  # The space was made for another network, so a fresh one may win.
    # Making a kind takes time too, so the clock is asked first.
    while _goes_on(proof):
        with guard("A bound could not be set up"):
            with control.insisting(_is_quick(proof)):
                if (kind := next(kinds, None)) is None:
                    break
                loop = AdaptiveLoop(kind)
            _calibrate(proof, loop, guard, on_round)
    if not proof.reached:
        _take_transport_bound(proof, guard)
    meeting.Free()
    proof.conclude()
    return proof


def is_small(unit: UnitProblem) -> bool:
    """Whether the first round of a bound is short."""
    return len(unit.points) <= _FEW_TERMINALS and unit.problem.ground.detail <= _LITTLE_DETAIL


@contextmanager
def _surviving(proof: Proof, meeting: MPI.Intracomm, what: str) -> Iterator[None]:
    """Let the clock end the block. Turn an error that all ranks have into a note."""
    try:
        yield
    except Stopped:
        proof.late = True
        proof.notes.append(f"{what}, for lack of time.")
    except Exception as error:
        arrived, deadline = meeting.Ibarrier(), time.monotonic() + _PATIENCE
        while not arrived.Test():
            if time.monotonic() > deadline:
                raise
            time.sleep(0.001)
        cause = meeting.bcast(f"{type(error).__name__}: {' '.join(str(error).split()):.300}")
        proof.notes.append(f"{what} ({cause}).")
        proof.stop_reason = "of that error"


def _is_quick(proof: Proof) -> bool:
    """Whether the next round is the first, and so short that it is done past the time limit."""
    return not proof.tried and is_small(proof.unit)


def _goes_on(proof: Proof) -> bool:
    """Whether to begin another kind of bound. If the clock forbids it, the proof is `late`."""
    if proof.late or proof.reached:
        return False
    control = proof.control
    proof.late = control.expired() and (control.reason == "interrupted" or not _is_quick(proof))
    return not proof.late


def _calibrate(
    proof: Proof, loop: AdaptiveLoop, guard: Guard, on_round: Callable[[State], None] | None
) -> None:
    """Raise one kind of bound, and keep it if it is the best."""
    quick, confirmer = _is_quick(proof), Confirmer(loop)
    proof.tried.append(loop.kind)
    proof.stop_reason = ""
    with guard(f"The bound by {loop.kind.name} ended early"):
        _do_rounds(loop, confirmer, quick, on_round)
    with (
        guard(f"The bound by {loop.kind.name} could not be checked"),
        proof.control.insisting(quick and proof.held is None),
    ):
        confirmer.finish()
    proof.late |= loop.late


def _do_rounds(
    loop: AdaptiveLoop,
    confirmer: Confirmer,
    quick: bool,
    on_round: Callable[[State], None] | None,
) -> None:
    """Go on until there is a reason to stop."""
    kind, proof = loop.kind, loop.kind.proof
    control, unit = proof.control, proof.unit
    while loop.bound < proof.goal:
        before, cells = max(loop.bound, proof.lower), kind.cell_count
        with control.insisting(quick and not loop.work):
            loop.solve(proof.upper, proof.goal)
        best = max(loop.bound, proof.lower)
        proof.record(best)
        gap = 100 * (1 - best / proof.upper)
        control.report(f"certificate: {kind.name} on {cells:,} cells, gap {gap:.3g} %")
        if on_round and loop.best is not None and best > before:
            on_round(named(loop.best, kind, control.comm))
        if loop.bound >= proof.goal or loop.late or control.expired():
            break
        confirmer.keep_up()
        stalled = loop.stalled(proof.goal)
        if kind.wants_search(loop.bound, stalled):
            good_enough = loop.bound * proof.upper / proof.goal * unit.cost_scale
            with log_event("NetworkSearch"):
                stalled &= not proof.incumbent.improve(kind.flow(), good_enough)
        if loop.bound >= proof.goal or loop.enrich(proof.goal):
            continue
        if reason := "it no longer moved" if stalled else loop.advance():
            proof.stop_reason = reason
            break


@log_event("BoundTransport")
def _take_transport_bound(proof: Proof, guard: Guard) -> None:
    if transport.covers(proof.unit.problem):
        with guard("The transport bound failed"):
            transport.offer_transport_bound(proof)
