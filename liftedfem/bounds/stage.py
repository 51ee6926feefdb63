"""The last stage: prove how far from optimal the best network can be."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial

from mpi4py import MPI

from liftedfem.bounds import transport
from liftedfem.bounds.adaptive import AdaptiveLoop
from liftedfem.bounds.certificate import UNCLAIMED
from liftedfem.bounds.choice import candidates, named, resumed
from liftedfem.bounds.proof import Proof
from liftedfem.model.arrays import State
from liftedfem.model.flows import Incumbent
from liftedfem.model.units import UnitProblem
from liftedfem.runtime.control import Control
from liftedfem.runtime.petsc import log_event
from liftedfem.verify import Rejected

_TRANSPORT_ACCURACY = 2e-9
"""The unit cost left unclaimed of the transport bound, which the verifier finds in another way."""
_THIN_FLOW = 1e-6
"""If so little mass costs no more per unit than all of it, the cost is as good as linear."""
_QUICK = 300
"""The most terminals for which a first round is short."""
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
    late, kinds = False, iter(candidates(proof))
    if state is not None and not proof.reached:
        # A round is kept before the verifier has seen it.
        with guard("The checkpoint's bound was dropped"):
            if kind := resumed(proof, state):
                late = _calibrate(proof, AdaptiveLoop(kind, state), guard, on_round)
    if neighbour is not None and neighbour.tried and not proof.reached and _has_time(proof):
        with guard("The bound could not go on from that of another cost"):
            if kind := neighbour.tried[-1].continued(proof):
                late = _calibrate(proof, AdaptiveLoop(kind, begun=True), guard, on_round)
        if not (late or proof.reached or control.expired()):
            proof.tried.clear()  # The space was made for another network, so a fresh one may win.
    # Making a kind takes time too, so the clock is asked first.
    while not (late or proof.reached) and _has_time(proof):
        with guard("A bound could not be set up"):
            if (kind := next(kinds, None)) is None:
                break
            late = _calibrate(proof, AdaptiveLoop(kind), guard, on_round)
    if not proof.reached:
        _take_transport_bound(proof, guard)
    meeting.Free()
    proof.conclude()
    return proof


@contextmanager
def _surviving(proof: Proof, meeting: MPI.Intracomm, what: str) -> Iterator[None]:
    """Turn an error that all ranks have into a note, so that the network is not lost."""
    try:
        yield
    except Exception as error:
        arrived, deadline = meeting.Ibarrier(), time.monotonic() + _PATIENCE
        while not arrived.Test():
            if time.monotonic() > deadline:
                raise
            time.sleep(0.001)
        cause = meeting.bcast(f"{type(error).__name__}: {' '.join(str(error).split()):.300}")
        proof.notes.append(f"{what} ({cause}).")
        proof.stop_reason = "of that error"


def _has_time(proof: Proof) -> bool:
    """Past the time limit a short first round is still worth it, but not once interrupted."""
    control, quick = proof.control, not proof.tried and len(proof.unit.points) <= _QUICK
    return not control.expired() or (quick and control.reason != "interrupted")


def _calibrate(
    proof: Proof, loop: AdaptiveLoop, guard: Guard, on_round: Callable[[State], None] | None
) -> bool:
    """Raise one kind of bound, keep it if it is the best, and say whether the clock hurried it."""
    proof.tried.append(loop.kind)
    proof.stop_reason = ""
    with guard(f"The bound by {loop.kind.name} ended early"):
        _do_rounds(proof, loop, on_round)
    with guard(f"The bound by {loop.kind.name} could not be checked"):
        _confirm(proof, loop)
    return loop.late


def _do_rounds(proof: Proof, loop: AdaptiveLoop, on_round: Callable[[State], None] | None) -> None:
    """Go on until there is a reason to stop."""
    control, unit, kind = proof.control, proof.unit, loop.kind
    while loop.bound < proof.goal:
        before, cells = max(loop.bound, proof.lower), kind.cell_count
        loop.solve(proof.upper, proof.goal)
        best = max(loop.bound, proof.lower)
        proof.record(best)
        gap = 100 * (1 - best / proof.upper)
        control.report(f"certificate: {kind.name} on {cells:,} cells, gap {gap:.3g} %")
        if on_round and loop.best is not None and best > before:
            on_round(named(loop.best, kind, control.comm))
        if loop.bound >= proof.goal or loop.late or control.expired():
            break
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


@log_event("BoundVerify")
def _confirm(proof: Proof, loop: AdaptiveLoop) -> None:
    """Take a calibration's bound, as far as the solver and the verifier both find it."""
    if loop.best is None or loop.bound <= proof.lower or not loop.kind.worth_keeping(loop.bound):
        return
    certificate = loop.kind.certificate(loop.best)
    try:
        confirmed = certificate.bound(proof.unit.problem, proof.control.comm)
    except Rejected as cause:
        proof.stop_reason = f"the verifier refused it ({cause})"
        return
    proof.offer(min(confirmed, loop.bound * proof.unit.cost_scale) * (1 - UNCLAIMED), certificate)


@log_event("BoundTransport")
def _take_transport_bound(proof: Proof, guard: Guard) -> None:
    unit = proof.unit
    if transport.covers(unit.problem):
        with guard("The transport bound failed"):
            margin = _TRANSPORT_ACCURACY * unit.problem.ground.least_weight
            proof.offer((transport.transport_bound(unit) - margin) * unit.cost_scale, None)
